"""Warnings about a file that can be read, but may not say what the site means. They stay at the site."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from secure_fedcr.plan import DAYS_IN, Plan, fold
from secure_fedcr.reading.column import MISSING, Column, Mask
from secure_fedcr.reading.dates import Floats
from secure_fedcr.reading.layout import Layout
from secure_fedcr.reading.mapping import SiteMapping
from secure_fedcr.reading.wording import quote, quoted
from secure_fedcr.rows import Rows

ENOUGH_TO_JUDGE = 10  # rows
_LONGEST_LIFE = 125 * DAYS_IN["years"]
_HARMLESS_DELAY = 0.01  # of the horizon


def repeats(columns: Mapping[str, Column], wanted: Collection[str], mapping: SiteMapping) -> Iterator[str]:
    for title, column in columns.items():
        if title not in wanted and not mapping.id:  # it was read because it is named like an identifier
            counts = np.bincount(column.spread(range(len(column.distinct)), np.intp))
            if repeated := [at for at in np.flatnonzero(counts > 1) if not column.is_missing(column.distinct[at])]:
                yield (
                    f"column {quote(title)} looks like an identifier, and {len(repeated):,} of its values are "
                    "repeated, but each row counts as a patient. If the file has a row for each endpoint or visit, "
                    'keep one under [eligibility] in the plan, such as PARAMCD = { keep = ["OS"] }.'
                )


def unmatched(columns: Mapping[str, Column]) -> Iterator[str]:
    for title, column in columns.items():
        if len(column.cells) and (unmatched := sorted(column.own_missing - column.matched)):
            yield (
                f"the mapping lists {quoted(unmatched)} as missing in column {quote(title)}, but no value there was "
                "taken for it. Check how the file writes it."
            )


def unit(time: Floats, plan: Plan) -> Iterator[str]:
    if len(time) < ENOUGH_TO_JUDGE:
        return
    horizon, longest = plan.time.report[-1], time.max()
    if longest > _LONGEST_LIFE / DAYS_IN[plan.time.unit]:
        sign = "some follow-up is longer than a life"
    elif longest < horizon / 6:
        sign = "all follow-up ends before a sixth of the horizon"
    elif np.mean(time > 6 * horizon) > 0.5 and np.mean(time > horizon) > 0.9:
        sign = "most follow-up is over six times the horizon"
    else:
        return
    yield (
        f"{sign} (the horizon is {horizon:g} {plan.time.unit}). If the file uses another unit, "
        "give its `unit` under [time] in the mapping file."
    )


def resolution(time: Floats, tick: NDArray[np.int32], plan: Plan) -> Iterator[str]:
    if plan.horizon * _HARMLESS_DELAY >= 1 or (ended := tick <= plan.horizon).sum() < ENOUGH_TO_JUDGE:
        return
    if (delay := np.mean(tick[ended] - time[ended] / plan.time.resolution) / plan.horizon) > _HARMLESS_DELAY:
        yield (
            f"rounding up to the plan's resolution ({plan.time.resolution:g} {plan.time.unit}) delays follow-up by "
            f"{delay:.0%} of the horizon on average, so time lost will come out too low. Ask for a finer `resolution`."
        )


def flags(rows: Rows, plan: Plan) -> Iterator[str]:
    for (name, covariate), values in zip(plan.covariates.items(), rows.covariates, strict=True):
        if covariate.range and len(values) > 2:
            low, high = values.min(), values.max()
            if low < high and (low, high) != covariate.range and np.all((values == low) | (values == high)):
                yield (
                    f"the covariate {quote(name)} takes only two values here. If it does at every site, the plan "
                    "should declare them as its `levels`, or as the ends of its `range`; otherwise the privacy gate "
                    "cannot protect the rarer one."
                )


def arms(rows: Rows, plan: Plan) -> Iterator[str]:
    if plan.analysis.adjust_for_site and len(rows) and np.ptp(rows.exposed.view(np.uint8)) == 0:
        yield (
            f"no patient here is {'a control' if rows.exposed[0] else 'exposed'}. The plan compares the arms within "
            "each site (adjust_for_site), so this site's patients are not counted. Its messages look like any other's."
        )


def dropped(missing: Mapping[str, Mask]) -> Iterator[str]:
    for title, where in missing.items():
        if where.sum() > len(where) / 5:
            yield f"column {quote(title)} is missing in {where.sum():,} of {len(where):,} rows, which were dropped."


def lost_codes(columns: Mapping[str, Column], layout: Layout) -> Iterator[str]:
    for planned, codes in layout.codes.items():
        column = columns[layout.names[planned]]
        lost = [code for code in codes if fold(code) in {*MISSING, "none"} and code not in column.distinct]
        if lost and column.cells.hasnans:
            yield (
                f"column {quote(column.name)} has missing values and never the code {quoted(lost)}, which pandas reads "
                "as missing. Read the data with keep_default_na=False, or pass the file's path."
            )
