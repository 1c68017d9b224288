"""The rules of an exact study."""

from collections.abc import Iterator
from typing import Any

from audit.exact import assurance, checks
from audit.exact.record import Gated
from audit.policy import Policy
from audit.report import CurveAccount, Evidence
from audit.rulebook import HOLDS, Checks, Rulebook
from audit.rules import RULES, Rule
from audit.wording import NO_OUTSIDE_REVIEW, some_sites, two_sites
from protocol.chain import Chain
from protocol.envelope import Kind
from protocol.gates import Gate

_DISCLOSED = "Treat the named values as disclosed, and do not publish. Run the study again with the method aggregate."
_RULES = {
    "R5": Rule("Every time in a message comes from a grid fixed by the plan, never from a patient.", _DISCLOSED),
    "R6": Rule(
        "The blind test's answers, on which groups were large enough, follow from the sites' signed messages.",
        "Ask the coordinator to explain. A false fail withholds results; sites refuse a false pass.",
    ),
    "R7": Rule("Every opened sum is over groups that were first shown to be large enough.", _DISCLOSED),
    "R8": Rule("Subtracting one opened sum from another leaves no small group.", _DISCLOSED),
    "R9": Rule("Each curve has far fewer opened time points than patients.", _DISCLOSED),
    "R10": Rule(
        "Sums other than counts are opened only roughly, and more so where a few patients could stand out.", _DISCLOSED
    ),
    "R11": Rule(
        "Every opened number is a total over all the sites.",
        "Decide whether the named sites may show this much. The method aggregate shows none of it.",
    ),
    "R14": Rule("The blind test shows no count to a site, even one that also coordinates or audits.", ""),
    "R15": Rule("No site had put the same patients into another study that could be subtracted from this one.", ""),
    "R17": Rule(
        "Subtracting the other studies from this one leaves no small group.",
        "Treat the named groups as disclosed to every party of both studies. Publish one study's result at most.",
    ),
}
_REVIEWS = {
    "R11": Rule(
        "Some sites showed numbers of their own, without masks.",
        "Weigh whether those sites mind the others seeing their rough size and smoothed curves. It is acceptable if "
        "each has agreed to that. The method aggregate shows none of it.",
    ),
    "R14": Rule(
        "The blind test was of the kind that relies on the coordinator and the auditor.",
        "Weigh whether either of them belongs to one of the sites. It is acceptable if no site had the key of either. "
        "If one may have, treat the small counts as known to it. A larger roster gets a test that needs no such trust.",
    ),
    "R15": Rule(
        "Some sites had put the same patients into another study, and a person there accepted the risk.",
        "Weigh how far the earlier study got, and what differs. It is acceptable if that one opened no total, or if "
        "the two differ by no small group of patients. Your data manager's copy of this page says what your own site "
        "was told. They can also give both logs to one audit, which then judges the difference as rule R17.",
    ),
    "R17": Rule(
        "What the other studies give when subtracted from this one could not all be judged.",
        "Weigh how many patients the studies differ by. It is acceptable if the sites confirm that they are none, or "
        "well over the minimum. Otherwise publish one study's result at most.",
    ),
}
_HOLDS = {
    Kind.GATE: "The site's part of a blind test, masked. With all the other parts it says only whether each group of "
    "patients is large enough, not how large.",
    Kind.COMMITTEE: "The site's part in finishing the blind test, masked. With the other parts it gives one yes or no "
    "for each group. The site's rows were not read for it.",
    Kind.SUM: "The site's sums, rounded and masked. Alone they look random. Only the total over all sites can be read.",
    Kind.TURN: "Numbers of this site's own, not masked, as the relay method needs.",
    Kind.CLOSE: "The site's signature on the log so far and on the result. Nothing in it comes from patients.",
    Kind.BUNDLE: "The list of the round's messages, and the next request or the result, which each site checks.",
    Kind.END: "The list of every site's closing signature.",
}
_NEEDS = {Kind.GATE: ("R3", "R6"), Kind.TURN: ("R3", "R5", "R7", "R8", "R9", "R10", "R11")}


