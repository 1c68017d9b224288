"""One site's file, checked against the plan and coded. Every problem is collected before any is raised."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from secure_fedcr.errors import DataError
from secure_fedcr.plan import DAYS_IN, LeftOut, Plan, fold
from secure_fedcr.reading.column import MISSING, Column, Mask, code_of
from secure_fedcr.reading.eligibility import judge
from secure_fedcr.reading.follow_up import ABSOLUTE_ERROR, from_dates, from_duration
from secure_fedcr.reading.formats import read_sheet, read_table
from secure_fedcr.reading.layout import Layout, lay_out
from secure_fedcr.reading.mapping import SiteMapping
from secure_fedcr.reading.numbers import RELATIVE_ERROR, file_decimal, read_numbers
from secure_fedcr.reading.old_floats import with_old_floats
from secure_fedcr.reading.sheet import Sheet, text_of
from secure_fedcr.reading.wording import bulleted, quote, quoted
from secure_fedcr.rows import Rows

_LONGEST_LIFE = 125 * DAYS_IN["years"]
_ENOUGH_TO_JUDGE = 10  # rows
_HARMLESS_DELAY = 0.01  # of the horizon

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class SiteData:
    """What was read at one site. Only sums over `rows` ever leave it."""

    rows: Rows
    dropped: int  # rows with a missing value, where the plan says to drop them
    warnings: tuple[str, ...]
    ids: tuple[str, ...] | None  # one for each of `rows`, if the mapping names an `id` column
    ineligible: int = 0


def read_site(
    source: str | Path | object,
    plan: Plan,
    mapping: SiteMapping | None = None,
    *,
    name: str = "",
    old_floats: bool = False,
) -> SiteData:
    """Read a file or a data frame. One `DataError` lists all its problems, under `name` or else the path."""
    mapping = mapping or SiteMapping()
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    name = name or (str(source) if path else "the data frame")
    try:
        layout = lay_out(plan, mapping)
        if not path:
            sheet = read_table(source, layout.wanted, mapping)
        elif old_floats:
            sheet = with_old_floats(read_sheet(path, layout.wanted, (), mapping), layout.numeric)
        else:
            sheet = read_sheet(path, layout.wanted, layout.numeric, mapping)
    except DataError as error:
        raise DataError(f"{name}: {error}") from None

    problems = list(sheet.problems)
    columns = {t: Column.of(sheet, t, layout.missing.get(t, frozenset()), problems) for t in sheet.frame.columns}
    ineligible, undecided = judge(columns, sheet, layout, plan, mapping)
    if ineligible.any():
        columns = {title: replace(column, cells=column.cells[~ineligible]) for title, column in columns.items()}
    values, missing = _interpret(columns, sheet, layout, plan, mapping)
    missing = {title: where[~ineligible] for title, where in undecided.items()} | missing
    ids = _identifiers(columns[mapping.id]) if mapping.id in columns else None
    for title, where in missing.items():
        _report_missing(columns[title], where, plan)
    if problems:
        raise DataError(bulleted(name, problems) + (f"\n{sheet.hint}" if sheet.hint else ""))

    incomplete = np.logical_or.reduce(list(missing.values()))
    kept = np.flatnonzero(~incomplete) if incomplete.any() else slice(None)
    titles = (layout.times[0], *list(layout.events)[:1], *layout.names.values())
    time, outcome, exposed, *covariates = (values[title][kept] for title in titles)
    numbers: dict[LeftOut, int] = {"ineligible": int(ineligible.sum()), "incomplete": int(incomplete.sum())}
    left_out = {why: numbers.get(why, 0) for why in plan.reasons_to_leave_out}
    rows = Rows(_ticks(time, plan), outcome.astype(np.uint8), exposed.astype(np.bool_), tuple(covariates), left_out)
    warnings = [doubt for column in columns.values() for doubt in column.doubts]
    warnings += [*_doubt_repeats(columns, layout, mapping), *_doubt_unmatched(columns)]
    warnings += [*_doubt_unit(time, plan), *_doubt_resolution(time, rows, plan)]
    warnings += [*_doubt_flags(rows, plan), *_doubt_arms(rows, plan), *_doubt_dropped(missing)]
    if len(ineligible) and ineligible.all():
        warnings.append("no row is eligible. Check the codes under [eligibility], and the mapping.")
    if isinstance(source, pd.DataFrame):
        warnings += _doubt_lost_codes(columns, layout)
    return SiteData(
        rows,
        int(incomplete.sum()),
        tuple(f"{name}: {warning}" for warning in warnings),
        None if ids is None else tuple(ids[kept]),
        numbers["ineligible"],
    )


def _interpret(
    columns: Mapping[str, Column], sheet: Sheet, layout: Layout, plan: Plan, mapping: SiteMapping
) -> tuple[dict[str, NDArray[Any]], dict[str, Mask]]:
    """Values and missing rows, by the site's column. Follow-up, and an outcome from dates, are under their first."""
    values: dict[str, NDArray[Any]] = {}
    missing: dict[str, Mask] = {}
    decimal = mapping.decimal or file_decimal([columns[title] for title in layout.numeric if title in columns])
    if all(title in columns for title in (*layout.times, *layout.events)):
        if len(layout.times) == 1:
            followed = from_duration(columns[layout.times[0]], layout, plan, decimal, sheet.usual_decimal)
        else:
            followed = from_dates(columns, layout, plan, mapping.date_order)
        values[layout.times[0]], missing = followed.time, followed.missing
        if followed.outcome is not None:
            values[next(iter(layout.events))] = followed.outcome
    for planned, title in layout.names.items():
        if title in columns and planned in layout.codes:
            values[title], missing[title] = _coded(columns[title], layout.codes[planned], planned)
        elif title in columns and (limits := plan.covariates[planned].range):
            numbers, missing[title] = read_numbers(columns[title], decimal, sheet.usual_decimal)
            values[title] = _within(columns[title], numbers, *limits)
    return values, missing


