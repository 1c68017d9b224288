"""The update round: one step of θ = θ(pilot) + Σwψ / Σw at each cause's knots, with the sums for its variance.

Covariate balance and the propensity model's share of the variance ride in the same round.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from audit.release import Content, Group
from secure_fedcr.core.arrays import Floats, positions
from secure_fedcr.core.incidence import evaluate, points
from secure_fedcr.core.logistic import probability
from secure_fedcr.estimates import ANY
from secure_fedcr.method import groups
from secure_fedcr.method.pilot import Pilot
from secure_fedcr.method.requests import Part, SumRequest, Sums, add_chunks, part
from secure_fedcr.method.terms import level_groups
from secure_fedcr.method.weighting import GAP_MARGIN, Weighting, column_reach, tally
from secure_fedcr.plan import Plan
from secure_fedcr.result import ARMS
from secure_fedcr.rows import Rows


class Pool(NamedTuple):
    """The sites of a relay's last stage. Only they add to the curves' sums."""

    sites: tuple[int, ...]
    share: tuple[float, float]  # of each arm's patients


def curve_name(plan: Plan, target: int) -> str:
    return "any event" if target == ANY else plan.causes[target]


def _cuts(pilot: Pilot, causes: Sequence[int], ticks: Sequence[int], pool: tuple[int, ...] = ()) -> tuple[Group, ...]:
    """The groups that sums at these ticks tell apart: those with one of the causes by then, and the rest."""
    return tuple(groups.during(pilot.layout.arm, [cause + 1 for cause in causes], -1, tick, pool) for tick in ticks)


def _curve_parts(plan: Plan, pilot: Pilot, pool: Pool | None) -> dict[Hashable, Part]:
    parts: dict[Hashable, Part] = {}
    arm, hidden = pilot.layout.arm, float(bool(pilot.layout.hidden))
    for key, target in pilot.targets.items():
        name, reach = curve_name(plan, key), target.points.reach
        expected = target.expected * (pool.share[arm] if pool else 1)
        ticks = tuple(np.unique(target.points.ticks).tolist())
        cuts = _cuts(pilot, target.causes, ticks, pool.sites if pool else ())
        label, about = f"{pilot.analysis}: {name}", {"groups": cuts, "arm": ARMS[arm], "curve": name, "ticks": ticks}
        # A patient who failed the gate is not of this cause. They move ψ by up to `reach`, and ψ² by about θ times it.
        square = np.maximum(hidden * evaluate(target.influence.curve, target.points), pilot.gap.square * reach) * reach
        parts[pilot.analysis, arm, key, "variance"] = part(Content.VARIANCE, label, expected, square, **about)
        if key != ANY:
            one = max(hidden, GAP_MARGIN * pilot.gap.weight) * reach
            parts[pilot.analysis, arm, key, "update"] = part(Content.UPDATE, label, expected**0.5, one, **about)
    return parts


def _cross_parts(plan: Plan, pilot: Pilot, weighting: Weighting) -> dict[Hashable, Part]:
    """At the horizon only: two neighbouring knots would differ by one cell's covariate totals."""
    parts: dict[Hashable, Part] = {}
    arm, horizon = pilot.layout.arm, pilot.layout.horizon
    at = points([horizon], [horizon])
    residual = weighting.patients[1 - arm] / sum(weighting.patients)
    one = np.outer(at.reach, column_reach(weighting.terms, weighting.model) * residual * max(1, pilot.gap.weight))
    for cause in pilot.layout.causes:
        squares = pilot.targets[cause].influence.squares(pilot.square_mass, at)
        parts[arm, cause, "cross"] = part(
            Content.CROSS,
            f"weighted: {plan.causes[cause]}",
            np.sqrt(np.outer(squares, np.diag(weighting.hessian))).ravel(),
            one.ravel(),
            groups=_cuts(pilot, [cause], [horizon]) + level_groups(plan, weighting.terms, [arm]),
            arm=ARMS[arm],
        )
    return parts


def _balance_part(plan: Plan, weighting: Weighting, arm: int) -> Part:
    reach = column_reach(weighting.terms, weighting.model)
    one = np.concatenate([reach, 2 * reach**2, reach * max(1, 3 * weighting.arm_gap(arm).weight)])
    size, levels = np.full(len(one), weighting.patients[arm]), level_groups(plan, weighting.terms, [arm])
    return part(Content.BALANCE, "covariate balance", size, one, groups=levels, arm=ARMS[arm])


def _measure_covariates(rows: Rows, arm: int, pilot: Pilot | None, weighting: Weighting) -> Sums:
    horizon, tables = (pilot.layout.horizon, pilot.horizon_tables) if pilot else (0, {})

    def measure(chunk: Rows) -> Sums:
        design = weighting.design(chunk)
        log_odds = weighting.model.coefficients @ design
        weights = weighting.weigh(log_odds, arm)
        sums: dict[Hashable, Floats] = {
            (arm, "balance"): np.concatenate([design.sum(1), (design**2).sum(1), design @ weights])
        }
        factor, place = weights * (arm - probability(log_odds)), positions(chunk.tick, chunk.outcome, horizon)
        for cause, table in tables.items():
            sums[arm, cause, "cross"] = ((table[:, place] * factor) @ design.T).ravel()
        return sums

    return add_chunks(rows, measure)


def update_request(
    plan: Plan, sites: int, pilots: Sequence[Pilot], weighting: Weighting | None, pool: Pool | None = None
) -> SumRequest:
    """With a pool of no sites, the curves are left alone and only the covariates' sums are asked for."""
    parts: dict[Hashable, Part] = {}
    moving = pilots if pool is None or pool.sites else []
    weighted = {pilot.layout.arm: pilot for pilot in pilots if pilot.analysis == "weighted"}
    for pilot in moving:
        parts |= _curve_parts(plan, pilot, pool)
    if weighting:
        parts |= {(arm, "balance"): _balance_part(plan, weighting, arm) for arm in (0, 1)}
        for pilot in weighted.values():
            parts |= _cross_parts(plan, pilot, weighting)

    def measure(rows: Rows, site: int) -> Sums:
        sums: dict[Hashable, Floats] = {}
        for arm in (0, 1):
            own, of_arm = rows.in_arm(arm), [pilot for pilot in moving if pilot.layout.arm == arm]
            if weighting:
                sums |= _measure_covariates(own, arm, weighted.get(arm), weighting)
            counted = own if pool is None or site in pool.sites else own[:0]
            tallies = tally(plan, counted, weighting, arm, of_arm[0].layout.horizon) if of_arm else {}
            for pilot in of_arm:
                weights, squares = tallies[pilot.analysis]
                for key, target in pilot.targets.items():
                    sums[pilot.analysis, arm, key, "variance"] = target.influence.squares(squares, target.points)
                    if key != ANY:
                        sums[pilot.analysis, arm, key, "update"] = target.influence.sums(weights, target.points)
        return sums

    values = [(t.points.ticks, evaluate(t.influence.curve, t.points)) for p in pilots for t in p.targets.values()]
    return SumRequest("update", sites, parts, measure, np.concatenate([array for pair in values for array in pair]))
