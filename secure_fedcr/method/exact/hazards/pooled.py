"""The same hazard ratios and models from all the rows together, for `pooled`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from audit.release import Group
from secure_fedcr.core import cox, hazards
from secure_fedcr.core.arrays import Floats, histograms, positions
from secure_fedcr.core.inference import Projection
from secure_fedcr.method import ratios
from secure_fedcr.method.exact.gating import events, groups
from secure_fedcr.method.exact.hazards.models import ONE_LEVEL, Design, Fit, Key, wanted
from secure_fedcr.method.exact.hazards.rows import model_rows
from secure_fedcr.method.exact.weights.terms import Term
from secure_fedcr.plan import Plan
from secure_fedcr.result.records import MODELS, AnalysisName, HazardRatio, Model
from secure_fedcr.rows import Rows, concatenate

_NO_EVENTS = "this level has no such event, so it is not estimable"
Weights = tuple[Floats, Floats, Projection]  # each patient's weight and score, and what fitting takes off a variance


def hazard_ratios(plan: Plan, rows: Rows, fits: Mapping[AnalysisName, Weights]) -> tuple[HazardRatio, ...]:
    total = histograms(rows.tick, rows.outcome, len(plan.causes), plan.horizon)
    arm, place = rows.exposed.astype(np.intp), positions(rows.tick, rows.outcome, plan.horizon)

    def fields(analysis: AnalysisName, model: Model, cause: int) -> dict[str, Any]:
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
        each = [design.derivatives(plan, rows, raw / scale[:, None], coefficients, applied) for rows, raw in by_site]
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


def _main(plan: Plan, cause: int, rows: Rows, compared: Counter[Group], present: Sequence[Term]) -> Design:
    """A level or an arm without events is not estimable, and leaves every other contrast as it is.

    `compared` counts the events of each group that have something to be compared with at their site.
    """
    ended = rows[(rows.outcome == cause + 1) & (rows.tick <= plan.horizon)]
    terms, immune, why = [], [], dict[tuple[str, int | None], str]()
    for c, (name, covariate) in enumerate(plan.covariates.items()):
        levels = range(len(covariate.categories) or 2)
        passing = [level for level in levels if compared[events.with_level(plan, cause, c, (level,))]]
        none = [level for level in levels if not groups.has_level(plan, c, level, ended).any()]
        immune += [groups.with_level(plan, c, none, arm) for arm in (0, 1) if none]
        why |= {(name, level): ONE_LEVEL for level in levels if level not in passing}
        for level in none:
            why[name, level] = _NO_EVENTS if groups.has_level(plan, c, level, rows).any() else "nobody has this level"
        if len(passing) > 1:
            term = next(term for term in present if term.name == name)
            terms.append(replace(term, classes=tuple((level,) for level in passing)))
        else:
            varies = any(term.name == name for term in present)
            why[name, None] = "all its events have one value, so it is not estimable" if none and varies else ONE_LEVEL
    if empty := [arm for arm in (0, 1) if not (ended.exposed == arm).any()]:
        immune += [groups.beyond(plan, arm, -1) for arm in empty]
        why["", None] = "an arm has no such event, so it is not estimable"
    exposure = all(compared[events.in_arm(plan, cause, arm)] for arm in (0, 1))
    adjusted = frozenset(["", *plan.covariates])
    return Design(Key(MODELS[0], cause, ""), tuple(terms), int(exposure), None, tuple(immune), why, adjusted)


def _within(plan: Plan, main: Design, name: str, rows: Rows, compared: Counter[Group]) -> Design | None:
    c, cause, labels = list(plan.covariates).index(name), main.key.cause, plan.covariates[name].categories
    cells = {(i, arm): events.with_level(plan, cause, c, (i,), arm) for i in range(len(labels)) for arm in (0, 1)}
    empty = [place for place, cell in cells.items() if not groups.members(plan, cell, rows).any()]
    immune = [groups.with_level(plan, c, [i], arm) for i, arm in empty]
    classes = tuple((i,) for i in range(len(labels)) if compared[cells[i, 0]] and compared[cells[i, 1]])
    if not classes:
        return None
    return replace(main, exposure=len(classes), subgroup=Term(c, name, classes, labels), immune=(*main.immune, *immune))


def regression(plan: Plan, sites: Sequence[Rows], terms: Sequence[Term]) -> dict[str, Any]:
    sites, compared, designs = [rows for rows in sites if len(rows)], Counter[Group](), dict[Key, Design | str]()
    if keys := [key for key in wanted(plan) if key.model in MODELS[: len(plan.causes)]]:
        rows = concatenate(sites)
        for site in sites:
            compared.update(events.counted(plan, site))
        mains = [_main(plan, cause, rows, compared, terms) for cause in range(len(plan.causes))]
    for key in keys:
        design = _within(plan, mains[key.cause], key.subgroup, rows, compared) if key.subgroup else mains[key.cause]
        designs[key] = replace(design, key=key) if design and design.width else "too few events"
    fits = {key: _fit(plan, sites, design) for key, design in designs.items() if isinstance(design, Design)}
    return model_rows(plan, designs, fits, "pooled")
