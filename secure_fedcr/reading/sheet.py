"""A file's wanted columns before anything is interpreted, and how they are found under a header."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from secure_fedcr.errors import DataError
from secure_fedcr.plan import fold
from secure_fedcr.reading.wording import did_you_mean, quote, quoted, row_list

MAX_ROWS = 50_000_000
MAX_COLUMNS = 20_000
HEADER_SEARCH = 100  # rows
_SUMMARY = re.compile(r"((grand |sub-?)?total(s|e|es)?|sum|summe|gesamt|totaal|mean|average|median)\W*")
_IDENTIFIER = re.compile(  # without spaces and punctuation, so that personSeqId is person_seq_id
    r"(unique|study|master|hospital|source)?"
    r"(u?subj(ect)?|pt|pat|patient(en)?|participant|person|record|member|bene(ficiary)?|enrol)"
    r"(seq(uence)?|study|unique)?(id|identifier|key|no|nr|num|number|nummer)"
    r"|(pat|patient)?mrn|medicalrecord(no|number)|nhs(no|number)|e?mpi|p?id"
)
_NUMBER_OR_DATE = re.compile(r"[\d.,/-]*\d")
_SAS_ZERO = 16.0**-65  # what pandas.read_sas makes of 0 in a transport file

Cells = Sequence[Any]
Wanted = Sequence[str] | None  # None asks for every named column


@dataclass(frozen=True, eq=False)
class Sheet:
    frame: pd.DataFrame  # the wanted columns that were found, indexed by row number as a spreadsheet shows it
    problems: tuple[str, ...] = ()
    labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)  # a statistics package's value labels
    user_missing: Mapping[str, Collection[Any]] = field(default_factory=dict)  # and its values marked as missing
    usual_decimal: str | None = None  # the decimal mark that the file's form implies
    hint: str = ""  # advice to add if the file turns out to have problems


def text_of(cell: Any) -> str:
    if (isinstance(cell, float) and cell.is_integer()) or (
        isinstance(cell, Decimal) and cell.is_finite() and cell == int(cell)
    ):
        return str(int(cell))
    return "" if cell is None else str(cell).strip()


def is_identifier(name: str) -> bool:
    """Whether a column is named like a patient's identifier."""
    return bool(_IDENTIFIER.fullmatch(re.sub(r"[\W_]", "", fold(name))))


def _first_text(cells: Cells) -> str:
    for cell in cells:
        if cell is not None and (text := str(cell).strip()):
            return text
    return ""


def is_blank(cells: Cells) -> bool:
    return not _first_text(cells)


def is_summary(cells: Cells) -> bool:
    return bool(_SUMMARY.fullmatch(_first_text(cells).casefold()))


def last_of_header(top: Sequence[Cells], at: int) -> int:
    """The header's position, or that of the rule of dashes which database clients draw below it."""
    below = "".join(map(text_of, top[at + 1])) if at + 1 < len(top) else ""
    return at + (len(below) > len(top[at]) and not below.strip("-+ "))


def check_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS:
        raise DataError(f"a site can have at most {MAX_ROWS:,} rows and {MAX_COLUMNS:,} columns. Export fewer.")


def header_score(cells: Cells, wanted: Wanted) -> tuple[int, int]:
    """How many wanted names a row holds, and, to choose among rows that hold hardly any, how many words."""
    texts = [text for text in map(text_of, cells[:MAX_COLUMNS]) if text]
    found = len(set(map(fold, texts)) & set(map(fold, wanted))) if wanted else 0
    return found, sum(not text[0].isdigit() for text in texts) if found < 2 else 0


def find_header(top: Sequence[Cells], wanted: Wanted, header_row: int | None) -> tuple[tuple[int, int], int]:
    """The score and position of the header among a file's first rows."""
    scores = [header_score(cells, wanted) for cells in top]
    if header_row:
        return scores[header_row - 1] if header_row <= len(top) else (0, 0), header_row - 1
    best = max(scores, default=(0, 0))
    return best, scores.index(best) if scores else 0


def header_at(top: Sequence[Cells], at: int, wanted: Wanted, header_row: int | None) -> list[str]:
    if at >= len(top) or is_blank(top[at]):
        raise DataError(
            f"row {header_row} is empty, so it cannot be the `header_row`. Mend the mapping file."
            if header_row
            else "the file is empty. Export it again; a site with no patients still needs the row of column names."
        )
    header = [text_of(cell) for cell in top[at]]
    check_size(0, len(header))
    numbers = sum(bool(_NUMBER_OR_DATE.fullmatch(text)) for text in header)
    if wanted and not header_score(header, wanted)[0] and numbers > max(1, len(header) / 4):
        raise DataError(
            f"the file seems to have no row of column names: row {at + 1} looks like a patient's. "
            "Export it with its header, or add the names as the first row."
        )
    for number, cells in enumerate([] if header_row else top[:at], 1):
        texts = [text for text in map(text_of, cells) if text]
        if len(texts) > max(2, 0.6 * len(header)) and any(map(_NUMBER_OR_DATE.fullmatch, texts)):
            raise DataError(
                f"row {number} looks like a patient's, but the column names seem to be below it, in row {at + 1}. "
                "Put the names first, or set `header_row` in the mapping file to skip what is above them."
            )
    return header


