"""How long each patient was followed: a duration, two dates, or the first of several events' dates."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from secure_fedcr.plan import DAYS_IN, Plan
from secure_fedcr.reading.column import STAND_IN, Column, Floats, Mask
from secure_fedcr.reading.dates import read_days
from secure_fedcr.reading.layout import Layout
from secure_fedcr.reading.notation import Notation
from secure_fedcr.reading.numbers import RELATIVE_ERROR, read_numbers
from secure_fedcr.reading.wording import quote

ABSOLUTE_ERROR = 1e-5  # in ticks, of a difference of two large numbers


class FollowUp(NamedTuple):
    time: Floats  # in the plan's unit
    missing: dict[str, Mask]  # by the site's column
    outcome: NDArray[np.uint8] | None = None  # if the dates give it
    early: Mask | None = None


_LEAVE_OUT = 'If the event came before the start, ask the analyst for event_before_start = "drop" under [data].'


def _before_start(column: Column, time: Floats, plan: Plan, expected: str) -> Mask:
    """A problem, unless the plan leaves such rows out."""
    early: Mask = time < -ABSOLUTE_ERROR * plan.time.resolution
    column.report(early & (plan.data.event_before_start == "stop"), f"{expected} {_LEAVE_OUT}")
    return early & (plan.data.event_before_start == "drop")


def from_duration(column: Column, layout: Layout, plan: Plan, notation: Notation) -> FollowUp:
    time, missing = read_numbers(column, notation, days_in_unit=DAYS_IN[layout.unit])
    longest = np.fmax.reduce(time, initial=0)
    if longest >= 99 and not f"{longest:.7g}".strip("9.") and longest > 2 * time[time < longest].max(initial=0) > 0:
        column.doubt(time == longest, f"this is far longer than any other follow-up. {STAND_IN}")
    with np.errstate(over="ignore"):
        time = time * (DAYS_IN[layout.unit] / DAYS_IN[plan.time.unit])
    column.report(np.isinf(time), expected := "expected a follow-up time of 0 or more.")
    return FollowUp(time, {column.name: missing}, early=_before_start(column, time, plan, expected))


def from_dates(columns: Mapping[str, Column], layout: Layout, plan: Plan, notation: Notation) -> FollowUp:
    """An event with no date did not happen. Last contact is needed only of a patient who had none, unless it ends
    follow-up.
    """
    first, *ends = (columns[title] for title in (*layout.times, *layout.events))
    unit = DAYS_IN[plan.time.unit]
    daily = unit * plan.time.resolution >= 1
    (start, *days), (no_start, no_end, *_) = read_days([first, *ends], notation, daily=daily)
    contact, *events = [(own - start) * (1 / unit) for own in days]
    expected = f"expected a date on or after that in {quote(first.name)}."
    if not events:
        early = _before_start(ends[0], contact, plan, expected)
        return FollowUp(contact, {first.name: no_start, ends[0].name: no_end}, early=early)
    early = np.any([_before_start(*own, plan, expected) for own in zip(ends[1:], events, strict=True)], axis=0)
    ends[0].report((contact < -ABSOLUTE_ERROR * plan.time.resolution) & ~early, expected)
    table = np.nan_to_num(days[1:], nan=np.inf)
    if stops := plan.time.censor_at_end:
        table[table > days[0] + ABSOLUTE_ERROR * plan.time.resolution * unit] = np.inf
    which, happened = table.argmin(axis=0), np.isfinite(table).any(axis=0)  # argmin takes the first of equals
    time = np.where(happened, np.fmin.reduce(events), contact)
    for place, column in enumerate(ends[1:]):
        column.doubt(
            (which == place) & (time > contact) & (not stops),
            f"this is after {quote(ends[0].name)}, and was counted. If others' events went unseen after their last "
            "contact, or only events are learned of so late, the risks will be biased. If that date ends follow-up, as "
            "the end of treatment does, the plan needs censor_at_end = true under [time].",
        )
        if len(time) and np.isnan(days[place + 1]).all():
            column.doubts.append(f"column {quote(column.name)} has no date, so nobody here has that event.")
    outcome = np.array(list(layout.events.values()), np.uint8)[which] * happened
    return FollowUp(time, {first.name: no_start, ends[0].name: no_end & (~happened | stops)}, outcome, early)


@np.errstate(over="ignore", invalid="ignore")
def ticks_of(time: Floats, plan: Plan) -> NDArray[np.int32]:
    """From 0 to one past the horizon, whatever the time and the resolution. A missing time is past it."""
    ticks = time * ((1 - RELATIVE_ERROR) / plan.time.resolution)
    ticks -= ABSOLUTE_ERROR
    return np.fmin(np.ceil(ticks, out=ticks), plan.horizon + 1).clip(0).astype(np.int32)
