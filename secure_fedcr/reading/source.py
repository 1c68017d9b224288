"""The columns of a site's file that a plan reads, and the problems that have been found in them."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from secure_fedcr.errors import DataError
from secure_fedcr.plan import fold
from secure_fedcr.reading.column import Column, Fault, Kind, Mask
from secure_fedcr.reading.formats import read_sheet, read_table
from secure_fedcr.reading.layout import Layout, Rules
from secure_fedcr.reading.mapping import SiteMapping
from secure_fedcr.reading.notation import few
from secure_fedcr.reading.old_floats import with_old_floats
from secure_fedcr.reading.sheet import Sheet, is_identifier


@dataclass
class SiteFile:
    """The sheet's columns, and each problem with the analyses that it stops."""

    sheet: Sheet
    columns: dict[str, Column]
    reported: list[Fault]  # what the columns have just reported
    rules: Rules
    stopped: bool  # by something that leaving out rows cannot mend
    misfitting: Mask  # the rows that have any other problem
    problems: dict[str, tuple[str, list[str]]] = field(default_factory=dict)
    misfits: dict[str, list[str]] = field(default_factory=dict)  # what would become of those, and in which analyses
    _parts: dict[tuple[str, bytes], Column] = field(default_factory=dict)

    def part(self, titles: Sequence[str], rows: Mask) -> dict[str, Column]:
        """Those of these columns that the file has, in these rows."""
        columns = {title: self.columns[title] for title in titles if title in self.columns}
        if rows.all():
            return columns
        which = np.packbits(rows).tobytes()
        for title, column in columns.items():
            if (title, which) not in self._parts:
                self._parts[title, which] = replace(column, cells=column.cells[rows])
        return {title: self._parts[title, which] for title in columns}

    @contextmanager
    def read_by(self, names: Sequence[str], rows: Mask | None = None) -> Iterator[dict[str, Mask]]:
        """Takes up what the columns report, and then gives by column the rows that cannot be used.

        Where the columns are whole, only the cells in `rows` matter. Problems with the same values in the same rows are
        one, whatever each analysis expected there.
        """
        yield (unfit := dict[str, Mask]())
        for fault in self.reported:
            if rows is not None and fault.kind is not Kind.COLUMN:
                fault = fault._replace(where=fault.where & rows)
            if not fault.where.any():
                continue
            text, title = str(fault), fault.column.name
            if fault.kind is Kind.DOUBT:
                fault.column.doubts.append(text)
                continue
            self.problems.setdefault(text.partition("; expected")[0], (text, []))[1].extend(names)
            if not self.rules.passes_over_few or fault.kind is Kind.COLUMN:
                self.stopped = True
                continue
            self.misfitting |= fault.where
            self.misfits.setdefault(fault.passed_over(), []).extend(names)
            if fault.kind is Kind.CELL:
                unfit[title] = fault.where | unfit.get(title, False)
        self.reported.clear()

    @property
    def few_misfits(self) -> bool:
        """Whether a few rows are all that is at fault."""
        return not self.stopped and int(self.misfitting.sum()) <= few(len(self.misfitting))


def open_file(source: object, layouts: Sequence[Layout], mapping: SiteMapping, old_floats: bool) -> SiteFile:
    rules = layouts[0].rules
    spellings = [title for layout in layouts for title in layout.wanted]
    wanted = list({fold(title): title for title in spellings}.values())
    if len(wanted) < len(set(spellings)):
        raise DataError("the mapping spells one of the file's columns in two ways. Use one spelling throughout.")
    # A column that some analysis reads as codes stays text.
    as_codes = {title for layout in layouts for title in layout.wanted if title not in layout.numeric}
    if rules.cell_by_cell:  # and so does one with codes for numbers, which match by their spelling
        as_codes |= {title for layout in layouts for title, codes in layout.worded.items() if codes}
    if needs_ids := rules.one_row_each and not mapping.id:
        as_codes |= set(filter(is_identifier, wanted))
    numeric = [title for title in wanted if title not in as_codes]
    if not isinstance(source, str | os.PathLike):
        sheet = read_table(source, wanted, mapping)
    elif old_floats:
        sheet = with_old_floats(read_sheet(Path(source), wanted, (), mapping), numeric)
    else:
        sheet = read_sheet(Path(source), wanted, numeric, mapping, needs_ids=needs_ids)
    own_missing, reported = {title: codes for own in layouts for title, codes in own.missing.items()}, list[Fault]()
    titles = sheet.frame.columns
    columns = {title: Column.of(sheet, title, own_missing.get(title, frozenset()), reported) for title in titles}
    return SiteFile(sheet, columns, reported, rules, bool(sheet.problems), np.zeros(len(sheet.frame), bool))
