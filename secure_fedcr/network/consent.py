"""A study in plain words at the terminal: the proposal, and what the gate has decided."""

import textwrap

from audit import assurance, noise
from secure_fedcr.plan import shown, wording
from secure_fedcr.study.channel import Channel
from secure_fedcr.study.view import View

_METHODS = {
    "aggregate": "aggregate. Only totals over all sites are opened.",
    "relay": "relay. This site will declare a size band, and if it is large its smoothed curves go to the next site.",
    "relay-as-published": "the relay as published, which leaks.",
    "noisy": "noisy. This site sends its sums once, with random noise in them, and only the total is opened.",
}


def _line(label: str, text: str) -> str:
    return textwrap.fill(text, 110, initial_indent=f"{label + ':':<16}", subsequent_indent=" " * 16)


def describe(view: Channel) -> str:
    plan, charter, study = view.proposed, view.charter, view.disclosure
    time, arms = plan.time, plan.exposure
    covariates = [f"{name} ({own})" for name, own in plan.covariates.items()]
    codes = [", ".join(map(shown, own)) for own in (arms.exposed, arms.control)]
    further = {
        "hazard ratios": plan.analysis.hazard_ratios,
        "regression": plan.analysis.regression,
        f"subgroups by {' and '.join(plan.analysis.subgroups)}": plan.analysis.subgroups,
    }
    if study.noise:
        protection = {
            "Weights": wording.weights(plan),
            "Variants": "; ".join(plan.variants) or "none",
            "Protection": " ".join(noise.protection(study, study.noise)),
            "Sites needed": f"{study.noise.min_sites} of the {study.sites}. {assurance.two_sites(study)}",
        }
    else:
        protection = {
            "Protection": f"every opened sum covers {assurance.group_size(study)}. {assurance.two_sites(study)}",
            "Gate": f"{view.gate}. It tests blindly whether each group is large enough. {assurance.gate(study)}",
        }
    lines = {
        "Study": plan.name,
        **{name: text for name, text in (("Investigator", plan.investigator), ("Purpose", plan.purpose)) if text},
        "Compares": f"{arms.column}: {' against '.join(codes)}",
        "Events": ", ".join(plan.causes),
        "Reported at": f"{', '.join(f'{t:g}' for t in time.report)} {time.unit}",
        "Adjusted for": "; ".join(covariates + ["site"] * plan.by_site) * plan.weighted or "nothing",
        "Also gives": ", ".join(name for name, asked in further.items() if asked) or "who was in the study",
        "Eligible": "; ".join(f"{name} {criterion}" for name, criterion in plan.criteria.items()) or "every row",
        "Columns read": ", ".join(dict.fromkeys(column for own in plan.every_plan() for column in own.columns)),
        "Missing values": "stop the site" if plan.data.missing == "stop" else "such rows are left out",
        "Method": _METHODS[plan.analysis.method],
        **protection,
        "Fingerprint": charter.fingerprint,
    }
    roster = [f"  {card.fingerprint}  {charter.label(party)}" for party, card in charter.cards.items()]
    advice = (
        "Roster. The protection holds only if the sites are real and separate: check each site's number with its\n"
        "owner. A hospital that also coordinates has a further number for each such role, which `keygen` does not show."
    )
    return "\n".join([*(_line(label, text) for label, text in lines.items()), "", advice, *roster])


def after_gate(view: View) -> str:
    """Empty until the gate is through."""
    if (lines := view.outlook()) is None:
        return ""
    if not lines:
        return "The gate is through. It calls for nothing to be withheld, merged or dropped."
    return "\n  ".join(["The gate is through. It means this for the result:", *lines])
