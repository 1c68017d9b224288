"""What the report says of an exact study."""

from collections.abc import Iterable

from audit.wording import some_sites
from secure_fedcr.plan import wording
from secure_fedcr.result import Result
from secure_fedcr.result.records import MODELS, Coefficient, HazardRatio, Subgroup
from secure_fedcr.words import NOT_BY_SITE, PAPER, POOLED, amount, imbalance

_PROTOCOLS = {
    "aggregate": "Sites shared no rows. They exchanged signed, encrypted and masked sums, and the estimates "
    f"were obtained by one influence-function update of monotone splines, adapted from {PAPER}.",
    "relay": "Sites shared no rows. Large sites updated monotone splines in turn by their patients' influence "
    f"functions ({PAPER}), and any small sites added one update under masks.",
    "relay-as-published": f"Sites updated monotone splines in turn by their patients' influence functions ({PAPER}).",
    "pooled": POOLED,
}


def is_adjusted(result: Result) -> bool:
    return bool(result.balance) or result.plan.analysis.adjust_for_site


def not_fully_adjusted(result: Result) -> list[str]:
    """The covariates that the gate dropped, and the levels that it merged."""
    plan, found = result.plan, []
    for name, covariate in plan.covariates.items() if result.method != "pooled" else ():
        levels = dict.fromkeys(row.level for row in result.balance if row.covariate == name)
        merged = [level for level in levels if level and level not in covariate.categories]
        label = plan.label(name)
        found += [f"the difference within {label} {level}" for level in merged] if levels else [label]
    return found


def cautions(result: Result) -> list[str]:
    found = [NOT_BY_SITE] if result.sites > 1 and not result.plan.by_site else []
    if lost := wording.joined(not_fully_adjusted(result)):
        text = f"Confounding may remain: the weights do not adjust for {lost}, and the balance cannot show it."
        if any(row.term == "exposed" and row.ratio and not row.reason for row in result.regression):
            text += " The regression adjusts for every covariate in full, so compare with it."
        found.append(text)
    return found + imbalance(result)


def captions(result: Result) -> dict[str, str]:
    found = {"withheld": " or interpolated", "subgroups": " Subgroups come from regression."}
    if result.method != "pooled":
        found["cohort"] = " ≈ marks a figure from rounded sums, as the standardised differences are too."
        found["estimates"] = " † marks an interpolated value. Under it is the nearest exact one."
    if result.curves and result.curves[0].basis:
        found["difference"] = " It is exact where both arms have a knot."
        found["incidence"] = (
            " Marks show the knots, where the curve is exact. Between them it is interpolated, and it is dashed where "
            "they lie more than a tenth of the axis apart. There the band also allows for events that are unevenly "
            "spread."
        )
    return found


def _adjustment(result: Result) -> str:
    analysis = result.plan.analysis
    names = list(dict.fromkeys(result.plan.label(row.covariate) for row in result.balance))
    text = "The analysis was not adjusted for covariates."
    if is_adjusted(result):
        text = (
            f"We adjusted for {wording.joined([*names, 'site'] if analysis.adjust_for_site else names)} by "
            f"stabilised inverse propensity weights from a logistic model, capped at {analysis.max_weight:g}."
        )
    if lost := not_fully_adjusted(result):
        text += f" Because of small groups, the weights do not adjust for {wording.joined(lost)}."
    if analysis.adjust_for_site:
        return f"{text} Each site had a penalised intercept, and any site that lacked an arm was left out."
    return f"{text} We did not adjust for differences between the sites." if result.sites > 1 else text


def _models(result: Result) -> list[str]:
    def kinds(rows: Iterable[HazardRatio | Coefficient | Subgroup], names: tuple[str, str]) -> str:
        given = {row.model for row in rows if row.basis != "withheld"}
        return " and ".join(name for model, name in zip(MODELS, names, strict=True) if model in given)

    found = []
    if both := kinds(result.hazards, MODELS):
        tests = kinds(result.hazards, ("the log-rank test", "Gray's test"))
        found.append(
            f"We estimated {both} hazard ratios with robust errors, and compared the unweighted arms by {tests}."
        )
    if both := kinds(result.regression, ("Cox", "Fine-Gray")):
        found.append(f"We fitted {both} models, stratified by site, with robust errors.")
    if given := dict.fromkeys(result.plan.label(row.covariate) for row in result.subgroups if row.basis != "withheld"):
        names = " and ".join(given)
        found.append(f"We tested the exposure's interaction with {names} by Wald's test, in models stratified by site.")
    return [*found, "Ties were handled by Breslow's method."] if found else []


def methods(result: Result) -> list[str]:
    plan, interpolated = result.plan, any(row.basis == "interpolated" for row in result.estimates)
    ours, plain = "After the gate, and before any sum", "After a blind test of group sizes, and before any estimate"
    sentences = [
        *(note.text.replace(ours, plain) for note in result.notes if note.text.startswith("After the gate")),
        _adjustment(result),
        "Standard errors come from the influence function"
        + (", allowing for the fitted weights." if is_adjusted(result) else "."),
        "Intervals are 95%, on the logit scale for an arm and the log scale for a ratio.",
        *_models(result),
        _PROTOCOLS[result.method],
    ]
    if interpolated:
        sentences.append("Values at times that few events surround were interpolated, and their intervals widened.")
    if result.method in ("aggregate", "relay"):
        colluding = plan.privacy.colluding_sites
        even = f", even with the patients of any {some_sites(colluding)} removed" if colluding else ""
        sentences.append(
            f"Every opened sum covered at least {amount(plan.privacy.cap, 'patients')}{even}. "
            "Anything smaller was withheld."
        )
    return sentences
