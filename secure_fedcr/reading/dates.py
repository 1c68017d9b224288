"""Follow-up from columns of dates. The order of day and month is proved by the file or set by the site."""

import math
import re
from collections.abc import Sequence
from datetime import date, datetime
from enum import Enum, auto
from itertools import compress
from typing import Any, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from secure_fedcr.plan import fold
from secure_fedcr.reading.column import STAND_IN, Column, Mask
from secure_fedcr.reading.mapping import DateOrder
from secure_fedcr.reading.sheet import text_of
from secure_fedcr.reading.wording import quote

YEARS = range(1901, 2300)  # outside them lie the stand-ins for "no date", such as 1900-01-01 and 9999-12-31

_EPOCH = date(1970, 1, 1).toordinal()
_ENOUGH = 10  # distinct dates, for a pattern among them not to be chance
_LONG_GAP = 15 * 365  # days
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:length]: number for number, name in enumerate(_NAMES.split(), 1) for length in (3, 4, 9)}
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d.*)?|\d{8}")
_DAY_COUNT = re.compile(r"[1-9]\d{4}(?:[.,]\d+)?")
_WRITTEN = re.compile(
    r"(?P<date>\d{1,4}[-/. ]+\d{1,2}[-/. ]+\d{1,4}"
    r"|\d{1,4}[-/. ]*[a-z]+[-/., ]*\d{1,4}"
    r"|[a-z]+[-/. ]+\d{1,2}[-/, ]+\d{2,4})"
    r"\.?(?:[ t:,]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?)?"
)
_SET_ORDER = 'Set date_order = "dmy", "mdy" or "ymd" in the mapping file.'

Floats = NDArray[np.float64]


class _Clock(Enum):
    """Moments can be subtracted only if they are on the same clock."""

    LOCAL = auto()
    ZONED = auto()
    DAY_COUNT = auto()  # as spreadsheets, SAS and Stata store dates, each from its own day zero


class _Moment(NamedTuple):
    days: tuple[float, ...]  # as read in each order that is being tried; NaN where that is no date
    clock: _Clock | None
    offset: float = 0  # of the wall clock, which `days` follows, from UTC, in days


def read_days(
    columns: Sequence[Column], order: DateOrder | None, *, daily: bool, row_by_row: bool = False
) -> tuple[list[Floats], list[Mask]]:
    """Each column's days from one origin, NaN where missing or refused, and which are missing.

    `daily` says that the plan's ticks are a day or longer. With `row_by_row`, that alone decides whether times of day
    count, so that one patient's date cannot move another's follow-up.
    """
    orders = (order,) if order else get_args(DateOrder)
    values = _spell_out(columns, [[None if c.is_missing(v) else v for v in c.distinct] for c in columns], order)
    moments = [[_moment(value, orders) for value in own] for own in values]
    tables = [np.array([moment.days for moment in column]) for column in moments]
    failed = ~_in_range(np.concatenate(tables), [moment for column in moments for moment in column])
    failures = failed.sum(axis=0)
    # An order that fits better than another is proved only if it fits every date that any order fits.
    proved = failures.min() == failed.all(axis=1).sum()
    best = failures == failures.min() if proved else np.ones(len(orders), dtype=bool)
    blanks = [
        np.array([value is None for value in own]) | _listed(column, table[:, best], read, orders, best)
        for column, own, table, read in zip(columns, values, tables, moments, strict=True)
    ]
    tables = [
        np.where(_in_range(table, read) & ~blank[:, None], table, np.nan)[:, best]
        for table, read, blank in zip(tables, moments, blanks, strict=True)
    ]
    clocks = [m.clock for read, t in zip(moments, tables, strict=True) for m in compress(read, (t == t).any(axis=1))]
    clock = max(_Clock, key=clocks.count)
    days = []
    for column, read, table, blank in zip(columns, moments, tables, blanks, strict=True):
        _refuse_half_converted(column)
        low, high = np.fmin.reduce(table, axis=1), np.fmax.reduce(table, axis=1)
        foreign = np.array([moment.clock is not clock for moment in read]) & ~np.isnan(low)
        column.report(column.spread(low < high, np.bool_), f"day, month and year fit several orders. {_SET_ORDER}")
        column.report(
            column.spread(np.isnan(low) & ~blank, np.bool_),
            f"expected a date from {YEARS[0]} to {YEARS[-1]}, such as 2021-03-25"
            + (f", or in the order {order}." if order else "."),
        )
        column.report(
            column.spread(foreign, np.bool_),
            "the dates mix day numbers, dates with a time zone and dates without. Write them all in one form.",
        )
        days.append(np.where(foreign | (low < high), np.nan, low))
        _doubt_stand_ins(column, days[-1], clock)
    offsets = [np.array([moment.offset for moment in read]) for read in moments]
    if row_by_row:
        days = [_day(wall) if daily else wall - offset for wall, offset in zip(days, offsets, strict=True)]
    else:
        days = _comparable(columns, days, offsets, daily)
    return (
        [column.spread(own, np.float64) for column, own in zip(columns, days, strict=True)],
        [column.spread(blank, np.bool_) for column, blank in zip(columns, blanks, strict=True)],
    )


