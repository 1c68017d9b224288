"""The result in sentences, and numbers as a reader wants them."""

import math
import textwrap
from collections.abc import Iterable
from importlib.metadata import version
from typing import NamedTuple

from audit.assurance import some_sites
from secure_fedcr.plan import DAYS_IN, Plan, Unit
from secure_fedcr.result import (
    ARMS,
    MODELS,
    AnalysisName,
    Baseline,
    Coefficient,
    Estimate,
    Figure,
    HazardRatio,
    Ratio,
    Result,
    Subgroup,
)

IMBALANCE = 0.1  # the customary limit on a standardised difference
PAPER = 'Risk et al., "Studying Competing Events with Federated Cumulative Incidence Curves"'
_PROTOCOLS = {
    "aggregate": "Sites shared no rows. They exchanged signed, encrypted and masked sums, and the estimates "
    f"were obtained by one influence-function update of monotone splines, adapted from {PAPER}.",
    "relay": "Sites shared no rows. Large sites updated monotone splines in turn by their patients' influence "
    f"functions ({PAPER}), and any small sites added one update under masks.",
    "relay-as-published": f"Sites updated monotone splines in turn by their patients' influence functions ({PAPER}).",
    "pooled": "All rows were analysed together.",
}


class Scale(NamedTuple):
    """A unit in which restricted means read well, and how many of it make one of the plan's."""

    unit: Unit
    factor: float


def readable(plan: Plan) -> Scale:
    own, days = DAYS_IN[plan.time.unit], plan.time.report[-1] * DAYS_IN[plan.time.unit]
    steps: list[tuple[float, Unit]] = [(3600, "years"), (360, "months"), (5, "days"), (0.25, "hours")]
    unit = next((unit for least, unit in steps if days >= least and DAYS_IN[unit] > own), plan.time.unit)
    return Scale(unit, own / DAYS_IN[unit])


def main_analysis(result: Result) -> AnalysisName:
    return "weighted" if any(row.analysis == "weighted" for row in result.estimates) else "unweighted"


def is_adjusted(result: Result) -> bool:
    return bool(result.balance) or result.plan.analysis.adjust_for_site


def cautions(result: Result) -> list[str]:
    """What the adjustment has not done."""
    found = []
    if result.sites > 1 and not result.plan.analysis.adjust_for_site:
        found.append("Differences between the sites, in whom they expose and in risk, are not adjusted for.")
    left = [
        row for row in result.balance if row.analysis == "weighted" and abs(row.standardised_difference) > IMBALANCE
    ]
    if left:
        names, worst = dict.fromkeys(row.covariate for row in left), max(abs(r.standardised_difference) for r in left)
        found.append(
            f"After weighting, the arms still differ in {', '.join(names)}, by up to {worst:.2f} standard deviations. "
            "Some confounding may remain."
        )
    return found


def interval(row: Estimate, factor: float = 1, beside: Iterable[Estimate] = ()) -> str:
    """A value with its interval, to as many decimals as the widest standard error `beside` it makes worth reading."""
    if row.estimate is None or row.lower is None or row.upper is None:
        return "withheld"
    error = max(each.se or 0 for each in (row, *beside) if each is row or each.arm != "ratio") * factor
    decimals = min(max(1, math.ceil(-math.log10(error * 0.6))), 6) if error > 1e-9 else 1
    if row.arm == "difference" and 0 in (round(row.lower * factor, decimals), round(row.upper * factor, decimals)):
        decimals += 1  # so that it shows which side of 0 the interval ends
    form = f"z.{2 if row.arm == 'ratio' else decimals}f"
    value, lower, upper = (f"{x * factor:{form}}".replace("-", "−") for x in (row.estimate, row.lower, row.upper))
    return f"{value} [{lower}, {upper}]"


def p(value: float | None) -> str:
    return "" if value is None else "< 0.001" if value < 0.001 else f"{value:.3f}"


def signed(value: float) -> str:
    return f"{value:z.2f}".replace("-", "−")


def ratio(row: Ratio) -> str:
    if row.ratio is None or row.se is None:
        return "withheld"
    decimals = min(max(2, math.ceil(-math.log10(row.se * row.ratio + 1e-9))), 6)
    return "{:.{n}f} [{:.{n}f}, {:.{n}f}]".format(row.ratio, row.lower, row.upper, n=decimals)


