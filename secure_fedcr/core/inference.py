"""Standard errors, 95% intervals and p-values for an arm's values and for contrasts between arms."""

import math
from typing import NamedTuple

import numpy as np

from secure_fedcr.core.arrays import Bools, Floats, Ints, divide

Z = 1.959963984540054


class Series(NamedTuple):
    """One estimand of one arm at several ticks."""

    ticks: Ints
    value: Floats
    variance: Floats  # with the weights taken as known
    added: Floats  # the variance that rounding and interpolation add
    cross: Floats  # (ticks, columns): Σ score · influence, for the propensity model's share of the variance
    interpolated: Bools

    def at(self, ticks: Ints) -> "Series":
        index = np.searchsorted(self.ticks, ticks)
        return Series._make(field[index] for field in self)

    def taken_from(self, total: Floats | float) -> "Series":
        return self._replace(value=total - self.value, cross=-self.cross)


class Inference(NamedTuple):
    estimate: Floats
    se: Floats
    se_known_weights: Floats
    lower: Floats
    upper: Floats
    p_value: Floats  # NaN where there is no test


class Projection(NamedTuple):
    """Fitting the propensity model takes crossᵀ · matrix · cross off the variance, down to `floor` times it."""

    matrix: Floats
    floor: float = 0.0

    def errors(self, *terms: tuple[Series, Floats]) -> tuple[Floats, Floats]:
        """Both standard errors of Σ slope · series, over series from different arms."""
        known = np.add.reduce([slope**2 * series.variance for series, slope in terms])
        added = np.add.reduce([slope**2 * series.added for series, slope in terms])
        cross = np.add.reduce([slope[:, None] * series.cross for series, slope in terms])
        fitted = np.maximum(known - ((cross @ self.matrix) * cross).sum(1), self.floor * known)
        return np.sqrt(fitted + added), np.sqrt(known)


KNOWN_WEIGHTS = Projection(np.zeros((0, 0)))


def _p_values(estimate: Floats, se: Floats) -> Floats:
    scores = np.abs(estimate) / np.where(se > 0, se * math.sqrt(2), np.nan)
    return np.array(list(map(math.erfc, scores.tolist())))


def one_arm(series: Series, most: Floats, projection: Projection) -> Inference:
    """The interval is symmetric on the logit scale, so it stays between 0 and `most`.

    With less than about one event, that scale would stretch it over everything. A score-type bound then takes over.
    """
    se, known = projection.errors((series, np.ones(len(most))))
    share, margin = np.clip(series.value / most, 0, 1), Z * se / most
    logit_margin = divide(margin, share * (1 - share))
    factor, furthest = np.exp(np.minimum(logit_margin, 50)), margin * (1 + logit_margin)
    lower, upper = (share * odds / (share * odds + (1 - share)) for odds in (1 / factor, factor))
    lower, upper = np.maximum(lower, share - furthest), np.minimum(upper, share + furthest)
    return Inference(most * share, se, known, most * lower, most * upper, np.full(len(se), np.nan))


def difference(exposed: Series, control: Series, most: Floats, projection: Projection) -> Inference:
    se, known = projection.errors((exposed, np.ones(len(most))), (control, -np.ones(len(most))))
    value = exposed.value - control.value
    lower, upper = np.maximum(value - Z * se, -most), np.minimum(value + Z * se, most)
    return Inference(value, se, known, lower, upper, _p_values(value, se))


def ratio(exposed: Series, control: Series, projection: Projection) -> Inference:
    """The interval and test are on the log scale. All is NaN where either arm's value is 0."""
    top, bottom = (np.where(series.value > 1e-12, series.value, np.nan) for series in (exposed, control))
    se, known = projection.errors((exposed, 1 / top), (control, -1 / bottom))
    value, factor = top / bottom, np.exp(np.minimum(Z * se, 50))
    return Inference(value, value * se, value * known, value / factor, value * factor, _p_values(np.log(value), se))
