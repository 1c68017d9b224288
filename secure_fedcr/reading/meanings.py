"""What each of a file's codes became, so that a person can see a mapping that is wrong. It stays at the site."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from secure_fedcr.plan import Plan, shown
from secure_fedcr.reading.coding import ABSENT, UNKNOWN, code_finder
from secure_fedcr.reading.column import Column, Mask
from secure_fedcr.reading.selection import Selection
from secure_fedcr.reading.sheet import text_of
from secure_fedcr.reading.wording import quote

MOST_CODES = 50  # of one column


class Meaning(NamedTuple):
    code: str  # as the file has it, with its value label if there is one
    became: str  # in the plan's words
    rows: int

    def __str__(self) -> str:
        return f"{quote(shown(self.code))} is {self.became} ({self.rows:,})"


class ColumnMeanings(NamedTuple):
    role: str  # exposure, outcome, covariate or criterion
    column: str  # the plan's name
    title: str  # the site's
    codes: tuple[Meaning, ...]  # the commonest first
    other_rows: int  # whose codes are too many to list

    def __str__(self) -> str:
        others = [f"{self.other_rows:,} rows have other codes"] if self.other_rows else []
        return f"{quote(self.title)} ({self.role}): {', '.join([*map(str, self.codes), *others]) or 'no rows'}"


def meanings(columns: Mapping[str, Column], analyses: Sequence[Selection]) -> Iterator[ColumnMeanings]:
    """A criterion's codes are counted in every row, and the others in the rows that are eligible."""
    seen = set[Hashable]()
    for analysis in analyses:
        plan, layout = analysis.plan, analysis.layout
        for role, name, words in _coded_columns(plan):
            column, codes = columns[layout.names[name]], layout.codes[name]
            if (key := (role, name, words, *codes.items())) not in seen:
                seen.add(key)
                find, rows = code_finder(column, codes), analysis.eligible
                if role == "exposure" and plan.exposure.excluded:
                    rows = rows | (column.each(find, np.int16) == words.index("excluded"))
                found = _counted(column, rows, _in_words(find, words, _if_missing(plan, name)))
                yield ColumnMeanings(role, name, column.name, *found)
        for name, criterion in plan.eligibility.items():
            title, listed = layout.criteria[name]
            if listed and (key := (name, str(criterion))) not in seen:
                seen.add(key)
                found = _counted(columns[title], slice(None), _verdict(columns[title], name, analysis))
                yield ColumnMeanings("criterion", name, title, *found)


def _coded_columns(plan: Plan) -> Iterator[tuple[str, str, tuple[str, ...]]]:
    """Each one's role, its name, and the word for each value that it has in `Rows`."""
    control, exposed = (
        arm if plan.label(arm).lower() == arm else f"{arm}, {plan.label(arm)}" for arm in ("control", "exposed")
    )
    yield "exposure", plan.exposure.column, (control, exposed, "excluded")
    if plan.outcome.flag:
        yield "outcome", plan.outcome.flag, ("censored", "an event")
    if not plan.outcome.tie_order:
        yield "outcome", plan.outcome.column, ("censored", *plan.causes)
    for name, covariate in plan.covariates.items():
        if covariate.levels:
            yield "covariate", name, tuple(map(covariate.level_label, covariate.categories))


def _if_missing(plan: Plan, name: str) -> str:
    if name in plan.covariates and plan.covariates[name].missing:
        return "missing, and kept"
    return "no cause" if plan.outcome.flag and name == plan.outcome.column else "missing"


def _in_words(find: Callable[[Any], int], words: Sequence[str], missing: str) -> Callable[[Any], str]:
    by_index = dict(enumerate(words)) | {ABSENT: missing, UNKNOWN: "not in the plan"}
    return lambda value: by_index[find(value)]


def _verdict(column: Column, name: str, analysis: Selection) -> Callable[[Any], str]:
    criterion, layout = analysis.plan.eligibility[name], analysis.layout
    listed = set[str]().union(*layout.criteria[name][1].values())
    lacking = analysis.undecided.get(column.name)
    decided = lacking is None or not lacking.any()

    def verdict(value: Any) -> str:
        if column.is_among(value, listed):
            return "eligible" if criterion.keep else "left out"
        answered = layout.rules.cell_by_cell and column.is_among(value, layout.answers[name])
        if column.is_missing(value) and not answered:
            return "eligible" if decided else "missing"
        return "left out" if criterion.keep else "eligible"

    return verdict


def _counted(column: Column, rows: Mask | slice, became: Callable[[Any], str]) -> tuple[tuple[Meaning, ...], int]:
    counts, found = column.counts(rows), Counter[tuple[str, str]]()
    for place in np.argsort(-counts, kind="stable")[:MOST_CODES]:
        if counts[place]:
            value = column.distinct[place]
            found[" = ".join(map(text_of, column.forms(value))), became(value)] += int(counts[place])
    return tuple(Meaning(*own, count) for own, count in found.most_common()), int(counts.sum()) - found.total()
