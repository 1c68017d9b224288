"""One site's part of a Cox or Fine-Gray regression that is stratified by site. Ties are Breslow's."""

from typing import NamedTuple

import numpy as np

from secure_fedcr.core.arrays import Array, Floats, divide, histograms
from secure_fedcr.core.hazards import uncensored


class Derivatives(NamedTuple):
    """Of the partial log-likelihood. Each is a sum over sites."""

    score: Floats
    hessian: Floats  # negated
    log_likelihood: float
    squares: Floats  # Σ (A r)(A r)ᵀ over patients' score residuals r, for the matrix A that was asked for


def derivatives(
    design: Floats,
    tick: Array,
    outcome: Array,
    *,
    cause: int,
    horizon: int,
    subdistribution: bool,
    coefficients: Floats,
    applied: Floats | None = None,
    untied: Floats | None = None,
) -> Derivatives:
    """`design` is by (column, patient). The residuals take the site's censoring curve as known.

    If times were grouped, `untied` is by tick the chance that two patients there had different times. Each is then at
    risk for the others' events only as often as they would have come later, much as in Efron's approximation.
    """
    ended, day = np.where(tick > horizon, 0, outcome), np.minimum(tick, horizon).astype(np.intp)
    has_event, competing = np.flatnonzero(ended == cause + 1), np.flatnonzero((ended > 0) & (ended != cause + 1))
    competing = competing if subdistribution else competing[:0]
    stay = uncensored(histograms(tick, outcome > 0, 1, horizon)(None)) if len(competing) else np.ones(horizon + 1)
    carried = divide(1.0, stay)[day[competing]]  # a competing event's later weight is this times `stay`
    events = np.bincount(day[has_event], minlength=horizon + 1) * 1.0
    gone = np.zeros(len(day)) if untied is None else untied[day] / 2 * (tick <= horizon)
    gone[has_event] *= 1 - 1 / events[day[has_event]]  # nobody leaves before their own event
    gone[competing] = 0
    design = design - design.sum(1, keepdims=True) / max(len(day), 1)
    linear = np.clip(coefficients @ design, -200, 200)
    risk = np.exp(linear)

    def over_risk_set(values: Floats) -> Floats:
        leaving, leaving_early = (np.bincount(day, own, horizon + 1) for own in (values, values * gone))
        total = leaving[::-1].cumsum()[::-1] - leaving_early
        earlier = np.bincount(day[competing] + 1, values[competing] * carried, horizon + 2)[:-1].cumsum()
        at_each_tick: Floats = total + stay * earlier
        return at_each_tick

    def while_at_risk(per_tick: Floats) -> Floats:
        """Each patient's total of the last axis."""
        totals: Floats = per_tick.cumsum(-1)[..., day] - gone * per_tick[..., day]
        running = (per_tick * stay).cumsum(-1)
        totals[..., competing] += carried * (running[..., -1:] - running)[..., day[competing]]
        return totals

    at_risk = over_risk_set(risk)
    means = divide(np.array([over_risk_set(risk * column) for column in design]), at_risk)
    hazard = divide(events, at_risk)
    expected = design * (risk * while_at_risk(hazard))
    squares = np.zeros((0, 0))
    if applied is not None:
        residuals = risk * while_at_risk(means * hazard) - expected
        residuals[:, has_event] += design[:, has_event] - means[:, day[has_event]]
        squares = applied @ (residuals @ residuals.T) @ applied.T
    return Derivatives(
        design[:, has_event].sum(1) - means @ events,
        expected @ design.T - (means * events) @ means.T,
        float(linear[has_event].sum() - events[events > 0] @ np.log(at_risk[events > 0])),
        squares,
    )
