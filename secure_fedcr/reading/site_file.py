"""One site's file, checked against the plan and coded. Every problem is collected before any is raised.

The file is read once for all of a plan's analyses. A column is interpreted only in the rows that are eligible for some
analysis which reads it.
"""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from secure_fedcr.errors import DataError
from secure_fedcr.plan import LeftOut, Plan
from secure_fedcr.reading import doubts, lists, supplied
from secure_fedcr.reading.gaps import refuse_blank_survivors, report_missing
from secure_fedcr.reading.identifiers import Identifiers, identify
from secure_fedcr.reading.layout import Layout, baseline_titles, lay_out
from secure_fedcr.reading.mapping import SiteMapping
from secure_fedcr.reading.meanings import ColumnMeanings, meanings
from secure_fedcr.reading.selection import Selection, read_analyses
from secure_fedcr.reading.source import SiteFile, open_file
from secure_fedcr.reading.strangers import likely_slips
from secure_fedcr.reading.wording import bulleted, listing, quote
from secure_fedcr.rows import Rows, Standing

_KEEP_IT_HERE = (
    "No noise covers what you tell others about this. If it concerns only a few patients, mend it here, and do not say "
    "which rows or values were at fault."
)


class FewMisfits(DataError):
    """Only a few `rows` are at fault, so the file can be read with `leave_out`.

    In a noisy study, a plan can select one patient and probe them with a range, a code or a missing value, so that a
    refusal gives an answer for which no budget is spent. Such rows are therefore counted against the whole file, and
    can be passed over.
    """

    def __init__(self, message: str, rows: int = 0) -> None:
        super().__init__(message)
        self.rows = rows


@dataclass(frozen=True)
class SiteData:
    """What was read at one site. Only sums over `rows` ever leave it. The numbers are the main analysis's."""

    rows: Rows
    dropped: int  # rows with a missing value, where the plan says to drop them
    warnings: tuple[str, ...]
    ineligible: int = 0
    id_column: str = ""  # the mapping's `id` or, in a noisy study, a column that is named like one
    every_id: tuple[str, ...] = ()  # of every row that has one, since those who are left out are counted too
    one_row_unchecked: bool = True  # without such a column, or with gaps in it, a patient could have several rows
    misfits: tuple[str, ...] = ()  # what `leave_out` did, and to which rows
    meanings: tuple[ColumnMeanings, ...] = ()  # what each code became: of the exposure first


def read_site(
    source: str | Path | object,
    plan: Plan,
    mapping: SiteMapping | None = None,
    *,
    name: str = "",
    old_floats: bool = False,
    leave_out: bool = False,
) -> SiteData:
    """Read a file or a data frame. One `DataError` lists all its problems, under `name` or else the path.

    In a noisy study it is `FewMisfits` if only a few rows are at fault. With `leave_out`, each of those is held at the
    end of its range, or else left out of the analyses that read its bad cell.
    """
    mapping = mapping or SiteMapping()
    name = name or (str(source) if isinstance(source, str | os.PathLike) else "the data frame")
    plans = {"the main analysis": plan}
    for number, (title, own) in enumerate(plan.variant_plans().items(), 1):  # long titles may be cut to the same text
        plans[f"{quote(title)} (variant {number})" if quote(title) in plans else quote(title)] = own
    try:
        layouts = lay_out(list(plans.values()), mapping)
        slips = likely_slips(list(plans.values()), layouts, mapping)
        file = open_file(source, layouts, mapping, old_floats)
    except DataError as error:
        raise DataError(f"{name}: {error}") from None

    analyses = read_analyses(file, plans, layouts, mapping)
    ids = identify(file, analyses, mapping)
    report_missing(file, analyses)
    refuse_blank_survivors(file, analyses)
    _refuse(file, name, layouts, slips, leave_out)

    converted: dict[tuple[int, type], NDArray[Any]] = {}
    rows, *variants = (_rows(analysis, ids, converted) for analysis in analyses)
    counted = rows.standings == Standing.COUNTED
    ineligible = int((rows.standings >= Standing.INELIGIBLE).sum())
    dropped = len(rows) - ineligible - int(counted.sum())
    warnings = slips + _warnings(file, analyses, [rows, *variants])
    if isinstance(source, pd.DataFrame):
        warnings += doubts.lost_codes(file.part(layouts[0].wanted, analyses[0].eligible), layouts[0])
    numbers: dict[LeftOut, int] = {"ineligible": ineligible, "incomplete": dropped}
    if not layouts[0].rules.keeps_every_row:
        left_out = {why: numbers.get(why, 0) for why in plan.reasons_to_leave_out}
        rows = replace(rows.counted(), left_out=left_out, standing=None)
    return SiteData(
        rows=replace(rows, variants=tuple(variants)),
        dropped=dropped,
        warnings=tuple(f"{name}: {warning}" for warning in dict.fromkeys(warnings)),
        ineligible=ineligible,
        id_column=ids.column,
        every_id=ids.every,
        one_row_unchecked=ids.unchecked,
        meanings=tuple(meanings(file.columns, analyses)),
        misfits=tuple(
            f"{text}, in {_listed(names)}." if variants else f"{text}." for text, names in file.misfits.items()
        ),
    )


