"""Warnings about a file that can be read, but may not say what the site means. They stay at the site."""

from collections.abc import Callable, Collection, Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from secure_fedcr.plan import DAYS_IN, Plan, fold
from secure_fedcr.reading.column import MISSING, Column, Floats, Mask
from secure_fedcr.reading.layout import Layout
from secure_fedcr.reading.wording import quote, quoted
from secure_fedcr.rows import Rows, Standing

ENOUGH_TO_JUDGE = 10  # rows
_LONGEST_LIFE = 125 * DAYS_IN["years"]
_HARMLESS_DELAY = 0.01  # of the horizon


def unmatched(columns: Mapping[str, Column]) -> Iterator[str]:
    for title, column in columns.items():
        if len(column.cells) and (unmatched := sorted(column.own_missing - column.matched - {""})):
            yield (
                f"the mapping lists {quoted(unmatched)} as missing in column {quote(title)}, but no value there was "
                "taken for it. Check how the file writes it."
            )


def row_of_units(columns: Mapping[str, Column], layout: Layout, problems: Collection[str]) -> Iterator[str]:
    """Not a warning but a problem, which names the cause of others: the first row has no digits where they belong."""
    cells = [columns[title].cells for title in (*layout.times, *layout.events, *layout.numeric) if title in columns]
    if cells and len(cells[0]) > 1 and sum(f", row {cells[0].index[0]}:" in text for text in problems) > 1:
        first, second = (any(map(str.isdigit, "".join(str(own.iloc[row]) for own in cells))) for row in (0, 1))
        if second and not first:
            yield f"row {cells[0].index[0]} looks like a row of units or labels, and not like a patient's. Delete it."


def other_units(plan: Plan, sites: Mapping[str, Rows]) -> Iterator[str]:
    """For someone who holds every file: a site whose middle half of a number lies apart from all the others'."""
    for c, (name, covariate) in enumerate(plan.covariates.items()):
        spans = {site: quartiles(rows, c) for site, rows in sites.items() if covariate.ends and len(rows) >= 30}
        spans = {site: own for site, own in spans.items() if own and own[0] < own[2]}
        for site, (low, middle, high) in spans.items() if len(spans) > 1 else ():
            if all(high < other[0] or low > other[2] for key, other in spans.items() if key != site):
                yield (
                    f"{site}: the covariate {quote(name)} has a median of {middle:.3g}, and its middle half lies apart "
                    "from every other site's. If it is in another unit, give the factor under [scale] in its mapping."
                )


def quartiles(rows: Rows, covariate: int) -> tuple[float, ...]:
    """Of a number, from at most 20,000 of the rows. There are none if nobody has a value."""
    some = slice(None, None, 1 + len(rows) // 20_000)
    values = rows.covariates[covariate][some][rows.standings[some] == Standing.COUNTED]
    return tuple(np.quantile(known, [0.25, 0.5, 0.75])) if len(known := values[~np.isnan(values)]) else ()


def spreads(plan: Plan, source: Callable[[Plan], Rows]) -> Iterator[str]:
    """Each number's quartiles beside its unit, for a person to judge. `source` reads the file under a plan."""
    numbers = {name: own for name, own in plan.covariates.items() if not own.levels}
    as_read = {
        name: own.model_copy(update={"cuts": (), "merge": (), "range": own.range or (-1e15, 1e15)})
        for name, own in numbers.items()
    }
    rows = source(plan.model_copy(update={"covariates": plan.covariates | as_read}) if as_read != numbers else plan)
    for c, name in enumerate(plan.covariates):
        if name in numbers and (own := quartiles(rows, c)):
            stated = f"The plan has it in {unit}." if (unit := numbers[name].unit) else "Check its unit."
            yield f"{name}: the median here is {own[1]:.4g}, with quartiles {own[0]:.4g} and {own[2]:.4g}. {stated}"


def follow_up(plan: Plan, rows: Rows) -> Iterator[str]:
    """For a person to judge, since a wrong unit changes nothing else that they are shown."""
    if len(ticks := rows.counted().tick):
        time, median = plan.time, float(np.median(ticks))
        half = f" Half end within {median * time.resolution:g} {time.unit}." if median <= plan.horizon else ""
        yield f"Follow-up: {np.mean(ticks > plan.horizon):.0%} last beyond {time.report[-1]:g} {time.unit}.{half}"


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
        if covariate.ends and len(values) > 2:
            low, high = values.min(), values.max()
            if low < high and (low, high) != covariate.ends and np.all((values == low) | (values == high)):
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
        lost = [code for code in codes if code and fold(code) in {*MISSING, "none"} and code not in column.distinct]
        if lost and column.cells.hasnans:
            yield (
                f"column {quote(column.name)} has missing values and never the code {quoted(lost)}, which pandas reads "
                "as missing. Read the data with keep_default_na=False, or pass the file's path."
            )
