"""The Aalen-Johansen estimator and its influence function, exact for ties.

Every estimand is θ = Σ_g c(g) dF(g). For a cumulative incidence c(g) = 1{g ≤ t}, and for a restricted mean time
lost c(g) = (t − g)₊. F is one cause's curve, or the sum of several. docs/methods.md derives the formulas.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from secure_fedcr.core.arrays import Bools, Floats, Ints, divide, from_the_end


class Curves(NamedTuple):
    """One arm's curves at ticks 0 … horizon."""

    incidence: Floats  # (causes, ticks): F_k(g)
    survival: Floats  # S(g)
    at_risk: Floats  # Y(g), the share with follow-up ≥ g


@dataclass(frozen=True, eq=False)
class Points:
    """Estimands of one curve: at each tick, the time lost where `lost` is set, and otherwise the incidence."""

    ticks: Ints
    lost: Bools

    @property
    def sensitivity(self) -> Floats:
        """The largest c(g): what one event can add to each estimand."""
        return np.where(self.lost, np.maximum(self.ticks, 1), 1.0)

    @cached_property
    def _stretches(self) -> tuple[Ints, Ints]:
        """The first tick of each stretch between two points, and the stretch that each point closes."""
        starts = np.array(sorted({0, *(self.ticks + 1).tolist()}))
        return starts, np.searchsorted(starts, self.ticks + 1) - 1

    def up_to(self, values: Floats) -> Floats:
        """Totals along the last axis, from tick 0 to each point."""
        starts, own = self._stretches
        totals: Floats = np.add.reduceat(values[..., : starts[-1]], starts[:-1], -1).cumsum(-1)[..., own]
        return totals

    def beyond(self, mass: Floats) -> Floats:
        """A histogram's total after each point."""
        starts, own = self._stretches
        return from_the_end(np.add.reduceat(mass, starts, 1).sum(0))[own + 1]


def points(incidence: Sequence[int] | Ints, lost: Sequence[int] | Ints = ()) -> Points:
    ticks = np.concatenate([incidence, lost]).astype(np.int64)
    return Points(ticks, np.arange(len(ticks)) >= len(incidence))


def just_before(curve: Floats, first: float) -> Floats:
    return np.concatenate([[first], curve[:-1]])


def aalen_johansen(mass: Floats) -> Curves:
    """The curves of a histogram. They are carried forward past the last follow-up."""
    remaining = from_the_end(mass.sum(0))
    at_risk = remaining[:-1]
    stay = np.where(at_risk > 0, divide(remaining[1:] + mass[0, :-1], at_risk), 1.0)
    survival = stay.cumprod()
    incidence = (mass[1:, :-1] * divide(just_before(survival, 1), at_risk)).cumsum(1)
    return Curves(incidence, survival, at_risk / remaining[0])


def implied_mass(curves: Curves) -> Floats:
    """The histogram, adding to about 1, whose curves these are. Those beyond the horizon count as censored at it."""
    events = np.diff(curves.incidence, prepend=0) * divide(curves.at_risk, just_before(curves.survival, 1))
    censored = -np.diff(curves.at_risk, append=0) - events.sum(0)
    return np.pad(np.maximum(np.vstack([censored, events]), 0), ((0, 0), (0, 1)))


def evaluate(curve: Floats, at: Points) -> Floats:
    """θ for each point: the curve's height, or the area under it before the tick."""
    return np.where(at.lost, (curve.cumsum() - curve)[at.ticks], curve[at.ticks])


@dataclass(frozen=True, eq=False)
class Influence:
    """ψ(outcome, tick) of one curve, for every estimand at once.

    To an estimand at t, a patient followed beyond t is one censored at t. So every ψ is a combination of the same
    three tables, and a sum over patients is a running sum over a histogram.
    """

    curve: Floats
    area: Floats  # under the curve, before each tick
    basis: Floats  # (3, causes + 1, ticks)

    def _mix(self, at: Points) -> Floats:
        theta = np.where(at.lost, self.area[at.ticks], self.curve[at.ticks])
        return np.array([np.where(at.lost, at.ticks, 1.0), -1.0 * at.lost, -theta])

    def sums(self, mass: Floats, at: Points) -> Floats:
        """Σ mass · ψ for each point. With a histogram of weights, this is Σwψ."""
        inside = at.up_to(np.einsum("ajg,jg->ag", self.basis, mass[:, :-1]))
        sums: Floats = (self._mix(at) * (inside + at.beyond(mass) * self.basis[:, 0, at.ticks])).sum(0)
        return sums

    def squares(self, mass: Floats, at: Points) -> Floats:
        """Σ mass · ψ² for each point. With a histogram of squared weights, this is Σw²ψ²."""
        mix = self._mix(at)
        inside = at.up_to(np.einsum("ajg,bjg->abg", self.basis * mass[:, :-1], self.basis))
        later = at.beyond(mass) * self.beyond(at) ** 2
        squares: Floats = np.maximum(((inside * mix).sum(1) * mix).sum(0) + later, 0)
        return squares

    def table(self, at: Points) -> Floats:
        """ψ itself, of shape (points, causes + 1, ticks + 1), laid out as a histogram is."""
        tables = np.zeros((len(at.ticks), self.basis.shape[1], self.basis.shape[2] + 1))
        tables[..., :-1] = np.tensordot(self._mix(at).T, self.basis, 1)
        for table, tick in zip(tables, at.ticks, strict=True):
            table[:, tick + 1 :] = table[0, tick]
        return tables

    def in_stretches(self, at: Points, edges: Ints, shape: Floats) -> Floats:
        """Σ shape · ψ over each stretch (edge, next edge], by (point, outcome, stretch). `shape` is as ψ is."""
        running = np.pad(np.concatenate([self.basis * shape, shape[None]]).cumsum(-1), ((0, 0), (0, 0), (1, 0)))
        *inside, before = np.diff(running[..., np.minimum(edges, at.ticks[:, None]) + 1]).transpose(0, 2, 1, 3)
        after = np.diff(running[-1][:, edges + 1]) - before
        sums: Floats = np.einsum("ap,apjb->pjb", self._mix(at), inside) + self.beyond(at)[:, None, None] * after
        return sums

    def beyond(self, at: Points) -> Floats:
        """ψ of a patient who is followed past each point."""
        later: Floats = (self._mix(at) * self.basis[:, 0, at.ticks]).sum(0)
        return later


def influence(curves: Curves, causes: Sequence[int]) -> Influence:
    """The influence function of the summed incidence of `causes` (rows of `curves.incidence`): the paper's (3)."""
    curve = curves.incidence[list(causes)].sum(0)
    before = just_before(curves.survival, 1)
    stay = divide(curves.survival, before)
    kernels = np.zeros((3, len(curve)))
    kernels[0], kernels[1] = 1, np.arange(len(curve))
    steps = kernels * (curve - just_before(curve, 0))
    # An event of any cause at g forgoes what would have come after g: θ less the running sum up to g.
    forgone = divide(steps.cumsum(1) + np.array([[0], [0], [1]]), stay)
    per_risk = divide(1.0, curves.at_risk)
    censored = -((steps + forgone * (1 - stay)) * per_risk).cumsum(1)
    other = censored + forgone * per_risk
    own = other + kernels * (before * per_risk)
    basis = np.stack([censored, *(own if j in causes else other for j in range(len(curves.incidence)))], 1)
    return Influence(curve, curve.cumsum() - curve, basis)
