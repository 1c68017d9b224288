"""Rule R17: what several studies opened, judged together. The logs cannot say which patients they share."""

from collections.abc import Iterator, Sequence

from audit.report import AuditReport
from audit.rules import Fault, Finding, Verdict, finding
from protocol.identity import Card
from secure_fedcr.method import overlap
from secure_fedcr.plan import fold
from secure_fedcr.study.view import View


def _study(view: View) -> overlap.Study:
    opened = [group for release in view.disclosure.releases for group in release.groups]
    return overlap.Study(view.plan, view.disclosure.gate, opened)


def _only_in(ours: View, theirs: View) -> list[Card]:
    """A hospital may have made new keys between two studies, so it is known by its name too."""
    names, keys = {fold(card.name) for card in theirs.charter.sites}, {card.ed25519 for card in theirs.charter.sites}
    return [card for card in ours.charter.sites if fold(card.name) not in names and card.ed25519 not in keys]


def _pair_faults(ours: View, theirs: View) -> Iterator[Fault]:
    def fault(verdict: Verdict, text: str) -> Fault:
        return Fault(verdict=verdict, text=f"Beside {theirs.plan.name} ({theirs.charter.fingerprint[:12]}): {text}")

    sizes = [sum(view.disclosure.patients.values()) for view in (ours, theirs)]
    opened = all(view.disclosure.releases for view in (ours, theirs))
    if opened and (odd := _only_in(ours, theirs) + _only_in(theirs, ours)):
        names = ", ".join(sorted(card.name for card in odd))
        yield fault(Verdict.FAIL, f"the difference is the totals of {names} alone, which no gate has tested.")
    if not overlap.comparable(ours.plan, theirs.plan):
        yield fault(Verdict.REVIEW, "it reads other columns or arms, so what subtracts could not be worked out.")
        return
    if ours.proposed.time != theirs.proposed.time or ours.chain.format != theirs.chain.format:
        yield fault(Verdict.REVIEW, "the two gates cut time differently, and together could find a patient's day.")
    if len(ours.disclosure.patients) == len(theirs.disclosure.patients) > 0 and sizes[0] != sizes[1]:
        few = abs(sizes[0] - sizes[1]) < ours.disclosure.min_count
        text = f"the studies differ by {'only a few' if few else 'some'} patients, whom subtraction isolates."
        yield fault(Verdict.FAIL if few else Verdict.REVIEW, text)


def joint_finding(ours: View | None, others: Sequence[tuple[View | None, AuditReport]]) -> Finding:
    """`others` are the other logs, each replayed if a key opened it, with its own audit."""
    faults = [
        Fault(verdict=Verdict.FAIL, text=f"The log of {report.study or report.fingerprint} fails its own audit.")
        for _, report in others
        if report.verdict is Verdict.FAIL and report.progress == "finished"
    ]
    if not ours or not all(view for view, _ in others):
        return finding("R17", "This takes a key for every log.", faults, checked=False)
    related = [view for view, _ in others if view and len(_only_in(view, ours)) < len(view.charter.sites)]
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
    return finding("R17", evidence, faults)
