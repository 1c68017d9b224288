"""How each of an analysis's columns becomes numbers. Analyses that read a column alike share one `Reading`."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from secure_fedcr.plan import MISSING_LEVEL, Covariate, Plan, fold
from secure_fedcr.reading import supplied
from secure_fedcr.reading.column import Column, Floats, Kind, Mask, code_of
from secure_fedcr.reading.follow_up import from_dates, from_duration, ticks_of
from secure_fedcr.reading.layout import Layout
from secure_fedcr.reading.lists import Filled, read_list
from secure_fedcr.reading.notation import Notation
from secure_fedcr.reading.numbers import RELATIVE_ERROR, read_numbers
from secure_fedcr.reading.sheet import text_of
from secure_fedcr.reading.wording import quote, quoted

ABSENT, UNKNOWN = -1, -2  # in place of an index among the plan's codes


class Coded(NamedTuple):
    values: tuple[NDArray[Any], ...]  # of follow-up: the time, the tick and perhaps the outcome. Otherwise one.
    missing: dict[str, Mask]  # by the site's column
    early: Mask | None = None  # the rows whose event came before their start, if the plan leaves them out
    filled: Filled | None = None  # of a list, which has no `values`


class Reading(NamedTuple):
    key: Hashable  # equal for readings that give the same
    titles: tuple[str, ...]
    read: Callable[[Mapping[str, Column], Notation], Coded]


def _follow_up(plan: Plan, layout: Layout) -> Reading:
    def read(columns: Mapping[str, Column], notation: Notation) -> Coded:
        if len(layout.times) == 1:
            found = from_duration(columns[layout.times[0]], layout, plan, notation)
        else:
            found = from_dates(columns, layout, plan, notation)
        outcome = () if found.outcome is None else (found.outcome,)
        return Coded((found.time, ticks_of(found.time, plan), *outcome), found.missing, found.early)

    key = (layout.times, layout.unit, *layout.events.items(), plan.time.unit, plan.time.resolution, plan.horizon)
    stops = (plan.data.event_before_start, plan.time.censor_at_end)
    return Reading((key, stops), (*layout.times, *layout.events), read)


def _flagged_cause(plan: Plan, layout: Layout, flag: str) -> Reading:
    """The cause is read only where the flag says that there was an event."""
    cause = plan.outcome.column
    titles, codes = (layout.names[flag], layout.names[cause]), (layout.codes[flag], layout.codes[cause])

    def read(columns: Mapping[str, Column], _: Notation) -> Coded:
        happened, no_flag = _coded(columns[titles[0]], codes[0], flag)
        causes, no_cause = _coded(columns[titles[1]], codes[1], cause, happened == 1)
        columns[titles[1]].report(
            (happened == 0) & (causes > 0) & ~columns[titles[1]].blank,
            f"this is a cause, but {quote(titles[0])} says that there was no event. Mend the one or the other.",
        )
        return Coded((np.where(happened == 1, causes, 0),), {titles[0]: no_flag, titles[1]: no_cause & (happened == 1)})

    return Reading((titles, *codes[0].items(), *codes[1].items()), titles, read)


def _codes(plan: Plan, layout: Layout, planned: str) -> Reading:
    title, codes, covariate = layout.names[planned], layout.codes[planned], plan.covariates.get(planned)
    kept = _class_of(covariate)[MISSING_LEVEL] if covariate and covariate.missing else None

    def read(columns: Mapping[str, Column], _: Notation) -> Coded:
        values, missing = _coded(columns[title], codes, planned)
        if kept is None:
            return Coded((values,), {title: missing})
        return Coded((np.where(missing, np.int16(kept), values),), {})

    return Reading((title, kept, *codes.items()), (title,), read)


def _class_of(covariate: Covariate) -> dict[str, int]:
    return {fold(level): index for index, own in enumerate(covariate.classes) for level in own}


def in_plans_unit(column: Column, layout: Layout, notation: Notation) -> tuple[Floats, Mask]:
    """The values, and which are missing. A code to which the mapping gives a number, such as "> 89", is not scaled."""
    worded = layout.worded.get(column.name, {})
    plain = replace(column, own_missing=column.own_missing | frozenset(worded)) if worded else column
    values, missing = read_numbers(plain, notation)
    values = values * layout.scale[column.name] if column.name in layout.scale else values
    if not worded:
        return values, missing

    def number(value: Any) -> float:
        codes = (code_of(form, worded) for form in column.forms(value))
        return next((worded[code] for code in codes if code is not None), np.nan)

    given = column.each(number, np.float64)
    return np.where(np.isnan(given), values, given), missing & np.isnan(given)


def _cut(covariate: Covariate, numbers: Floats) -> NDArray[np.int16]:
    """A value within float error of a cut is at the cut. A missing one takes the last level, which may be its own."""
    cuts, index = np.array(covariate.cuts), _class_of(covariate)
    level = np.where(np.isnan(numbers), -1, np.searchsorted(cuts - RELATIVE_ERROR * np.abs(cuts), numbers, "right"))
    return np.array([index[fold(own)] for own in covariate.every_level], np.int16)[level]


def _number(plan: Plan, layout: Layout, planned: str) -> Reading:
    title, covariate = layout.names[planned], plan.covariates[planned]
    low, high = covariate.range or (-1e15, 1e15)
    kept, levels = bool(covariate.missing), covariate.classes

    def read(columns: Mapping[str, Column], notation: Notation) -> Coded:
        numbers, missing = in_plans_unit(columns[title], layout, notation)
        numbers = _within(columns[title], numbers, low, high)
        return Coded((_cut(covariate, numbers) if levels else numbers,), {} if kept else {title: missing})

    return Reading((title, low, high, kept, levels), (title,), read)


def _supplied(plan: Plan, layout: Layout, planned: str) -> Reading:
    title, largest = layout.names[planned], plan.weights.largest if plan.weights.column else None

    def read(columns: Mapping[str, Column], notation: Notation) -> Coded:
        numbers, missing = in_plans_unit(column := columns[title], layout, notation)
        numbers = supplied.weights(column, numbers, largest) if largest else supplied.scores(column, numbers)
        return Coded((numbers,), {title: missing})

    return Reading((title, "supplied", largest), (title,), read)


def _list(plan: Plan, layout: Layout) -> Reading:
    def read(columns: Mapping[str, Column], notation: Notation) -> Coded:
        return Coded((), {}, filled=read_list(columns, layout, plan, notation))

    titles = (*layout.times, *layout.listed) if len(layout.times) == 2 else layout.listed
    return Reading(("list", titles, layout.unit, plan.time.unit, plan.time.resolution), titles, read)


def readings(plan: Plan, layout: Layout) -> list[Reading]:
    """Of follow-up, and then of `layout.names`, in which a flag and its column of causes are one. A list is last."""
    found, flag = [_follow_up(plan, layout)], plan.outcome.flag
    for name in (name for name in layout.names if name != flag):
        if flag and name == plan.outcome.column:
            found.append(_flagged_cause(plan, layout, flag))
        elif name == plan.weights.supplied:
            found.append(_supplied(plan, layout, name))
        else:
            found.append((_codes if name in layout.codes else _number)(plan, layout, name))
    return [*found, _list(plan, layout)] if layout.listed else found


def code_finder(column: Column, codes: Mapping[str, int]) -> Callable[[Any], int]:
    """Gives a value's index among the plan's codes. A declared code is never missing, even if it is "NA"."""
    index = {fold(code): number for code, number in codes.items()}
    if index.keys() - {"", MISSING_LEVEL} == {"0", "1"}:
        index |= {"false": index["0"], "true": index["1"]}
    by_label = any(code_of(label, index) not in (None, fold(text_of(v))) for v, label in column.labels.items())

    def find(value: Any) -> int:
        if (code := code_of(column.forms(value)[-1] if by_label else value, index)) is not None:
            return index[code]
        declared = value in column.user_missing and code_of(value, index)  # though its label is not, so it is in doubt
        return ABSENT if column.is_missing(value) and not declared else UNKNOWN

    return find


def _coded(
    column: Column, codes: Mapping[str, int], planned: str, needed: Mask | bool = True
) -> tuple[NDArray[np.int16], Mask]:
    """Each row's index among the plan's codes, and which are missing."""
    coded = column.each(code_finder(column, codes), np.int16)
    column.report(
        (coded == UNKNOWN) & needed,
        f"expected one of {quoted(codes, 30)}. Mend the value, map it under [codes.{planned}] in the mapping file, "
        "or ask the analyst to declare it in the plan.",
    )
    return coded, coded == ABSENT


def _within(column: Column, values: Floats, low: float, high: float) -> Floats:
    """A value within float error of an end of the range becomes that end, since the gate counts who is off it."""
    for end in (low, high):
        if slack := min(abs(end) * RELATIVE_ERROR, (high - low) * 1e-4):
            near = (values >= end - slack) & (values <= end + slack) & (values != end)
            values = np.where(near, end, values) if near.any() else values
    outside = (values < low) | (values > high)
    column.report(
        outside,
        f"expected a number from {low:g} to {high:g}, the plan's range. If the file has another unit, give the factor "
        "under [scale] in the mapping file. If this stands for a missing value, list it under [missing] there.",
        kind=Kind.BEYOND,
    )
    return values.clip(low, high) if outside.any() else values
