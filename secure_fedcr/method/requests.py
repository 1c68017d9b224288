"""What a method can ask of the sites, and how finely a sum may be opened."""

from collections.abc import Callable, Generator, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from audit.release import Content, Group, Release
from protocol.bodies import RequestName
from secure_fedcr.core.arrays import Array, Floats, Ints
from secure_fedcr.errors import DataError
from secure_fedcr.rows import Rows

# A sum's rounding step, as a share of its scale.
FINENESS = {
    Content.WEIGHT: 1.0,  # of one patient
    Content.PLACE: 0.5,  # of the cell's width
    Content.MODEL: 0.02,  # of the sum's standard error
    Content.UPDATE: 0.02,  # of the sum's standard error
    Content.VARIANCE: 0.01,  # of the sum
    Content.CROSS: 0.03,  # of the largest value that the sum could take
    Content.BALANCE: 0.002,  # of the arm's size, in standard deviations
    Content.HOP: 0.02,  # of the standard error of a curve at one half
}
# Where a minority could stand out, the step is at least this many times what one of them can add. It is least for
# the sums whose rounding passes straight into an estimate.
COVER = dict.fromkeys(FINENESS, 6.0) | {Content.MODEL: 2.0, Content.UPDATE: 2.0, Content.BALANCE: 2.0}

MAX_PATIENTS = 10**10  # a larger count is a lie

Sums = Mapping[Hashable, Floats]


def whole(steps: Floats) -> Ints:
    """The first rounding removes float error, so that the order of rows cannot decide a tie."""
    return np.rint(steps.round(6)).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Part:
    """Some sums of one kind. Counts have no step: they are whole numbers already."""

    release: Release
    step: Floats | None

    @property
    def noise(self) -> Floats:
        """The standard deviation of the total's rounding error."""
        return np.zeros(self.release.values) if self.step is None else self.step / 12**0.5


def part(content: Content, label: str, scale: Array, minority: Array | float = 0.0, /, **about: Any) -> Part:
    """Sums of the given scale, to each of which one patient of a minority can add `minority`."""
    scale = np.maximum(scale, 1e-9)
    step = np.maximum(FINENESS[content] * scale, COVER[content] * minority)
    exposure = float(np.max(minority / step, initial=0))
    fineness = float(np.min(step / scale, initial=np.inf))
    return Part(
        Release(content, label, len(step), fineness=fineness, cover=1 / exposure if exposure else None, **about), step
    )


def counts(label: str, groups: tuple[Group, ...], **about: Any) -> Part:
    return Part(Release(Content.COUNT, label, len(groups), groups, **about), None)


@dataclass(frozen=True, eq=False)
class GateRequest:
    """Test blindly whether each group is large enough. The method is sent one bit a group."""

    groups: tuple[Group, ...]
    count: Callable[[Rows], Ints]
    pool: tuple[int, ...] = ()  # if given, all other sites count nobody

    def counts(self, rows: Rows, site: int) -> Ints:
        return self.count(rows if not self.pool or site in self.pool else rows[:0])


@dataclass(frozen=True, eq=False)
class SumRequest:
    """Add up each part under masks. The method is sent the totals, under the parts' keys."""

    name: RequestName
    sites: int
    parts: Mapping[Hashable, Part]
    measure: Callable[[Rows, int], Sums]  # from a site's rows and its place in the roster
    parameters: Floats = field(default_factory=lambda: np.zeros(0))  # what `measure` depends on

    @cached_property
    def steps(self) -> Floats:
        """The step to which each site rounds, so that the total is good to about the part's step."""
        return np.concatenate(
            [np.ones(p.release.values) if p.step is None else p.step / self.sites**0.5 for p in self.parts.values()]
        )

    def rounded(self, rows: Rows, site: int) -> Ints:
        """One site's sums, in whole steps."""
        sums = self.measure(rows, site)
        steps = np.concatenate([sums[key] for key in self.parts]) / self.steps
        if not np.all(np.abs(steps) < 2.0**62 / self.sites):
            raise DataError(f"A sum of the {self.name} round is too large to mask. Check the plan's ranges and units.")
        return whole(steps)

    def split(self, whole_steps: Ints) -> Sums:
        ends = np.cumsum([p.release.values for p in self.parts.values()])
        return dict(zip(self.parts, np.split(whole_steps * self.steps, ends[:-1]), strict=True))

    def releases(self, message: str, sender: str) -> list[Release]:
        return [replace(p.release, message=message, sender=sender) for p in self.parts.values()]


@dataclass(frozen=True, eq=False)
class TurnRequest:
    """Some sites speak for themselves, without masks. The method is sent, by site, what this party can read."""

    name: RequestName
    speakers: tuple[int, ...]
    listener: int | None  # the one site that may read it; None for everybody
    size: int
    speak: Callable[[Rows], Ints]
    describe: Callable[[int, Ints], list[Release]]  # raises ValueError for numbers that no honest site could send


Request = GateRequest | SumRequest | TurnRequest
T = TypeVar("T")
Steps = Generator[Request, Any, T]


def add_chunks(rows: Rows, measure: Callable[[Rows], Sums]) -> Sums:
    """`measure` over all rows, a chunk at a time."""
    totals: dict[Hashable, Floats] = {}
    for chunk in rows.chunks():
        for key, value in measure(chunk).items():
            totals[key] = totals[key] + value if key in totals else value
    return totals
