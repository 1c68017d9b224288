"""Where most of a column's numbers lie, coarsely enough for a draft plan that every party will see."""

import math
from typing import NamedTuple

import numpy as np

from secure_fedcr.reading.column import Floats
from secure_fedcr.reading.notation import few

_FEWEST = 50  # values, below which even rounded percentiles are too nearly some patient's own


class Scale(NamedTuple):
    range: tuple[float, float]  # follows from `usual` alone, and so says nothing of the extremes
    usual: tuple[float, float]
    log: bool


def scale_of(values: Floats, min_count: int) -> Scale | None:
    """None if the values are too few or too alike. At least `min_count` lie at or beyond each percentile."""
    values = np.sort(values[np.abs(values) < 1e12])
    if len(values) < _FEWEST:
        return None
    beyond = max(min_count, len(values) // 20)
    low, middle, high = (float(values[place]) for place in (beyond, len(values) // 2, -1 - beyond))
    if high - low < 1e-9:
        return None
    skewed = high >= 8 * low > 0 and high - middle > 2.5 * (middle - low)
    log = skewed and np.count_nonzero(values <= 0) <= few(len(values))
    steps = (_power(low), _power(high)) if log else (_step((high - low) / 6),) * 2
    low, high = (_tidy(round(end / step) * step) for end, step in zip((low, high), steps, strict=True))
    if values[0] == low < values[min_count - 1]:
        low = _tidy(low + steps[0])
    if values[-1] == high > values[-min_count]:
        high = _tidy(high - steps[1])
    if low >= high:
        return None
    if log:
        return Scale((_tidy(_power(low) / 100), _tidy(_power(high) * 1000)), (low, high), True)
    margin = 3 * (high - low)
    return Scale((0 if low >= 0 else -_above(margin - low), _above(max(high, 0) + margin)), (low, high), False)


def _power(number: float) -> float:
    return float(10.0 ** math.floor(math.log10(number)))


def _step(most: float) -> float:
    return max(digit * _power(most) for digit in (1, 2, 5) if digit == 1 or digit * _power(most) <= most)


def _above(number: float) -> float:
    """With one significant digit."""
    return _tidy(math.ceil(number / _power(number)) * _power(number))


def _tidy(number: float) -> float:
    return float(f"{number:.12g}") + 0.0
