"""Array types, and the histogram through which every estimator sees patients."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Array = NDArray[Any]


def positions(tick: Array, outcome: Array, horizon: int) -> Ints:
    """Each patient's place in a flattened histogram. All who outlast the horizon share (0, horizon + 1)."""
    return np.where(tick > horizon, horizon + 1, outcome.astype(np.int64) * (horizon + 2) + tick)


def histograms(tick: Array, outcome: Array, causes: int, horizon: int) -> Callable[[Floats | None], Floats]:
    """A function that totals any weights by outcome and tick, in shape (causes + 1, horizon + 2). 0 is censoring."""
    places, shape = positions(tick, outcome, horizon), (causes + 1, horizon + 2)
    return lambda weight: np.bincount(places, weight, shape[0] * shape[1]).reshape(shape).astype(float, copy=False)


def divide(top: Floats | float, bottom: Floats) -> Floats:
    """top / bottom, and 0 where the bottom is not positive."""
    return top / np.where(bottom > 1e-300, bottom, np.inf)


def from_the_end(values: Floats) -> Floats:
    """Running totals along the last axis, from its last entry back to its first."""
    return values[..., ::-1].cumsum(-1)[..., ::-1]
