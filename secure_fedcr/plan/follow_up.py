"""The tables of a plan that say how long each patient was followed, and how that ended."""

import math
from functools import lru_cache
from itertools import pairwise
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from protocol.record import added, digest
from secure_fedcr.plan.names import Code, Codes, Name, Positive, Table, fold, refuse_repeats

MAX_EVENT_COLUMNS = 100
MAX_CAUSES = 20
MAX_REPORT_TIMES = 64
MAX_TICKS = 100_000
MAX_STRETCHES = 10_000
STRETCHES = 16  # of equal length, beside the short early ones
LIST_CUTS = (1 / 24, 1 / 6, 3 / 8, 2 / 3)  # of the horizon
NO_EVENT = "no event"

Unit = Literal["seconds", "minutes", "hours", "days", "weeks", "months", "years"]
DAYS_IN: dict[Unit, float] = {
    "seconds": 1 / 86400,
    "minutes": 1 / 1440,
    "hours": 1 / 24,
    "days": 1,
    "weeks": 7,
    "months": 365.25 / 12,
    "years": 365.25,
}


class Time(Table):
    """Follow-up, as one `column` of durations or as `start` and `end` columns of dates."""

    column: Name | None = None
    start: Name | None = None
    end: Name | None = None
    unit: Unit
    resolution: Positive
    report: tuple[Positive, ...] = Field(min_length=1, max_length=MAX_REPORT_TIMES)
    stretches: int | None = added(None, ge=1, le=MAX_STRETCHES, strict=True)
    visits: tuple[Positive, ...] = added((), max_length=1000)  # times at which many events are recorded
    censor_at_end: bool = added(False, strict=True)  # with dates of events: one after `end` does not count
    label: Name | None = added(None)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (bool(self.column), bool(self.start), bool(self.end)) not in ((True, False, False), (False, True, True)):
            raise ValueError("give either `column` (a duration) or both `start` and `end` (dates)")
        if not 1e-12 <= self.resolution <= 1e12:
            raise ValueError("`resolution` must lie from 1e-12 to 1e12; choose a `unit` that suits the study")
        if max(self.report) / self.resolution > MAX_TICKS:
            raise ValueError(f"the horizon is more than {MAX_TICKS:,} times `resolution`; use a coarser resolution")
        for time, tick in zip(self.report, self.marks, strict=True):
            if not math.isclose(tick * self.resolution, time, rel_tol=1e-6):
                raise ValueError(
                    f"the report time {time:g} is not a whole multiple of `resolution` ({self.resolution:g}); "
                    f"the nearest is {max(tick, 1) * self.resolution:g}"
                )
        if any(a >= b for a, b in pairwise(self.marks)):
            raise ValueError("`report` must list times in increasing order, each once")
        return self

    @property
    def marks(self) -> tuple[int, ...]:
        """The report times as ticks. The last is the horizon."""
        return tuple(round(time / self.resolution) for time in self.report)

    @property
    @lru_cache(64)  # noqa: B019  (a `Time` is small)
    def edges(self) -> tuple[int, ...]:
        """For `noisy`: -1, and then the last tick of each stretch of time.

        Tick 0, each report time and each visit is a stretch of its own. Early stretches double in length, since events
        often crowd the first days. The others are about the horizon over `stretches` long, but by turns shorter and
        longer, so that regular visits show as bunches and cannot pass for a steady rate.
        """
        horizon = self.marks[-1]
        longest = -(-horizon // (self.stretches or STRETCHES))
        ticks = (visit / self.resolution for visit in self.visits if visit <= self.report[-1])
        visits = (min(math.ceil(tick * (1 - 2e-7) - 1e-5), horizon) for tick in ticks)  # as a site rounds follow-up
        alone = {0, *self.marks, *visits}
        fixed = sorted({*alone, *(tick - 1 for tick in alone), *(2**k for k in range(longest.bit_length()))})
        edges = [-1]
        for after, until in pairwise(fixed):
            parts = -(-(until - after) // longest)
            quarters = [4 * part - (part % 2) * (longest > 7) for part in range(1, parts)]
            edges += [*(after + (until - after) * quarter // (4 * parts) for quarter in quarters), until]
        return tuple(edges)

    @property
    @lru_cache(64)  # noqa: B019
    def list_edges(self) -> tuple[int, ...]:
        """The few of them that a list's events have, since each adds noise. With `stretches` or `visits`, all."""
        if self.stretches or self.visits:
            return self.edges
        wanted = (share * self.marks[-1] for share in LIST_CUTS)
        apart = (tick for tick in wanted if all(abs(tick - mark) > tick / 4 for mark in self.marks))
        nearest = (min(self.edges[2:], key=lambda edge: abs(edge - tick)) for tick in apart)
        return tuple(sorted({-1, *self.marks, *nearest}))

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(name for name in (self.column, self.start, self.end) if name)


class Outcome(Table):
    """A `column` of codes; or, with `tie_order`, causes that each list columns of dates in place of codes.

    With a `flag`, that column says whether there was an event, by the codes in `event` and `censored`, and `column`
    gives only its cause.
    """

    column: Name
    censored: tuple[Code, ...] = Field(max_length=1000)
    causes: dict[Name, Codes] = Field(min_length=1, max_length=MAX_CAUSES)
    tie_order: tuple[Name, ...] = added((), max_length=MAX_EVENT_COLUMNS)  # of events on one day, the first here counts
    flag: Name | None = added(None)
    event: tuple[Code, ...] = added((), max_length=1000)
    label: Name | None = added(None)

    @model_validator(mode="before")
    @classmethod
    def _name_first_event(cls, given: Any) -> Any:
        """The first event is as a column that each site derives, so that ledgers can compare it between studies."""
        if not (isinstance(given, dict) and isinstance(dates := given.get("tie_order"), list | tuple) and dates):
            return given
        name = f"first of {', '.join(map(str, dates))}"
        name = name if len(name) <= 200 else f"{name[:180]} {digest(name.encode())[:16]}"
        if given.get("column", name) != name or given.get("censored", [NO_EVENT]) not in ([NO_EVENT], (NO_EVENT,)):
            raise ValueError("give either `column` and `censored` (codes) or `tie_order` (columns of dates)")
        return given | {"column": name, "censored": (NO_EVENT,)}

    @model_validator(mode="after")
    def _check(self) -> Self:
        listed = [code for codes in self.causes.values() for code in codes]
        if bool(self.flag) != bool(self.event) or (self.flag and self.tie_order):
            raise ValueError(
                "`flag` goes with `event`, which lists its codes for an event, and with a `column` of causes"
            )
        refuse_repeats("code", [*self.censored, *(self.event or listed)])
        refuse_repeats("code", listed)
        refuse_repeats("cause", self.causes)
        if self.tie_order and sorted(map(fold, self.tie_order)) != sorted(map(fold, listed)):
            raise ValueError(f"`tie_order` must list each of the causes' columns of dates once: {', '.join(listed)}")
        return self

    @property
    def columns(self) -> tuple[str, ...]:
        """Those that are read."""
        return self.tie_order or ((self.flag, self.column) if self.flag else (self.column,))
