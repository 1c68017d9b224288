"""Numbers and durations, with a decimal point or a decimal comma."""

import math
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from secure_fedcr.reading.column import Column, Floats, Mask, rows_with
from secure_fedcr.reading.notation import Notation, decisive

_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_PLAIN = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}
_THREE_PLACES = re.compile(r"[.,]\d{3}(?:[eE]|\s*$)")
_DAYS = re.compile(r"(\d{1,6}) days?,?(?: (\d\d?):(\d\d):(\d\d(?:\.\d+)?))?")
_EITHER_MARK = (
    'the mark could be a decimal mark or a thousands mark. Set decimal = "." or decimal = "," in the mapping file.'
)
_MEND = "Mend the value or, if it stands for a missing one, list it under [missing] in the mapping file."
_FOR_WORDS = ' To give it a number, write a line such as 90 = ["> 89"] under [codes.COLUMN] there.'
_FOR_DATES = " For dates, give `start` and `end` under [time] there."
RELATIVE_ERROR = 2e-7  # of a single-precision number that was printed with eight digits
_FLAGS = {"true": 1.0, "false": 0.0}


def _tidy(text: str) -> str:
    return (text if text.isascii() else unicodedata.normalize("NFKC", text).replace("−", "-")).strip()


def parse_number(text: str, mark: str) -> float:
    """The number in a text whose decimal mark is `mark`, or NaN. Thousands may be grouped in threes."""
    text = _tidy(text)
    return float(text.translate(_PLAIN[mark])) if _NUMBER[mark].fullmatch(text) else math.nan


def _proves(value: Any, mark: str) -> bool:
    """1,5 proves the comma, and 1,500 proves nothing."""
    other = "," if mark == "." else "."
    if not (isinstance(value, str) and (mark in value or value.count(other) > 1)):
        return False
    return bool(_NUMBER[mark].fullmatch(text := value.strip())) and not _NUMBER[other].fullmatch(text)


def decimal_marks(values: Collection[Any]) -> set[str]:
    """The marks that some value proves to be decimal."""
    return {mark for mark in ".," if any(_proves(value, mark) for value in values)}


def _in_doubt(value: Any) -> bool:
    """Whether it is one number with each mark."""
    if not (isinstance(value, str) and _THREE_PLACES.search(text := _tidy(value))):
        return False
    return all(pattern.fullmatch(text) for pattern in _NUMBER.values())


def _is_typed(column: Column) -> bool:
    return column.cells.dtype.kind in "iufb"


def _settles(mark: str, columns: Sequence[Column], cell_by_cell: bool) -> bool:
    """Whether enough rows prove this mark for the values that are in doubt."""
    doubtful = rows_with(columns, (map(_in_doubt, column.distinct) for column in columns))
    if not doubtful:
        return True
    proving = rows_with(columns, ((_proves(value, mark) for value in column.distinct) for column in columns))
    return decisive(proving, doubtful, len(columns[0].cells), cell_by_cell=cell_by_cell)


def with_file_decimal(notation: Notation, columns: Sequence[Column]) -> Notation:
    """With what these columns prove together. If they prove both marks, each is left to prove its own."""
    if notation.decimal:
        return notation
    silent = (replace(column, faults=[]) if column.labels else column for column in columns)
    texts = [own for column in silent if not _is_typed(own := _by_labels(column, notation))]
    marks = set[str]().union(*(decimal_marks(column.distinct) for column in texts))
    if len(marks) != 1:
        return notation
    mark = marks.pop()
    if notation.usual_decimal not in (None, mark):
        notation = notation._replace(usual_decimal=None)
        if notation.cell_by_cell:  # the quick way has read other columns with the usual mark, unless a cell stopped it
            return notation
    return notation._replace(proved_decimal=mark) if _settles(mark, texts, notation.cell_by_cell) else notation


def read_numbers(column: Column, notation: Notation, *, days_in_unit: float | None = None) -> tuple[Floats, Mask]:
    """The values, NaN where missing or refused, and which are missing.

    A value that reads differently with each decimal mark is refused, unless the mark is given or proved, or is the
    usual one for the file's form. With `days_in_unit`, durations are converted to that unit.
    """
    column = _by_labels(column, notation)
    if days_in_unit and column.cells.dtype.kind == "m":
        values = column.cells.dt.total_seconds().to_numpy(np.float64, na_value=np.nan) / (86400 * days_in_unit)
        missing = np.isnan(values)
    elif _is_typed(column):
        values = column.cells.to_numpy(np.float64, na_value=np.nan)
        missing = np.isnan(values)
    else:
        values, missing = _from_text(column, notation, days_in_unit)
    if column.labels:
        missing = missing | column.missing
    for code in column.own_missing:
        number = _number(code, "," if decimal_marks([code]) == {","} else ".", days_in_unit)
        if math.isfinite(number) and (listed := np.abs(values - number) <= RELATIVE_ERROR * abs(number)).any():
            column.matched.add(code)
            missing = missing | listed
    if (endless := np.isinf(values)).any():
        missing = missing | (endless & column.missing)
        column.report(endless & ~missing, f"expected a finite number. {_MEND}")
    if column.labels or column.own_missing or endless.any():
        values = np.where(missing | endless, np.nan, values)
    if notation.usual_decimal and not (notation.decimal or notation.proved_decimal):
        column.refuse(_like_thousands(values), _EITHER_MARK)
    return values, missing


