"""The result as CSV files that R, pandas and spreadsheets all read as they are."""

import csv
import io
from collections.abc import Iterable
from typing import TYPE_CHECKING

from secure_fedcr.result import TABLES, Curve, Estimate, Result

if TYPE_CHECKING:
    import pandas as pd


def _cell(value: object) -> object:
    if isinstance(value, float):
        return f"{value + 0:.10g}"
    # A spreadsheet would run such text as a formula.
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def _csv(header: Iterable[str], rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *(map(_cell, row) for row in rows)])
    return text.getvalue().encode()


def frame_csv(frame: "pd.DataFrame") -> bytes:
    return _csv(frame.columns, frame.astype(object).where(frame.notna(), "").itertuples(index=False))


def estimates_csv(result: Result) -> bytes:
    return _csv(Estimate.model_fields, (dict(row).values() for row in result.estimates))


def further_csvs(result: Result) -> dict[str, bytes]:
    """By file, each further table that the result has."""
    return {
        file: _csv(columns, ([getattr(row, column) for column in columns] for row in rows))
        for name, (file, columns) in TABLES.items()
        if (rows := getattr(result, name))
    }


def curves_csv(result: Result) -> bytes:
    rows = (
        (curve.analysis, curve.quantity, curve.cause, curve.arm, *point)
        for curve in result.curves
        for point in zip(curve.time, curve.estimate, curve.lower, curve.upper, strict=True)
    )
    return _csv(Curve.model_fields, rows)
