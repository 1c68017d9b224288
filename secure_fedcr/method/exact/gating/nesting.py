"""Covariates of which one lies within another, such as insulin-treated diabetes within diabetes.

Each level's patients are counted in each arm, and a regression's score counts its events. Whoever knows that some pair
of levels cannot occur subtracts those counts, and has the patients between the two:
test_nested_covariates_do_not_give_the_patients_between_them. So the gate tests the pairs of levels in each arm, and
among each cause's events. Where the pairs that pass fall apart into blocks, the later covariate is left out.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations, product

import numpy as np

from audit.release import Group, Space
from secure_fedcr.core.arrays import Floats
from secure_fedcr.method.exact.gating import groups
from secure_fedcr.method.exact.requests import add_chunks
from secure_fedcr.plan import Plan
from secure_fedcr.rows import Rows

WIDEST_SCORE = 10  # a number with a wider range is not taken for a flag or a score
AT_OR_OFF_LOW_END = (groups.NUMERIC_LEVELS.index("at the low end"), groups.NUMERIC_LEVELS.index("off the low end"))
Classes = Sequence[tuple[int, ...]]


def _levels(plan: Plan) -> dict[int, Sequence[int]]:
    """By covariate that could nest."""
    return {
        c: AT_OR_OFF_LOW_END if covariate.ends else range(len(covariate.categories))
        for c, covariate in enumerate(plan.covariates.values())
        if not covariate.ends or covariate.ends[1] - covariate.ends[0] <= WIDEST_SCORE
    }


def pairs(plan: Plan) -> list[tuple[int, int]]:
    return list(combinations(_levels(plan), 2))


def among_events(plan: Plan, first: int, second: int, cause: int) -> Space:
    space = groups.pair_space(plan, first, second)
    return space._replace(title=f"{space.title} among {plan.causes[cause]}", events=(cause + 1,), until=plan.horizon)


def counted(plan: Plan, rows: Rows) -> dict[Group, int]:
    """Each pair of levels in each arm, and if there are regressions among each cause's events, with its size."""
    levels, causes = _levels(plan), range(len(plan.causes) * bool(plan.analysis.regression or plan.analysis.subgroups))
    if len(levels) < 2:
        return {}
    place = {pair: i for i, pair in enumerate((c, level) for c in levels for level in levels[c])}

    def two_way(chunk: Rows) -> Floats:
        flags = np.array([groups.has_level(plan, c, level, chunk) for c, level in place], np.float32)
        ended = np.where(chunk.tick <= plan.horizon, chunk.outcome, 0)
        some = [flags[:, np.flatnonzero(who)] for who in (chunk.exposed, *(ended == cause + 1 for cause in causes))]
        whole, exposed, *events = (table @ table.T for table in (flags, *some))
        return np.array([whole - exposed, exposed, *events], np.float64)

    tables, found = add_chunks(rows, two_way), {}
    for a, b in pairs(plan):
        spaces = [groups.pair_space(plan, a, b, arm) for arm in (0, 1)] + [among_events(plan, a, b, j) for j in causes]
        for (space, table), i, j in product(zip(spaces, tables, strict=True), levels[a], levels[b]):
            found[groups.with_both(space, [i], (j,))] = int(table[place[a, i], place[b, j]])
    return found


def falls_apart(plan: Plan, gate: Mapping[Group, bool], space: Space, classes: tuple[Classes, Classes]) -> bool:
    """Whether the pairs that passed form two blocks that share no row or column. The margins fix what lies between."""
    covariates = list(plan.covariates.values())
    first, second = (
        [(level,) for level in AT_OR_OFF_LOW_END] if covariates[c].ends else held
        for c, held in zip(space.covariates, classes, strict=True)
    )
    passed = [
        (row, column)
        for row, column in product(first, second)
        if any(gate.get(groups.with_both(space, [i], (j,))) for i, j in product(row, column))
    ]
    block, more = set(), set(passed[:1])
    while more:
        block |= more
        more = {cell for cell in passed if any(cell[0] == row or cell[1] == column for row, column in block)} - block
    return len(block) < len(passed)
