"""What a site can work out about the other sites' counts, from the gate's bits, the opened counts and its own rows.

Each bit and each count bounds the others' patients in a group. The groups cut the patients into atoms, so the bounds
form an integer program, and a count is fixed if it is the same in every solution. Rounded sums are not used here:
`method.exact.precision` answers for those.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import combinations, product
from math import inf, prod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from audit.release import Group, Space
from secure_fedcr.core.arrays import Bools, Floats, Ints
from secure_fedcr.method.exact.gating import groups
from secure_fedcr.method.exact.requests import GateRequest
from secure_fedcr.plan import Plan
from secure_fedcr.result.records import ARMS
from secure_fedcr.rows import Rows

if TYPE_CHECKING:  # scipy is imported when it is needed, since a site's step does without it
    from scipy.sparse import csr_array

SECONDS = 60
INFEASIBLE = 2  # among the statuses of `milp`
EVERYBODY = Space("")
MOST_PATTERNS = 500  # combinations of levels that are solved together; a wider plan is solved pair by pair


class Bound(NamedTuple):
    """On the other sites' patients in a group."""

    group: Group
    least: float
    most: float


class Contradiction(Exception):
    """No patients could give these bits and counts."""


class Undecided(Exception):
    """The solver failed, or ran out of time. Nothing follows from that, either way."""


class Solver:
    """Integer programs under one limit of time. `progress` hears the seconds that have gone, about every fifth."""

    def __init__(self, seconds: float = SECONDS, progress: Callable[[float], None] = lambda _: None) -> None:
        self.seconds, self.progress, self.start, self.told = seconds, progress, time.monotonic(), 0.0

    def solve(self, cost: Floats, matrix: "csr_array", lower: Floats, upper: Floats, largest: float) -> Floats:
        from scipy.optimize import Bounds, LinearConstraint, milp

        if (gone := time.monotonic() - self.start) >= self.seconds:
            raise Undecided
        if gone >= self.told + 5:
            self.progress(gone)
            self.told = gone
        found = milp(
            cost,
            constraints=LinearConstraint(matrix, lower, upper),
            integrality=np.ones(len(cost), int),
            bounds=Bounds(0, largest),
            options={"mip_rel_gap": 0, "time_limit": self.seconds - gone},
        )
        if found.status == INFEASIBLE:
            raise Contradiction
        if found.x is None or not found.success:
            raise Undecided
        totals = matrix @ (atoms := np.rint(found.x))
        if atoms.min() < 0 or np.any(totals < lower) or np.any(totals > upper):
            raise Undecided
        return atoms


def from_gate(request: GateRequest, passed: Bools, own: Ints) -> list[Bound]:
    """`own` is the site's capped counts.

    A failing bit bounds the others' number only if one of them could have made the group pass alone. Otherwise any
    number of patients could lie at a single site.
    """
    needed = request.thresholds - own
    least = np.where(passed, needed, 0)
    most = np.where(~passed & (needed <= request.caps), needed - 1, inf)
    bounds = map(Bound, request.groups, least.tolist(), most.tolist())
    return [bound for bound in bounds if groups.in_study(bound.group)]


def from_counts(plan: Plan, counts: Mapping[Group, int], rows: Rows) -> list[Bound]:
    bounds = []
    for group in filter(groups.in_study, counts):
        others = counts[group] - int(groups.members(plan, group, rows).sum())
        bounds.append(Bound(group, others, others))
    return bounds


def _matrix(sets: Iterable[Bools]) -> "csr_array":
    """One row for each set of atoms."""
    from scipy.sparse import csr_array

    rows = [(np.flatnonzero(atoms), len(atoms)) for atoms in sets]
    columns, starts = np.concatenate([own for own, _ in rows]), np.cumsum([0, *(len(own) for own, _ in rows)])
    return csr_array((np.ones(len(columns)), columns, starts), (len(rows), rows[0][1]))


