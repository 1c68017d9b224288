"""How each of an analysis's columns becomes numbers. Analyses that read a column alike share one `Reading`."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from secure_fedcr.plan import Plan, fold
from secure_fedcr.reading.column import Column, Mask, code_of
from secure_fedcr.reading.dates import Floats
from secure_fedcr.reading.follow_up import ABSOLUTE_ERROR, from_dates, from_duration
from secure_fedcr.reading.layout import Layout
from secure_fedcr.reading.mapping import DateOrder
from secure_fedcr.reading.numbers import RELATIVE_ERROR, read_numbers
from secure_fedcr.reading.sheet import text_of
from secure_fedcr.reading.wording import quoted


class Notation(NamedTuple):
    """How the file writes numbers and dates."""

    decimal: str | None
    usual_decimal: str | None
    date_order: DateOrder | None


class Coded(NamedTuple):
    values: tuple[NDArray[Any], ...]  # of follow-up: the time, the tick and perhaps the outcome. Otherwise one.
    missing: dict[str, Mask]  # by the site's column


class Reading(NamedTuple):
    key: Hashable  # equal for readings that give the same
    titles: tuple[str, ...]
    read: Callable[[Mapping[str, Column], Notation], Coded]


def follow_up(plan: Plan, layout: Layout) -> Reading:
    def read(columns: Mapping[str, Column], notation: Notation) -> Coded:
        if len(layout.times) == 1:
            found = from_duration(columns[layout.times[0]], layout, plan, notation.decimal, notation.usual_decimal)
        else:
            found = from_dates(columns, layout, plan, notation.date_order)
        outcome = () if found.outcome is None else (found.outcome,)
        return Coded((found.time, _ticks(found.time, plan), *outcome), found.missing)

    key = (layout.times, layout.unit, *layout.events.items(), plan.time.unit, plan.time.resolution, plan.horizon)
    return Reading(key, (*layout.times, *layout.events), read)


def column(plan: Plan, layout: Layout, planned: str) -> Reading:
    """Of one of `layout.names`."""
    title, covariate = layout.names[planned], plan.covariates.get(planned)
    if codes := layout.codes.get(planned):

        def read_codes(columns: Mapping[str, Column], _: Notation) -> Coded:
            values, missing = _coded(columns[title], codes, planned)
            return Coded((values,), {title: missing})

        return Reading((title, *codes.items()), (title,), read_codes)

    low, high = covariate.range if covariate and covariate.range else (0, plan.weights.largest)
    high = high if covariate or plan.weights.column else 1
    advice = _OUT_OF_RANGE if covariate else _NO_WEIGHT if plan.weights.column else _NO_SCORE
    kept = bool(covariate and covariate.missing)

    def read_number(columns: Mapping[str, Column], notation: Notation) -> Coded:
        numbers, missing = read_numbers(columns[title], notation.decimal, notation.usual_decimal)
        return Coded((_within(columns[title], numbers, low, high, advice),), {} if kept else {title: missing})

    return Reading((title, low, high, kept), (title,), read_number)


_OUT_OF_RANGE = (
    "the plan's range. Check its unit; if it stands for a missing value, list it under [missing] in the mapping file."
)
_NO_WEIGHT = "the plan's `max` under [weights]. Make the weights again with that limit, or ask for a higher one."
_NO_SCORE = "a propensity score. Export the probability of being exposed, and not its log-odds or a weight."


def _coded(column: Column, codes: Mapping[str, int], planned: str) -> tuple[NDArray[np.int16], Mask]:
    """Each row's index among the plan's codes. A declared code is never missing, even if it is "NA"."""
    absent, unknown = -1, -2
    index = {fold(code): number for code, number in codes.items()}
    if index.keys() == {"0", "1"}:
        index |= {"false": index["0"], "true": index["1"]}
    by_label = any(code_of(label, index) not in (None, fold(text_of(v))) for v, label in column.labels.items())

    def number(value: Any) -> int:
        if code := code_of(column.forms(value)[-1] if by_label else value, index):
            return index[code]
        declared = value in column.user_missing and code_of(value, index)  # though its label is not, so it is in doubt
        return absent if column.is_missing(value) and not declared else unknown

    coded = column.spread(map(number, column.distinct), np.int16)
    column.report(
        coded == unknown,
        f"expected one of {quoted(codes, 30)}. Mend the value, map it under [codes.{planned}] in the mapping file, "
        "or ask the analyst to declare it in the plan.",
    )
    return coded, coded == absent


def _within(column: Column, values: Floats, low: float, high: float, advice: str) -> Floats:
    """A value within float error of an end of the range becomes that end, since the gate counts who is off it."""
    for end in (low, high):
        if slack := min(abs(end) * RELATIVE_ERROR, (high - low) * 1e-4):
            near = (values >= end - slack) & (values <= end + slack) & (values != end)
            values = np.where(near, end, values) if near.any() else values
    column.report((values < low) | (values > high), f"expected a number from {low:g} to {high:g}, {advice}")
    return values


def _ticks(time: Floats, plan: Plan) -> NDArray[np.int32]:
    ticks = np.fmin(time, (plan.horizon + 1) * plan.time.resolution)
    ticks *= (1 - RELATIVE_ERROR) / plan.time.resolution
    ticks -= ABSOLUTE_ERROR
    return np.ceil(ticks, out=ticks).clip(0).astype(np.int32)
