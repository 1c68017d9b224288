"""One column as its distinct values, so that each is interpreted once, and the problems found in it."""

import re
from collections.abc import Callable, Collection, Container, Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from secure_fedcr.plan import fold
from secure_fedcr.reading.sheet import Sheet, text_of
from secure_fedcr.reading.wording import ROWS_SHOWN, listing, quote, row_list

# "None" and "unknown" are left out: they are as often an answer as the lack of one.
MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "\\n", "."})

STAND_IN = "If it stands for a missing value, list it under [missing] in the mapping file."
_ZEROS = re.compile(r"(-?\d+)[.,](0+)")

Mask = NDArray[np.bool_]
Floats = NDArray[np.float64]


def code_of(value: Any, codes: Container[str]) -> str | None:
    """The one of these folded codes that a value is. 1.000 is 1, unless 1000 is a code too."""
    text = fold(text_of(value))
    if text in codes:
        return text
    if isinstance(value, float) and abs(value) < 1e7 and float(np.float32(value)) == value:
        text = str(np.float32(value))  # 0.1, where single precision stored 0.10000000149
    elif (parts := _ZEROS.fullmatch(text)) and parts[1] + parts[2] not in codes:
        text = parts[1]
    return text if text in codes else None


class Kind(Enum):
    """What is wrong."""

    CELL = auto()  # these cells cannot be used
    BEYOND = auto()  # these numbers are out of range, and could be held at its end
    COLUMN = auto()  # the column as a whole cannot be used, whichever of its rows are wanted
    DOUBT = auto()  # perhaps nothing


class Fault(NamedTuple):
    column: "Column"
    where: Mask
    problem: str
    kind: Kind
    show: bool = True  # some of the values

    def __str__(self) -> str:
        return self.column.describe(self.where, self.problem, self.show)

    def passed_over(self) -> str:
        """What becomes of these rows, if the site goes on in spite of them."""
        done = "held at the end of the range" if self.kind is Kind.BEYOND else "left out"
        return str(self._replace(problem=done if self.show else f"{self.problem.partition('. ')[0]}; {done}"))


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: "pd.Series[Any]"  # indexed by row number
    own_missing: frozenset[str]  # the site's own codes for a missing value, folded
    faults: list[Fault]  # shared by the columns of one file
    labels: Mapping[Any, str] = field(default_factory=dict)
    user_missing: Collection[Any] = ()  # values that the file itself marks as missing
    matched: set[str] = field(default_factory=set)  # those of `own_missing` that some value has been found to be
    doubts: list[str] = field(default_factory=list)  # warnings

    @classmethod
    def of(cls, sheet: Sheet, title: str, own_missing: frozenset[str], faults: list[Fault]) -> "Column":
        labels, marked = sheet.labels.get(title, {}), sheet.user_missing.get(title, ())
        return cls(title, sheet.frame[title], own_missing, faults, labels, marked)

    @cached_property
    def _factors(self) -> tuple[NDArray[Any], list[Any]]:
        if isinstance(self.cells.dtype, pd.CategoricalDtype):
            return self.cells.cat.codes.to_numpy(), self.cells.cat.categories.tolist()
        try:
            codes, values = pd.factorize(self.cells)
        except (TypeError, NotImplementedError):  # cells that hold lists
            codes, values = pd.factorize(self.cells.map(str))
        if self.cells.dtype == object and values.isin([0, 1]).any() and {bool, np.bool_} & set(map(type, self.cells)):
            # To Python, True is 1, so whichever came first would stand for both.
            codes, values = pd.factorize(self.cells.map(lambda v: str(v) if isinstance(v, bool | np.bool_) else v))
        return codes, values.tolist()

    @cached_property
    def distinct(self) -> list[Any]:
        """The distinct values. The last is None, which stands for an empty cell."""
        return [*self._factors[1], None]

    def spread(self, by_value: Iterable[Any], dtype: type[Any]) -> NDArray[Any]:
        """One entry a row, from one entry a distinct value."""
        return np.fromiter(by_value, dtype).take(self._factors[0])

    def each(self, of_value: Callable[[Any], Any], dtype: type[Any]) -> NDArray[Any]:
        """One entry a row, from a function that is called once a distinct value."""
        return self.spread(map(of_value, self.distinct), dtype)

    def counts(self, rows: Mask | slice = slice(None)) -> NDArray[np.intp]:
        """How many of these rows have each distinct value."""
        return np.roll(np.bincount(self._factors[0][rows].astype(np.intp) + 1, minlength=len(self.distinct)), -1)

    @property
    def blank(self) -> Mask:
        return self.spread((not text_of(value) for value in self.distinct), np.bool_)

    @property
    def missing(self) -> Mask:
        return self.each(self.is_missing, np.bool_)

    def forms(self, value: Any) -> list[Any]:
        """A value, and its label if it has one."""
        return [value, self.labels[value]] if value in self.labels else [value]

    def is_among(self, value: Any, codes: Container[str]) -> bool:
        """By the value or by its label."""
        return any(code_of(form, codes) is not None for form in self.forms(value))

    def has(self, codes: Container[str]) -> Mask:
        return self.each(lambda value: self.is_among(value, codes), np.bool_)

    def is_missing(self, value: Any) -> bool:
        if not (self.labels or self.own_missing or self.user_missing):
            text = text_of(value)
            return not text[:1].isdigit() and fold(text) in MISSING  # folding is slow, and most begin with a digit
        forms = self.forms(value)
        listed = {code for form in forms if (code := code_of(form, self.own_missing)) is not None}
        self.matched.update(listed)
        return bool(listed) or value in self.user_missing or any(fold(text_of(form)) in MISSING for form in forms)

    def describe(self, where: Mask, problem: str, show: bool) -> str:
        cells = self.cells[where]
        values = (self.forms(value) for value in cells.iloc[:1000]) if self.labels else zip(cells.iloc[:1000])
        shown = dict.fromkeys(" labelled ".join(quote(text_of(form)) for form in forms) for forms in values)
        found = f"found {listing(list(shown), 5)}; " if show else ""
        return f"column {quote(self.name)}, {row_list(cells.index[:ROWS_SHOWN].tolist(), len(cells))}: {found}{problem}"

    def report(self, where: Mask, problem: str, *, show: bool = True, kind: Kind = Kind.CELL) -> None:
        """Record a problem of the rows marked in `where`, if any, and `show` some of their values."""
        if where.any():
            self.faults.append(Fault(self, where, problem, kind, show))

    def refuse(self, where: Mask, problem: str) -> None:
        """The same, where leaving out these rows is no remedy, as when it is in doubt how the column is written."""
        self.report(where, problem, kind=Kind.COLUMN)

    def doubt(self, where: Mask, warning: str) -> None:
        """The same, for what does not stop the site."""
        self.report(where, warning, kind=Kind.DOUBT)


def rows_with(columns: Iterable[Column], marked: Iterable[Iterable[bool]]) -> int:
    """How many rows have a marked value in any of these columns. Each column has a mark for each distinct value."""
    masks = [column.spread(own, np.bool_) for column, own in zip(columns, marked, strict=True)]
    return int(np.count_nonzero(np.any(masks, axis=0)))
