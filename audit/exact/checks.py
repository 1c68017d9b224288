"""The rules that judge what was opened. The auditor applies them to a log, and each site before it signs."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial

from audit.exact import assurance
from audit.exact.record import Gated
from audit.policy import Policy
from audit.release import Content, Group, Release, Space
from audit.rules import Fault, Verdict
from protocol.gates import Gate
from protocol.log import PROPOSAL

# The finest rounding step allowed, as a share of each kind of sum's scale. The method's precision.py has the scales.
FINEST = {
    Content.LEFT_OUT: 1.0,
    Content.WEIGHT: 1.0,
    Content.PLACE: 0.5,
    Content.MODEL: 0.01,
    Content.REGRESSION: 0.01,
    Content.UPDATE: 0.01,
    Content.VARIANCE: 0.005,
    Content.CROSS: 0.02,
    Content.BALANCE: 0.001,
    Content.HOP: 0.01,
}
WHOLE_NUMBERS = {Content.COUNT, Content.BAND, Content.SIZE, Content.KNOTS, Content.ALONE}
LEAST_COVER = 2.0
_SLACK = 1 - 1e-9


def _fault(release: Release, problem: str) -> Fault:
    where = f" in the {release.arm} arm" if release.arm else ""
    text = f"{release.content.capitalize()} ({release.label}){where} {problem}."
    return Fault(verdict=Verdict.FAIL, text=text, message=release.message, sender=release.sender)


def knot_faults(study: Gated, _: Policy) -> Iterator[Fault]:
    """R5"""
    for release in study.releases:
        if not study.lattice.issuperset(release.ticks):
            yield _fault(release, "has times that are not on the plan's grid, and may be patients' own")


def _as_bits(groups: Iterable[Group]) -> dict[Group, int]:
    """Each group of one space as a set of the space's smallest pieces, held in an integer."""
    bits = dict.fromkeys(groups, 0)
    ends = {end for group in bits for _, after, until in group.spans for end in (after, until)}
    edges = {end: 1 << i for i, end in enumerate(sorted(ends))}
    for group in bits:
        pieces = 0
        for row, after, until in group.spans:
            pieces |= (edges[until] - edges[after]) << (row * len(edges))
        bits[group] = pieces
    return bits


def _holds_any(parts: Collection[int], whole: int) -> bool:
    return whole in parts or 0 in map((~whole).__and__, parts)


def _spaces(study: Gated) -> Iterator[tuple[dict[int, Release], Callable[[int], bool]]]:
    """For each space: its opened groups with the first release of each, and whether a set holds a passed group."""
    opened: dict[Space, dict[Group, Release]] = defaultdict(dict)
    passed: dict[Space, list[Group]] = defaultdict(list)
    for release in study.releases:
        for group in release.groups:
            opened[group.space].setdefault(group, release)
    for group, bit in study.gate.items():
        if bit and group.space in opened:
            passed[group.space].append(group)
    for space, groups in opened.items():
        bits = _as_bits([*groups, *passed[space]])
        large = dict.fromkeys(bits[group] for group in passed[space])
        yield {bits[group]: release for group, release in groups.items()}, partial(_holds_any, large)


def group_faults(study: Gated, _: Policy) -> Iterator[Fault]:
    """R7"""
    for release in study.contradicted:
        yield _fault(release, "was smaller than the gate had said, so a site lied at the gate")
    for release in study.releases:
        if release.site is None and not release.groups:
            yield _fault(release, "does not say which patients it covers")
        if release.content is Content.HOP and not release.vouched:
            yield _fault(release, "comes from a site that had not declared enough patients in every interval")
    for opened, large in _spaces(study):
        yield from (_fault(r, "covers a group that did not pass the gate") for s, r in opened.items() if not large(s))


def subtraction_faults(study: Gated, _: Policy) -> Iterator[Fault]:
    """R8. The opened groups cut a space into pieces, and anything that subtraction gives is a union of those."""
    for release in study.releases:
        if release.content is Content.HOP and release.added is not None and release.added < study.min_count:
            yield _fault(release, "differs from the one before it by too few patients, whom subtraction isolates")
    for opened, large in _spaces(study):
        pieces, covered = list[int](), 0
        for group, release in opened.items():
            cut = [piece for piece in pieces if 0 != piece & group != piece] if group & covered else []
            new = [part for piece in cut for part in (piece & group, piece & ~group)]
            new += [rest] if (rest := group & ~covered) else []
            for piece in cut:
                pieces.remove(piece)
            pieces, covered = pieces + new, covered | group
            if not all(map(large, new)):
                yield _fault(release, "leaves, beside earlier sums, a group that did not pass the gate")


def time_points(study: Gated) -> dict[tuple[str, str], set[int]]:
    """The opened times of each (arm, curve)."""
    found: dict[tuple[str, str], set[int]] = defaultdict(set)
    for release in study.releases:
        if release.ticks:
            found[release.arm, release.curve].update(release.ticks)
    return found


def density_faults(study: Gated, policy: Policy) -> Iterator[Fault]:
    """R9. Until an arm's size is opened, the gate's threshold for each of its cells bounds it from below."""
    for (arm, curve), ticks in time_points(study).items():
        patients = study.patients.get(arm, len(ticks) * study.threshold)
        if len(ticks) * policy.patients_per_time_point > patients:
            last = [r for r in study.releases if (r.arm, r.curve) == (arm, curve)][-1]
            yield _fault(last, f"has more than one time point for every {policy.patients_per_time_point} patients")


def precision_faults(study: Gated, _: Policy) -> Iterator[Fault]:
    """R10"""
    for release in study.releases:
        if release.content not in WHOLE_NUMBERS and (release.fineness or 0) < FINEST[release.content] * _SLACK:
            yield _fault(release, "is opened more precisely than the statistics need")
        if release.cover is not None and release.cover < LEAST_COVER * _SLACK:
            yield _fault(release, "is precise enough to show one patient of a small group")


def site_faults(study: Gated, _: Policy) -> Iterator[Fault]:
    """R11"""
    for release in study.releases:
        if release.site is None:
            if any(group.space.pool for group in release.groups):
                text = "Some sums cover only the sites of the relay's last stage, not the whole roster."
                yield Fault(verdict=Verdict.REVIEW, text=text, message=release.message, sender=release.sender)
        elif release.added is not None and 0 < release.added < study.min_count:
            yield _fault(release, "shows a count of this site's patients that is below the minimum")
        else:
            text = f"{release.content.capitalize()} went, unmasked, to {release.readers}."
            if release.content is Content.HOP:
                text += " It shows the running number of patients and a smoothed curve."
            yield Fault(verdict=Verdict.REVIEW, text=text, message=release.message, sender=release.sender)


def gate_faults(study: Gated, _: Policy) -> Iterator[Fault]:
    """R14"""
    if study.kind_of_gate is Gate.KEYED:
        text = f"This roster allows only the keyed test of group sizes. {assurance.gate(study)}"
        yield Fault(verdict=Verdict.REVIEW, text=text, message=PROPOSAL, sender=study.coordinator)
