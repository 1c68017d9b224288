"""A file's wanted columns before anything is interpreted, and how they are found under a header."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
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

Cells = Sequence[Any]
Wanted = Sequence[str] | None  # None asks for every named column


@dataclass(frozen=True, eq=False)
class Sheet:
    frame: pd.DataFrame  # the wanted columns that were found, indexed by row number as a spreadsheet shows it
    problems: tuple[str, ...] = ()
    labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)  # a statistics package's value labels
    usual_decimal: str | None = None  # the decimal mark that the file's form implies
    hint: str = ""  # advice to add if the file turns out to have problems


def text_of(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None else str(cell).strip()


def _first_text(cells: Cells) -> str:
    for cell in cells:
        if cell is not None and (text := str(cell).strip()):
            return text
    return ""


def is_blank(cells: Cells) -> bool:
    return not _first_text(cells)


def is_summary(cells: Cells) -> bool:
    return bool(_SUMMARY.fullmatch(_first_text(cells).casefold()))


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


def header_at(top: Sequence[Cells], at: int, header_row: int | None) -> list[str]:
    if at >= len(top) or is_blank(top[at]):
        raise DataError(
            f"row {header_row} is empty, so it cannot be the `header_row`. Mend the mapping file."
            if header_row
            else "the file is empty. Export it again; a site with no patients still needs the row of column names."
        )
    header = [text_of(cell) for cell in top[at]]
    check_size(0, len(header))
    for number, cells in enumerate([] if header_row else top[:at], 1):
        texts = [text for text in map(text_of, cells) if text]
        if len(texts) > max(2, 0.6 * len(header)) and any(re.fullmatch(r"[\d.,/-]*\d", text) for text in texts):
            raise DataError(
                f"row {number} looks like a patient's, but the column names seem to be below it, in row {at + 1}. "
                "Put the names first, or set `header_row` in the mapping file to skip what is above them."
            )
    return header


def locate(header: Sequence[str], wanted: Wanted) -> tuple[dict[str, int], tuple[str, ...]]:
    """Each wanted column's position, and a problem for each that is absent or is there twice."""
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
        near = "".join(did_you_mean(name, spare) for name in absent)
        problems.append(
            f"no column is named {quoted(absent, 100)}.{near} The file has {quoted(filter(None, header), 30)}. "
            "Rename the column, or give its name under [columns] in the mapping file."
        )
    return found, tuple(problems)


def from_rows(rows: Iterable[Cells], first: int, header: Sequence[str], wanted: Wanted, *, delimited: bool) -> Sheet:
    """Gather the rows below a header, the first of which has the number `first`. Empty rows are skipped."""
    places, absent = locate(header, wanted)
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
        problems.append(
            f"{row_list(ragged.astype(int).tolist())}: expected {len(header)} fields like the header, but found "
            f"{widths[numbers.index(ragged[0])]}. Put double quotes around any value that holds the separator "
            "(a decimal comma too), and delete rows that are not patients."
        )
        frame = frame.drop(index=ragged.tolist(), errors="ignore")
    return Sheet(frame, tuple(problems))


def _odd_widths(widths: Sequence[int], header: Sequence[str]) -> Any:
    """The rows whose cells may have shifted. A trailing separator is harmless only if every row has it."""
    named = max(place for place, name in enumerate(header) if name) + 1
    counts = Counter(width for width in widths if width >= named)
    usual = max(counts, key=lambda width: (counts[width], width == len(header)), default=named)
    return np.array(widths) != usual


def from_frame(frame: pd.DataFrame, wanted: Wanted) -> Sheet:
    """A table that has no header row to count, so that its rows are numbered from 1."""
    check_size(*frame.shape)
    places, problems = locate([text_of(name) for name in frame.columns], wanted)
    picked = frame.iloc[:, list(places.values())].set_axis(list(places), axis=1)
    return Sheet(picked.set_axis(pd.RangeIndex(1, len(frame) + 1), axis=0), problems)
