"""The network's propensity model, as every party works it out from the opened totals.

Each round gives the gradient and the curvature at the slopes so far, with noise. Both are averaged with what the rounds
before had foretold. The gradient is then shrunk as far as it is noise, and Newton's step removes what is left of it.
Whatever the totals are, the slopes stay finite.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from secure_fedcr.core.arrays import Floats
from secure_fedcr.method.noisy import columns
from secure_fedcr.method.noisy.columns import CONSTANT
from secure_fedcr.method.noisy.opened import Opened, Total
from secure_fedcr.method.noisy.row import CURVATURE
from secure_fedcr.method.noisy.schedule import Fit, Schedule

EFFECT = 0.5  # that a column is expected to have on the log-odds, for a standard deviation of it
LONGEST_STEP = 2.5  # as a standard deviation of the log-odds; after the first, half of that
STEEPEST = 1000.0
SHIFT = 0.3  # how far a correction's intercept is expected to lie from the main one's
_UNKNOWN = 1e100


class Estimate(NamedTuple):
    """Of one fit, in one level. The gradient is that of the slopes, once the intercept has been set."""

    slopes: Floats  # with the intercept's first
    borrowed: Floats  # the part of them that comes from the main fit
    gradient: Total
    curvature: Total
    arms: tuple[float, float] = (1, 1)  # the patients in each
    kept: Floats = np.zeros(0)  # by column: how much of the gradient was taken to be real
    moves: tuple[float, ...] = ()  # each step's length beyond its noise, in standard errors
    last_step: float = 0  # as a standard deviation of the log-odds
    used: tuple[Floats, float] = (np.zeros((0, 0)), 0)  # the spread and the gradient's noise, in that step

    @property
    def information(self) -> float:
        """The total of p(1 − p), which is about each arm's total of overlap weights."""
        return max(float(self.curvature.value[0, 0]), self.curvature.noise, 1e-9) / CONSTANT**2

    @property
    def means(self) -> Floats:
        """Of the columns, among the patients who could have been in either arm."""
        means: Floats = self.curvature.value[0, 1:] / (self.information * CONSTANT)
        return means.clip(-1.2, 1.2)

    def spread(self) -> Floats:
        """The curvature about those means, shrunk as far as it is noise toward that of like and unrelated columns."""
        means, noise, diagonal = self.means, self.curvature.noise, np.eye(len(self.means), dtype=bool)
        spread = self.curvature.value[1:, 1:] - self.information * np.outer(means, means)
        variances = noise**2 * (1 + diagonal) * (0.5 + np.add.outer(means**2, means**2) / CONSTANT**2)
        left = noise**2
        for part in (part for part in (diagonal, ~diagonal) if part.any()):
            gaps = spread[part] - (spread[part].mean() if part is diagonal else 0)
            real = np.maximum(np.mean(gaps**2 - variances[part]), gaps**2 - 6 * variances[part]).clip(0)
            kept = real / (real + variances[part])
            spread[part] -= (1 - kept) * gaps
            left += (kept * variances[part]).sum() / len(means)
        values, axes = np.linalg.eigh(spread)
        floor = max(
            math.sqrt(left), min(noise * math.sqrt(len(means)), 0.08 * self.information), 1e-9 * self.information
        )
        held: Floats = (axes * np.maximum(values, floor)) @ axes.T
        return held


Estimates = Mapping[Fit, list[Estimate]]


def start(schedule: Schedule) -> Estimates:
    def nothing(width: int) -> Estimate:
        gradient, curvature = Total(np.zeros(width - 1), _UNKNOWN), Total(np.zeros((width, width)), _UNKNOWN)
        return Estimate(np.zeros(width), np.zeros(width), gradient, curvature)

    return {fit: [nothing(fit.width)] * fit.levels for fit in schedule.models}


def _averaged(foretold: Total, seen: Total) -> Total:
    trust = 1 / (1 + (seen.noise / foretold.noise) ** 2)
    return Total(foretold.value + trust * (seen.value - foretold.value), seen.noise * math.sqrt(trust))


def _borrowed(fit: Fit, main: Estimate, level: int) -> Floats:
    """The main fit's slopes in this one's columns. A term that it lacks goes into the intercept."""
    assert fit.base
    slopes, grouped = np.zeros(fit.width), fit.question.subgroup is not None
    slopes[0] = main.slopes[0]
    for name, span in fit.base.spans.items():
        if fit.borrows.get(name):
            slopes[1:][fit.spans[name]] = main.slopes[1:][span]
        else:
            values = columns.contrasts(fit.levels)[:, level] if grouped else main.means[span]
            slopes[0] += main.slopes[1:][span] @ values / CONSTANT
    return slopes


def _stands_out(scores: Floats) -> bool:
    """Whether standard normal noise would rarely give such values, all together or any one of them."""
    count = len(scores)
    together = count * (1 - 2 / (9 * count) + 1.9 * math.sqrt(2 / (9 * count))) ** 3
    return bool(scores @ scores > together or count * math.erfc(np.abs(scores).max() / math.sqrt(2)) < 0.03)