def calendar_days(column: Column, order: DateOrder | None) -> tuple[Floats, Mask]:
    """Each row's day as `date.toordinal` gives it, and which are missing."""
    (days,), (missing,) = read_days([column], order, daily=True, row_by_row=True)
    counted = column.spread((bool(_DAY_COUNT.fullmatch(text_of(value))) for value in column.distinct), np.bool_)
    column.report(
        counted & ~missing & (order is None or not _spelled_out(column, order)),
        "these are day numbers, whose day zero is not known, so they cannot be compared with the plan's dates. Export "
        "the column as dates, such as 2021-03-25.",
    )
    return days + _EPOCH, missing


def _spelled_out(column: Column, order: DateOrder) -> bool:
    values = [[None if column.is_missing(value) else value for value in column.distinct]]
    return _spell_out([column], values, order) is not values


def _day(wall: Floats) -> Floats:
    return np.floor(wall + 0.5 / 86400)


def _counted(moments: Sequence[_Moment]) -> Mask:
    day_count = _Clock.DAY_COUNT
    return np.array([moment.clock is day_count for moment in moments])


def _in_range(table: Floats, moments: Sequence[_Moment]) -> Mask:
    counted = _counted(moments)[:, None]
    return counted | (table >= _days(datetime(YEARS.start, 1, 1))) & (table < _days(datetime(YEARS.stop, 1, 1)))


def _listed(column: Column, table: Floats, moments: Sequence[_Moment], orders: Sequence[DateOrder], best: Mask) -> Mask:
    """The values that fall on a day which the mapping lists as missing, however either is spelled."""
    found, dated = np.zeros(len(table), bool), ~_counted(moments)
    for code in column.own_missing:
        if (moment := _moment(code.upper(), orders)).clock is not _Clock.DAY_COUNT:
            days = np.floor(moment.days)
            days = days if np.isnan(days[best]).all() else days[best]
            if (same := np.isin(np.floor(table), days).any(axis=1) & dated).any():
                column.matched.add(code)
                found |= same
    return found


def _spell_out(columns: Sequence[Column], values: list[list[Any]], order: DateOrder | None) -> list[list[Any]]:
    """050301, or 50301 once it has lost its zero, is a date and no day number if all such values fit an order."""

    def spelled(value: Any) -> Any:
        text = text_of(value)
        return "-".join(re.findall("..", text.zfill(6))) if 3 <= len(text) <= 6 and text.isdecimal() else value

    short = {text_of(value): spelled(value) for own in values for value in own if spelled(value) is not value}
    if all(len(text) < 5 or re.fullmatch(r"(19|20)\d\d(0\d|1[012])", text) for text in short):  # years, or months
        return values
    orders = (order,) if order else get_args(DateOrder)
    fits = ~np.isnan([_moment(text, orders).days for text in short.values()])
    # A wrong date among them must not turn the rest into day numbers, of which about a third fit by chance.
    if fits.mean(axis=0).max() < 0.9:
        return values
    if order:
        return [list(map(spelled, own)) for own in values]
    for column, own in zip(columns, values, strict=True):
        (column.report if len(short) >= _ENOUGH else column.doubt)(
            column.spread((text_of(value) in short for value in own), np.bool_),
            f"these look like dates such as 050301, not day numbers. If they are: {_SET_ORDER}",
        )
    return values


