"""Any site file as a `Sheet`. The libraries for formats other than text are imported only when needed."""

import importlib
import warnings
from collections.abc import Collection
from contextlib import closing
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from secure_fedcr.errors import DataError
from secure_fedcr.plan import fold
from secure_fedcr.reading import sheet
from secure_fedcr.reading.delimited import read_delimited
from secure_fedcr.reading.labelled import read_labelled
from secure_fedcr.reading.mapping import SiteMapping
from secure_fedcr.reading.sheet import Sheet, Wanted
from secure_fedcr.reading.wording import quote, quoted

MAX_FILE_BYTES = 4 << 30

_WORKBOOK, _PARQUET = b"PK\x03\x04", b"PAR1"  # how such files begin
_STATISTICS = {".sas7bdat": "sas7bdat", ".xpt": "xport", ".dta": "dta", ".sav": "sav", ".zsav": "sav"}
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook. Save it as .xlsx without a password, or as CSV",
    b"\x1f\x8b": "a compressed file, or R's own format. Unpack it, or export it as CSV",
    b"%PDF": "a PDF. Export the table as CSV",
}


def read_table(table: Any, wanted: Wanted, mapping: SiteMapping) -> Sheet:
    """A pandas frame, or any table that Arrow can take, such as one of polars."""
    if isinstance(table, pd.DataFrame):
        return sheet.from_frame(table, wanted, mapping.encoding)
    if not hasattr(table, "__arrow_c_stream__"):
        raise DataError(
            f"a {type(table).__name__} cannot be read. Give a file's path, a pandas or polars data frame, or an "
            "Arrow table; collect() a lazy frame first."
        )
    table = _library("pyarrow", "parquet").table(table)
    places, problems = sheet.locate(table.column_names, wanted)
    frame = table.select(list(places.values())).to_pandas(ignore_metadata=True)
    return replace(sheet.from_frame(frame, list(places), mapping.encoding), problems=problems)


def read_sheet(
    path: Path, wanted: Wanted, numeric: Collection[str], mapping: SiteMapping, *, needs_ids: bool = False
) -> Sheet:
    """The `wanted` columns of a file, of which those in `numeric` should hold numbers.

    Columns that are named like identifiers come too: from a long text file, only with `needs_ids`.
    """
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise DataError(f"the file is over {MAX_FILE_BYTES >> 30} GiB. Export only the columns that the plan uses.")
        with path.open("rb") as file:
            start = file.peek(4)[:4]
            for signature, what in _UNREADABLE.items():
                if start.startswith(signature):
                    raise DataError(f"this is {what}.")
            if start not in (_WORKBOOK, _PARQUET) and path.suffix.lower() not in _STATISTICS:
                return read_delimited(file.read(), wanted, numeric, mapping, needs_ids)
    except OSError as error:
        raise DataError(
            f"cannot be read ({error.strerror}). Check the path, and that no program has it open."
        ) from None
    try:
        with warnings.catch_warnings(action="ignore"):
            if start == _WORKBOOK:
                return _excel(path, wanted, mapping)
            if start == _PARQUET:
                return _parquet(path, wanted, mapping)
            pyreadstat = _library("pyreadstat", "stats")
            return read_labelled(pyreadstat, _STATISTICS[path.suffix.lower()], path, wanted, numeric, mapping.encoding)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file, with no common base
        kind = {_WORKBOOK: "an Excel workbook", _PARQUET: "Parquet"}.get(start, f"a {path.suffix} file")
        raise DataError(f"cannot be read as {kind} ({quote(error)}). Export it again, or as CSV.") from None


def _library(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            f'this kind of file needs the `{extra}` extra. Run pip install ".[{extra}]" in the folder of secure-fedcr, '
            "or export the file as CSV."
        ) from None


def _excel(path: Path, wanted: Wanted, mapping: SiteMapping) -> Sheet:
    openpyxl = _library("openpyxl", "excel")
    with path.open("rb") as file, closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
        pages = {page.title: page for page in book.worksheets}
        if not pages:
            raise DataError(
                'no worksheet was found, as happens in a "Strict Open XML Spreadsheet". '
                'Save it as an "Excel Workbook (.xlsx)", or as CSV.'
            )
        tops = {}
        for title, page in pages.items():
            if mapping.sheet is None or fold(title) == fold(mapping.sheet):
                page.reset_dimensions()  # some programs record too small a size, which would cut rows off
                tops[title] = list(islice(page.values, max(mapping.header_row or 0, sheet.HEADER_SEARCH)))
        if not tops:
            raise DataError(f"no sheet is named {quote(mapping.sheet)}. Set `sheet` to one of {quoted(pages)}.")
        found = {title: sheet.find_header(top, wanted, mapping.header_row) for title, top in tops.items()}
        title = max(found, key=lambda title: found[title][0])
        (names, _), at = found[title]
        rivals = [title for title, (score, _) in found.items() if score[0] == names and any(score)]
        if len(rivals) > 1 and (names or wanted is None):
            raise DataError(
                f"the sheets {quoted(rivals)} could each hold the patients. Set `sheet` in the mapping file."
            )
        header = sheet.header_at(tops[title], at, wanted, mapping.header_row)
        at = sheet.last_of_header(tops[title], at)
        return sheet.from_rows(islice(pages[title].values, at + 1, None), at + 2, header, wanted, delimited=False)


def _parquet(path: Path, wanted: Wanted, mapping: SiteMapping) -> Sheet:
    # In nanoseconds, the default for Spark's timestamps, 9999-12-31 wraps round to 1816.
    with _library("pyarrow.parquet", "parquet").ParquetFile(path, coerce_int96_timestamp_unit="us") as file:
        header = file.schema_arrow.names
        sheet.check_size(file.metadata.num_rows, len(header))
        places, problems = sheet.locate(header, wanted)
        frame = file.read([header[place] for place in places.values()]).to_pandas(ignore_metadata=True)
    return replace(sheet.from_frame(frame, list(places), mapping.encoding), problems=problems)
