"""What a noisy plan does with rows that are at hand, for `check` and `rehearse`. None of it is protected, or sent."""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from secure_fedcr.core.arrays import Array, Floats
from secure_fedcr.method.noisy import results
from secure_fedcr.method.noisy.sums import Sums, groups_of
from secure_fedcr.method.noisy.weights import weigh
from secure_fedcr.plan import Plan
from secure_fedcr.result import ARMS, Result, by_name
from secure_fedcr.rows import Rows

LITTLE = 0.05  # of the weight, for `max` to remove
ROUND_MAXIMA = (1, 1.5, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100, 200, 500, 1000)


class Checked(NamedTuple):
    name: str  # empty for the main analysis
    patients: int
    exposed: int
    weighted: bool
    imbalance: tuple[float, str] | None  # the largest standardised difference after weighting, and its covariate
    removed: float | None  # the share of the weight, by `max`
    adds_nothing: bool


def _imbalances(plan: Plan, rows: Rows, arms: Sequence[Array], weight: Floats) -> Iterator[tuple[float, str]]:
    for (name, covariate), values in zip(plan.covariates.items(), rows.covariates, strict=True):
        columns = [values == level for level in range(len(covariate.categories))] or [values]
        for column in columns:
            known = [own[~np.isnan(column[own])] for own in arms]
            if all(weight[own].any() for own in known) and (spread := np.mean([column[own].var() for own in known])):
                control, exposed = (np.average(column[own], weights=weight[own]) for own in known)
                yield float(abs(exposed - control) / spread**0.5), name


def check(plan: Plan, rows: Rows) -> Iterator[Checked]:
    """Each analysis and each level of a subgroup, at one site."""
    sums = Sums(plan)
    for analysis, (weight, _, shrunk) in zip(sums.analyses, sums.weights(rows), strict=True):
        group, own = groups_of(analysis, coded := analysis.rows_of(rows)), analysis.plan
        for level, name in enumerate(analysis.names):
            arms = [np.flatnonzero(group == 2 * level + arm) for arm in (0, 1)]
            imbalance = max(_imbalances(own, coded, arms, weight), default=None)
            nothing = not any(weight[arm].any() for arm in arms)
            removed = shrunk if own.weights.target in ("exposed", "all") and not nothing else None
            yield Checked(name, sum(map(len, arms)), len(arms[1]), own.weighted, imbalance, removed, nothing)


def curves_only(plan: Plan) -> Plan:
    """The same sums. Hazard ratios cost no budget, but take time."""
    return plan.model_copy(update={"analysis": plan.analysis.model_copy(update={"hazard_ratios": False})})


def stretch_bias(unblurred: Result, exact: Result, errors: Result | None = None) -> float:
    """How far the stretches of time alone move an arm's estimate, at most, in the standard errors of `errors`."""
    rows = zip(unblurred.estimates, exact.estimates, (errors or exact).estimates, strict=True)
    gaps = (
        abs(ours.estimate - theirs.estimate) / scale.se
        for ours, theirs, scale in rows
        if ours.arm in ARMS and ours.estimate is not None and theirs.estimate is not None and scale.se
    )
    return max(gaps, default=0)


def own_stretch_bias(plan: Plan, rows: Rows) -> tuple[float, str]:
    """The largest over the analyses of one site's rows, and that analysis's name."""
    sums = Sums(plan := curves_only(plan))
    unblurred, exact = results.simulated(sums, sums.vector(rows) * 1.0, 1, None), results.without_noise(plan, [rows])
    return max((stretch_bias(own, by_name(exact)[name]), name) for name, own in by_name(unblurred).items())


def likely_visits(plan: Plan, rows: Rows) -> list[float]:
    """The times at which far more follow-up ends than on the ticks around, and that have no stretch of their own."""
    ends = np.bincount(rows.counted().tick, minlength=plan.horizon + 2)[: plan.horizon + 1]
    around = np.convolve(ends, [1, 1, 1, 0, 1, 1, 1], "full")[3:-3] / 6
    edges = set(plan.time.edges)
    crowded = np.flatnonzero((ends >= 11) & (ends > 4 * around)).tolist()
    return [round(tick * plan.time.resolution, 9) for tick in crowded if not {tick - 1, tick} <= edges]


def suggested_max(plan: Plan, rows: Rows) -> float | None:
    """The lowest round one that removes little of the weight. None where the plan has no choice."""
    if plan.weights.column and rows.supplied is not None:
        return next((own for own in ROUND_MAXIMA if own >= rows.supplied.max(initial=0, where=rows.supplied > 0)), None)
    if plan.weights.target not in ("exposed", "all"):
        return None
    fits: dict[Hashable, Floats] = {}
    for largest in ROUND_MAXIMA:
        tried = plan.model_copy(update={"weights": plan.weights.model_copy(update={"max": largest})})
        if weigh(tried, rows, fits).shrunk <= LITTLE:
            break
    return largest