def _fixed(
    solver: Solver, bounds: Sequence[Bound], atoms_of: Callable[[Group], Bools], targets: "csr_array", least: int
) -> dict[int, int]:
    """The rows of `targets`, which are sets of atoms, whose count is fixed from 1 to `least` − 1, with that count."""
    lower, upper = np.array([bound[1:] for bound in bounds], dtype=float).T
    matrix = _matrix(atoms_of(bound.group) for bound in bounds)
    largest = max(lower.max(), 0) + least  # a larger atom meets no more bounds, and makes no count small

    def solve(cost: Floats) -> Floats:
        return solver.solve(cost, matrix, lower, upper, largest)

    first = targets @ solve(np.zeros(targets.shape[1]))
    doubtful, fixed = np.flatnonzero((first > 0) & (first < least)), {}
    while len(doubtful):
        target = doubtful[0]
        for sign in (1, -1):  # its least value, then its greatest. Each solution also clears other targets.
            if target in doubtful:
                try:
                    other = targets @ solve(sign * targets[[target]].toarray()[0])
                except Contradiction:  # it has just found a solution of the same bounds
                    raise Undecided from None
                doubtful = doubtful[other[doubtful] == first[doubtful]]
        if target in doubtful:
            fixed[int(target)], doubtful = int(first[target]), doubtful[1:]
    return fixed


def _in_time(solver: Solver, plan: Plan, space: Space, bounds: Sequence[Bound]) -> dict[Group, int]:
    """The targets are every stretch between two edges, for each outcome, for any event and for everybody."""
    from scipy.sparse import csr_array, kron

    edges = sorted({edge for bound in bounds for _, *span in bound.group.spans for edge in span})
    place, outcomes = {edge: i for i, edge in enumerate(edges)}, tuple(range(len(plan.causes) + 1))

    def atoms_of(group: Group) -> Bools:
        atoms = np.zeros((len(outcomes), len(edges) - 1), bool)
        for outcome, after, until in group.spans:
            atoms[outcome, place[after] : place[until]] = True
        return atoms.ravel()

    kinds = list(dict.fromkeys([*((outcome,) for outcome in outcomes), outcomes[1:], outcomes]))
    start, end = np.triu_indices(len(edges), 1)
    stretches = (start[:, None] <= np.arange(len(edges) - 1)) & (np.arange(len(edges) - 1) < end[:, None])
    targets = csr_array(kron(_matrix(np.isin(outcomes, kind) for kind in kinds), _matrix(stretches), "csr"))
    found = {}
    for target, count in _fixed(solver, bounds, atoms_of, targets, plan.privacy.cap).items():
        kind, stretch = divmod(target, len(stretches))
        found[Group(space, tuple((j, edges[start[stretch]], edges[end[stretch]]) for j in kinds[kind]))] = count
    return found


def _values(plan: Plan, covariate: int, flag: bool) -> list[float]:
    """One value for each way in which a patient can count. A numeric covariate has its ends, and maybe its inside."""
    declared = list(plan.covariates.values())[covariate]
    if not declared.ends:
        return list(range(len(declared.categories)))
    return [*declared.ends, *([] if flag else [sum(declared.ends) / 2])]


def _level_targets(plan: Plan, chosen: Sequence[int], among: Space) -> Iterator[Group]:
    """Each level and each pair of levels, in each arm and in both."""
    names, covariates = list(plan.covariates), list(plan.covariates.values())
    for arm, some in product(("", *ARMS), [*combinations(chosen, 1), *combinations(chosen, 2)]):
        title = " by ".join(names[c] for c in some) + among.title + (arm and f" in the {arm} arm")
        space = among._replace(title=title, arm=arm, covariates=some)
        for first, *second in product(*(range(len(covariates[c].categories or groups.NUMERIC_LEVELS)) for c in some)):
            yield groups.with_both(space, [first], tuple(second) or (0,))


