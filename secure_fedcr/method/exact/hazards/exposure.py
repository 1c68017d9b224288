"""The exposure's hazard ratios: one step from the pilot's, by the patients' influence, in the update round."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, NamedTuple

import numpy as np

from secure_fedcr.core import hazards
from secure_fedcr.core.arrays import Floats, positions
from secure_fedcr.core.incidence import implied_mass
from secure_fedcr.core.logistic import probability
from secure_fedcr.method import ratios
from secure_fedcr.method.exact import precision
from secure_fedcr.method.exact.curves.finish import LEAST_VARIANCE_LEFT
from secure_fedcr.method.exact.curves.pilot import Pilot
from secure_fedcr.method.exact.gating import groups
from secure_fedcr.method.exact.gating.layout import ArmLayout
from secure_fedcr.method.exact.requests import Part, SumRequest, T, add_chunks, part
from secure_fedcr.method.exact.weights.sites import sums_at
from secure_fedcr.method.exact.weights.terms import level_groups
from secure_fedcr.method.exact.weights.weighting import Weighting, column_sensitivity, tally
from secure_fedcr.plan import Plan
from secure_fedcr.result.records import ARMS, MODELS, AnalysisName, HazardRatio, Model
from secure_fedcr.rows import Rows


class Key(NamedTuple):
    analysis: AnalysisName
    model: Model
    cause: int


class HazardSums(NamedTuple, Generic[T]):
    """Over both arms. φ is a patient's influence on the score."""

    update: T  # Σwφ at the pilot's ratio; unweighted, then also at a ratio of 1, for the test
    variance: T  # Σw²φ²
    cross: T | None  # Σ score · influence, for the propensity model's share of the variance
    site_share: T | None  # and the sites' intercepts' share


HazardRequest = SumRequest[dict[Key, HazardSums[Part]], dict[Key, HazardSums[Floats]]]


@dataclass(frozen=True, eq=False)
class Start:
    """One hazard ratio as the pilots have it."""

    key: Key
    pilots: Sequence[Pilot]
    horizon: int
    arms: Sequence[hazards.RiskSet]
    log_ratio: float

    @cached_property
    def scores(self) -> list[hazards.Score]:
        return [hazards.score(self.arms, at) for at in (self.log_ratio, 0)[: 1 + (self.key.analysis == "unweighted")]]

    @cached_property
    def influence(self) -> Floats:
        """By (arm, score, outcome, tick)."""
        return np.array([[score.influence(arm) for score in self.scores] for arm in (0, 1)])

    @cached_property
    def expected(self) -> Floats:
        """Σw²φ² for each score."""
        squares = np.array([arm.mass * p.squares / p.total for arm, p in zip(self.arms, self.pilots, strict=True)])
        expected: Floats = np.einsum("asjg,ajg->s", self.influence**2, squares)
        return expected


def starts(plan: Plan, layouts: Sequence[ArmLayout], pilots: Sequence[Pilot]) -> list[Start]:
    """With a single cause the two models are one, and only the cause-specific one is asked for."""
    found = []
    for analysis in dict.fromkeys(pilot.analysis for pilot in pilots):
        pair = [pilot for pilot in pilots if pilot.analysis == analysis]
        for cause in range(len(plan.causes)):
            shared = set(layouts[0].knots[cause + 1]) & set(layouts[1].knots[cause + 1])
            if (horizon := max(shared, default=None)) is None:  # a sum may be cut off only at a knot
                continue
            masses = [hazards.cut(implied_mass(pilot.curves) * pilot.total, horizon) for pilot in pair]
            for model in MODELS[: len(plan.causes)]:
                arms = [hazards.risk_set(mass, cause, model == "subdistribution") for mass in masses]
                if (log_ratio := hazards.solve(arms)) is not None:
                    found.append(Start(Key(analysis, model, cause), pair, horizon, arms, log_ratio))
    return found


def _parts(plan: Plan, start: Start, weighting: Weighting | None) -> HazardSums[Part]:
    analysis, model, cause = start.key
    label = f"{analysis} {model} hazard ratio: {plan.causes[cause]}"
    cuts = tuple(groups.during(arm, [cause + 1], -1, start.horizon) for arm in (0, 1))
    sensitivity = max(pilot.sensitivity for pilot in start.pilots)
    event = float(np.abs(start.influence[:, 0, cause + 1]).max())
    hidden = max(
        float(np.ptp(of_arm[:, [0, *pilot.layout.hidden]])) if pilot.layout.hidden else 0.0
        for of_arm, pilot in zip(start.influence, start.pilots, strict=True)
    )
    cross = site_share = None
    if weighting and analysis == "weighted":
        columns, one = column_sensitivity(weighting.terms, weighting.model), np.array([event])
        rounding = precision.cross(start.expected, one, weighting.hessian, columns, 0.5, sensitivity)
        cross = part(rounding, label, groups=cuts + level_groups(plan, weighting.terms))
        if plan.analysis.adjust_for_site:
            site_share = part(precision.site_share(start.expected, one, sensitivity), label, groups=cuts)
    return HazardSums(
        part(precision.hazard_update(start.expected, event, hidden, sensitivity), label, groups=cuts),
        part(precision.hazard_variance(start.expected[:1], event, hidden, sensitivity), label, groups=cuts),
        cross,
        site_share,
    )