def _comparable(columns: Sequence[Column], walls: list[Floats], offsets: list[Floats], daily: bool) -> list[Floats]:
    """Calendar days if a column has no times of day, and otherwise moments in UTC."""

    def seconds(days: Floats) -> list[float]:
        return list(np.unique(np.round(days[~np.isnan(days)] * 86400) % 86400)[:3])

    moments = [wall - offset for wall, offset in zip(walls, offsets, strict=True)]
    times = seconds(together := np.concatenate(moments))
    # Local midnights, written in UTC, have two times of day: one in summer, and one an hour later in winter.
    midnights = len(times) == 2 and times[1] - times[0] in (3600, 23 * 3600) and times[0] % 900 == 0
    if midnights and (daily or np.count_nonzero(~np.isnan(together)) >= _ENOUGH):
        return [np.round(own - times[0] / 86400) for own in moments]
    if dated := [column for column, wall in zip(columns, walls, strict=True) if seconds(wall) == [0]]:
        if not daily and any(any(seconds(wall)) for wall in walls):
            dated[0].doubts.append(
                f"column {quote(dated[0].name)} has no times of day, so follow-up was counted in calendar days, "
                "though the plan's `resolution` is finer."
            )
        return list(map(_day, walls))
    return moments


def _doubt_stand_ins(column: Column, days: Floats, clock: _Clock) -> None:
    """A date that is yet to come, or a first or last one that lies far from all the others."""
    odd = (days > _days(datetime.now()) + 1) & (clock is not _Clock.DAY_COUNT)
    if len(known := np.unique(days[~np.isnan(days)])) > 2:
        for end, neighbour in (known[:2], known[:-3:-1]):
            odd |= (days == end) & (abs(end - neighbour) > _LONG_GAP)
    column.doubt(column.spread(odd, np.bool_), f"this is in the future, or far from the other dates. {STAND_IN}")


def _refuse_half_converted(column: Column) -> None:
    """A spreadsheet that expects the other order turns 03/04 into the wrong date, and leaves 25/04 as text."""
    dates = [value for value in column.distinct if isinstance(value, date)]
    if dates and all(value.day <= 12 for value in dates):
        texts = [isinstance(v, str) and bool(re.match(r"\s*\d\d?[-/.]\d\d?[-/.]\d", v)) for v in column.distinct]
        column.report(
            column.spread(texts, np.bool_),
            "these dates are text and the others are date cells, in which the spreadsheet may have swapped day and "
            "month. Export the dates again in one form, best as 2021-03-25.",
        )


def _moment(value: Any, orders: Sequence[DateOrder]) -> _Moment:
    text = value.isoformat() if isinstance(value, date) else text_of(value)
    try:
        if _DAY_COUNT.fullmatch(text):
            return _Moment((float(text.replace(",", ".")),) * len(orders), _Clock.DAY_COUNT)
        if _ISO.fullmatch(text) and not text.lower().endswith("m"):
            moment = datetime.fromisoformat(text.replace(" UTC", "Z").replace(" +", "+").replace(" -", "-"))
            if (offset := moment.utcoffset()) is None:
                return _Moment((_days(moment),) * len(orders), _Clock.LOCAL)
            return _Moment((_days(moment),) * len(orders), _Clock.ZONED, offset.total_seconds() / 86400)
    except (ValueError, OverflowError):
        text = ""
    parts = _WRITTEN.fullmatch(fold(text))
    readings = tuple(_written(parts, order) if parts else math.nan for order in orders)
    return _Moment(readings, None if all(map(math.isnan, readings)) else _Clock.LOCAL)


def _written(parts: re.Match[str], order: str) -> float:
    fields = re.findall(r"\d+|[a-z]+", parts["date"])
    if fields[0].isalpha():
        order = "mdy"
    elif len(fields[0]) == 4:
        order = "ymd"
    elif fields[1].isalpha() and (order == "mdy" or len(fields[2]) == 4 or len(fields[0]) == 1):
        order = "dmy"
    day, month, year = (fields[order.index(letter)] for letter in "dmy")
    hour = int(parts["hour"] or 0)
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    if len(year) not in (2, 4) or len(day) > 2:
        return math.nan
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    try:
        moment = datetime(
            century + int(year), _MONTHS.get(month) or int(month), int(day), hour, int(parts["minute"] or 0)
        )
    except ValueError:
        return math.nan
    return _days(moment) + float(parts["second"] or 0) / 86400


def _days(moment: datetime) -> float:
    """By the wall clock, and to the millisecond, so that 23:59:59.999999 does not round up to the next day."""
    seconds = moment.hour * 3600 + moment.minute * 60 + moment.second + moment.microsecond // 1000 / 1000
    return moment.toordinal() - _EPOCH + seconds / 86400
