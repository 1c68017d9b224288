"""The fitted propensity model at work: each patient's weight, and how far a weight could give a level away."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np

from secure_fedcr.core.arrays import Floats, histograms
from secure_fedcr.core.logistic import Model, stabilised_weights
from secure_fedcr.method.terms import Term, owners, raw_columns
from secure_fedcr.plan import Plan
from secure_fedcr.result import Analyses, AnalysisName
from secure_fedcr.rows import Rows

GAP_MARGIN = 1.5  # updates at several knots each see the same patient, so each must hide more than one
FEW_PATTERNS = 16  # with this few combinations of levels, a total of weights can be solved for their counts


def column_reach(terms: Sequence[Term], model: Model) -> Floats:
    """What one patient adds to each column of the design: the gap between two levels, or else one unit of scale."""
    columns = zip(owners(terms), model.scale, strict=True)
    return np.array([1, *((term.ends[1] - term.ends[0]) / scale if term.discrete else 1 for term, scale in columns)])


class Gap(NamedTuple):
    """The most that changing one patient's level changes their weight and its square, where nothing else hides it."""

    weight: float = 0.0
    square: float = 0.0


@dataclass(frozen=True, eq=False)
class Weighting:
    plan: Plan
    terms: tuple[Term, ...]
    model: Model
    hessian: Floats
    patients: tuple[int, int]
    analyses: Analyses
    rare_pair: bool  # some pair of levels failed the gate

    def design(self, rows: Rows) -> Floats:
        return self.model.design(raw_columns(self.terms, rows))

    def weigh(self, log_odds: Floats, arm: int) -> Floats:
        share = self.patients[1] / sum(self.patients)
        return stabilised_weights(log_odds, bool(arm), share, self.plan.analysis.max_weight)

    def arm_gap(self, arm: int) -> Gap:
        """For sums over a whole arm, which are otherwise so predictable that a rare pair of levels would show."""
        gap = self.gap(arm)
        return Gap(5 * gap.weight, 25 * gap.square) if self.rare_pair else gap

    def gap(self, arm: int) -> Gap:
        """A level is hidden if, over `min_count` patients, other covariates move the log-odds as far as it does."""
        slopes, owner = self.model.coefficients, owners(self.terms)
        mean = self.hessian[0] / self.hessian[0, 0]
        covariance = self.hessian / self.hessian[0, 0] - np.outer(mean, mean)
        reach, patterns = column_reach(self.terms, self.model), prod(len(t.classes) for t in self.terms if t.discrete)

        def spread(columns: Sequence[bool]) -> float:
            own = slopes * np.array([False, *columns])
            return float(max(own @ covariance @ own, 0) ** 0.5)

        smooth, gap = spread([not term.discrete for term in owner]), Gap()
        for term in (term for term in self.terms if term.discrete):
            own = np.array([False, *(other is term for other in owner)])
            first_level = np.concatenate([[0], (term.ends[0] - self.model.centre) / self.model.scale])
            levels = slopes @ np.where(own, first_level, mean) + np.concatenate([[0], (slopes * reach)[own]])
            others = spread([other is not term for other in owner])
            if (others if patterns > FEW_PATTERNS else smooth) * self.plan.privacy.cap**0.5 < np.ptp(levels):
                weights = self.weigh(levels + others * np.array([[-1], [0], [1]]), arm)
                gap = Gap(max(gap.weight, np.ptp(weights, 1).max()), max(gap.square, np.ptp(weights**2, 1).max()))
        return gap


def analyses(weighting: Weighting | None) -> Analyses:
    return weighting.analyses if weighting else ("unweighted",)


def gap_of(weighting: Weighting | None, analysis: AnalysisName, arm: int) -> Gap:
    return weighting.gap(arm) if weighting and analysis == "weighted" else Gap()


class Tally(NamedTuple):
    """One site's histograms for one arm in one analysis."""

    weights: Floats
    squares: Floats


def tally(plan: Plan, rows: Rows, weighting: Weighting | None, arm: int, horizon: int) -> dict[AnalysisName, Tally]:
    """`rows` are one arm's."""
    total = histograms(rows.tick, rows.outcome, len(plan.causes), horizon)
    counts = total(None)
    tallies: dict[AnalysisName, Tally] = {"unweighted": Tally(counts, counts)}
    if weighting:
        log_odds = np.concatenate([weighting.model.coefficients @ weighting.design(c) for c in rows.chunks()])
        weights = weighting.weigh(log_odds, arm)
        tallies["weighted"] = Tally(total(weights), total(weights**2))
    return tallies
