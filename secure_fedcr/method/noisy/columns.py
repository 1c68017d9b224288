"""A covariate's columns in the propensity model. They come from the plan and the row's own value, and nothing else.

They are scaled so that each varies about as much as a flag of ±½ does. The noise is in proportion to a row's length.
"""

import math
from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from secure_fedcr.core.arrays import Array, Floats
from secure_fedcr.plan import Covariate

CONSTANT = 0.5  # the first column, which carries the intercept
USUAL = 2 / 3  # where the ends of `usual` lie. Those of a `range` without it lie at ±1.
FURTHEST = 3 * USUAL
# Without `usual`, the values may lie anywhere in the range, and a skewed number crowds its low end.
_KNOTS_IN_RANGE = (0.005, 0.015, 0.04, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8)


class Axis(NamedTuple):
    """A number's place is (its value or logarithm − middle) / step."""

    middle: float
    step: float
    log: bool

    def place(self, values: Array) -> Floats:
        place: Floats = ((np.log(np.maximum(values, 1e-300)) if self.log else values) - self.middle) / self.step
        return place


@lru_cache(1024)
def axis(covariate: Covariate) -> Axis:
    low, high = map(math.log if covariate.log else float, covariate.usual or covariate.ends or ())
    return Axis((low + high) / 2, max((high - low) / 2, 1e-300) / (USUAL if covariate.usual else 1), covariate.log)


@lru_cache(64)
def contrasts(levels: int) -> Floats:
    """By (column, level): the corners of a simplex about 0 whose edges are 1 long. For a flag they are ±½."""
    j, level = np.arange(1, levels)[:, None], np.arange(levels)
    corners: Floats = (j * (level == j) - (level < j)) / np.sqrt(2 * j * (j + 1))
    return corners


@lru_cache(1024)
def _knots(covariate: Covariate) -> Floats:
    """As places, with the two ends. They divide `usual` in three, evenly in the logarithm if it is positive."""
    ends = axis(covariate).place(np.array(covariate.ends)).clip(-FURTHEST, FURTHEST)
    if covariate.usual:
        spaced = np.geomspace if covariate.usual[0] > 0 else np.linspace
        inner = axis(covariate).place(spaced(*covariate.usual, 4))
    else:
        inner = np.linspace(-0.6, 0.6, 4) if covariate.log else 2 * np.array(_KNOTS_IN_RANGE) - 1
    return np.array([ends[0], *np.unique(inner[(inner > ends[0] + 1e-6) & (inner < ends[1] - 1e-6)]), ends[1]])


def _spline(knots: Floats, place: Floats) -> Floats:
    """Quadratic B-splines, of which a row has three, as a mixture of levels. So more knots make a row no longer."""
    span = np.searchsorted(knots[1:-1], place, "right")
    padded, corners = np.pad(knots, 1, "edge"), contrasts(len(knots) + 1)
    before, left, right, after = (padded[span + i] for i in range(4))
    falling = (right - place) ** 2 / ((right - left) * (right - before))
    rising = (place - left) ** 2 / ((right - left) * (after - left))
    mixed: Floats = corners[:, span] * falling + corners[:, span + 1] * (1 - falling - rising)
    return mixed + corners[:, span + 2] * rising


def columns(covariate: Covariate, values: Array, curved: bool = True, furthest: float = FURTHEST) -> Floats:
    """By (column, row). A missing number stands at the middle, with a flag beside it."""
    if levels := len(covariate.categories):
        return contrasts(levels).take(values, 1, mode="clip")
    missing = np.isnan(values)
    place = np.where(missing, 0, axis(covariate).place(values).clip(-furthest, furthest))
    found = place[None]
    if covariate.spline and curved:
        found = _spline(knots := _knots(covariate), place.clip(knots[0], knots[-1]))
    return np.vstack([found, missing - 0.5]) if covariate.missing else found


@lru_cache(1024)
def width(covariate: Covariate, curved: bool = True) -> int:
    return len(columns(covariate, np.zeros(0, np.intp), curved))


def fixed_square(covariate: Covariate) -> float:
    """What a covariate's levels, or its flag for a missing number, add to every row's squared length."""
    return (1 - 1 / len(covariate.categories)) / 2 if covariate.categories else 0.25 * bool(covariate.missing)


def length(covariates: Collection[Covariate]) -> float:
    """Of a row's columns. Few rows pass it, where the numbers are about normal within their `usual` ranges."""
    numbers = [covariate for covariate in covariates if covariate.ends]
    usual = sum(bool(covariate.usual) and not covariate.spline for covariate in numbers)
    room = 0.45 * (len(numbers) - usual) + 0.16 * usual + 0.6 * math.sqrt(usual)
    return math.sqrt(CONSTANT**2 + sum(map(fixed_square, covariates)) + room) * 1.001
