"""One site's patients, coded as the plan says."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.record import digest
from secure_fedcr.plan import LeftOut

CHUNK = 1 << 15  # rows worked on at once, which bounds memory and stays in the processor's cache


class Standing(IntEnum):
    """How far a row takes part in one analysis of a noisy study."""

    COUNTED = 0
    UNFOLLOWED = 1  # it lacks follow-up. It still helps to make the weights, so that follow-up reaches none of them.
    INCOMPLETE = 2  # it lacks another value
    INELIGIBLE = 3
    PRIOR = 4  # its event came before its start. That is no follow-up, so it is left out before the weights are made.


@dataclass(frozen=True, eq=False)
class Events:
    """The events of a list, one row's after another's. Most rows have none. It is indexed as a column is."""

    per_row: NDArray[np.int16]
    place: NDArray[np.int16]  # of each event's column in the list
    tick: NDArray[np.int32]  # 0 for one on or before the start. None lies past its row's end, or past the horizon.

    @cached_property
    def row(self) -> NDArray[np.intp]:
        return np.repeat(np.arange(len(self.per_row)), self.per_row)

    @cached_property
    def _ends(self) -> NDArray[np.intp]:
        return self.per_row.cumsum(dtype=np.intp)

    @property
    def arrays(self) -> list[NDArray[Any]]:
        return [self.per_row, self.place, self.tick]

    def __getitem__(self, which: slice | NDArray[Any]) -> "Events":
        per_row = self.per_row[which]
        shifts = np.repeat(self._ends[which] - per_row.cumsum(dtype=np.intp), per_row)
        taken = shifts + np.arange(len(shifts))
        return Events(per_row, self.place[taken], self.tick[taken])


@dataclass(frozen=True, eq=False)
class Rows:
    """Columns of equal length, one entry a patient.

    For an exact study they hold the patients who count. For a noisy one they hold every row of the file, with its
    `standing`, so that variants can share the columns that they have in common.
    """

    tick: NDArray[np.int32]  # follow-up in whole ticks; anything past the horizon is horizon + 1
    outcome: NDArray[np.uint8]  # 0 is censored, and j is the plan's j-th cause
    exposed: NDArray[np.bool_]
    covariates: tuple[NDArray[Any], ...]  # in the plan's order: float64 values, or int16 indices into `categories`
    left_out: Mapping[LeftOut, int] = field(default_factory=dict)  # of a whole site, if the plan counts them
    supplied: NDArray[np.float64] | None = None  # the site's own scores or weights
    standing: NDArray[np.uint8] | None = None  # None if every row counts
    variants: tuple["Rows", ...] = ()  # the same patients as each of the plan's variants codes them
    events: Events | None = None  # of a variant that lists outcomes

    def __len__(self) -> int:
        return len(self.tick)

    def __getitem__(self, which: slice | NDArray[Any]) -> "Rows":
        return _combined([self], lambda columns: columns[0][which], {})

    @property
    def columns(self) -> list[NDArray[Any] | None]:
        """Those of this analysis, as `of` takes them."""
        return [self.tick, self.outcome, self.exposed, self.supplied, self.standing, *self.covariates]

    @classmethod
    def of(cls, columns: Sequence[Any]) -> "Rows":
        tick, outcome, exposed, supplied, standing, *covariates = columns
        return cls(tick, outcome, exposed, tuple(covariates), supplied=supplied, standing=standing)

    @property
    def standings(self) -> NDArray[np.uint8]:
        return np.zeros(len(self), np.uint8) if self.standing is None else self.standing

    def counted(self) -> "Rows":
        """The patients of the main analysis."""
        main = replace(self, variants=())
        return main[np.flatnonzero(self.standings == Standing.COUNTED)] if self.standings.any() else main

    def in_arm(self, arm: int) -> "Rows":
        """The control arm is 0, and the exposed arm 1."""
        return self[np.flatnonzero(self.exposed == arm)]

    def chunks(self, size: int = CHUNK) -> Iterator["Rows"]:
        """The rows in pieces. There is always at least one, so that an empty site needs no special case."""
        return (self[start : start + size] for start in range(0, len(self), size)) if len(self) > size else iter([self])

    def digest(self) -> str:
        """A hash of the coded rows that does not depend on their order. It stays at the site."""
        table = np.column_stack([self.tick, self.outcome, self.exposed, *self.covariates]).astype("<f8") + 0.0
        left_out = np.array(list(self.left_out.values()), "<i8").tobytes()
        return digest(np.sort(table.view(f"V{table.shape[1] * 8}").ravel()).tobytes() + left_out)


NOBODY = Rows(np.zeros(0, np.int32), np.zeros(0, np.uint8), np.zeros(0, np.bool_), ())


def _combined(parts: Sequence[Rows], combine: Callable[[Sequence[Any]], Any], done: dict[tuple[int, ...], Any]) -> Rows:
    """Each column, from the parts' own. One that variants share is worked on once, and stays shared."""

    def column(own: Sequence[Any]) -> Any:
        if own[0] is not None and (key := tuple(map(id, own))) not in done:
            done[key] = combine(own)
        return None if own[0] is None else done[key]

    return Rows(
        column([part.tick for part in parts]),
        column([part.outcome for part in parts]),
        column([part.exposed for part in parts]),
        tuple(map(column, zip(*(part.covariates for part in parts), strict=True))),
        supplied=column([part.supplied for part in parts]),
        standing=column([part.standing for part in parts]),
        variants=tuple(_combined(own, combine, done) for own in zip(*(part.variants for part in parts), strict=True)),
        events=column([part.events for part in parts]),
    )


def _joined(columns: Sequence[Any]) -> Any:
    if isinstance(columns[0], Events):
        return Events(*map(np.concatenate, zip(*(own.arrays for own in columns), strict=True)))
    return np.concatenate(columns)


def concatenate(parts: Sequence[Rows]) -> Rows:
    return _combined(parts, _joined, {})
