"""One site's part of a Cox or Fine-Gray regression that is stratified by site. Ties are Breslow's."""

from typing import NamedTuple

import numpy as np

from secure_fedcr.core.arrays import Array, Bools, Floats, divide, from_the_end
from secure_fedcr.core.hazards import uncensored

_CENSORED, _EVENT, _COMPETING, _BEYOND = range(4)  # how a patient's follow-up ended
_BLOCK = 4096  # patients at a time, so that the work stays in the processor's cache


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
    immune: Bools | None = None,
) -> Derivatives:
    """`design` is by (column, patient). The residuals take the site's censoring curve as known.

    If times were grouped, `untied` is by tick the chance that two patients there had different times. Each is then at
    risk for the others' events only as often as they would have come later, much as in Efron's approximation.
    `immune` patients have a level without events, whose coefficient is −∞. They are in no risk set.
    """
    ticks, centre = horizon + 1, design.sum(1) / max(len(tick), 1)
    is_event, beyond = (outcome == cause + 1) & (tick <= horizon), tick > horizon
    kind = np.maximum(beyond * np.uint8(_BEYOND), (outcome > 0) * np.uint8(_COMPETING) - is_event)
    place = kind * np.intp(ticks) + np.minimum(tick, horizon)

    def totals(values: Floats | None) -> Floats:
        """By kind and tick. All that follows treats alike the patients who share those."""
        return np.bincount(place, values, 4 * ticks).reshape(4, ticks) * 1.0

    counts = totals(None)
    events = counts[_EVENT]
    stay: Floats = np.zeros(ticks)
    if subdistribution:
        ended = [np.append(counts[_CENSORED], counts[_BEYOND].sum()), np.append(events + counts[_COMPETING], 0)]
        stay = uncensored(np.array(ended))
    carried = divide(1.0, stay)  # a competing event's later weight is this times `stay`
    gone = np.zeros((4, ticks))
    if untied is not None:
        gone[_CENSORED], gone[_COMPETING] = untied / 2, untied / 2 * (not subdistribution)
        gone[_EVENT] = untied / 2 * (1 - divide(1.0, events))  # nobody leaves before their own event

    def over_risk_set(own: Floats) -> Floats:
        """From totals by (…, kind, tick)."""
        competing = own[..., _COMPETING, :] * carried
        earlier = np.concatenate([0 * competing[..., :1], competing[..., :-1]], -1).cumsum(-1)
        at_each_tick: Floats = from_the_end(own.sum(-2)) - (own * gone).sum(-2) + stay * earlier
        return at_each_tick

    def while_at_risk(per_tick: Floats) -> Floats:
        """For a patient at each place, the total of the last axis."""
        own: Floats = per_tick.cumsum(-1)[..., None, :] - gone * per_tick[..., None, :]
        running = (per_tick * stay).cumsum(-1)
        own[..., _COMPETING, :] += carried * (running[..., -1:] - running)
        return own.reshape(*per_tick.shape[:-1], -1)

    linear = np.clip(coefficients @ design - coefficients @ centre, -200, 200)
    risks = totals(risk := np.exp(linear) if immune is None else np.exp(linear) * ~immune)
    at_risk, moments = over_risk_set(risks), np.array([totals(risk * column) for column in design])
    means = divide(over_risk_set(moments - centre[:, None, None] * risks), at_risk)
    hazard = divide(events, at_risk)
    exposure = risk * while_at_risk(hazard)[place]
    drift = None if applied is None else while_at_risk(means * hazard)
    score, hessian = -means @ events, -(means * events) @ means.T
    squares = np.zeros(hessian.shape)
    for start in range(0, len(place), _BLOCK):
        own = slice(start, start + _BLOCK)
        block, at = design[:, own] - centre[:, None], place[own]
        expected = block * exposure[own]
        score += block @ is_event[own]
        hessian += expected @ block.T
        if drift is not None:
            residuals, observed = risk[own] * drift.take(at, 1) - expected, np.flatnonzero(is_event[own])
            residuals[:, observed] += block[:, observed] - means[:, tick[own][observed]]
            squares += residuals @ residuals.T
    return Derivatives(
        score,
        hessian,
        float(linear @ is_event - events[events > 0] @ np.log(at_risk[events > 0])),
        np.zeros((0, 0)) if applied is None else applied @ squares @ applied.T,
    )
