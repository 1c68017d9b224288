"""The paragraph for a paper's methods section."""

from collections.abc import Iterable
from importlib.metadata import version

from audit.assurance import some_sites
from secure_fedcr.plan import wording
from secure_fedcr.report.words import amount, is_adjusted, not_fully_adjusted
from secure_fedcr.result import ARMS, MODELS, Coefficient, HazardRatio, Result, Subgroup

PAPER = 'Risk et al., "Studying Competing Events with Federated Cumulative Incidence Curves"'
_PROTOCOLS = {
    "aggregate": "Sites shared no rows. They exchanged signed, encrypted and masked sums, and the estimates "
    f"were obtained by one influence-function update of monotone splines, adapted from {PAPER}.",
    "relay": "Sites shared no rows. Large sites updated monotone splines in turn by their patients' influence "
    f"functions ({PAPER}), and any small sites added one update under masks.",
    "relay-as-published": f"Sites updated monotone splines in turn by their patients' influence functions ({PAPER}).",
    "noisy": "Sites shared no rows. Each sent one signed, encrypted and masked vector of sums with discrete Gaussian "
    "noise, and the estimates were obtained from the total by one influence-function update of a monotone fit, adapted "
    f"from {PAPER}.",
    "pooled": "All rows were analysed together.",
}


def _estimated(result: Result) -> str:
    """Only the causes, arms and times that the result gives."""
    plan, last = result.plan, dict[str, dict[str, float]]()
    for row in result.estimates:
        if row.quantity == "cif" and row.arm in ARMS and row.basis != "withheld":
            last.setdefault(row.cause, {})[row.arm] = row.time
    by_reach = dict[str, list[str]]()
    for cause, arms in last.items():
        reach = " and ".join(f"in the {arm} arm up to {amount(time, plan.time.unit)}" for arm, time in arms.items())
        if len(arms) == 2 and arms["exposed"] == arms["control"]:
            reach = f"in each arm up to {amount(arms['exposed'], plan.time.unit)}"
        by_reach.setdefault(reach, []).append(cause)
    what = ", and of ".join(f"{' and '.join(causes)} {reach}" for reach, causes in by_reach.items()) or "no event"
    where = "At one site" if result.sites == 1 else f"Across {result.sites} sites"
    text = (
        f"{where}, we estimated the cumulative incidence of {what}, by the Aalen-Johansen "
        "estimator, and restricted mean time lost (RMTL) as the area under it."
    )
    if absent := [cause for cause in plan.causes if cause not in last]:
        role, whom = ("a competing event", "it") if len(absent) == 1 else ("competing events", "them")
        text += f" We treated {' and '.join(absent)} as {role}, but give no estimate for {whom}."
    return text


def _adjustment(result: Result) -> str:
    analysis, names = (
        result.plan.analysis,
        list(dict.fromkeys(result.plan.label(row.covariate) for row in result.balance)),
    )
    text = "The analysis was not adjusted for covariates."
    if is_adjusted(result):
        *first, last = names + ["site"] * analysis.adjust_for_site
        text = (
            f"We adjusted for {', '.join(first)}{' and ' * bool(first)}{last} by stabilised inverse "
            f"propensity weights from a logistic model, capped at {analysis.max_weight:g}."
        )
    if lost := not_fully_adjusted(result):
        text += f" Because of small groups, the weights do not adjust for {wording.joined(lost)}."
    if analysis.adjust_for_site:
        return f"{text} Each site had a penalised intercept, and any site that lacked an arm was left out."
    return text + " We did not adjust for differences between the sites." * (result.sites > 1)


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
    return found + ["Ties were handled by Breslow's method."] * bool(found)


