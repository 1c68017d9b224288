"""Follow-up from columns of dates. The order of day and month is proved by the file or set by the site."""

import math
import re
from collections.abc import Sequence
from datetime import date, datetime
from typing import get_args

import numpy as np

from secure_fedcr.reading.column import STAND_IN, Column, Floats, Mask, rows_with
from secure_fedcr.reading.mapping import DateOrder
from secure_fedcr.reading.moments import EPOCH, Clock, Moment, days_of, moment_of
from secure_fedcr.reading.notation import Notation, decisive
from secure_fedcr.reading.short_dates import ENOUGH_DATES, SET_ORDER, spell_out
from secure_fedcr.reading.wording import quote

YEARS = range(1901, 2300)  # outside them lie the stand-ins for "no date", such as 1900-01-01 and 9999-12-31

_LONG_GAP = 15 * 365  # days
_MIXED = "the dates mix day numbers, dates with a time zone and dates without. Write them all in one form."


def read_days(columns: Sequence[Column], notation: Notation, *, daily: bool) -> tuple[list[Floats], list[Mask]]:
    """Each column's days from one origin, NaN where missing or refused, and which are missing.

    `daily` says that the plan's ticks are a day or longer. Cell by cell, that alone decides whether times of day count.
    """
    days, missing, _ = _read(columns, notation, daily, notation.cell_by_cell)
    return days, missing


def calendar_days(column: Column, notation: Notation) -> tuple[Floats, Mask]:
    """Each row's day as `date.toordinal` gives it, and which are missing."""
    (days,), (missing,), (moments,) = _read([column], notation, True, True)
    counted = column.spread(_counted(moments), np.bool_) & ~missing
    if not notation.day_zero:
        column.report(
            counted,
            "these are day numbers, whose day zero is not known, so they cannot be compared with the plan's dates. "
            "Give it in the mapping file: day_zero = 1899-12-30 for a spreadsheet, or 1960-01-01 for SAS and Stata.",
        )
    return days + np.where(counted, notation.day_zero.toordinal() if notation.day_zero else np.nan, EPOCH), missing


def _read(
    columns: Sequence[Column], notation: Notation, daily: bool, by_ticks: bool
) -> tuple[list[Floats], list[Mask], list[list[Moment]]]:
    order = notation.date_order
    orders = (order,) if order else get_args(DateOrder)
    values = spell_out(columns, [[None if c.is_missing(v) else v for v in c.distinct] for c in columns], notation)
    moments = [[moment_of(value, orders) for value in own] for own in values]
    every = [np.array([moment.days for moment in column]) for column in moments]
    tables = [np.where(_in_range(table, read), table, np.nan) for table, read in zip(every, moments, strict=True)]
    best = _possible_orders(columns, tables, notation)
    days, blanks = [], []
    for column, own, read, whole, table in zip(columns, values, moments, every, tables, strict=True):
        _refuse_half_converted(column)
        low, high = np.fmin.reduce(table[:, best], axis=1), np.fmax.reduce(table[:, best], axis=1)
        blank, several = np.array([value is None for value in own]), low < high
        if notation.cell_by_cell:
            blank |= _listed_alone(column, np.where(np.isnan(low)[:, None] | best, whole, np.nan), read, orders)
        else:
            blank |= _listed(column, whole[:, best], read, orders, best)
            several &= ~blank
        column.refuse(column.spread(several, np.bool_), f"day, month and year fit several orders. {SET_ORDER}")
        column.report(
            column.spread(np.isnan(low) & ~blank, np.bool_),
            f"expected a date from {YEARS[0]} to {YEARS[-1]}, such as 2021-03-25"
            + (f", or in the order {order}." if order else "."),
        )
        days.append(np.where(blank | several, np.nan, low))
        blanks.append(column.spread(blank, np.bool_))
    foreign = _on_another_clock(columns, moments, days, notation)
    for column, read, wall in zip(columns, moments, days, strict=True):
        _doubt_stand_ins(column, wall, _counted(read))
    offsets = [np.array([moment.offset for moment in read]) for read in moments]
    if by_ticks:
        days = [_day(wall) if daily else wall - offset for wall, offset in zip(days, offsets, strict=True)]
    else:
        days = _comparable(columns, days, offsets, daily)
    rows = [column.spread(own, np.float64) for column, own in zip(columns, days, strict=True)]
    for column, by_row, where in zip(columns, rows, foreign, strict=True):
        column.report(where, _MIXED)
        by_row[where] = np.nan
    return rows, blanks, moments


def _possible_orders(columns: Sequence[Column], tables: Sequence[Floats], notation: Notation) -> Mask:
    """An order is proved only if it fits every date that any order fits, and enough rows rule out each rival."""
    failed = np.isnan(np.concatenate(tables))
    best: Mask = failed.sum(axis=0) == failed.all(axis=1).sum()
    if not best.any():
        return ~best
    first = best.argmax()
    for rival in np.flatnonzero(~best):
        if doubtful := rows_with(columns, (np.abs(table[:, rival] - table[:, first]) > 0 for table in tables)):
            proving = rows_with(columns, (np.isnan(table[:, rival]) & ~np.isnan(table[:, first]) for table in tables))
            best[rival] = not decisive(proving, doubtful, len(columns[0].cells), cell_by_cell=notation.cell_by_cell)
    return best