def locate(header: Sequence[str], wanted: Wanted, *, with_id: bool = True) -> tuple[dict[str, int], tuple[str, ...]]:
    """Each wanted column's position, and a problem for each that is absent or is there twice.

    `with_id` adds the columns that are named like a patient's identifier, so that repeats can be noticed.
    """
    places: dict[str, list[int]] = {}
    for place, name in enumerate(header):
        places.setdefault(fold(name), []).append(place)
    if wanted is None:
        return {header[at[0]]: at[0] for name, at in places.items() if name}, ()
    found, problems, absent = {}, [], []
    for name in wanted:
        match places.pop(fold(name), []):
            case [place]:
                found[name] = place
            case []:
                absent.append(name)
            case twins:
                numbers = " and ".join(str(place + 1) for place in twins)
                problems.append(f"columns {numbers} are all named {quote(name)}. Rename or remove all but one.")
    if absent:
        spare = [header[at[0]] for name, at in places.items() if name]
        near = "".join(did_you_mean(name, spare, f" for {quote(name)}" if absent[1:] else "") for name in absent)
        problems.append(
            f"no column is named {quoted(absent, 100)}.{near} The file has {quoted(filter(None, header), 30)}. "
            "Rename the column, or give its name under [columns] in the mapping file, "
            "which `check --draft-mapping` can begin."
        )
    if with_id and found:
        found |= {header[at[0]]: at[0] for name, at in places.items() if is_identifier(name)}
    return found, tuple(problems)


def from_rows(
    rows: Iterable[Cells], first: int, header: Sequence[str], wanted: Wanted, *, delimited: bool, with_id: bool = True
) -> Sheet:
    """Gather the rows below a header, the first of which has the number `first`. Empty rows are skipped."""
    places, absent = locate(header, wanted, with_id=with_id)
    picked: list[Any] = []
    numbers, widths, overlong, summaries = [], [], [], []
    for number, cells in enumerate(rows, first):
        if not (opening := _first_text(cells)):
            continue
        numbers.append(number)
        widths.append(len(cells))
        if opening[0].isalpha() and is_summary(cells):
            summaries.append(number)
        if len(cells) != len(header):
            if not is_blank(cells[len(header) :]):
                overlong.append(number)
            cells = [*cells, *[None] * (len(header) - len(cells))]
        picked += [cells[place] for place in places.values()]
    table = np.array(picked, dtype=object).reshape(len(numbers), len(places))
    frame = pd.DataFrame(table, index=np.array(numbers, dtype=np.int64), columns=list(places), dtype=object)
    problems = list(absent)
    # In a column of kinds of surgery, "total" is an ordinary value; a summary is rare, and ends the table.
    if 0 < len(summaries) <= 3 and summaries[-1] == numbers[-1]:
        problems.append(f"{row_list(summaries)}: this looks like a summary, such as totals, not a patient. Delete it.")
        frame = frame.drop(index=summaries)
    if delimited and (ragged := np.union1d(np.array(numbers)[_odd_widths(widths, header)], overlong)).size:
        advice = " If each row begins with its name or number, give that column a name."
        problems.append(
            f"{row_list(ragged.astype(int).tolist())}: expected {len(header)} fields like the header, but found "
            f"{widths[numbers.index(ragged[0])]}. Put double quotes around any value that holds the separator "
            "(a decimal comma too), and delete rows that are not patients."
            + (advice if set(widths) == {len(header) + 1} else "")
        )
        frame = frame.drop(index=ragged.tolist(), errors="ignore")
    return Sheet(frame, tuple(problems))


def _odd_widths(widths: Sequence[int], header: Sequence[str]) -> Any:
    """The rows whose cells may have shifted. A trailing separator is harmless only if every row has it."""
    named = max(place for place, name in enumerate(header) if name) + 1
    counts = Counter(width for width in widths if width >= named)
    usual = max(counts, key=lambda width: (counts[width], width == len(header)), default=named)
    return np.array(widths) != usual


def from_frame(frame: pd.DataFrame, wanted: Wanted, encoding: str | None = None) -> Sheet:
    """A table that has no header row to count, so that its rows are numbered from 1."""
    check_size(*frame.shape)
    places, problems = locate([text_of(name) for name in frame.columns], wanted)
    picked = {name: _plain(frame.iloc[:, place], encoding).reset_index(drop=True) for name, place in places.items()}
    table = pd.DataFrame(picked, pd.RangeIndex(len(frame)), copy=False)
    return Sheet(table.set_axis(pd.RangeIndex(1, len(frame) + 1), axis=0), problems)


def _plain(cells: "pd.Series[Any]", encoding: str | None) -> "pd.Series[Any]":
    """Without the marks of `pandas.read_sas`, which gives bytes for text and a tiny number for 0."""

    def decode(cell: bytes) -> str:
        try:
            return cell.decode(encoding or "utf-8")
        except UnicodeError:
            return cell.decode("cp1252", "replace")

    if cells.dtype == np.float64 and (zero := cells == _SAS_ZERO).any():
        return cells.mask(zero, 0.0)
    if cells.dtype == object and pd.api.types.infer_dtype(cells) == "bytes":
        return cells.map(decode, na_action="ignore")
    return cells
