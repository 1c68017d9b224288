"""The rows that each of a plan's analyses selects, and their columns as numbers."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from secure_fedcr.plan import Plan
from secure_fedcr.reading import coding
from secure_fedcr.reading.coding import Coded, Reading
from secure_fedcr.reading.column import Mask
from secure_fedcr.reading.eligibility import judge
from secure_fedcr.reading.layout import Layout
from secure_fedcr.reading.mapping import SiteMapping
from secure_fedcr.reading.notation import Notation
from secure_fedcr.reading.numbers import with_file_decimal
from secure_fedcr.reading.source import SiteFile


@dataclass(frozen=True, eq=False)
class Selection:
    name: str  # as messages call it
    plan: Plan
    layout: Layout
    eligible: Mask
    undecided: dict[str, Mask]  # by column: the rows that lack the value which would decide that
    unfit: dict[str, Mask]  # by column: the rows with a cell that this analysis reads and cannot use
    readings: list[Reading]  # of follow-up, and then of `layout.names`
    coded: dict[Hashable, Coded] = field(default_factory=dict)  # by `Reading.key`, where the file has the columns

    @cached_property
    def missing(self) -> dict[str, Mask]:
        """By column, the eligible rows that lack a value. A column in which none does is left out."""
        found = dict(self.undecided)
        for reading in self.readings:
            for title, where in self.coded[reading.key].missing.items() if reading.key in self.coded else ():
                found[title] = found[title] | where if title in found else where
        return {title: own for title, where in found.items() if where.any() and (own := where & self.eligible).any()}


def _notation(file: SiteFile, layouts: Sequence[Layout], rows: Mask, mapping: SiteMapping) -> Notation:
    """As the mapping gives it, and as these analyses' numbers prove it in these rows."""
    given = Notation(
        decimal=mapping.decimal,
        usual_decimal=file.sheet.usual_decimal,
        date_order=mapping.date_order,
        six_digit_dates=mapping.six_digit_dates,
        day_zero=mapping.day_zero,
        cell_by_cell=layouts[0].rules.cell_by_cell,
    )
    numeric = list(dict.fromkeys(title for layout in layouts for title in layout.numeric))
    return with_file_decimal(given, list(file.part(numeric, rows).values()))


def read_analyses(
    file: SiteFile, plans: Mapping[str, Plan], layouts: Sequence[Layout], mapping: SiteMapping
) -> list[Selection]:
    """Each analysis's rows, and the columns that it reads."""
    analyses, every = [], np.ones(len(file.sheet.frame), bool)
    whole = _notation(file, layouts, every, mapping) if layouts[0].rules.cell_by_cell else None
    for (name, plan), layout in zip(plans.items(), layouts, strict=True):
        ranged = any(criterion.range for criterion in plan.criteria.values())
        notation = whole or _notation(file, [layout if ranged else replace(layout, numeric=())], every, mapping)
        with file.read_by([name]) as unfit:
            ineligible, undecided = judge(file.columns, len(every), layout, plan, notation)
        analyses.append(Selection(name, plan, layout, ~ineligible, undecided, unfit, coding.readings(plan, layout)))
    _interpret(file, analyses, whole or _notation(file, layouts, in_any(analyses), mapping))
    return analyses


def in_any(analyses: Sequence[Selection]) -> Mask:
    return reduce(np.logical_or, (analysis.eligible for analysis in analyses))


def _everywhere(values: NDArray[Any], rows: Mask) -> NDArray[Any]:
    """With 0 outside `rows`, from the values of those rows or of all."""
    if rows.all():
        return values
    if len(values) == len(rows):
        return np.where(rows, values, np.zeros((), values.dtype))
    whole = np.zeros(len(rows), values.dtype)
    whole[rows] = values
    return whole


def _interpret(file: SiteFile, analyses: Sequence[Selection], notation: Notation) -> None:
    """Cell by cell, whole columns are read, so that no plan can choose the rows that prove a notation."""
    readers = dict[Hashable, tuple[Reading, list[Selection]]]()
    for analysis in analyses:
        for reading in analysis.readings:
            readers.setdefault(reading.key, (reading, []))[1].append(analysis)
    for reading, own in readers.values():
        rows = in_any(own)
        columns = file.part(reading.titles, np.ones_like(rows) if notation.cell_by_cell else rows)
        if len(columns) < len(reading.titles):
            continue
        with file.read_by([analysis.name for analysis in own], rows if notation.cell_by_cell else None) as unfit:
            values, missing, early, filled = reading.read(columns, notation)
        missing = {title: _everywhere(where, rows) for title, where in missing.items()}
        early = _everywhere(early, rows) if early is not None and early.any() else None
        fitting = reduce(np.logical_and, map(np.logical_not, unfit.values()), rows)
        coded = Coded(tuple(_everywhere(each, fitting) for each in values), missing, early, filled)
        for analysis in own:
            analysis.coded[reading.key] = coded
            for title, where in unfit.items():
                analysis.unfit[title] = where | analysis.unfit.get(title, False)
