"""What a method can ask of the sites. `protection.exact.exchanges` turns each kind of request into rounds."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from audit.release import Content, Group, Release
from protocol.bodies import RequestName
from secure_fedcr.core.arrays import Floats, Ints
from secure_fedcr.errors import DataError
from secure_fedcr.method.exact import precision, records
from secure_fedcr.rows import Rows

MAX_PATIENTS = 10**10  # a larger count is a lie

T = TypeVar("T")
Rider = TypeVar("Rider")
Parts = TypeVar("Parts")  # a record of Part
Sums = TypeVar("Sums")  # the same record, of arrays
Steps = Generator["Request", Any, T]
Tables = dict[str, Any]  # some fields of a `Result`


@dataclass(frozen=True, eq=False)
class Part:
    """Some sums of one kind. Counts have no step: they are whole numbers already."""

    release: Release
    step: Floats | None

    @property
    def noise(self) -> Floats:
        """The standard deviation of the total's rounding error."""
        return np.zeros(self.release.values) if self.step is None else precision.error_of(self.step)


def part(rounding: precision.Rounding, label: str, **about: Any) -> Part:
    content, step, fineness, cover = rounding
    return Part(Release(content, label, len(step), fineness=fineness, cover=cover, **about), step)


def counts(label: str, groups: tuple[Group, ...], **about: Any) -> Part:
    return Part(Release(Content.COUNT, label, len(groups), groups, **about), None)


@dataclass(frozen=True, eq=False)
class GateRequest:
    """Test blindly whether each group is large enough: whether the sites' capped counts reach its threshold."""

    groups: tuple[Group, ...]
    count: Callable[[Rows], Ints]
    caps: Ints  # for each group, the most that one site counts toward it
    thresholds: Ints
    pool: tuple[int, ...] = ()  # if given, all other sites count nobody

    def ask(self) -> Steps[dict[Group, bool]]:
        bits = yield self
        return dict(zip(self.groups, map(bool, bits), strict=True))

    def capped(self, rows: Rows, site: int) -> Ints:
        counted = rows if not self.pool or site in self.pool else rows[:0]
        return np.minimum(self.count(counted), self.caps)

    def only(self, places: Sequence[int]) -> "GateRequest":
        at, groups = np.array(places, np.intp), tuple(self.groups[place] for place in places)
        return GateRequest(groups, lambda rows: self.count(rows)[at], self.caps[at], self.thresholds[at], self.pool)


@dataclass(frozen=True, eq=False)
class SumRequest(Generic[Parts, Sums]):
    """Add up each part under masks."""

    name: RequestName
    sites: int
    parts: Parts
    measure: Callable[[Rows, int], Sums]  # from a site's rows and its place in the roster
    parameters: Floats = field(default_factory=lambda: np.zeros(0))  # what `measure` depends on
    implied: Callable[[Sums], dict[Group, int]] = lambda _: {}  # counts that rounded sums give exactly all the same

    def ask(self) -> Steps[Sums]:
        totals: Sums = yield self
        return totals

    @cached_property
    def by_path(self) -> dict[records.Path, Part]:
        """The parts, in the order of a share."""
        return dict(records.entries(self.parts))

    @cached_property
    def steps(self) -> Floats:
        """The step to which each site rounds each of its values."""
        return np.concatenate(
            [
                np.ones(part.release.values) if part.step is None else precision.site_step(part.step, self.sites)
                for part in self.by_path.values()
            ]
        )

    def rounded(self, rows: Rows, site: int) -> Ints:
        """One site's sums, in whole steps."""
        sums = dict(records.entries(self.measure(rows, site)))
        steps = np.concatenate([sums[path] for path in self.by_path]) / self.steps
        if not np.all(np.abs(steps) < 2.0**62 / self.sites):
            raise DataError(f"A sum of the {self.name} round is too large to mask. Check the plan's ranges and units.")
        return precision.whole(steps)

    def split(self, whole_steps: Ints) -> dict[records.Path, Floats]:
        """Each part's values, from a share or a total in whole steps."""
        ends = np.cumsum([part.release.values for part in self.by_path.values()])
        return dict(zip(self.by_path, np.split(whole_steps * self.steps, ends[:-1]), strict=True))

    def record(self, whole_steps: Ints) -> Sums:
        sums: Sums = records.filled(self.parts, self.split(whole_steps).__getitem__)
        return sums

    def counts(self, sums: Sums) -> dict[Group, int]:
        """Every count of patients that the opened sums give."""
        found, values = self.implied(sums), dict(records.entries(sums))
        for path, part in self.by_path.items():
            if part.release.content is Content.COUNT:
                found |= zip(part.release.groups, map(int, values[path]), strict=True)
        return found

    def releases(self, message: str, sender: str) -> list[Release]:
        return [replace(part.release, message=message, sender=sender) for part in self.by_path.values()]


@dataclass(frozen=True, eq=False)
class TurnRequest:
    """Some sites speak for themselves, without masks."""

    name: RequestName
    speakers: tuple[int, ...]
    listener: int | None  # the one site that may read it; None for everybody
    size: int
    speak: Callable[[Rows], Ints]
    describe: Callable[[int, Ints], list[Release]]  # raises ValueError for numbers that no honest site could send

    def ask(self) -> Steps[dict[int, Ints]]:
        """By site, what this party can read."""
        heard: dict[int, Ints] = yield self
        return heard


Request = GateRequest | SumRequest[Any, Any] | TurnRequest


class Both(NamedTuple, Generic[T, Rider]):
    """The records of two requests that share a round."""

    main: T
    rider: Rider


def ask_both(main: SumRequest[Any, T], rider: SumRequest[Any, Rider] | None) -> Steps[tuple[T, Rider]]:
    """Two requests in one round. A rider that asks for nothing leaves the round as it was."""
    if not (rider and rider.by_path):
        return (yield from main.ask()), rider.parts if rider else None  # type: ignore[return-value]
    both: SumRequest[Any, Both[T, Rider]] = SumRequest(
        main.name,
        main.sites,
        Both(main.parts, rider.parts),
        lambda rows, site: Both(main.measure(rows, site), rider.measure(rows, site)),
        np.concatenate([main.parameters, rider.parameters]),
        lambda sums: main.implied(sums.main),
    )
    return (yield from both.ask())


def each_through(steps: Steps[T], ask: Callable[[Any], Steps[Any]]) -> Steps[T]:
    """`steps`, with each of its requests put to the sites by `ask`."""
    opened = None
    while True:
        try:
            request = steps.send(opened)
        except StopIteration as done:
            value: T = done.value
            return value
        opened = yield from ask(request)


def add_chunks(rows: Rows, measure: Callable[[Rows], Sums]) -> Sums:
    """`measure` over all rows, a chunk at a time."""
    return reduce(records.add, map(measure, rows.chunks()))
