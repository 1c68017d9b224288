"""Which of a file's rows belong in the study. Nothing else in an ineligible row is checked or read."""

from collections.abc import Mapping

import numpy as np

from secure_fedcr.plan import DAYS_IN, Plan
from secure_fedcr.reading.coding import in_plans_unit
from secure_fedcr.reading.column import Column, Mask
from secure_fedcr.reading.dates import calendar_days
from secure_fedcr.reading.layout import Layout
from secure_fedcr.reading.notation import Notation
from secure_fedcr.reading.numbers import RELATIVE_ERROR
from secure_fedcr.reading.wording import quote, quoted


def _by_codes(column: Column, name: str, layout: Layout, plan: Plan) -> tuple[Mask, Mask]:
    """The rows that fail the criterion, and those that lack a value."""
    criterion = plan.criteria[name]
    by_code = {code: column.has(own) for code, own in layout.criteria[name][1].items()}
    listed = np.logical_or.reduce(list(by_code.values()))
    absent = column.missing & ~listed
    unmatched = [code for code, rows in by_code.items() if not rows.any()]
    if unmatched and len(listed) and name in plan.eligibility:
        column.doubts.append(
            f"no row has the code {quoted(unmatched)} in column {quote(column.name)}, by which the plan "
            f"{'keeps' if criterion.keep else 'leaves out'} patients. If the file writes it otherwise, give that under "
            f"[codes.{name}] in the mapping file."
        )
    only_reasons = criterion.drop and name in plan.eligibility and (listed | absent).all()
    if layout.rules.cell_by_cell:
        if layout.answers[name]:
            absent &= ~column.has(layout.answers[name])
    elif only_reasons:
        absent = np.zeros_like(absent)  # a column that holds only reasons to exclude is empty for everybody else
    return (~listed & ~absent) if criterion.keep else listed, absent


def _by_range(column: Column, name: str, layout: Layout, plan: Plan, notation: Notation) -> tuple[Mask, Mask]:
    criterion = plan.criteria[name]
    if criterion.dates:
        days, absent = calendar_days(column, notation)
        return (days < criterion.dates[0].toordinal()) | (days > criterion.dates[1].toordinal()), absent
    assert criterion.range
    values, absent = in_plans_unit(column, layout, notation)
    if name == plan.time.column:
        values = values * DAYS_IN[layout.unit] / DAYS_IN[plan.time.unit]
    (low, high), slack = criterion.range, RELATIVE_ERROR * np.abs(values)
    return (values + slack < low) | (values - slack > high), absent


def judge(
    columns: Mapping[str, Column], rows: int, layout: Layout, plan: Plan, notation: Notation
) -> tuple[Mask, dict[str, Mask]]:
    """The ineligible rows, and by column the rows that lack the value which would decide."""
    ineligible, missing = np.zeros(rows, bool), {}
    for name, (title, codes) in layout.criteria.items():
        if column := columns.get(title):
            own = (column, name, layout, plan)
            fails, absent = _by_codes(*own) if codes else _by_range(*own, notation)
            ineligible |= fails
            if not plan.criteria[name].missing:
                missing[title] = absent
    return ineligible, missing
