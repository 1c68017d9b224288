"""A proposal in plain words, for the person who approves it."""

from protocol.charter import Charter
from secure_fedcr.plan import Plan

_METHODS = {
    "aggregate": "aggregate. Only totals over all sites are opened; nobody sees this site's own numbers.",
    "relay": "relay. This site will declare a size band, and if it is large its smoothed curves go to the next site.",
    "relay-as-published": "the relay as published, which leaks.",
}


def describe(plan: Plan, charter: Charter) -> str:
    time, privacy, arms = plan.time, plan.privacy, plan.exposure
    covariates = [
        f"{name} ({', '.join(own.levels) if not own.range else f'{own.range[0]:g} to {own.range[1]:g}'})"
        for name, own in plan.covariates.items()
    ]
    lines = {
        "Study": plan.name,
        "Compares": f"{arms.column}: {', '.join(arms.exposed)} against {', '.join(arms.control)}",
        "Events": ", ".join(plan.causes),
        "Reported at": f"{', '.join(f'{t:g}' for t in time.report)} {time.unit}",
        "Adjusted for": "; ".join(covariates) or "nothing",
        "Columns read": ", ".join(plan.columns),
        "Missing values": "stop the site" if plan.data.missing == "stop" else "such rows are left out",
        "Method": _METHODS[plan.analysis.method],
        "Protection": f"every opened sum covers at least {privacy.cap} patients, "
        f"even if {privacy.colluding_sites} of the sites take out their own",
        "Fingerprint": charter.fingerprint,
    }
    roster = [f"  {card.fingerprint}  {charter.label(party)}" for party, card in charter.cards.items()]
    advice = "Roster. The protection holds only if these are real, separate parties: check each number with its owner."
    return "\n".join([*(f"{label + ':':<16}{text}" for label, text in lines.items()), "", advice, *roster])