def _exact_analysis(result: Result) -> list[str]:
    plan, interpolated = result.plan, any(row.basis == "interpolated" for row in result.estimates)
    sentences = [
        *(
            note.text.replace(
                "After the gate, and before any sum", "After a blind test of group sizes, and before any estimate"
            )
            for note in result.notes
            if note.text.startswith("After the gate")
        ),
        _adjustment(result),
        "Standard errors come from the influence function"
        + (", allowing for the fitted weights." if is_adjusted(result) else "."),
        "Intervals are 95%, on the logit scale for an arm and the log scale for a ratio.",
        *_models(result),
        _PROTOCOLS[result.method]
        + " Values at times that few events surround were interpolated, and their intervals widened." * interpolated,
    ]
    if result.method in ("aggregate", "relay"):
        colluding = plan.privacy.colluding_sites
        even = f", even with the patients of any {some_sites(colluding)} removed" if colluding else ""
        sentences.append(
            f"Every opened sum covered at least {amount(plan.privacy.cap, 'patients')}{even}. "
            "Anything smaller was withheld."
        )
    return sentences


def _noisy_analysis(result: Result) -> list[str]:
    plan, noisy = result.plan, result.method == "noisy"
    sentences = [f"We used {wording.weights(plan)}." if plan.weighted else "The analysis was not adjusted."]
    sentences += ["Within each site, the heavier arm was scaled to the other's total weight."] * plan.by_site
    sentences += [note.text for note in result.notes if note.topic == "covariate"]
    if plan.analysis.hazard_ratios:
        test = "robust score tests" if plan.weighted else "the log-rank test and Gray's test"
        periods = ", overall and between report times," * bool(result.periods)
        sentences.append(
            f"We estimated cause-specific and subdistribution hazard ratios{periods} with Breslow's method for ties, "
            f"and compared the arms by {test}."
        )
    if plan.analysis.subgroups:
        names = wording.joined(map(plan.label, plan.analysis.subgroups))
        sentences.append(
            f"We repeated the analysis within each level of {names}, under the same weights, and tested whether the "
            "hazard ratios differed between levels by a χ² test."
        )
    if further := [f"“{name}” ({wording.changes(plan, own)})" for name, own in plan.variant_plans().items()]:
        sentences.append(f"The further analyses, all specified in the plan, were {wording.joined(further)}.")
    sentences.append(
        "Standard errors come from the influence function"
        + ", with the weights taken as known" * plan.weighted
        + (", and include the noise. " if noisy else ". ")
        + "Intervals are 95%, "
        + (
            "by Wilson's method for an arm, Newcombe's for a difference and Fieller's for a ratio."
            if noisy
            else "on the logit scale for an arm and the log scale for a ratio."
        )
    )
    privacy = (
        f"With the weights held fixed, all the analyses together are differentially private, with ε = "
        f"{plan.privacy.epsilon:g} and δ = 10⁻⁶ for one patient's part in the sums"
        + f", even if {some_sites(plan.privacy.colluding_sites)} colluded"
        * bool(plan.privacy.colluding_sites)
    )
    return [*sentences, _PROTOCOLS[result.method], *[f"{privacy}."] * noisy]


def methods(result: Result) -> str:
    plan = result.plan
    kept = [plan.label(name) for name, covariate in plan.covariates.items() if covariate.missing]
    sentences = [
        _estimated(result),
        f"Follow-up was rounded up to multiples of {amount(plan.time.resolution, plan.time.unit)}."
        + " Patients with a missing value were excluded." * (plan.data.missing == "drop")
        + " Patients whose event came before their start were excluded." * (plan.data.event_before_start == "drop"),
        *[f"Patients with a missing {wording.joined(kept, 'or')} were kept, and that was adjusted for."] * bool(kept),
        *[f"Eligible patients had {'; '.join(f'{name} {own}' for name, own in plan.criteria.items())}."]
        * bool(plan.criteria),
        *(_noisy_analysis if plan.noisy else _exact_analysis)(result),
    ]
    return " ".join([*sentences, f"The software was secure-fedcr {version('secure-fedcr')}."])
