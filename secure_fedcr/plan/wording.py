"""Parts of a plan in words, for consent, the brief and the report."""

from collections.abc import Iterable

from secure_fedcr.plan.names import shown
from secure_fedcr.plan.whole import Plan

_TARGETS = {
    "overlap": "overlap weights, which describe the patients who could have been in either arm",
    "exposed": "weights by the odds of exposure, which describe the exposed patients",
    "all": "inverse probability weights, which describe all the patients",
}


def joined(words: Iterable[str], last: str = "and") -> str:
    *first, final = list(words) or [""]
    return f"{', '.join(first)} {last} {final}" if first else final


def question(plan: Plan) -> str:
    """With the arms' labels, where the plan has them."""

    def arm(codes: Iterable[str], label: str | None) -> str:
        return f"the group “{label}”" if label else f"patients whose {own.column} is {joined(map(shown, codes), 'or')}"

    own, times = plan.exposure, joined(f"{time:g}" for time in plan.time.report)
    first = ", whichever comes first," if len(plan.causes) > 1 else ""
    return (
        f"How does the risk of {joined(plan.causes, 'or')}{first} differ between "
        f"{arm(own.exposed, own.exposed_label)} and {arm(own.control, own.control_label)}? It is reported at {times} "
        f"{plan.time.unit}."
    )


def _term(plan: Plan, name: str) -> str:
    covariate = plan.covariates[name]
    forms = [form for form, used in (("its logarithm", covariate.log), ("a spline", covariate.spline)) if used]
    return plan.label(name) + (f" (as {' of '.join(reversed(forms))})" if forms else "")


def weights(plan: Plan, old: bool = False) -> str:
    """Of a noisy plan, as a phrase. In the `old` format 3, each site fitted alone."""
    own = plan.weights
    if not plan.weighted:
        return "no weights"
    levelled = plan.analysis.adjust_for_site or not own.column if old else plan.by_site
    scaled = ", with the heavier arm of a site scaled down to the other's total" if levelled else ""
    if own.column:
        return f"each site's own weights, from the column {own.column}, of at most {own.largest:g}{scaled}"
    source = f"a logistic model of {joined(_term(plan, name) for name in plan.covariates)}"
    if own.score:
        source = f"each site's own propensity scores, in the column {own.score}{scaled}"
    elif not plan.covariates:
        source = "each site's share of exposed patients"
    elif old or own.model == "site":
        source += " that each site fits to its own patients"
    else:
        source += " for the whole network" + (", with an intercept for each site" if plan.by_site else "")
    limit = f", shrunk to at most {own.largest:g}" if own.target in ("exposed", "all") else ""
    return f"{_TARGETS[own.target or 'overlap']}{limit}, made from {source}"


def criteria(plan: Plan, names: Iterable[str] | None = None) -> str:
    """Who is eligible, by labels where the plan has them."""

    def one(name: str) -> str:
        criterion, codes = plan.criteria[name], plan.criteria[name].keep or plan.criteria[name].drop
        if not codes:
            return f"{plan.label(name)} is {criterion}"
        listed = " or ".join(plan.level_label(name, shown(code)) for code in codes)
        verb = "is not" if criterion.drop else "is"
        return f"{plan.label(name)} {verb} {listed}{', or missing' if criterion.missing else ''}"

    return "; ".join(map(one, plan.criteria if names is None else names))


def selects(plan: Plan) -> str:
    """All that leaves a patient out of one analysis."""
    found = [criteria(plan)] if plan.criteria else []
    if plan.data.event_before_start == "drop":
        found.append("no event before the start")
    if plan.data.missing == "drop":
        found.append("no missing value")
    return "; ".join(found) or "every row"


def variant_name(plan: Plan, name: str) -> str:
    """For people. The name of a subgroup's level is made of codes, which may have labels."""
    for covariate in plan.analysis.subgroups if name not in plan.variants else ():
        for level, category in zip(plan.levels_of(covariate), plan.covariates[covariate].categories, strict=True):
            if level == name:
                return f"{plan.label(covariate)}: {plan.level_label(covariate, category)}"
    return name


def changes(main: Plan, variant: Plan) -> str:
    """How a variant differs from the main analysis, as a phrase."""
    found = []
    if (variant.outcome, variant.time.columns) != (main.outcome, main.time.columns):
        found.append(f"the {'events are' if len(variant.causes) > 1 else 'event is'} {joined(variant.causes)}")
    if (variant.time.report, variant.time.unit) != (main.time.report, main.time.unit):
        found.append(f"reported at {joined(f'{time:g}' for time in variant.time.report)} {variant.time.unit}")
    if (arms := variant.exposure) != main.exposure:
        exposed, control = (joined(map(shown, codes), "or") for codes in (arms.exposed, arms.control))
        exposed = arms.exposed_label or f"{arms.column} {exposed}"
        found.append(f"{exposed} is compared with {arms.control_label or control}")
    if narrower := [name for name, own in variant.eligibility.items() if own != main.eligibility.get(name)]:
        found.append(f"only patients whose {criteria(variant, narrower)}")
    found += [f"whatever their {main.label(name)}" for name in main.eligibility if name not in variant.eligibility]
    for verb, names in {
        "also adjusted for": [name for name in variant.covariates if name not in main.covariates],
        "not adjusted for": [name for name in main.covariates if name not in variant.covariates],
        "another form of": [name for name, own in variant.covariates.items() if main.covariates.get(name, own) != own],
    }.items():
        if names:
            labels = ((variant if name in variant.covariates else main).label(name) for name in names)
            found.append(f"{verb} {joined(labels)}")
    if (own := variant.weights) != main.weights:
        found.append(weights(variant).partition(", which")[0])
        found += [f"a largest weight of {own.largest:g}"] if own.target in ("exposed", "all") else []
        found += [f"scores from {own.score}"] if own.score not in (None, main.weights.score) else []
        found += ["not adjusted for the site"] if main.by_site and variant.weighted and not variant.by_site else []
    if variant.data.missing == "drop" != main.data.missing:
        found.append("patients with a missing value are left out")
    if variant.data.event_before_start == "drop" != main.data.event_before_start:
        found.append("patients whose event came before their start are left out")
    return "; ".join(found) or "the same patients and model"