def _refuse(file: SiteFile, name: str, layouts: Sequence[Layout], slips: Sequence[str], leave_out: bool) -> None:
    """Raises all the file's problems, unless they lie in a few rows and those are to be passed over."""
    if not (file.sheet.problems or file.problems) or (leave_out and file.few_misfits):
        return
    problems = [*file.sheet.problems, *doubts.row_of_units(file.columns, layouts[0], file.problems)]
    for text, names in file.problems.values():
        problems.append(f"{text} It is read by {_listed(names)}." if len(layouts) > 1 else text)
    hints = [*(f"Also, {slip}" for slip in slips), file.sheet.hint, _KEEP_IT_HERE if file.rules.passes_over_few else ""]
    message = "\n".join([bulleted(name, problems), *filter(None, hints)])
    raise FewMisfits(message, int(file.misfitting.sum())) if file.few_misfits else DataError(message)


def _listed(analyses: Sequence[str]) -> str:
    return listing(list(dict.fromkeys(analyses)))


def _rows(analysis: Selection, ids: Identifiers, converted: dict[tuple[int, type], NDArray[Any]]) -> Rows:
    """Every row of the file, with its standing. Columns that analyses share are `converted` once."""

    def as_type(values: NDArray[Any], kind: type) -> NDArray[Any]:
        if (id(values), kind) not in converted:
            converted[id(values), kind] = values.astype(kind, copy=False)
        return converted[id(values), kind]

    plan, layout, coded = analysis.plan, analysis.layout, analysis.coded
    end, tick, outcome, exposed, *rest = (values for own in analysis.readings for values in coded[own.key].values)
    baseline = baseline_titles(plan, layout)
    standing = np.where(analysis.eligible, np.uint8(Standing.COUNTED), np.uint8(Standing.INELIGIBLE))
    unusable = [*analysis.missing.items(), *analysis.unfit.items()]
    for title, where in sorted(unusable, key=lambda one: one[0] in baseline):
        standing[where & analysis.eligible] = Standing.INCOMPLETE if title in baseline else Standing.UNFOLLOWED
    if ids.lacking is not None:
        standing[ids.lacking & analysis.eligible] = Standing.INCOMPLETE
    if (early := coded[analysis.readings[0].key].early) is not None:
        if layout.rules.follow_up_apart:
            standing[early & (standing <= Standing.UNFOLLOWED)] = Standing.PRIOR
        else:
            standing[early] = Standing.INELIGIBLE
    supplied = rest.pop() if plan.weights.supplied else None
    columns = (tick, as_type(outcome, np.uint8), as_type(exposed, np.bool_), tuple(rest))
    filled = coded[analysis.readings[-1].key].filled
    events = lists.events_of(filled, end, standing, plan) if filled else None
    return Rows(*columns, supplied=supplied, standing=standing, events=events)


def _warnings(file: SiteFile, analyses: Sequence[Selection], every: Sequence[Rows]) -> list[str]:
    main = analyses[0]
    columns = file.part([title for title, own in file.columns.items() if own.own_missing], main.eligible)
    found = [doubt for column in file.columns.values() for doubt in column.doubts]
    found += doubts.unmatched(columns)
    judged = set[Hashable]()
    for analysis, rows in zip(analyses, every, strict=True):
        plan, coded, lacking = analysis.plan, analysis.coded, analysis.missing
        key, own = analysis.readings[0].key, list[str]()
        if key not in judged:
            judged.add(key)
            kept = rows.standings == Standing.COUNTED
            time, tick = (values if kept.all() else values[kept] for values in coded[key].values[:2])
            own += [*doubts.unit(time, plan), *doubts.resolution(time, tick, plan)]
        if not analysis.layout.rules.keeps_every_row:
            own += [*doubts.flags(counted := rows.counted(), plan), *doubts.arms(counted, plan)]
        if plan.weights.supplied:
            title = analysis.layout.names[plan.weights.supplied]
            own += supplied.doubts(file.columns[title], rows, plan, lacking.get(title))
        if filled := coded[analysis.readings[-1].key].filled:
            own += lists.doubts(filled, coded[key].values[0], analysis.layout)
        own += doubts.dropped({title: where[analysis.eligible] for title, where in lacking.items()})
        if len(rows) >= (1 if analysis is main else doubts.ENOUGH_TO_JUDGE) and not analysis.eligible.any():
            own.append("no row is eligible. Check the codes under [eligibility], and the mapping.")
        found += own if analysis is main else [f"in {analysis.name}, {text}" for text in own if text not in found]
    return found
