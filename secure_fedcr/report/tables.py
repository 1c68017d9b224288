"""The result as CSV files that R, pandas and spreadsheets all read as they are."""

import csv
import io
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from secure_fedcr.result import TABLES, Result, columns_of, curve_columns
from secure_fedcr.result.records import Estimate

if TYPE_CHECKING:
    import pandas as pd

_Table = tuple[tuple[str, ...], Sequence[Iterable[object]]]  # the header, and the rows


def _number(value: float) -> str:
    return f"{value + 0:.10g}"


def _cell(value: object) -> object:
    if isinstance(value, float):
        return _number(value)
    # A spreadsheet would run such text as a formula.
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def _column(values: Sequence[Any]) -> Iterable[object]:
    """The curves of many variants have many rows, and few distinct names."""
    kinds = set(map(type, values))
    if kinds == {float}:
        return map(_number, values)
    return map({name: _cell(name) for name in set(values)}.get, values) if kinds == {str} else map(_cell, values)


def _csv(header: Iterable[str], rows: Iterable[Iterable[object]]) -> bytes:
    columns = map(_column, zip(*rows, strict=True))
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows([header, *zip(*columns, strict=True)])
    return text.getvalue().encode()


def frame_csv(frame: "pd.DataFrame") -> bytes:
    return _csv(frame.columns, frame.astype(object).where(frame.notna(), "").itertuples(index=False))


def _estimates(result: Result) -> _Table:
    return tuple(Estimate.model_fields), [dict(row).values() for row in result.estimates]


def _curves(result: Result) -> _Table:
    return curve_columns(result), [
        (curve.analysis, curve.quantity, curve.cause, curve.arm, *point)
        for curve in result.curves
        for point in zip(
            curve.time, curve.estimate, curve.lower, curve.upper, *[curve.basis] * bool(curve.basis), strict=True
        )
    ]


def _further(name: str, result: Result) -> _Table:
    columns = columns_of(result, name)
    return columns, [[getattr(row, column) for column in columns] for row in getattr(result, name)]


_OF_MAIN: dict[str, Callable[[Result], _Table]] = {
    "estimates.csv": _estimates,
    "curves.csv": _curves,
    "nearest.csv": lambda result: _estimates(result.but(estimates=result.nearest)),
    **{file: partial(_further, name) for name, (file, _) in TABLES.items()},
}
_OF_VARIANTS = {"variants.csv": _estimates} | {
    f"variant_{file}": _OF_MAIN[file] for file in ("curves.csv", "hazards.csv", "periods.csv", "cohort.csv")
}
CSV_FILES = (*_OF_MAIN, *_OF_VARIANTS)


def csv_files(result: Result) -> dict[str, bytes]:
    """By file, each table that the result has."""
    tables = {file: table_of(result) for file, table_of in _OF_MAIN.items()}
    for file, table_of in _OF_VARIANTS.items():
        rows = [(name, *row) for name, own in result.variants.items() for row in table_of(own)[1]]
        tables[file] = ("variant", *table_of(result)[0]), rows
    return {file: _csv(*table) for file, table in tables.items() if table[1] or file == "curves.csv"}
