"""From the update's sums to the published result. Nothing more is opened here."""

from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np

from secure_fedcr import estimates
from secure_fedcr.core.arrays import Floats
from secure_fedcr.core.incidence import evaluate, points
from secure_fedcr.core.inference import KNOWN_WEIGHTS, Projection, Series
from secure_fedcr.core.splines import move_through
from secure_fedcr.estimates import ANY, ArmSeries
from secure_fedcr.method.pilot import Pilot
from secure_fedcr.method.requests import Part, Sums
from secure_fedcr.method.weighting import Weighting, analyses
from secure_fedcr.plan import Plan
from secure_fedcr.result import ARMS, AtRisk, Balance, Note, Result

# The Hessian stands in for the scores' own covariance, so the correction is not trusted past this share.
LEAST_VARIANCE_LEFT = 0.25


def _arm_series(plan: Plan, pilot: Pilot, sums: Sums, parts: Mapping[Hashable, Part]) -> ArmSeries:
    layout, own = pilot.layout, (pilot.analysis, pilot.layout.arm)
    at = points(estimates.grid(plan, layout.horizon), layout.marks)

    def across(key: int, values: Floats, curve: Floats | None = None) -> Floats:
        """Values at a target's points, carried to `at`: linearly in time, or from 0 in step with `curve`'s θ."""
        known, carried = pilot.targets[key].points, np.zeros(len(at.ticks))
        for lost in (False, True):
            here, there = at.lost == lost, known.lost == lost
            if curve is None:
                carried[here] = np.interp(at.ticks[here], known.ticks[there], values[there])
            else:
                x, xs = evaluate(curve, at)[here], evaluate(curve, known)[there]
                carried[here] = np.interp(x, [0, *xs], [0, *values[there]])
        return carried

    def variance(key: int) -> Floats:
        target, noise = pilot.targets[key], parts[*own, key, "variance"].noise if (*own, key, "variance") in parts else 0
        trust = 1 / (1 + (noise / (0.25 * target.expected)) ** 2)  # lean on the pilot where the step is coarse
        ratio = np.maximum(1 + trust * (sums[*own, key, "variance"] / target.expected - 1), 0.01)
        return across(key, ratio) * target.influence.squares(pilot.square_mass, at) / pilot.total**2

    updated, moved = {}, {}
    for cause in layout.causes:
        _, known, influence, _ = pilot.targets[cause]
        updated[cause] = evaluate(influence.curve, known) + sums.get((*own, cause, "update"), 0) / pilot.total
        moved[cause] = move_through(influence.curve, known.ticks[~known.lost], updated[cause][~known.lost])
    excess = max(1, sum(curve[-1] for curve in moved.values()))

    whole, horizon = {}, np.where(at.lost, len(at.ticks) - 1, len(at.ticks) - len(layout.marks) - 1)
    at_horizon = {}
    for cause in layout.causes:
        known, curve = pilot.targets[cause].points, moved[cause] / excess
        correction = np.where(known.lost, updated[cause] - evaluate(curve, known), 0)
        value = np.clip(evaluate(curve, at) + across(cause, correction, curve), 0, at.reach)
        noise = parts[*own, cause, "update"].noise if (*own, cause, "update") in parts else np.zeros(len(known.ticks))
        between = ~np.where(at.lost, np.isin(at.ticks, known.ticks[known.lost]), np.isin(at.ticks, known.ticks))
        cross = sums.get((layout.arm, cause, "cross"), np.zeros(0)) if pilot.analysis == "weighted" else np.zeros(0)
        at_horizon[cause] = cross.reshape(2, -1)[at.lost.astype(int)] / pilot.total
        added = across(cause, noise / pilot.total, curve) ** 2
        whole[cause] = Series(at.ticks, value, variance(cause), added, at_horizon[cause], between)
    if len(layout.causes) == len(plan.causes):
        value, added, cross, between = (sum(s[field] for s in whole.values()) for field in (1, 3, 4, 5))
        any_variance = variance(ANY if ANY in pilot.targets else 0)
        whole[ANY] = Series(at.ticks, value, any_variance, added, cross, between > 0)

    found = {}
    for key, series in whole.items():  # other times keep the horizon's ratio of the two standard errors
        scaled = series._replace(cross=series.cross * np.sqrt(series.variance / series.variance[horizon])[:, None])
        found |= {(lost, key): Series._make(field[at.lost == lost] for field in scaled) for lost in (False, True)}
    return found


