"""One page for an IRB, from a plan or a proposal. No patient's data is read for it, and it uses no term of art."""

from collections.abc import Sequence
from typing import NamedTuple

from audit import assurance, noise
from audit.disclosure import policy_faults
from audit.page import template
from audit.policy import Policy
from audit.release import Disclosure, Noise
from protocol import gates
from secure_fedcr.plan import Plan, shown, wording
from secure_fedcr.study.channel import Channel, nothing_disclosed
from secure_fedcr.study.party import require_roster

_MOST_NAMED = 8
_LEFT_OUT = {
    "ineligible": "as ineligible",
    "incomplete": "for a missing value",
    "at a site with one arm": "because their site has only one group",
}


class Brief(NamedTuple):
    name: str
    fingerprint: str  # empty before the study is proposed
    policy: str
    problems: list[str]
    question: str
    about: tuple[str, str]  # the investigator and the purpose; the page leaves room for what the plan lacks
    earlier: str
    variables: list[tuple[str, str]]
    institutions: list[tuple[str, str]]
    who_sees: list[str]
    protection: str
    opened: list[str]
    limits: list[str]

    def page(self) -> bytes:
        return template("audit", "brief.html").render(brief=self).encode()


def _either(words: Sequence[str]) -> str:
    return " or ".join(words)


def _variables(plan: Plan) -> list[tuple[str, str]]:
    time = plan.time
    found = [
        (name, "A date, used only at the site, for the length of follow-up.") for name in (time.start, time.end) if name
    ]
    found += [(time.column, f"The length of follow-up, in {time.unit}.")] if time.column else []
    if dates := plan.outcome.tie_order:
        use = "Dates of events, used only at the site. The earliest counts, and in a tie the one named first here."
        found.append((", ".join(dates), use))
    else:
        found.append((plan.outcome.column, f"How follow-up ended: {', '.join(plan.causes)}, or no event."))
    found += [(plan.outcome.flag, "Whether there was an event.")] if plan.outcome.flag else []
    codes = (_either([shown(code) for code in getattr(plan.exposure, arm)]) for arm in ("exposed", "control"))
    found.append((plan.exposure.column, f"Which of the two groups the patient is in: {', against '.join(codes)}."))
    covariates = [
        f"{own.label + ', column ' if own.label else ''}{name} ({own})" for name, own in plan.covariates.items()
    ]
    found += [("Adjusted for", f"{'; '.join(covariates)}.")] * bool(covariates)
    found += [(name, f"To decide who is in the study: {criterion}.") for name, criterion in plan.criteria.items()]
    if supplied := plan.weights.supplied:
        found.append((supplied, "A number that the site makes itself, to make the two groups comparable."))
    others = dict.fromkeys(
        name for own in plan.variant_plans().values() for name in own.columns if name not in plan.columns
    )
    found += [("Also read", f"{', '.join(others)}, for the further analyses.")] * bool(others)
    return found


def _who_sees(study: Disclosure) -> list[str]:
    found = [
        "No patient's record leaves a site. A site sends counts and sums, each hidden under a random number. Those "
        "cancel only when every site's message is added, and the total is then “opened”.",
        "Every site, the coordinator and the auditor see the same plan, totals and result. Whoever only hosts the "
        f"files sees who takes part, and how large the messages are. {assurance.two_sites(study)}",
        f"A blind test first says, yes or no, whether each group is large enough. {assurance.gate(study)}",
    ]
    if study.method != "aggregate":
        found.append("Each site also shows its rough size, and a large one passes its smoothed curves to the next.")
    return found


def _opened(plan: Plan, study: Disclosure) -> list[str]:
    edges = sorted(study.lattice)
    shortest = min(b - a for a, b in zip([0, *edges], edges, strict=False) if b > a) * plan.time.resolution
    found = [
        f"For each of the two groups: its size, and how many had each outcome in each of up to {len(edges)} stretches "
        f"of time. The shortest possible is {shortest:g} {plan.time.unit}. They come from the plan, "
        "never from a patient, and are joined until each is large enough.",
        "Rounded totals that say roughly where in each stretch those outcomes fell, and that correct the curves and "
        "give their margins of error.",
    ]
    if plan.covariates:
        found.append(
            "For the variables adjusted for: how many in each group have each listed value, and "
            "rounded totals of the variables and of their products, over a whole group or over those with one event."
        )
    if plan.analysis.adjust_for_site:
        found.append(
            "Rounded totals of how far the sites differ. A site whose patients are all in one group is left out."
        )
    analysis = plan.analysis
    wanted = {
        "ratios of the two groups' rates of each event, with tests": analysis.hazard_ratios,
        "models of those rates on all the variables (Cox and Fine-Gray regression)": analysis.regression,
        f"those ratios within each value of {', '.join(analysis.subgroups)}": analysis.subgroups,
    }
    if more := [text for text, asked in wanted.items() if asked]:
        found.append(f"Rounded totals for {'; '.join(more)}. A value with too few events is withheld.")
    if plan.reasons_to_leave_out:
        reasons = _either([_LEFT_OUT[reason] for reason in plan.reasons_to_leave_out])
        found.append(f"How many patients were left out {reasons}, unless they are too few to show.")
    if analysis.method == "aggregate":
        found.append(
            "After the blind test, and before any total, the coordinator may once merge events or values, or drop "
            "variables or times. It cannot add any."
        )
    return found