class ExactRules(Rulebook[Gated]):
    rules, reviews, holds, needs_to_read = RULES | _RULES, _REVIEWS, HOLDS | _HOLDS, _NEEDS
    overlap, of_the_proposal = "could be subtracted from", ("R4", "R14")

    def of_a_log(self, chain: Chain | None) -> tuple[str, ...]:
        last = 13 if chain and not chain.has.overlap_rules else 15
        return tuple(f"R{number}" for number in range(1, last + 1))

    def checks(self) -> Checks[Gated]:
        return super().checks() | {
            "R5": checks.knot_faults,
            "R7": checks.group_faults,
            "R8": checks.subtraction_faults,
            "R9": checks.density_faults,
            "R10": checks.precision_faults,
            "R11": checks.site_faults,
            "R14": checks.gate_faults,
        }

    def weaker_than(self, study: Gated, policy: Policy) -> Iterator[str]:
        if study.method != "aggregate" and not (study.method == "relay" and policy.allow_relay):
            yield f"The policy does not allow the method {study.method}."
        if study.kind_of_gate is Gate.KEYED and not policy.allow_keyed_gate:
            yield "The policy does not allow the keyed gate, which a site with the coordinator's key can read."

    def evidence(self, study: Gated, policy: Policy, compared: str) -> dict[str, str]:
        groups = len({group for release in study.releases for group in release.groups})
        points, coarse = checks.time_points(study), sum(release.cover is not None for release in study.releases)
        unmasked, keyed = sum(release.site is not None for release in study.releases), study.kind_of_gate is Gate.KEYED
        return {
            "R4": f"The plan protects groups of {assurance.group_size(study)}. The policy asks for "
            f"{policy.min_count} patients and {some_sites(policy.colluding_sites)}.",
            "R5": f"{len(set().union(*points.values()))} different times were compared with the plan's grid.",
            "R6": f"{len(study.gate):,} groups were tested blindly, and {sum(study.gate.values()):,} passed. "
            + ("" if keyed else "Every party works the answers out for itself."),
            "R7": f"{sum(release.values for release in study.releases):,} numbers were opened, over {groups} groups. "
            f"Each holds a group that the blind test showed to have {assurance.group_size(study)}.",
            "R8": f"The {groups} groups were cut against each other, and each piece was looked up among those that "
            "passed.",
            "R9": f"The most on one curve is {max(map(len, points.values()), default=0)} time points. The policy "
            f"allows one for every {policy.patients_per_time_point} patients of the arm.",
            "R10": f"The rounding steps of {len(study.releases)} sets of sums were compared with the limits. In "
            f"{coarse} of them, the step also had to cover one patient's part.",
            "R11": f"{unmasked or 'No'} sets of numbers left a site without masks. The roster has {study.sites} sites. "
            + two_sites(study),
            "R12": "Each request was worked out again from the signed shares and compared with the coordinator's.",
            "R13": "The result was worked out again and compared with the one that the sites signed"
            + (f", and with {compared}." if compared else ". No published file was compared."),
            "R14": f"The study had the {study.kind_of_gate} gate. {'' if keyed else assurance.gate(study)}",
        }

    def passed(self, study: Gated) -> str:
        shown = [
            f"No patient's exact time and no count below {study.min_count} was opened.",
            f"Every message was signed and encrypted. Only totals over all {study.sites} sites were opened, each over "
            f"{assurance.group_size(study)}.",
            two_sites(study),
            "This protection is a rule that is backed by tests, and not a proof.",
        ]
        if study.kind_of_gate is Gate.KEYED:
            shown.append(f"This study has the older, keyed test of group sizes. {assurance.gate(study)}")
        trust = (
            "The audit takes on trust that the sites are separate and reported truthfully. It cannot tell whether a "
            "site could work out a small count with the help of its own rows; that site's own audit can, and "
            "you may ask your data manager for it."
        )
        return " ".join(filter(None, [*shown, trust, NO_OUTSIDE_REVIEW]))

    def opened_besides(self, study: Gated, chain: Chain) -> list[str]:
        if tested := len(study.first_gate) + len(study.gate):
            return [f"Opened: whether each of {tested:,} groups is large enough"]
        return ["Asked for, and perhaps opened: whether each group is large enough"] if chain.round > 1 else []

    def fields(self, study: Gated | None, evidence: Evidence) -> dict[str, Any]:
        if not study:
            return {}
        curves = [
            CurveAccount(
                arm=arm,
                curve=curve,
                time_points=len(ticks),
                patients=study.patients.get(arm),
                knots=tuple(tick * evidence.resolution for tick in sorted(ticks & study.lattice)),
            )
            for (arm, curve), ticks in sorted(checks.time_points(study).items())
        ]
        trusted = assurance.assumptions(study)
        return {"curves": curves, "changes": study.changes, "gate": study.kind_of_gate, "assumptions": trusted}