def _balance(weighting: Weighting, sums: Sums) -> list[Balance]:
    model, rows, column = weighting.model, [], 0
    totals = np.array([sums[arm, "balance"].reshape(3, -1) for arm in (0, 1)])
    plain, squares = (totals[:, i, 1:] / np.array(weighting.patients)[:, None] for i in (0, 1))
    weighted = totals[:, 2, 1:] / totals[:, 2, :1]
    means = np.array([plain, weighted]) * model.scale + model.centre
    variances = np.maximum(squares - plain**2, 0) * model.scale**2
    for term in weighting.terms:
        own = slice(column, column := column + term.width)
        rows += estimates.balance(term.name, term.labels() if term.levels else [], means[..., own], variances[:, own])
    return rows


def _at_risk(plan: Plan, pilot: Pilot) -> list[AtRisk]:
    arm, curves = ARMS[pilot.layout.arm], pilot.curves
    stay = curves.survival[-1] / curves.survival[-2]
    beyond = np.append(curves.at_risk[1:], curves.at_risk[-1] * stay) * pilot.total
    least = plan.privacy.threshold  # the gate showed that there are this many
    times = zip(plan.time.report, pilot.layout.marks, strict=False)
    return [
        AtRisk(arm=arm, time=0, patients=round(pilot.total)),
        *(AtRisk(arm=arm, time=time, patients=max(5 * round(beyond[mark] / 5), least)) for time, mark in times),
    ]


def finish(
    plan: Plan,
    sites: int,
    pilots: Sequence[Pilot],
    weighting: Weighting | None,
    opened: tuple[Sums, Mapping[Hashable, Part]],
    notes: Sequence[Note],
    reason: Callable[[int, int, int], str],
) -> Result:
    """`reason(arm, target, tick)` says why a value is withheld."""
    rows, curves, notes = [], [], list(notes)
    # If the gate dropped every covariate, the weights are all 1.
    for analysis in ("unweighted", "weighted") if plan.covariates else analyses(None):
        source, projection = "unweighted", KNOWN_WEIGHTS
        if weighting and analysis == "weighted":
            source, projection = "weighted", Projection(np.linalg.inv(weighting.hessian), LEAST_VARIANCE_LEFT)
        arms = {p.layout.arm: _arm_series(plan, p, *opened) for p in pilots if p.analysis == source}
        rows += estimates.table(plan, analysis, arms, projection, "updated", reason)
        curves += estimates.curves(plan, analysis, arms, projection)
    if any(row.basis == "interpolated" for row in rows):
        text = "Values marked interpolated lie between two knots. They come from the spline, and are less exact."
        notes.append(Note(topic="interpolated", text=text))
    if any(pilot.gap.weight for pilot in pilots):
        text = (
            "The weights take few values, so weighted sums were rounded coarsely enough to hide "
            "how many in a cell have one level of a covariate. The column se allows for that."
        )
        notes.append(Note(topic="precision", text=text))
    return Result(
        plan=plan,
        method=plan.analysis.method,
        sites=sites,
        estimates=tuple(rows),
        curves=tuple(curves),
        at_risk=tuple(row for pilot in pilots if pilot.analysis == "unweighted" for row in _at_risk(plan, pilot)),
        balance=tuple(_balance(weighting, opened[0])) if weighting else (),
        notes=tuple(notes),
    )