def _cross(rows: Rows, weighted: Sequence[Start], weighting: Weighting) -> Floats:
    """By (ratio, column)."""

    def measure(chunk: Rows) -> Floats:
        design = weighting.design(chunk)
        log_odds, arm = weighting.model.coefficients @ design, chunk.exposed.astype(np.intp)
        residual = weighting.weigh(log_odds, chunk.exposed) * (arm - probability(log_odds))
        places = {horizon: positions(chunk.tick, chunk.outcome, horizon) for horizon in {s.horizon for s in weighted}}
        influence = np.array([s.influence[:, 0].reshape(2, -1)[arm, places[s.horizon]] for s in weighted])
        cross: Floats = (influence * residual) @ design.T
        return cross

    return add_chunks(rows, measure)


def hazard_request(plan: Plan, sites: int, every: Sequence[Start], weighting: Weighting | None) -> HazardRequest:
    weighted = [start for start in every if start.key.analysis == "weighted"]

    def measure(rows: Rows, _: int) -> dict[Key, HazardSums[Floats]]:
        here, sums = weighting.at_site(rows) if weighting else None, {}
        arms = [(rows.in_arm(pilot.layout.arm), pilot.layout) for pilot in every[0].pilots]
        tallies = {h: [tally(plan, arm, here, layout, h) for arm, layout in arms] for h in {s.horizon for s in every}}
        for start in every:
            weights, squares = np.swapaxes([arm[start.key.analysis] for arm in tallies[start.horizon]], 0, 1)
            update = np.einsum("asjg,ajg->s", start.influence, weights)
            sums[start.key] = HazardSums(update, np.array([(start.influence[:, 0] ** 2 * squares).sum()]), None, None)
        if here and weighted:
            cross = _cross(rows, weighted, here)
            shares = 0 * cross[:, :1]
            if plan.analysis.adjust_for_site:
                site = sums_at(here.terms, here.model, rows)
                cross, shares = site.within_site(cross), site.variance_removed * cross[:, :1] ** 2
            for start, of_ratio, share in zip(weighted, cross, shares, strict=True):
                sums[start.key] = sums[start.key]._replace(cross=of_ratio, site_share=share)
        return sums

    parts = {start.key: _parts(plan, start, weighting) for start in every}
    return SumRequest("update", sites, parts, measure, np.array([start.log_ratio for start in every]))


def _fields(
    plan: Plan, start: Start, parts: HazardSums[Part], sums: HazardSums[Floats], weighting: Weighting | None
) -> dict[str, Any]:
    """At the pilot the patients' influence adds up to its score, so each opened sum is the updated score itself."""
    information, expected = start.scores[0].information, start.expected[0]
    trust = 1 / (1 + (parts.variance.noise[0] / (0.25 * expected)) ** 2)  # lean on the pilot where the step is coarse
    known = fitted = max(expected + trust * (sums.variance[0] - expected), expected / 100)
    if weighting and sums.cross is not None:
        fitted -= sums.cross @ np.linalg.solve(weighting.hessian, sums.cross)
        fitted -= 0 if sums.site_share is None else max(sums.site_share[0], 0)
    variance = max(fitted, LEAST_VARIANCE_LEFT * known) + parts.update.noise[0] ** 2
    chi_square = None
    if len(sums.update) > 1:
        chi_square = sums.update[1] ** 2 / (hazards.null_variance(start.arms) + parts.update.noise[1] ** 2)
    errors = (variance**0.5 / information, known**0.5 / information)
    log_ratio = start.log_ratio + sums.update[0] / information
    return ratios.hazard_fields(plan, log_ratio, errors, chi_square, start.horizon, "updated")


def hazard_ratios(
    plan: Plan,
    layouts: Sequence[ArmLayout],
    every: Sequence[Start],
    parts: Mapping[Key, HazardSums[Part]],
    sums: Mapping[Key, HazardSums[Floats]],
    weighting: Weighting | None,
) -> tuple[HazardRatio, ...]:
    found = {start.key: _fields(plan, start, parts[start.key], sums[start.key], weighting) for start in every}

    def fields(analysis: AnalysisName, model: Model, cause: int) -> dict[str, Any]:
        # If the gate dropped every covariate, the weights are all 1.
        key = Key(analysis if weighting else "unweighted", model if len(plan.causes) > 1 else MODELS[0], cause)
        if key in found:
            return found[key]
        if lacking := [ARMS[layout.arm] for layout in layouts if cause not in layout.causes]:
            return ratios.withheld(f"too few events in the {' and the '.join(lacking)} arm")
        return ratios.withheld("too few in one arm are followed to a time at which both arms' sums can be cut off")

    return ratios.hazard_rows(plan, fields)
