"""The paper's site-by-site update: one site moves a running curve by its own patients' influence."""

import numpy as np

from secure_fedcr.core.arrays import Floats, Ints, from_the_end
from secure_fedcr.core.incidence import just_before

EPSILON = 1e-6
MOST_ITERATIONS = 100
LEAST_SURVIVAL = 1e-4


def local_ticks(horizon: int) -> Ints:
    """The Q = 100 time points at which a site fits its spline, closer together early on, where curves bend most."""
    return np.unique((np.linspace(0, 1, 100) ** 2 * horizon).round().astype(np.int64))


def drift(mass: Floats, own: Floats, survival: Floats, at_risk: Floats) -> tuple[Floats, Floats]:
    """(a, b) such that Σwψ(t) = Σ_{g ≤ t} a(g) + b(g)·dF(g): the paper's (3), summed over a site.

    `own` is the site's weight of events of the curve's cause at each tick.
    """
    before, risk = just_before(survival, 1), from_the_end(mass.sum(0))[:-1]
    stay = survival / before
    survival_sum = -survival * ((mass[1:, :-1].sum(0) - risk * (1 - stay)) / (at_risk * stay)).cumsum()
    return own * before / at_risk, just_before(survival_sum, 0) / before - risk / at_risk


def advance(
    previous: Floats, weight: float, mass: Floats, at_risk: Floats, cause: int, survival: Floats | None
) -> Floats:
    """Solve weight·(previous − F) + Σwψ(F) = 0 by the paper's iteration (8).

    Without `survival`, F is the incidence of any event, and survival is 1 − F.
    """
    curve, total = previous, weight + mass.sum()
    fixed = None if survival is None else drift(mass, mass[cause + 1, :-1], survival, at_risk)
    for _ in range(MOST_ITERATIONS):
        constant, slope = fixed or drift(mass, mass[1:, :-1].sum(0), np.maximum(1 - curve, LEAST_SURVIVAL), at_risk)
        gap = weight * (previous - curve) + (constant + slope * (curve - just_before(curve, 0))).cumsum()
        curve = np.minimum(curve + gap / total, 1)
        if np.abs(gap).max() < EPSILON:
            break
    return curve