def _coded(column: Column, codes: Mapping[str, int], planned: str) -> tuple[NDArray[np.int16], Mask]:
    """Each row's index among the plan's codes. A declared code is never missing, even if it is "NA"."""
    absent, unknown = -1, -2
    index = {fold(code): number for code, number in codes.items()}
    if index.keys() == {"0", "1"}:
        index |= {"false": index["0"], "true": index["1"]}
    by_label = any(code_of(label, index) not in (None, fold(text_of(v))) for v, label in column.labels.items())

    def number(value: Any) -> int:
        if code := code_of(column.forms(value)[-1] if by_label else value, index):
            return index[code]
        declared = value in column.user_missing and code_of(value, index)  # though its label is not, so it is in doubt
        return absent if column.is_missing(value) and not declared else unknown

    coded = column.spread(map(number, column.distinct), np.int16)
    column.report(
        coded == unknown,
        f"expected one of {quoted(codes, 30)}. Mend the value, map it under [codes.{planned}] in the mapping file, "
        "or ask the analyst to declare it in the plan.",
    )
    return coded, coded == absent


def _within(column: Column, values: Floats, low: float, high: float) -> Floats:
    """A value within float error of an end of the range becomes that end, since the gate counts who is off it."""
    for end in (low, high):
        if slack := min(abs(end) * RELATIVE_ERROR, (high - low) * 1e-4):
            near = (values >= end - slack) & (values <= end + slack) & (values != end)
            values = np.where(near, end, values) if near.any() else values
    column.report(
        (values < low) | (values > high),
        f"expected a number from {low:g} to {high:g}, the plan's range. Check its unit; if it stands for a missing "
        "value, list it under [missing] in the mapping file.",
    )
    return values


def _identifiers(column: Column) -> NDArray[np.object_]:
    ids = pd.Series(column.spread(map(text_of, column.distinct), np.object_), dtype=object, copy=False)
    blank = (ids == "").to_numpy()
    column.report(blank, "the identifier is missing. Fill it in, or remove `id` from the mapping file.", show=False)
    column.report(
        ids.duplicated(keep=False).to_numpy() & ~blank, "an identifier is repeated. Keep one row for each patient."
    )
    return ids.to_numpy()


def _report_missing(column: Column, where: Mask, plan: Plan) -> None:
    if len(where) >= _ENOUGH_TO_JUDGE and where.all():
        problem = "the whole column is empty. Export it again, with values in place of any formulas."
    elif plan.data.missing == "stop":
        problem = 'the value is missing. Fill it in, or ask the analyst for missing = "drop" under [data] in the plan.'
    else:
        return
    column.report(where, problem, show=False)


