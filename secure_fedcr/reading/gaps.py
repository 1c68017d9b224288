"""Eligible rows that lack a value, and whether that stops the site."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from secure_fedcr.reading import doubts, supplied
from secure_fedcr.reading.coding import ABSENT, code_finder
from secure_fedcr.reading.column import Kind, Mask
from secure_fedcr.reading.selection import Selection
from secure_fedcr.reading.source import SiteFile


def _if_blanks_have_a_meaning(analysis: Selection, title: str) -> str:
    """The ways to keep such rows, as sentences with a leading space."""
    plan, name = analysis.plan, next((name for name, own in analysis.layout.titles.items() if own == title), "")
    coded = ' If an empty cell stands for one of the codes, list "" with that code, in the plan or the mapping.'
    kept = ' To keep these patients, the plan can give the column missing = "keep".'
    if analysis.layout.rules.cell_by_cell and name in plan.eligibility and plan.eligibility[name].drop:
        coded = (
            f' If it is empty for those who are eligible, write none = [""] under [codes.{name}] in the mapping file.'
        )
        return coded + kept
    if name == plan.weights.column:
        return f" {supplied.unmatched_advice(name)}"
    can_keep = name in plan.covariates or name in plan.eligibility
    return (coded if name in analysis.layout.codes else "") + (kept if can_keep else "")


def _outcome_title(analysis: Selection) -> str:
    return analysis.layout.names.get(analysis.plan.outcome.flag or analysis.plan.outcome.column, "")


def _like_survivors(blank: int, censored: int, rows: int) -> bool:
    return rows > blank > max(censored, 2, 0.02 * rows)


def _survivors_throughout(file: SiteFile, analysis: Selection) -> bool:
    """In the whole file, whichever rows the analysis selects."""
    column, outcome = file.columns[_outcome_title(analysis)], analysis.plan.outcome
    codes = analysis.layout.codes[outcome.flag or outcome.column]
    values = column.each(code_finder(column, codes), np.int16)
    return _like_survivors(int((values == ABSENT).sum()), int((values == 0).sum()), len(values))


def refuse_blank_survivors(file: SiteFile, analyses: Sequence[Selection]) -> None:
    """A column of causes is often empty for those who had none. Dropping them would leave only the events."""
    for analysis in analyses:
        plan, own, title = analysis.plan, analysis.missing, _outcome_title(analysis)
        if plan.data.missing == "stop" or title not in own or "" in file.columns[title].own_missing:
            continue
        if (outcome := analysis.readings[1]).key not in analysis.coded:
            continue
        lacking = np.logical_or.reduce([own[t] for t in outcome.titles if t in own])
        censored = (analysis.coded[outcome.key].values[0] == 0) & analysis.eligible & ~lacking
        if not _like_survivors(int(own[title].sum()), int(censored.sum()), int(analysis.eligible.sum())):
            continue
        stops = not file.rules.passes_over_few or _survivors_throughout(file, analysis)
        name = plan.outcome.flag or plan.outcome.column
        with file.read_by([analysis.name]):
            file.columns[title].report(
                own[title],
                "the outcome is empty more often than it is censored, so these look like the patients who had no "
                'event, and dropping them would inflate every risk. If they are, add "" to `censored` in the plan, '
                f"or to that code under [codes.{name}] in the mapping file. If they are unknown, write {name} "
                '= [""] under [missing] there.',
                show=False,
                kind=Kind.CELL if stops else Kind.DOUBT,
            )


def report_missing(file: SiteFile, analyses: Sequence[Selection]) -> None:
    stopped: dict[tuple[str, str], dict[str, Mask]] = {}
    for analysis in analyses:
        for title, where in analysis.missing.items():
            nobody = where.sum() == analysis.eligible.sum() >= doubts.ENOUGH_TO_JUDGE
            if nobody and (where.all() or file.columns[title].missing.all()):
                problem = "the whole column is empty. Export it again, with values in place of any formulas."
            elif nobody and not file.rules.passes_over_few:
                problem = "no eligible row has a value. Export the column again."
            elif analysis.plan.data.missing == "stop":
                problem = 'the value is missing. Fill it in, or ask the analyst for missing = "drop" under [data] '
                problem += "in the plan."
            else:
                continue
            stopped.setdefault((title, problem + _if_blanks_have_a_meaning(analysis, title)), {})[analysis.name] = where
    for (title, problem), by_name in stopped.items():
        with file.read_by(list(by_name)):
            file.columns[title].report(reduce(np.logical_or, by_name.values()), problem, show=False)