def _in_levels(
    solver: Solver,
    plan: Plan,
    chosen: Sequence[int],
    bounds: Sequence[Bound],
    flags: set[int],
    among: Space = EVERYBODY,
) -> dict[Group, int]:
    """The atoms are one made-up patient for each arm and combination of the chosen covariates' values."""
    exposed, *columns = np.array(list(product((0, 1), *(_values(plan, c, c in flags) for c in chosen)))).T
    by_covariate, zeros = dict(zip(chosen, columns, strict=True)), np.zeros(len(exposed))
    covariates = tuple(by_covariate.get(c, zeros) for c in range(len(plan.covariates)))
    atoms = Rows(zeros.astype(np.int32), zeros.astype(np.uint8) + min(among.events, default=0), exposed > 0, covariates)
    named = list(_level_targets(plan, chosen, among))
    targets = _matrix(groups.members(plan, group, atoms) for group in named)
    # A numeric covariate's opened total is a count only if it is a flag.
    measured = {(c,) for c, own in enumerate(plan.covariates.values()) if own.ends and c not in flags}
    bounds = [bound for bound in bounds if bound.least < bound.most or bound.group.space.covariates not in measured]
    fixed = _fixed(solver, bounds, lambda group: groups.members(plan, group, atoms), targets, plan.privacy.cap)
    return {named[target]: count for target, count in fixed.items()}


def _among_events(solver: Solver, plan: Plan, bounds: Sequence[Bound]) -> dict[Group, int]:
    """A regression's groups: one covariate by arm among one cause's events, whose totals the cells give.

    A site that has nothing to compare counts fewer events than it has. If the bounds show that, they fix nothing here.
    """
    families, found = defaultdict[Space, list[Bound]](list), dict[Group, int]()
    for bound in bounds:
        if (space := bound.group.space).events and space.covariates:
            title = f" among {' or '.join(plan.causes[j - 1] for j in space.events)}"
            families[space._replace(title=title, arm="")].append(bound)
    for space, own in families.items():
        for arm in (0, 1):
            whole = groups.during(arm, space.events, -1, space.until)
            counts = (b for b in bounds if b.least == b.most and b.group.space == whole.space)
            cells = [b for b in counts if {j for j, _, _ in b.group.spans} == set(space.events)]
            if cells and max(b.group.spans[0][2] for b in cells) == space.until:
                own.append(Bound(whole, total := sum(b.least for b in cells), total))
        with suppress(Contradiction):
            found |= _in_levels(solver, plan, space.covariates, own, set(), space)
    return found


def fixed_counts(plan: Plan, bounds: Sequence[Bound], rows: Rows, solver: Solver | None = None) -> dict[Group, int]:
    """Every count of the others' patients, from 1 to k − 1, that follows exactly. Raises Contradiction or Undecided.

    `rows` are the site's own. They tell it which numeric covariates are really flags.
    """
    solver = solver or Solver()
    in_time, by_covariates = defaultdict[Space, list[Bound]](list), defaultdict[tuple[int, ...], list[Bound]](list)
    for bound in (bound for bound in bounds if not bound.group.space.events):
        space = bound.group.space
        (by_covariates[space.covariates] if space.covariates else in_time[space]).append(bound)
    found = {group: n for space, own in in_time.items() for group, n in _in_time(solver, plan, space, own).items()}
    if not by_covariates:
        return found
    found |= _among_events(solver, plan, bounds)

    whole_arms = [groups.beyond(plan, arm, -1) for arm in (0, 1)]
    by_covariates[()] = [bound for bound in bounds if bound.group in whole_arms]
    passed, every = {bound.group for bound in bounds if bound.least}, range(len(plan.covariates))
    inside = {c: groups.inside_range(plan, c) for c, own in enumerate(plan.covariates.values()) if own.ends}
    flags = {c for c, group in inside.items() if group not in passed and not groups.members(plan, group, rows).any()}
    together = len(every) == 1 or prod(len(_values(plan, c, c in flags)) for c in every) <= MOST_PATTERNS
    for chosen in [tuple(every)] if together else combinations(every, 2):
        own = [bound for size in range(3) for some in combinations(chosen, size) for bound in by_covariates[some]]
        try:
            found |= _in_levels(solver, plan, chosen, own, flags)
        except Contradiction:  # other sites have patients inside the range of what looked like a flag
            found |= _in_levels(solver, plan, chosen, own, set())
    return found