def _by_labels(column: Column, notation: Notation) -> Column:
    """Stata's `encode` and SPSS's AUTORECODE store numbers as 1, 2, 3, and keep the numbers themselves as labels."""

    def disagrees(value: Any) -> bool:
        numbers = [parse_number(column.labels.get(value, ""), mark) for mark in ".,"]
        return not all(map(math.isnan, numbers)) and not np.isclose(numbers, _number(value, ".", None)).any()

    # The labels belong to the file, while one row can bring a value into it.
    if not column.labels or not any(map(disagrees, column.labels if notation.cell_by_cell else column.distinct)):
        return column
    bare = [value not in column.labels and not column.is_missing(value) for value in column.distinct]
    column.report(
        column.spread(bare, np.bool_),
        "these have no label, while other values are labelled with numbers that differ from them. "
        "Export the numbers themselves, without value labels.",
    )
    texts = column.each(column.labels.get, np.object_)
    return replace(column, cells=pd.Series(texts, column.cells.index, dtype=object), labels={})


def _like_thousands(values: Floats) -> Mask:
    """Such as 1.259 and 2.034 among 271 and 63: small fractions of three places, beside whole numbers in hundreds."""
    broken = values > np.floor(values)
    if broken.any() and (fractions := values[broken]).min() > 1 and fractions.max() < 100:
        whole = np.unique(values[values == np.floor(values)])
        two, three = (np.allclose(fractions, fractions.round(places), 0, 1e-9) for places in (2, 3))
        if three and not two and len(whole) >= 5 and np.median(whole) > 100 and whole.max() < 1000:
            return broken
    return np.zeros_like(broken)


def _mark(column: Column, notation: Notation) -> str | None:
    """The decimal mark of the column's values that are in doubt."""
    if settled := notation.decimal or notation.proved_decimal:
        return settled
    marks, usual = decimal_marks(column.distinct), notation.usual_decimal
    if usual and marks <= {usual} and not any("," in str(value) and _in_doubt(value) for value in column.distinct):
        return usual
    return mark if len(marks) == 1 and _settles(mark := marks.pop(), [column], notation.cell_by_cell) else None


def _from_text(column: Column, notation: Notation, days_in_unit: float | None) -> tuple[Floats, Mask]:
    decimal, marks = notation.decimal, _mark(column, notation) or ".,"
    readings = [np.array([_number(value, mark, days_in_unit) for value in column.distinct]) for mark in marks]
    if not decimal and len(marks) == 1:  # what the file proves bears only on the values that are in doubt
        for place in np.flatnonzero(np.isnan(readings[0])):
            readings[0][place] = _number(column.distinct[place], "," if marks == "." else ".", days_in_unit)
    low, high = np.fmin(readings[0], readings[-1]), np.fmax(readings[0], readings[-1])
    missing = column.spread(
        (math.isnan(x) and column.is_missing(v) for x, v in zip(low, column.distinct, strict=True)), np.bool_
    )
    column.refuse(column.spread(low < high, np.bool_), _EITHER_MARK)
    expected = f"expected a number with {decimal!r} as its decimal mark" if decimal else "expected a number"
    advice = _MEND + (_FOR_DATES if days_in_unit else _FOR_WORDS)
    column.report(column.spread(np.isnan(low), np.bool_) & ~missing, f"{expected}. {advice}")
    return column.spread(np.where(low < high, np.nan, low), np.float64), missing


def _number(value: Any, mark: str, days_in_unit: float | None) -> float:
    if isinstance(value, str):
        if value.isascii() and value.replace(mark, "", 1).isdigit():  # most are, and this is quick
            return float(value.replace(",", "."))
        number = parse_number(value, mark)
        return _worded(value.strip().lower(), days_in_unit) if math.isnan(number) else number
    if isinstance(value, timedelta | np.timedelta64):
        return pd.Timedelta(value).total_seconds() / 86400 / days_in_unit if days_in_unit else math.nan
    return float(value) if isinstance(value, int | float | Decimal | np.number | np.bool_) else math.nan


def _worded(text: str, days_in_unit: float | None) -> float:
    """A flag such as "true" or, in a column of durations, a time such as "12 days"."""
    if not days_in_unit:
        return _FLAGS.get(text, math.nan)
    if parts := _DAYS.fullmatch(text):
        days, hours, minutes, seconds = map(float, parts.groups("0"))
        return (days + hours / 24 + minutes / 1440 + seconds / 86400) / days_in_unit
    return math.nan
