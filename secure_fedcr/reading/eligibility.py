"""Which of a file's rows belong in the study. Nothing else in an ineligible row is checked or read."""

from collections.abc import Mapping

import numpy as np

from secure_fedcr.plan import DAYS_IN, Plan
from secure_fedcr.reading.column import Column, Mask, code_of
from secure_fedcr.reading.layout import Layout
from secure_fedcr.reading.mapping import SiteMapping
from secure_fedcr.reading.numbers import RELATIVE_ERROR, file_decimal, read_numbers
from secure_fedcr.reading.sheet import Sheet


def _has_code(column: Column, codes: set[str]) -> Mask:
    """By the cell's value or by its label."""
    return column.spread((any(code_of(f, codes) for f in column.forms(value)) for value in column.distinct), np.bool_)


def judge(
    columns: Mapping[str, Column], sheet: Sheet, layout: Layout, plan: Plan, mapping: SiteMapping
) -> tuple[Mask, dict[str, Mask]]:
    """The ineligible rows, and by column the rows that lack the value which would decide."""
    ineligible, missing = np.zeros(len(sheet.frame), bool), {}
    for name, (title, codes) in layout.criteria.items():
        if title not in columns:
            continue
        column, criterion = columns[title], plan.criteria[name]
        if criterion.range:
            decimal = mapping.decimal or file_decimal([columns[own] for own in layout.numeric if own in columns])
            values, absent = read_numbers(column, decimal, sheet.usual_decimal)
            if name == plan.time.column:
                values = values * DAYS_IN[layout.unit] / DAYS_IN[plan.time.unit]
            low, high = criterion.range
            slack = RELATIVE_ERROR * np.abs(values)
            ineligible |= (values + slack < low) | (values - slack > high)
        else:
            listed = _has_code(column, codes)
            absent = column.spread(map(column.is_missing, column.distinct), np.bool_) & ~listed
            ineligible |= (~listed & ~absent) if criterion.keep else listed
        missing[title] = absent
    return ineligible, missing