def amount(number: float, plural: str) -> str:
    return f"{number:g} {plural.removesuffix('s') if number == 1 else plural}"


def title(text: str) -> str:
    return text[:1].upper() + text[1:]


def plain(text: str, width: int = 44, lines: int = 2) -> str:
    """Users' text for a figure: wrapped, and never read as mathematics."""
    wrapped = "\n".join(textwrap.wrap(text, width, max_lines=lines, placeholder="…"))
    return (text[: width - 1] + "…" if wrapped == "…" else wrapped).replace("$", r"\$")


def term(plan: Plan, name: str, level: str) -> str:
    if name not in plan.covariates:
        return f"{plan.label('exposed')} against {plan.label('control')}"
    return plan.label(name) + (f": {level} against {plan.covariates[name].categories[0]}" if level else ", per unit")


_TIMES = ("person-time", "median follow-up")


def figure_name(plan: Plan, item: str, cause: str) -> str:
    return title(item) + (f": {cause}" if cause else f", in {readable(plan).unit}" * (item in _TIMES))


def figure(plan: Plan, row: Figure) -> str:
    if row.value is None:
        return "withheld"
    value = row.value * (readable(plan).factor if row.item in _TIMES else 1)
    return "≈ " * (row.basis == "rounded") + f"{value:,.{int(row.item in _TIMES and value < 1000)}f}"


def baseline(row: Baseline) -> str:
    if row.sd is None:
        return f"{row.patients:,} ({row.mean:.1%})"
    decimals = min(max(1, 1 - math.floor(math.log10(row.sd + 1e-9))), 6)
    return "≈ " * (row.basis == "rounded") + f"{row.mean:z,.{decimals}f} ({row.sd:,.{decimals}f})"


def finding(result: Result) -> str:
    """The first cause that both arms report, at the latest time that they do; failing that, what one arm reports."""
    plan, analysis, (unit, factor) = result.plan, main_analysis(result), readable(result.plan)
    rows = {
        (row.cause, row.time, row.arm): row
        for row in result.estimates
        if (row.analysis, row.quantity) == (analysis, "rmtl") and row.basis != "withheld"
    }
    wanted = (
        (cause, time, arm)
        for arm in ("difference", "exposed", "control")
        for cause in plan.causes
        for time in reversed(plan.time.report)
    )
    if not (key := next((key for key in wanted if key in rows), None)):
        return "No arm is followed as far as the first report time, so there is no estimate."
    cause, time, arm = key
    span = f"In the first {amount(round(time * factor, 1) if factor != 1 else time, unit)}"
    if arm != "difference":
        return (
            f"{span}, {arm} patients lost {interval(rows[key], factor)} {unit} to {cause}. The other arm is withheld."
        )
    exposed, control = (interval(rows[cause, time, own], factor, [rows[key]]) for own in ("exposed", "control"))
    tested = p(rows[key].p_value)
    return (
        f"{span}, exposed patients lost {exposed} {unit} to {cause}, against {control} among controls: a difference of "
        f"{interval(rows[key], factor)} ({'weighted, ' if is_adjusted(result) else 'unadjusted, '}95% intervals"
        f"{tested and '; p ' + ('' if '<' in tested else '= ') + tested})."
    )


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
    analysis, names = result.plan.analysis, list(dict.fromkeys(row.covariate for row in result.balance))
    text = "The analysis was not adjusted for covariates."
    if is_adjusted(result):
        *first, last = names + ["site"] * analysis.adjust_for_site
        text = (
            f"We adjusted for {', '.join(first)}{' and ' * bool(first)}{last} by stabilised inverse "
            f"propensity weights from a logistic model, capped at {analysis.max_weight:g}."
        )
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


def methods(result: Result) -> str:
    """A paragraph for a paper's methods section."""
    plan, interpolated = result.plan, any(row.basis == "interpolated" for row in result.estimates)
    sentences = [
        _estimated(result),
        f"Follow-up was rounded up to multiples of {amount(plan.time.resolution, plan.time.unit)}."
        + " Patients with a missing value were excluded." * (plan.data.missing == "drop"),
        *[f"Eligible patients had {'; '.join(f'{name} {own}' for name, own in plan.criteria.items())}."]
        * bool(plan.criteria),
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
    return " ".join([*sentences, f"The software was secure-fedcr {version('secure-fedcr')}."])
