"""The exposure's hazard ratio and its tests, as functions of the two arms' histograms. Ties are Breslow's.

The log ratio β solves U(β) = Σ_g [dN₁ q₀ − dN₀ q₁] = 0, where q_a is arm a's share of the risk set, with the exposed
counted e^β times. docs/methods.md derives the influence.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from secure_fedcr.core.arrays import Bools, Floats, divide, from_the_end
from secure_fedcr.core.incidence import aalen_johansen, just_before

LARGEST_LOG_RATIO = 12.0


def cut(mass: Floats, horizon: int) -> Floats:
    """The histogram with an earlier horizon."""
    shorter = np.pad(mass[:, : horizon + 1], ((0, 0), (0, 1)))
    shorter[0, -1] = mass[:, horizon + 1 :].sum()
    return shorter


def uncensored(mass: Floats) -> Floats:
    """G(g−), the Kaplan-Meier chance of not being censored before each tick. At a tie, events come first."""
    later = from_the_end(mass.sum(0))[1:]
    return just_before((1 - divide(mass[0, :-1], later + mass[0, :-1])).cumprod(), 1)


def person_time(mass: Floats) -> float:
    """In ticks, up to the horizon."""
    return float(mass.sum(0) @ np.minimum(np.arange(mass.shape[1]), mass.shape[1] - 2))


def median_follow_up(mass: Floats) -> int | None:
    """The first tick by which half would have been censored, had nobody had an event: the reverse Kaplan-Meier."""
    reached = np.flatnonzero(uncensored(mass)[1:] <= 0.5 + 1e-9)
    return int(reached[0]) if len(reached) else None


class RiskSet(NamedTuple):
    """One arm, for one cause. Gray's risk set keeps those with a competing event, as far as they are uncensored."""

    mass: Floats
    outcome: int
    subdistribution: bool
    uncensored: Floats
    competed: Floats  # Σ 1 / G(x−) over competing events up to each tick
    at_risk: Floats
    counts: Bools | bool = True  # by tick: whether its events count, for a ratio over a part of the time

    @property
    def events(self) -> Floats:
        events: Floats = self.mass[self.outcome, :-1] * self.counts
        return events


def risk_set(mass: Floats, cause: int, subdistribution: bool) -> RiskSet:
    stay, competing = uncensored(mass), np.delete(mass[1:, :-1], cause, 0).sum(0) * subdistribution
    competed = divide(competing, stay).cumsum()
    at_risk = from_the_end(mass.sum(0))[:-1] + stay * just_before(competed, 0)
    return RiskSet(mass, cause + 1, subdistribution, stay, competed, at_risk)


class Score(NamedTuple):
    """U and its derivatives, at one β."""

    arms: Sequence[RiskSet]
    shares: Floats  # q, by arm and tick

    @property
    def value(self) -> float:
        return float(self.arms[1].events @ self.shares[0] - self.arms[0].events @ self.shares[1])

    @property
    def _per_tick(self) -> Floats:
        information: Floats = (self.arms[0].events + self.arms[1].events) * self.shares[0] * self.shares[1]
        return information

    @property
    def information(self) -> float:
        return float(self._per_tick.sum())

    def influence(self, arm: int) -> Floats:
        """What one more patient of the arm adds to U, laid out as a histogram is."""
        own = self.arms[arm]
        cost = divide(self._per_tick, own.at_risk)  # of being at risk at each tick
        table = np.tile(-np.append(cost.cumsum(), cost.sum()), (len(own.mass), 1))
        if own.subdistribution:
            still_to_pay = from_the_end(np.append(cost * own.uncensored, 0))[1:]
            competing = np.isin(np.arange(len(table)), (0, own.outcome), invert=True)
            table[competing, :-1] -= divide(still_to_pay, own.uncensored)
            # A patient also moves the censoring curve, and with it the weight of every earlier competing event.
            later, censored = from_the_end(own.mass.sum(0))[1:], own.mass[0, :-1]
            by_curve = -own.competed * still_to_pay
            outlasting = by_curve * (divide(1.0, later) - divide(1.0, later + censored))
            table += np.append(0, outlasting.cumsum())
            table[0, :-1] -= divide(by_curve, later + censored)
        table[own.outcome, :-1] += self.shares[1 - arm] * own.counts
        return table if arm else -table


def score(arms: Sequence[RiskSet], log_ratio: float) -> Score:
    risks = np.array([arms[0].at_risk, np.exp(log_ratio) * arms[1].at_risk])
    return Score(arms, divide(risks, risks.sum(0)))


def solve(arms: Sequence[RiskSet]) -> float | None:
    """The log hazard ratio. None if it is not finite, as when an arm has no event."""
    low, high = -LARGEST_LOG_RATIO, LARGEST_LOG_RATIO
    if not score(arms, low).value > 0 > score(arms, high).value:
        return None
    log_ratio = 0.0
    for _ in range(60):  # Newton's method, kept within a bracket
        here = score(arms, log_ratio)
        low, high = (log_ratio, high) if here.value > 0 else (low, log_ratio)
        step = here.value / here.information
        if abs(step) < 1e-11:
            break
        log_ratio = log_ratio + step if low < log_ratio + step < high else (low + high) / 2
    return log_ratio


def _ties(events: Floats, at_risk: Floats) -> Floats:
    """The hypergeometric correction of a variance."""
    return np.clip(1 - divide(np.maximum(events - 1, 0), at_risk - 1), 0, 1)


def null_variance(arms: Sequence[RiskSet]) -> float:
    """Of U(0), for unweighted patients: the log-rank test's, or that of Gray (1988)."""
    events, followed = arms[0].events + arms[1].events, np.array([from_the_end(a.mass.sum(0))[:-1] for a in arms])
    if not arms[0].subdistribution:
        shares = score(arms, 0).shares
        return float((events * shares[0] * shares[1] * _ties(events, followed.sum(0))).sum())
    survival = np.array([aalen_johansen(arm.mass).survival for arm in arms])
    before = np.array([just_before(curve, 1) for curve in survival])
    sizes = divide(followed, before)  # each arm's patients, as far as they are uncensored
    rise = divide(events, sizes.sum(0))  # of the incidence that the arms share if there is no effect
    free, harmonic = 1 - rise.cumsum(), divide(sizes.prod(0), sizes.sum(0))
    drift = harmonic * divide(rise, just_before(free, 1))
    to_come, variance = drift.sum() - drift.cumsum(), 0.0
    for arm, own in enumerate(arms):
        competing = own.mass[1:, :-1].sum(0) - own.events
        free_of_cause = divide(free, survival[arm])
        of_events = divide(rise, sizes[arm]) * _ties(events, sizes.sum(0) * before[arm])
        of_competing = divide(competing, sizes[arm] ** 2) * _ties(competing, followed[arm])
        variance += of_events @ (harmonic + (1 - free_of_cause) * to_come) ** 2
        variance += of_competing @ (free_of_cause * to_come) ** 2
    return float(variance)
