"""The leaks that formats 1 and 2 did not stop, and which of them a study's plan could have had."""

from secure_fedcr.method.exact.gating import groups, nesting
from secure_fedcr.study.view import View

_FURTHER = "If another exact study of these patients"


def possible_leaks(view: View) -> list[str]:
    """In sentences. The log cannot show whether one happened, since that depends on the rows and on other studies."""
    plan, gate = view.plan, view.disclosure.gate
    names = list(plan.covariates)
    numbers = [name for c, name in enumerate(names) if gate.get(groups.inside_range(plan, c))]
    leaks: dict[str, object] = {
        f"If {' or '.join(numbers)} takes only a few values, its mean and deviation could count the patients with a "
        "rare one.": numbers,
        "If one covariate lies within another, as insulin treatment does within diabetes, their counts could give "
        "the few patients between them.": nesting.pairs(plan),
        "If a cause was withheld in one arm only, its regression could give the withheld number of events.": (
            plan.analysis.regression or plan.analysis.subgroups
        ),
        "The second test of group sizes, after causes were merged, could show the day of a withheld event.": (
            len(plan.causes) < len(view.proposed.causes)
        ),
        f"{_FURTHER} had other criteria, the numbers left out could give those who were in neither, and the size of "
        "a site's first message could show that it has such a patient.": plan.criteria,
        f"{_FURTHER} read other columns, the difference could be the few patients who lack just one value.": (
            plan.data.missing == "drop"
        ),
        f"{_FURTHER} did not adjust for the site, the difference could be a small site with one arm.": (
            plan.analysis.adjust_for_site
        ),
        f"{_FURTHER} had the same plan, and this one was made coarser, the two could subtract without a word in "
        "either log.": view.coarsening,
        f"{_FURTHER} had one site more or fewer, the difference was that site's own totals.": True,
    }
    return [text for text, could in leaks.items() if could]