def _ticks(time: Floats, plan: Plan) -> NDArray[np.int32]:
    ticks = np.minimum(time, (plan.horizon + 1) * plan.time.resolution)
    ticks *= (1 - RELATIVE_ERROR) / plan.time.resolution
    ticks -= ABSOLUTE_ERROR
    return np.ceil(ticks, out=ticks).clip(0).astype(np.int32)


def _doubt_repeats(columns: Mapping[str, Column], layout: Layout, mapping: SiteMapping) -> Iterator[str]:
    for title, column in columns.items():
        if title not in layout.wanted and not mapping.id:  # it was read because it is named like an identifier
            counts = np.bincount(column.spread(range(len(column.distinct)), np.intp))
            if repeated := [at for at in np.flatnonzero(counts > 1) if not column.is_missing(column.distinct[at])]:
                yield (
                    f"column {quote(title)} looks like an identifier, and {len(repeated):,} of its values are "
                    "repeated, but each row counts as a patient. If the file has a row for each endpoint or visit, "
                    'keep one under [eligibility] in the plan, such as PARAMCD = { keep = ["OS"] }.'
                )


def _doubt_unmatched(columns: Mapping[str, Column]) -> Iterator[str]:
    for title, column in columns.items():
        if len(column.cells) and (unmatched := sorted(column.own_missing - column.matched)):
            yield (
                f"the mapping lists {quoted(unmatched)} as missing in column {quote(title)}, but no value there was "
                "taken for it. Check how the file writes it."
            )


def _doubt_unit(time: Floats, plan: Plan) -> Iterator[str]:
    if len(time) < _ENOUGH_TO_JUDGE:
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


def _doubt_resolution(time: Floats, rows: Rows, plan: Plan) -> Iterator[str]:
    if plan.horizon * _HARMLESS_DELAY >= 1 or (ended := rows.tick <= plan.horizon).sum() < _ENOUGH_TO_JUDGE:
        return
    if (delay := np.mean(rows.tick[ended] - time[ended] / plan.time.resolution) / plan.horizon) > _HARMLESS_DELAY:
        yield (
            f"rounding up to the plan's resolution ({plan.time.resolution:g} {plan.time.unit}) delays follow-up by "
            f"{delay:.0%} of the horizon on average, so time lost will come out too low. Ask for a finer `resolution`."
        )


def _doubt_flags(rows: Rows, plan: Plan) -> Iterator[str]:
    for (name, covariate), values in zip(plan.covariates.items(), rows.covariates, strict=True):
        if covariate.range and len(values) > 2:
            low, high = values.min(), values.max()
            if low < high and (low, high) != covariate.range and np.all((values == low) | (values == high)):
                yield (
                    f"the covariate {quote(name)} takes only two values here. If it does at every site, the plan "
                    "should declare them as its `levels`, or as the ends of its `range`; otherwise the privacy gate "
                    "cannot protect the rarer one."
                )


def _doubt_arms(rows: Rows, plan: Plan) -> Iterator[str]:
    if plan.analysis.adjust_for_site and len(rows) and np.ptp(rows.exposed.view(np.uint8)) == 0:
        yield (
            f"no patient here is {'a control' if rows.exposed[0] else 'exposed'}. The plan compares the arms within "
            "each site (adjust_for_site), so this site's patients are not counted. Its messages look like any other's."
        )


def _doubt_dropped(missing: Mapping[str, Mask]) -> Iterator[str]:
    for title, where in missing.items():
        if where.sum() > len(where) / 5:
            yield f"column {quote(title)} is missing in {where.sum():,} of {len(where):,} rows, which were dropped."


def _doubt_lost_codes(columns: Mapping[str, Column], layout: Layout) -> Iterator[str]:
    for planned, codes in layout.codes.items():
        column = columns[layout.names[planned]]
        lost = [code for code in codes if fold(code) in {*MISSING, "none"} and code not in column.distinct]
        if lost and column.cells.hasnans:
            yield (
                f"column {quote(column.name)} has missing values and never the code {quoted(lost)}, which pandas reads "
                "as missing. Read the data with keep_default_na=False, or pass the file's path."
            )
