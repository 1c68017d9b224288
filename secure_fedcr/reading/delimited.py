"""CSV and its relatives.

pandas is fast but forgiving: it pads short rows and, when given some columns only, cuts long ones. So it reads only
files whose rows are first shown to be regular, and the csv module reads all others.
"""

import codecs
import csv
import io
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from secure_fedcr.errors import DataError
from secure_fedcr.reading import sheet
from secure_fedcr.reading.column import MISSING
from secure_fedcr.reading.encoding import marked_encoding
from secure_fedcr.reading.mapping import SiteMapping
from secure_fedcr.reading.notation import few
from secure_fedcr.reading.numbers import decimal_marks
from secure_fedcr.reading.sheet import Sheet, Wanted

SEPARATORS = ",;\t|"
_SAMPLE = 1000  # rows
_PIECE = 1 << 18  # bytes that are searched at once, so that no search copies a whole file
_NO_NUMBER = [*MISSING, *map(str.upper, MISSING), "NaN"]
_TIME = re.compile(r"[\d .,/:TZ+-]*\d[ Z]*")
_MOST_ROWS_WITH_ID = 100_000  # beyond them, an identifier that nobody asked for would double the time to read
_ROW_COUNT = re.compile(rb"\n\((\d+) rows?(?:\(s\))?(?: affected)?\)[\s,;]*(?:Completion time: .*\s*)?\Z")
# Before 3.1, pandas by default rounds some long decimals to the wrong float, which would change the rows' digest.
_EXACT: dict[str, Any] = (
    {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
)
CODE_PAGE_HINT = (
    "The file is not UTF-8, so it was read as Windows Western (cp1252). If its text looks garbled above, save it as "
    'UTF-8, or set `encoding` in the mapping file, such as encoding = "cp1251".'
)


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("secure_fedcr.cp1252", _as_cp1252)


def read_delimited(
    data: bytes, wanted: Wanted, numeric: Collection[str], mapping: SiteMapping, needs_ids: bool
) -> Sheet:
    data, hint = _as_utf8(data, mapping.encoding)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if data.endswith((b"\x1a", b"\0")):
        data = data.rstrip(b"\x1a\0")
    if counted := _ROW_COUNT.search(data, max(0, len(data) - 200)):
        data = data[: counted.start() + 1]
    separators = mapping.separator or SEPARATORS
    if declared := re.match(rb'"?sep=([^\w\n"])"?[,;\t]*\n', data, re.IGNORECASE):  # a spreadsheet hides this line
        data, separators = data[declared.end() :], mapping.separator or declared[1].decode("latin-1")
    tops = {mark: _top(data, mark, max(mapping.header_row or 0, sheet.HEADER_SEARCH)) for mark in separators}
    found = {mark: sheet.find_header(top, wanted, mapping.header_row) for mark, top in tops.items()}
    separator = max(found, key=lambda mark: (found[mark][0], -found[mark][1]))  # of equals, the first row
    at = found[separator][1]
    header = sheet.header_at(tops[separator], at, wanted, mapping.header_row)
    at = sheet.last_of_header(tops[separator], at)
    lines = _count_lines(data) - at - 1
    sheet.check_size(lines, len(header))
    if len(header) == 1:
        raise DataError(
            "no columns were found: the file is not separated by commas, semicolons, tabs or bars. "
            "Save it as CSV, or set `separator` in the mapping file."
        )
    if _has_row_names(data, separator, tops[separator][at + 1 :], len(header)):
        header = ["", *header]
    with_id = needs_ids or "usubjid" in map(str.lower, header) or lines <= _MOST_ROWS_WITH_ID
    located = sheet.locate(header, wanted, with_id=with_id)
    table = _read_regular(data, separator, at, header, located, numeric, mapping.decimal)
    if table is None:
        rows = islice(_records(data, separator, len(header)), at + 1, None)
        table = sheet.from_rows(rows, at + 2, header, wanted, delimited=True, with_id=with_id)
    if counted and not table.problems and int(counted[1]) != len(table.frame):
        raise DataError(
            f"the last line counts {int(counted[1]):,} rows, but {len(table.frame):,} are there. Export it again."
        )
    return replace(table, usual_decimal="." if separator == "," else None, hint=hint)


def _count_lines(data: bytes) -> int:
    """Several times quicker than bytes.count."""
    octets = np.frombuffer(data, np.uint8)
    return sum(int(np.count_nonzero(octets[at : at + _PIECE] == ord("\n"))) for at in range(0, len(data), _PIECE))


def _has_row_names(data: bytes, separator: str, rows: Sequence[Sequence[str]], width: int) -> bool:
    """R's write.table quotes every name and no number, and begins each row with a name that has none above it."""
    mark, rows = re.escape(separator.encode()), [cells for cells in rows if cells]
    written_by_r = rb'(?:"[^"\n]*"%b?)+\n"[^"\n]+"(?:%b"[^"\n]*")*%b[-\dN]' % (mark, mark, mark)
    return (
        all(len(cells) == width + 1 for cells in rows)
        and any(cells[-1] for cells in rows)
        and len({cells[0] for cells in rows}) == len(rows)
        and bool(re.match(written_by_r, data))
    )


def _as_utf8(data: bytes, declared: str | None) -> tuple[bytes, str]:
    """The text in UTF-8, and a hint if its encoding was a guess.

    A wrong guess cannot change a result: garbled text matches none of the plan's names and codes.
    """
    encoding = marked_encoding(data) or declared
    if encoding in (None, "utf-8-sig") and (plain := data.removeprefix(codecs.BOM_UTF8)).isascii():
        return plain, ""
    try:
        return data.decode(encoding or "utf-8").lstrip("\ufeff").encode(), ""
    except UnicodeError as error:
        if encoding in (None, "utf-8-sig"):
            return data.decode("utf-8-sig", "secure_fedcr.cp1252").encode(), CODE_PAGE_HINT
        row = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(
            f"near row {row} the text is not valid {encoding}. Save the file as UTF-8, or set another `encoding`."
        ) from None


def _reader(data: bytes, separator: str) -> Any:
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")


def _top(data: bytes, separator: str, count: int) -> list[list[str]]:
    """The first rows, as far as they can be split at this separator, which may be the wrong one."""
    rows: list[list[str]] = []
    try:
        rows.extend(islice(_reader(data, separator), count))
    except csv.Error:
        rows.append([])
    return rows


def _records(data: bytes, separator: str, width: int) -> Iterator[list[str]]:
    """Every row. A quotation mark that is left open would swallow the patients below it, so it is an error."""
    reader, number, line = _reader(data, separator), 0, 0
    try:
        for cells in reader:
            if reader.line_num > line + 1 and _spans_rows(cells, separator, width):
                raise csv.Error
            number, line = number + 1, reader.line_num
            yield cells
    except csv.Error:
        raise DataError(
            f'row {number + 1}: a value opens a quotation mark (") that is not closed, or is over 131,072 characters '
            "long. Remove the mark or shorten the value."
        ) from None


def _spans_rows(cells: Sequence[str], separator: str, width: int) -> bool:
    """Whether a record of several lines is really several rows: each line is as wide as one, and holds a time."""
    lines = [line.split(separator) for line in separator.join(cells).split("\n") if line.strip()]
    timed = [True, *(any(map(_TIME.fullmatch, fields)) for fields in lines[1:])]  # the first may be at fault itself
    rows = sum(len(fields) >= width and own for fields, own in zip(lines, timed, strict=False))
    return len(lines) > 1 and rows > 0.7 * len(lines)


def _read_regular(
    data: bytes,
    separator: str,
    at: int,
    header: Sequence[str],
    located: tuple[dict[str, int], tuple[str, ...]],
    numeric: Collection[str],
    decimal: str | None,
) -> Sheet | None:
    """The fast way, or None unless each line below the header is one patient with the header's number of fields."""
    places, problems = located
    start, end = 0, len(data)
    for _ in range(at + 1):
        start = data.find(b"\n", start) + 1 or end
    filler = b" \n" + separator.encode()
    while end > start and not data[(last := data.rfind(b"\n", 0, end - 1) + 1) : end].strip(filler):
        end = last
    if not places or end <= start or b"\0" in data or _regular_lines(data[:start], "", 1) != at + 1:
        return None
    count = _regular_lines(data[start:end], separator, len(header))
    if not count or any(map(sheet.is_summary, _top(data[last:end], separator, 1))):
        return None
    sample = [cells for cells in _top(data, separator, at + _SAMPLE)[at + 1 :] if len(cells) == len(header)]
    # Not "category", with which pandas 3.1 turns 007 into 7 and takes the point in 1.234 for a decimal one.
    texts = dict.fromkeys(places.values(), "object")
    floats = {places[name]: "float64" for name in numeric if name in places}
    marks = {decimal} if decimal else decimal_marks({cells[place] for cells in sample for place in floats})
    mark = marks.pop() if len(marks) == 1 else "." if separator == "," and not marks else None
    if mark and not decimal and separator != ",":
        proving = (cells for cells in sample if decimal_marks([cells[place] for place in floats]))
        mark = mark if len(list(islice(proving, few(_SAMPLE) + 1))) > few(_SAMPLE) else None
    for types in [texts | floats, texts] if mark and mark != separator and not _has_flags(data) else [texts]:
        frame = _parse(data, start, count, separator, mark or ".", types)
        if frame is not None and not _has_blank_row(frame):
            frame = frame.rename(columns={place: name for name, place in places.items()})
            return Sheet(frame.set_axis(pd.RangeIndex(at + 2, at + 2 + count), axis=0), problems)
    return None


def _has_flags(data: bytes) -> bool:
    """pandas takes TRUE for the number 1 unless a row nearby has a number, so one row would decide for the others."""
    pieces = (data[at : at + _PIECE + len("false")].lower() for at in range(0, len(data), _PIECE))  # they overlap
    return any(b"true" in piece or b"false" in piece for piece in pieces)


def _regular_lines(data: bytes, separator: str, width: int) -> int:
    """The number of lines, if each has `width` fields and no quotation runs over a line's end; otherwise 0."""
    mark = separator.encode()
    skeleton = data.translate(None, bytes(set(range(256)) - set(mark + b'"\n'))).replace(b'""', b"")
    if b'"' in skeleton:
        # Quotation marks hide separators only at the start of a field, so here the text itself must be read.
        field = re.escape(mark) + b"\n"
        unquoted = re.sub(b'"(?<![^' + field + b']")[^"\n]*(?:""[^"\n]*)*"', b"", data)
        skeleton = unquoted.translate(None, bytes(set(range(256)) - set(mark + b'"\n')))
    skeleton += b"" if data.endswith(b"\n") else b"\n"
    count = _count_lines(skeleton)
    return count if len(skeleton) == count * width == skeleton.count(mark * (width - 1) + b"\n") * width else 0


def _parse(
    data: bytes, start: int, count: int, separator: str, decimal: str, types: dict[Any, str]
) -> pd.DataFrame | None:
    stream = io.BytesIO(data)
    stream.seek(start)
    try:
        frame: pd.DataFrame = pd.read_csv(
            stream,
            sep=separator,
            decimal=decimal,
            header=None,
            nrows=count,
            usecols=list(types),
            dtype=types,
            keep_default_na=False,
            na_values={place: _NO_NUMBER if kind == "float64" else [] for place, kind in types.items()},
            skipinitialspace=separator != " ",
            skip_blank_lines=False,
            **_EXACT,
        )
    except (ValueError, TypeError):
        return None
    return frame if len(frame) == count else None


def _has_blank_row(frame: pd.DataFrame) -> bool:
    """Whether a row has nothing in these columns: only its other cells can tell if it is a patient."""
    for place in sorted(frame.columns, key=lambda place: frame[place].dtype != np.float64):  # the quickest first
        cells = frame[place].to_numpy()
        frame = frame[np.isnan(cells) if cells.dtype == np.float64 else cells == ""]
    return len(frame) > 0
