"""Rule R17: several exact studies, judged together. The logs cannot say which patients they share."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from audit.rules import Fault, Finding, Verdict
from protocol.identity import Card
from secure_fedcr.method.exact import overlap
from secure_fedcr.rounds.channel import is_among

if TYPE_CHECKING:
    from secure_fedcr.protection.exact.view import ExactView


def _study(view: "ExactView") -> overlap.Study:
    opened = [group for release in view.disclosure.releases for group in release.groups]
    return overlap.Study(view.plan, view.disclosure.gate, opened)


def _only_in(ours: "ExactView", theirs: "ExactView") -> list[Card]:
    return [card for card in ours.charter.sites if not is_among(card, theirs.charter.sites)]


def _pair_faults(ours: "ExactView", theirs: "ExactView") -> Iterator[Fault]:
    def fault(verdict: Verdict, text: str) -> Fault:
        return Fault(verdict=verdict, text=f"Beside {theirs.plan.name} ({theirs.charter.fingerprint[:12]}): {text}")

    sizes = [sum(view.disclosure.patients.values()) for view in (ours, theirs)]
    opened = all(view.disclosure.releases for view in (ours, theirs))
    names = ", ".join(sorted(card.name for card in _only_in(ours, theirs) + _only_in(theirs, ours)))
    gated = all(view.chain.round > 1 for view in (ours, theirs))
    if names and opened:
        yield fault(Verdict.FAIL, f"the difference is the totals of {names} alone, which no gate has tested.")
    elif names and gated and (ours.chain.has.refuses_other_patients or theirs.chain.has.refuses_other_patients):
        yield fault(Verdict.REVIEW, f"where the two gates answer differently, that tells of the patients of {names}.")
    if not overlap.comparable(ours.plan, theirs.plan):
        yield fault(Verdict.REVIEW, "it reads other columns or arms, so what subtracts could not be worked out.")
        return
    if ours.proposed.time != theirs.proposed.time or ours.chain.format != theirs.chain.format:
        yield fault(Verdict.REVIEW, "the two gates cut time differently, and together could find a patient's day.")
    if len(ours.disclosure.patients) == len(theirs.disclosure.patients) > 0 and sizes[0] != sizes[1]:
        few = abs(sizes[0] - sizes[1]) < ours.disclosure.min_count
        text = f"the studies differ by {'only a few' if few else 'some'} patients, whom subtraction isolates."
        yield fault(Verdict.FAIL if few else Verdict.REVIEW, text)


def subtraction(ours: "ExactView", others: Sequence["ExactView"], faults: list[Fault]) -> Finding:
    related = [view for view in others if len(_only_in(view, ours)) < len(view.charter.sites)]
    faults += [fault for view in related for fault in _pair_faults(ours, view)]
    alike = [view for view in related if overlap.comparable(ours.plan, view.plan)]
    for words in overlap.in_full([_study(view) for view in (ours, *alike)]) if alike else ():
        text = f"Subtracting one study from another isolates a group that passed no gate: {words}."
        faults.insert(0, Fault(verdict=Verdict.FAIL, text=text))
    evidence = (
        f"{len(others) + 1} logs were replayed, and {len(related) + 1} of them share a site, by name or by key, and so "
        "may share patients. Their opened groups were cut against each other, by outcome, time and the values of each "
        "covariate."
    )
    return ours.rulebook.finding("R17", evidence, faults)