def _kept(fit: Fit, whole: Floats, noise: float, signal: Floats) -> Floats:
    """`whole` is the gradient as if nothing had been corrected yet.

    Borrowed slopes are left alone unless it is clear.
    """
    kept: Floats = np.maximum(signal, whole**2) / (np.maximum(signal, whole**2) + noise**2)
    borrowed = np.repeat(list(fit.borrows.values()), [span.stop - span.start for span in fit.spans.values()])
    if borrowed.any():
        scores = whole[borrowed] / noise
        kept[borrowed] = 1 - 1 / np.maximum(scores**2, 1) if _stands_out(scores) else 0
    return kept


def _step(fit: Fit, now: Estimate, residual: Total, borrowed: Floats) -> Estimate:
    """`residual` is the total of exposure less score."""
    spread, information, noise = now.spread(), now.information, now.gradient.noise
    shift, correction = borrowed - now.borrowed, now.slopes - now.borrowed
    whole = now.gradient.value + spread @ (correction - shift)[1:]
    kept = _kept(fit, whole, noise, EFFECT**2 * information * np.diag(spread))
    step = shift[1:] + np.linalg.solve(spread, kept * whole) - correction[1:]
    size = math.sqrt(max(float(step @ spread @ step), 0) / information)
    first, share = not (now.moves or fit.base), now.arms[1] / sum(now.arms)
    # From no slopes at all, a discriminant analysis comes much nearer than Newton's step.
    further = 1 / max(1 - share * (1 - share) * size**2, 0.5) if first else 1
    further = min(further, LONGEST_STEP / (1 if first else 2) / max(size, 1e-9))
    intercept = residual.value.item() / information - further * (now.means @ step)
    if first:
        intercept -= (0.5 - share) * further * size**2
    elif fit.base:
        apart = intercept + CONSTANT * (correction[0] - shift[0]) + now.means @ (correction[1:] + step - shift[1:])
        intercept -= apart / (1 + (SHIFT * information / residual.noise) ** 2)
    removed, size = spread @ step, size * further
    noises = noise**2 + now.used[1] ** 2  # a step also takes back the last one's noise
    beyond_noise = step @ removed - np.trace(np.linalg.inv(spread)) * noises * (1 + 2 / math.sqrt(max(len(step), 1)))
    columns_in = math.sqrt(max(len(step), 1))
    missed = (0.15 + 0.5 * size) * float(np.linalg.norm(removed)) / columns_in
    missed += now.curvature.noise * float(np.linalg.norm(step))
    changed = size * float(np.trace(spread)) / columns_in**3 + 0.1 * abs(residual.value.item())
    return now._replace(
        slopes=(now.slopes + np.append(np.clip(intercept, -8, 8) / CONSTANT, further * step)).clip(-STEEPEST, STEEPEST),
        borrowed=borrowed,
        gradient=Total(now.gradient.value - removed, math.hypot(noise, missed)),
        curvature=Total(now.curvature.value, math.hypot(now.curvature.noise, changed)),
        kept=kept,
        moves=(*now.moves, math.sqrt(max(beyond_noise, 0))),
        last_step=size,
        used=(spread, noise),
    )


def _seen(fit: Fit, before: Estimate, opened: Opened, level: int) -> tuple[Estimate, Total]:
    """The estimate with one round's totals taken in, and the total of the residuals."""
    gradient = opened.total(("newton", fit.place)).at(level).times(fit.length)
    curvature = opened.products(("newton", fit.place)).at(level).times(fit.length**2 / CURVATURE)
    now = before._replace(curvature=_averaged(before.curvature, curvature))
    residual = gradient.at(0).times(1 / CONSTANT)
    centred = Total(gradient.value[1:] - now.means * residual.value, gradient.noise)
    now = now._replace(gradient=_averaged(before.gradient, centred))
    if ("arms", fit.place) in opened.blocks:
        control, exposed = np.maximum(opened.total(("arms", fit.place)).value, 2).tolist()
        now = now._replace(arms=(control, exposed))
        if not fit.by_site:  # every score was ½, so go straight to the share that is exposed
            curvature = now.curvature.times(4 * control * exposed / (control + exposed) ** 2)
            slopes = np.append(math.log(exposed / control) / CONSTANT, now.slopes[1:])
            return now._replace(slopes=slopes, curvature=curvature), residual.times(0)
    return now, residual


def advance(estimates: Estimates, opened: Opened) -> Estimates:
    """Each fit after one more round. The main one comes first, since the others borrow from it."""
    stepped: dict[Fit, list[Estimate]] = {}
    for fit, levels in estimates.items():
        stepped[fit] = []
        for level, now in enumerate(levels):
            borrowed = _borrowed(fit, stepped[fit.base][0], level) if fit.base else now.borrowed
            if ("newton", fit.place) in opened.blocks:
                stepped[fit].append(_step(fit, *_seen(fit, now, opened, level), borrowed))
            else:
                stepped[fit].append(now._replace(slopes=borrowed, borrowed=borrowed))
    return stepped
