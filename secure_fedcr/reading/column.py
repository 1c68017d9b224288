"""One column as its distinct values, so that each is interpreted once, and the problems found in it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from secure_fedcr.plan import fold
from secure_fedcr.reading.sheet import text_of
from secure_fedcr.reading.wording import ROWS_SHOWN, quote, quoted, row_list

# "None" and "unknown" are left out: they are as often an answer as the lack of one.
MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "\\n", "."})

Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: "pd.Series[Any]"  # indexed by row number
    own_missing: frozenset[str]  # the site's own codes for a missing value, folded
    problems: list[str]  # shared by the columns of one file

    @cached_property
    def _factors(self) -> tuple[NDArray[Any], list[Any]]:
        if isinstance(self.cells.dtype, pd.CategoricalDtype):
            return self.cells.cat.codes.to_numpy(), self.cells.cat.categories.tolist()
        try:
            codes, values = pd.factorize(self.cells)
        except (TypeError, NotImplementedError):  # cells that hold lists
            codes, values = pd.factorize(self.cells.map(str))
        return codes, values.tolist()

    @cached_property
    def distinct(self) -> list[Any]:
        """The distinct values. The last is None, which stands for an empty cell."""
        return [*self._factors[1], None]

    def spread(self, by_value: Iterable[Any], dtype: type[Any]) -> NDArray[Any]:
        """One entry a row, from one entry a distinct value."""
        return np.fromiter(by_value, dtype).take(self._factors[0])

    def is_missing(self, value: Any) -> bool:
        text = fold(text_of(value).removesuffix(" 00:00:00"))  # so that a stand-in date is found in a date cell too
        return text in MISSING or text in self.own_missing

    def report(self, where: Mask, problem: str, *, show: bool = True) -> None:
        """Record a problem of the rows marked in `where`, if any, and `show` some of their values."""
        if where.any():
            cells = self.cells[where]
            found = f"found {quoted(dict.fromkeys(map(text_of, cells.iloc[:1000])), 5)}; " if show else ""
            rows = row_list(cells.index[:ROWS_SHOWN].tolist(), len(cells))
            self.problems.append(f"column {quote(self.name)}, {rows}: {found}{problem}")