def _on_another_clock(
    columns: Sequence[Column], moments: Sequence[Sequence[Moment]], days: Sequence[Floats], notation: Notation
) -> list[Mask]:
    """By column, the rows whose date is not on the clock of most dates or, cell by cell, of their own first."""
    clocks = [
        np.where(np.isnan(own), 0, [moment.clock.value if moment.clock else 0 for moment in read])
        for read, own in zip(moments, days, strict=True)
    ]
    if np.count_nonzero(np.unique(np.concatenate(clocks))) < 2:
        return [np.zeros(len(column.cells), bool) for column in columns]
    rows = [column.spread(own, np.int8) for column, own in zip(columns, clocks, strict=True)]
    right = rows[0] if notation.cell_by_cell else np.bincount(np.concatenate(clocks), minlength=2)[1:].argmax() + 1
    return [(own != right) & (own > 0) & (right > 0) for own in rows]


def _day(wall: Floats) -> Floats:
    return np.floor(wall + 0.5 / 86400)


def _counted(moments: Sequence[Moment]) -> Mask:
    day_count = Clock.DAY_COUNT
    return np.array([moment.clock is day_count for moment in moments])


def _in_range(table: Floats, moments: Sequence[Moment]) -> Mask:
    counted = _counted(moments)[:, None]
    return counted | (table >= days_of(datetime(YEARS.start, 1, 1))) & (table < days_of(datetime(YEARS.stop, 1, 1)))


def _listed(column: Column, table: Floats, moments: Sequence[Moment], orders: Sequence[DateOrder], best: Mask) -> Mask:
    """The values that fall on a day which the mapping lists as missing, however either is spelled."""
    found, dated = np.zeros(len(table), bool), ~_counted(moments)
    for code in column.own_missing:
        if (moment := moment_of(code.upper(), orders)).clock is not Clock.DAY_COUNT:
            days = np.floor(moment.days)
            days = days if np.isnan(days[best]).all() else days[best]
            if (same := np.isin(np.floor(table), days).any(axis=1) & dated).any():
                column.matched.add(code)
                found |= same
    return found


def _listed_alone(column: Column, table: Floats, moments: Sequence[Moment], orders: Sequence[DateOrder]) -> Mask:
    """The same, where the file's other dates may not say which day the mapping means."""
    everywhere = np.ones(len(orders), bool)
    found = _listed(column, table, moments, orders, everywhere)
    for code in column.own_missing:
        if len({day for day in moment_of(code.upper(), orders).days if not math.isnan(day)}) > 1:
            problem = f"the mapping's missing date {quote(code)} fits several orders. {SET_ORDER}"
            column.refuse(column.spread(found, np.bool_), problem)
    return found


def _comparable(columns: Sequence[Column], walls: list[Floats], offsets: list[Floats], daily: bool) -> list[Floats]:
    """Calendar days if a column has no times of day, and otherwise moments in UTC."""

    def seconds(days: Floats) -> list[float]:
        return list(np.unique(np.round(days[~np.isnan(days)] * 86400) % 86400)[:3])

    moments = [wall - offset for wall, offset in zip(walls, offsets, strict=True)]
    times = seconds(together := np.concatenate(moments))
    # Local midnights, written in UTC, have two times of day: one in summer, and one an hour later in winter.
    midnights = len(times) == 2 and times[1] - times[0] in (3600, 23 * 3600) and times[0] % 900 == 0
    if midnights and (daily or np.count_nonzero(~np.isnan(together)) >= ENOUGH_DATES):
        return [np.round(own - times[0] / 86400) for own in moments]
    if dated := [column for column, wall in zip(columns, walls, strict=True) if seconds(wall) == [0]]:
        if not daily and any(any(seconds(wall)) for wall in walls):
            dated[0].doubts.append(
                f"column {quote(dated[0].name)} has no times of day, so follow-up was counted in calendar days, "
                "though the plan's `resolution` is finer."
            )
        return list(map(_day, walls))
    return moments


def _doubt_stand_ins(column: Column, days: Floats, counted: Mask) -> None:
    """A date that is yet to come, or a first or last one that lies far from all the others."""
    odd = (days > days_of(datetime.now()) + 1) & ~counted
    if len(known := np.unique(days[~np.isnan(days)])) > 2:
        for end, neighbour in (known[:2], known[:-3:-1]):
            odd |= (days == end) & (abs(end - neighbour) > _LONG_GAP)
    column.doubt(column.spread(odd, np.bool_), f"this is in the future, or far from the other dates. {STAND_IN}")


def _refuse_half_converted(column: Column) -> None:
    """A spreadsheet that expects the other order turns 03/04 into the wrong date, and leaves 25/04 as text."""
    dates = [value for value in column.distinct if isinstance(value, date)]
    if dates and all(value.day <= 12 for value in dates):
        texts = [isinstance(v, str) and bool(re.match(r"\s*\d\d?[-/.]\d\d?[-/.]\d", v)) for v in column.distinct]
        column.refuse(
            column.spread(texts, np.bool_),
            "these dates are text and the others are date cells, in which the spreadsheet may have swapped day and "
            "month. Export the dates again in one form, best as 2021-03-25.",
        )
