"""Covariates of which one lies within another, such as insulin-treated diabetes within diabetes.

Each level's patients are counted in each arm. Whoever knows that some pair of levels cannot occur subtracts those
counts and has the size of another pair: test_nested_covariates_do_not_give_the_patients_between_them. So the gate
tests pairs of levels within each arm too, and a covariate is dropped if a pair that would follow so has failed.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations, product

from audit.release import Group
from secure_fedcr.method.exact.gating import groups
from secure_fedcr.plan import Plan

Classes = Sequence[tuple[int, ...]]
Cell = tuple[int, int]  # a class of the one covariate, and a class of the other


def pairs(plan: Plan) -> list[tuple[int, int]]:
    """Of the covariates that have levels, or whose range may be a flag's."""
    ranges = [covariate.ends for covariate in plan.covariates.values()]
    return list(combinations([c for c, ends in enumerate(ranges) if not ends or ends[1] - ends[0] == 1], 2))


def _joined(cells: Iterable[Cell], cell: Cell) -> bool:
    """Whether a path along `cells` leads from the cell's row to its column. If none does, the margins fix the cell."""
    rows, cells = {cell[0]}, list(cells)
    while True:
        columns = {j for i, j in cells if i in rows}
        if (more := rows | {i for i, j in cells if j in columns}) == rows:
            return cell[1] in columns
        rows = more


def gives_a_small_pair(plan: Plan, gate: Mapping[Group, bool], pair: Cell, first: Classes, second: Classes) -> bool:
    """Any pair of levels that failed over both arms is taken to be one that cannot occur."""

    def passed(cell: Cell, arm: int | None = None) -> bool:
        space = groups.pair_space(plan, *pair, arm)
        return any(gate[groups.with_both(space, [i], (j,))] for i, j in product(first[cell[0]], second[cell[1]]))

    if groups.with_both(groups.pair_space(plan, *pair, 0), [0], (0,)) not in gate:
        return False
    cells = list(product(range(len(first)), range(len(second))))
    large = [cell for cell in cells if passed(cell)]
    for cell in cells:
        others = [other for other in large if other != cell]
        # A cell that is alone in its row or its column is a level's own count, which passed.
        inner = any(i == cell[0] for i, _ in others) and any(j == cell[1] for _, j in others)
        if inner and not _joined(others, cell) and not (passed(cell, 0) and passed(cell, 1)):
            return True
    return False
