"""The same hazard ratios and models from all the rows together, for `pooled`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from audit.release import Group
from secure_fedcr.core import cox, hazards
from secure_fedcr.core.arrays import Floats, histograms, positions
from secure_fedcr.core.inference import Projection
from secure_fedcr.method import ratios
from secure_fedcr.method.gating import events
from secure_fedcr.method.hazards.models import Design, Fit, choose_designs, model_rows
from secure_fedcr.method.weights.terms import Term
from secure_fedcr.plan import Plan
from secure_fedcr.result import AnalysisName, HazardRatio, Model
from secure_fedcr.rows import Rows

Weights = tuple[Floats, Floats, Projection]  # each patient's weight and score, and what fitting takes off a variance


def hazard_ratios(plan: Plan, rows: Rows, fits: Mapping[AnalysisName, Weights]) -> tuple[HazardRatio, ...]:
    total = histograms(rows.tick, rows.outcome, len(plan.causes), plan.horizon)
    arm, place = rows.exposed.astype(np.intp), positions(rows.tick, rows.outcome, plan.horizon)

    def fields(analysis: AnalysisName, model: Model, cause: int) -> dict[str, Any]:
        if analysis not in fits:
            return ratios.withheld("it was not asked for")
        weights, scores, projection = fits[analysis]
        arms = [hazards.risk_set(total(weights * (arm == a)), cause, model == "subdistribution") for a in (0, 1)]
        if (log_ratio := hazards.solve(arms)) is None:
            return ratios.withheld("an arm has no such event while the other is at risk, so the ratio is not finite")
        score = hazards.score(arms, log_ratio)
        influence = weights * np.array([score.influence(a).ravel() for a in (0, 1)])[arm, place] / score.information
        known, cross, chi_square = float(influence @ influence), scores @ influence, None
        if analysis == "unweighted" and (variance := hazards.null_variance(arms)) > 0:
            chi_square = hazards.score(arms, 0).value ** 2 / variance
        errors = (max(known - float(cross @ projection.matrix @ cross), 0) ** 0.5, known**0.5)
        return ratios.hazard_fields(plan, log_ratio, errors, chi_square, plan.horizon, "pooled")

    return ratios.hazard_rows(plan, fields)


def _fit(plan: Plan, sites: Sequence[Rows], design: Design) -> Fit | str:
    columns = [design.columns(rows) for rows in sites]
    scale = np.maximum(np.hstack(columns).std(1), 1e-300)

    def at(coefficients: Floats, applied: Floats | None = None) -> cox.Derivatives:
        by_site = zip(sites, columns, strict=True)
        each = [design.derivatives(plan, rows, own / scale[:, None], coefficients, applied) for rows, own in by_site]
        return cox.Derivatives._make(sum(field) for field in zip(*each, strict=True))

    coefficients: Floats = np.zeros(design.width)
    here = at(coefficients)
    least = 1e-9 * max(np.diag(here.hessian).max(), 1)
    if np.linalg.eigvalsh(here.hessian)[0] < least:
        return "a covariate does not vary within sites, or repeats another"
    for _ in range(25):
        if np.linalg.eigvalsh(here.hessian)[0] < least:
            break
        step = (inverse := np.linalg.inv(here.hessian)) @ here.score
        if np.abs(step).max() < 1e-7:
            return Fit(design, coefficients / scale, at(coefficients, inverse).squares / np.outer(scale, scale))
        while (there := at(coefficients + step)).log_likelihood < here.log_likelihood - 1e-6:
            step = step / 2
        coefficients, here = coefficients + step, there
    return "a covariate separates the events, so a coefficient is not finite"


def regression(plan: Plan, sites: Sequence[Rows], terms: Sequence[Term]) -> dict[str, Any]:
    """A level needs only one event here, at a site that has something to compare it with."""
    sites, found = [rows for rows in sites if len(rows)], Counter[Group]()
    for rows in sites:
        found.update(events.counted(plan, rows))
    designs = choose_designs(plan, lambda group: found[group] > 0, terms, private=False)
    fits = {key: _fit(plan, sites, design) for key, design in designs.items() if isinstance(design, Design)}
    return model_rows(plan, designs, fits, "pooled")
