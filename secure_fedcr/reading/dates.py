"""Follow-up from two columns of dates. The order of day and month is proved by the file or set by the site."""

import math
import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta
from enum import Enum, auto
from typing import Any, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from secure_fedcr.plan import fold
from secure_fedcr.reading.column import Column, Mask
from secure_fedcr.reading.mapping import DateOrder
from secure_fedcr.reading.sheet import text_of

YEARS = range(1901, 2300)  # outside them lie the stand-ins for "no date", such as 1900-01-01 and 9999-12-31

_EPOCH = datetime(1970, 1, 1)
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


class _Clock(Enum):
    """Moments can be subtracted only if they are on the same clock."""

    LOCAL = auto()
    ZONED = auto()
    DAY_COUNT = auto()  # as spreadsheets, SAS and Stata store dates, each from its own day zero


class _Moment(NamedTuple):
    days: tuple[float, ...]  # as read in each order that is being tried; NaN where that is no date
    clock: _Clock | None


def read_days(start: Column, end: Column, order: DateOrder | None) -> tuple[NDArray[np.float64], list[Mask]]:
    """The days from `start` to `end`, NaN where either is missing or refused, and which of each are missing."""
    orders = (order,) if order else get_args(DateOrder)
    columns = (start, end)
    blanks = [[c.is_missing(value) for value in c.distinct] for c in columns]
    moments = [
        [_moment(None if blank else value, orders) for value, blank in zip(c.distinct, flags, strict=True)]
        for c, flags in zip(columns, blanks, strict=True)
    ]
    tables = [np.array([moment.days for moment in column]) for column in moments]
    failures = np.isnan(np.concatenate(tables)).sum(axis=0)
    # An order that fits better than another is proved only if it fits every date that any order fits.
    proved = failures.min() == np.isnan(np.concatenate(tables)).all(axis=1).sum()
    best = failures == failures.min() if proved else np.ones(len(orders), dtype=bool)
    clocks = [moment.clock for column in moments for moment in column if moment.clock]
    clock = max(_Clock, key=clocks.count)
    days, missing = [], [c.spread(flags, np.bool_) for c, flags in zip(columns, blanks, strict=True)]
    for column, read, table, absent in zip(columns, moments, tables, missing, strict=True):
        _refuse_half_converted(column)
        low, high = np.fmin.reduce(table[:, best], axis=1), np.fmax.reduce(table[:, best], axis=1)
        foreign = np.array([moment.clock not in (None, clock) for moment in read])
        column.report(
            column.spread(low < high, np.bool_),
            'day, month and year fit several orders. Set date_order = "dmy", "mdy" or "ymd" in the mapping file.',
        )
        column.report(
            column.spread(np.isnan(low), np.bool_) & ~absent,
            f"expected a date from {YEARS[0]} to {YEARS[-1]}, such as 2021-03-25"
            + (f", or in the order {order}." if order else "."),
        )
        column.report(
            column.spread(foreign, np.bool_),
            "the dates mix day numbers, dates with a time zone and dates without. Write them all in one form.",
        )
        days.append(column.spread(np.where(foreign | (low < high), np.nan, low), np.float64))
    return days[1] - days[0], missing


def _refuse_half_converted(column: Column) -> None:
    """A spreadsheet that expects the other order turns 03/04 into the wrong date, and leaves 25/04 as text."""
    texts = [isinstance(v, str) and bool(re.match(r"\s*\d\d?[-/.]\d\d?[-/.]\d", v)) for v in column.distinct]
    dates = [value for value in column.distinct if isinstance(value, date)]
    if dates and all(value.day <= 12 for value in dates):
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
            days = _days(moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment)
            clock = _Clock.ZONED if moment.tzinfo else _Clock.LOCAL
            return _Moment((days,) * len(orders), None if math.isnan(days) else clock)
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
    return (moment - _EPOCH) / timedelta(days=1) if moment.year in YEARS else math.nan
