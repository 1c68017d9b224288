"""Adjusting for the site: each site has an intercept of its own in the propensity model, which never leaves it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from secure_fedcr.core import logistic
from secure_fedcr.core.arrays import Floats
from secure_fedcr.core.logistic import SITE_PENALTY, Model
from secure_fedcr.method.exact.requests import add_chunks
from secure_fedcr.method.exact.weights.terms import Term, raw_columns
from secure_fedcr.plan import Plan
from secure_fedcr.rows import Rows


def counted(plan: Plan, rows: Rows) -> Rows:
    """A site that lacks an arm has no comparison to give, and would stay confounded. So it counts nobody."""
    one_arm = rows.exposed.all() or not rows.exposed.any()
    if not (plan.analysis.adjust_for_site and one_arm):
        return rows
    counted_too = {"at a site with one arm": len(rows)} if plan.reasons_to_leave_out and len(rows) else {}
    return replace(rows[:0], left_out={**rows.left_out, **counted_too})  # type: ignore[dict-item]


class SiteSums(NamedTuple):
    """One site's derivatives of the log-likelihood. The methods are for a model that has the site's own intercept."""

    gradient: Floats
    hessian: Floats
    squared_residuals: float

    @property
    def _information(self) -> float:
        """About the site's intercept."""
        return float(self.hessian[0, 0] + SITE_PENALTY)

    def profiled_hessian(self) -> Floats:
        """With the site's intercept solved for. Its first row is about a quarter of the site's own means."""
        profiled: Floats = self.hessian - np.outer(self.hessian[0], self.hessian[0]) / self._information
        return profiled

    def within_site(self, cross: Floats) -> Floats:
        """Σ score · influence, by (estimand, column), less what the site's intercept accounts for."""
        rest: Floats = cross - np.outer(cross[:, 0], self.hessian[0]) / self._information
        rest[:, 0] = 0
        return rest

    @property
    def variance_removed(self) -> float:
        """Fitting the intercept takes this, times the square of its Σ score · influence, off a variance."""
        return max(2 / self._information - self.squared_residuals / self._information**2, 0)


def sums_at(terms: Sequence[Term], model: Model, rows: Rows) -> SiteSums:
    def measure(chunk: Rows) -> SiteSums:
        design = model.design(raw_columns(terms, chunk))
        residuals = chunk.exposed - logistic.probability(model.coefficients @ design)
        return SiteSums(*logistic.newton_sums(design, chunk.exposed, model.coefficients), float(residuals @ residuals))

    return add_chunks(rows, measure)
