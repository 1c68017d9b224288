"""A list's columns, each with the time or the date of a patient's first such event. An empty cell means none."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from secure_fedcr.plan import DAYS_IN, Plan
from secure_fedcr.reading.column import Column, Floats
from secure_fedcr.reading.dates import read_days
from secure_fedcr.reading.doubts import ENOUGH_TO_JUDGE
from secure_fedcr.reading.follow_up import ABSOLUTE_ERROR, ticks_of
from secure_fedcr.reading.layout import Layout
from secure_fedcr.reading.notation import Notation
from secure_fedcr.reading.numbers import RELATIVE_ERROR, read_numbers
from secure_fedcr.reading.wording import quoted
from secure_fedcr.rows import Events, Standing

_AT_ONCE = 25  # columns of dates, which bounds memory


class Filled(NamedTuple):
    """The cells that hold a time, by row and then by column."""

    row: NDArray[np.intp]
    place: NDArray[np.int16]  # in the list
    time: Floats  # from the start, in the plan's unit


def _times(columns: Mapping[str, Column], layout: Layout, plan: Plan, notation: Notation) -> Iterator[Floats]:
    """They are written as follow-up is: as durations in its unit, or as dates."""
    factor = DAYS_IN[layout.unit] / DAYS_IN[plan.time.unit]
    if len(layout.times) == 1:
        for title in layout.listed:
            yield read_numbers(columns[title], notation, days_in_unit=DAYS_IN[layout.unit])[0] * factor
        return
    daily = DAYS_IN[plan.time.unit] * plan.time.resolution >= 1
    for first in range(0, len(layout.listed), _AT_ONCE):
        titles = (*layout.times, *layout.listed[first : first + _AT_ONCE])
        (start, _, *days), _ = read_days([columns[title] for title in titles], notation, daily=daily)
        yield from ((own - start) * factor for own in days)


@np.errstate(over="ignore")
def read_list(columns: Mapping[str, Column], layout: Layout, plan: Plan, notation: Notation) -> Filled:
    found = []
    for place, time in enumerate(_times(columns, layout, plan, notation)):
        rows = np.flatnonzero(~np.isnan(time))
        found.append((rows, np.full(len(rows), place, np.int16), time[rows]))
    row, places, times = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(row, kind="stable")
    return Filled(row[order], places[order], times[order])


@np.errstate(over="ignore")
def events_of(filled: Filled, end: Floats, standing: NDArray[np.uint8], plan: Plan) -> Events:
    """Those that count. One at the very `end` of follow-up does, and so wins a tie with death."""
    tick = ticks_of(filled.time, plan)
    seen = filled.time <= end[filled.row] * (1 + RELATIVE_ERROR) + ABSOLUTE_ERROR * plan.time.resolution
    counts = seen & (tick <= plan.horizon) & (standing[filled.row] == Standing.COUNTED)
    per_row = np.bincount(filled.row[counts], minlength=len(end)).astype(np.int16)
    return Events(per_row, filled.place[counts], tick[counts])


def doubts(filled: Filled, end: Floats, layout: Layout) -> Iterator[str]:
    """Columns that say "no event" in another way than by an empty cell."""
    every = np.bincount(filled.place, minlength=len(layout.listed))
    for time, what in ((0, "exactly at the start"), (end[filled.row], "just as follow-up ends")):
        found = np.bincount(filled.place[filled.time == time], minlength=len(layout.listed))
        odd = found > np.maximum(every / 2, max(len(end) / 10, ENOUGH_TO_JUDGE))
        if titles := [title for title, own in zip(layout.listed, odd, strict=True) if own]:
            yield (
                f"many patients have the event of {quoted(titles, 5)} {what}. Such a column must hold the time of the "
                "first event, and be empty for a patient who had none. If a code such as 0 stands for none, list it "
                "under [missing] in the mapping file."
            )