def _noisy_parts(plan: Plan, study: Disclosure, own: Noise) -> tuple[list[str], str, list[str], list[str]]:
    """Who sees what, the protection, what is opened, and the limits."""
    who_sees = [
        "No patient's record leaves a site. A site adds random noise to its counts and sums, and sends them once, each "
        "hidden under a second random number. Those cancel when the sites' messages are added, and the total is then "
        "“opened”. The noise stays in it.",
        "Every site, the coordinator and the auditor see the same plan, totals and result. Whoever only hosts the "
        f"files sees who takes part, and how large the messages are. {assurance.two_sites(study)}",
        *[f"The study may go on once {own.min_sites} sites have joined."] * bool(plan.privacy.min_sites),
    ]
    opened = [
        f"For each of the two groups, with noise: how many had each outcome in each of {len(plan.time.edges) - 1} "
        "stretches of time, which come from the plan and never from a patient."
        + " Patients count more or less there, to make the groups comparable."
        * plan.weighted,
        *["Totals of the variables adjusted for, in each group, with noise."] * bool(plan.covariates),
        *[f"The same for each value of {wording.joined(plan.analysis.subgroups)}."] * bool(plan.analysis.subgroups),
    ]
    if plan.variants:
        further = (f"“{name}” ({wording.changes(plan, variant)})" for name, variant in plan.variant_plans().items())
        opened.append(f"The same for each further analysis, within the one budget: {'; '.join(further)}.")
    limits = [
        *noise.assumptions(study),
        noise.NOT_COVERED,
        "Studies of the same patients add up, though not as plain numbers: three of ε = 5 come to 9.4. Each site's "
        "software keeps the account, and refuses a study that would pass its total.",
    ]
    return who_sees, " ".join(noise.protection(study, own)), opened, limits


def _exact_parts(plan: Plan, study: Disclosure) -> tuple[list[str], str, list[str], list[str]]:
    limits = [
        "The protection is a minimum group size, not differential privacy. Someone who knows nearly every other "
        "patient's data can learn about the last one, and a site can in rare cases work out a small count.",
        "A second study of the same patients could be subtracted from this one. Each site refuses that, or asks anew.",
    ]
    protection = f"Every opened total covers {assurance.group_size(study)}. A smaller group is withheld."
    return _who_sees(study), protection, _opened(plan, study), [*assurance.assumptions(study), *limits]


def _earlier(studies: Sequence[str] | None) -> str:
    if studies is None:
        return ""
    more = f"; and {len(studies) - _MOST_NAMED} before them" * (len(studies) > _MOST_NAMED)
    return f"{'; '.join(studies[-_MOST_NAMED:]) or 'None'}{more}, by the record of the hospital that made this page."


def _brief(
    plan: Plan,
    study: Disclosure,
    policy: Policy,
    fingerprint: str,
    roster: list[tuple[str, str]],
    earlier: Sequence[str] | None,
) -> Brief:
    problems = dict.fromkeys(fault.text for fault in policy_faults(study, policy))
    return Brief(
        plan.name,
        fingerprint,
        f"{policy.name}, which allows ε = {policy.max_epsilon:g} for all the noisy studies of a cohort"
        if study.noise
        else f"{policy.name}, which asks for groups of at least {policy.min_count}",
        [f"This study does not meet the policy. {problem}" for problem in problems],
        wording.question(plan),
        (plan.investigator or "", plan.purpose or ""),
        _earlier(earlier),
        _variables(plan),
        roster,
        *(_noisy_parts(plan, study, study.noise) if study.noise else _exact_parts(plan, study)),
    )


def of_proposal(channel: Channel, policy: Policy, earlier: Sequence[str] | None = None) -> Brief:
    charter = channel.charter
    roster = [(f"{card.name} ({party.partition('-')[0]})", card.fingerprint) for party, card in charter.cards.items()]
    return _brief(channel.proposed, channel.disclosure, policy, charter.fingerprint, roster, earlier)


def of_plan(plan: Plan, sites: Sequence[str], policy: Policy, earlier: Sequence[str] | None = None) -> Brief:
    """Without `sites`, it is for the smallest roster that needs no special trust."""
    privacy = plan.privacy
    least = gates.committee(gates.degree(privacy.colluding_sites))
    if plan.noisy:
        least = privacy.min_sites or privacy.colluding_sites + 2
    if sites and plan.noisy:
        require_roster(plan, len(sites))
    roster = [(f"{name} (site)", "") for name in sites] or [
        (
            f"Not yet named. This page holds for {least} or more sites, and its figures are for {least}.",
            "",
        )
    ]
    return _brief(plan, nothing_disclosed(plan, len(sites) or least), policy, "", roster, earlier)
