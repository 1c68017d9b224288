"""The same estimands from all the rows together, with no protocol, gate or rounding. It is there to compare with."""

from collections.abc import Iterator, Sequence

import numpy as np

from secure_fedcr.core import logistic
from secure_fedcr.core.arrays import Floats, histograms
from secure_fedcr.core.inference import KNOWN_WEIGHTS, Projection
from secure_fedcr.errors import StudyStopped
from secure_fedcr.method import estimates
from secure_fedcr.method.estimates import ArmSeries
from secure_fedcr.method.exact import cohort
from secure_fedcr.method.exact.hazards import pooled as pooled_hazards
from secure_fedcr.method.exact.weights.sites import counted
from secure_fedcr.method.exact.weights.terms import Term, collinearity, owners, raw_columns, separation
from secure_fedcr.plan import Plan
from secure_fedcr.result import Result
from secure_fedcr.result.records import (
    ARMS,
    BOTH,
    Analyses,
    AnalysisName,
    AtRisk,
    Balance,
    Baseline,
    Figure,
    Note,
    OddsRatio,
)
from secure_fedcr.rows import Rows, concatenate


def arm_series(plan: Plan, rows: Rows, weights: Floats, scores: Floats) -> ArmSeries:
    """`scores` is by (column, patient)."""
    total = histograms(rows.tick, rows.outcome, len(plan.causes), plan.horizon)
    return estimates.exact_series(plan, total(weights), total(weights**2), [total(weights * score) for score in scores])


def present_terms(plan: Plan, rows: Rows) -> list[Term]:
    """The plan's covariates, without the levels that nobody has and the covariates on which nobody differs."""
    terms = []
    for c, (name, covariate) in enumerate(plan.covariates.items()):
        values = rows.covariates[c]
        if np.ptp(values) > 0:
            classes = tuple((int(level),) for level in np.unique(values)) if covariate.categories else ((0,), (1,))
            terms.append(Term(c, name, classes, covariate.categories))
    return terms


def propensity(
    plan: Plan, rows: Rows, terms: Sequence[Term], sizes: Sequence[int] = ()
) -> tuple[pooled_hazards.Weights, tuple[OddsRatio, ...]]:
    """Each patient's weight and score, with what fitting them takes off a variance; and the model itself.

    With `sizes`, the rows are those of sites of these sizes in turn, and each site has a penalised intercept.
    """
    raw, owner = raw_columns(terms, rows), owners(terms)
    design = logistic.Model(raw.mean(1), raw.std(1), np.zeros(0)).design(raw)
    moments = design @ design.T / len(rows)
    for j, term in enumerate(owner, 1):
        explained = np.linalg.solve(moments[:j, :j], moments[:j, j])
        if 1 - explained @ moments[:j, j] < 1e-10:
            others = {repr(owner[i].name): None for i in np.flatnonzero(np.abs(explained[1:]) > 1e-6)}
            raise collinearity(term.name, " with ".join(others))
    penalty = np.repeat([0, logistic.SITE_PENALTY], [len(design), len(sizes)])
    design = np.vstack([design, np.repeat(np.eye(len(sizes)), sizes, axis=1)]) if sizes else design
    coefficients, finite = logistic.fit(design, rows.exposed, penalty)
    if not finite:
        raise separation(owner[np.abs(coefficients[1 : len(owner) + 1]).argmax()].name)
    log_odds = coefficients @ design
    scores = design * (rows.exposed - logistic.probability(log_odds))
    inverse = np.linalg.inv(logistic.newton_sums(design, rows.exposed, coefficients)[1] + np.diag(penalty))
    weights = logistic.stabilised_weights(log_odds, rows.exposed, float(rows.exposed.mean()), plan.analysis.max_weight)
    slopes, scale = slice(1, len(owner) + 1), raw.std(1)
    model = cohort.odds_ratios(terms, coefficients[slopes] / scale, np.sqrt(np.diag(inverse)[slopes]) / scale, "pooled")
    return (weights, scores, Projection(2 * inverse - inverse @ scores @ scores.T @ inverse)), model


def _balance(rows: Rows, term: Term, weights: Floats) -> list[Balance]:
    raw, arms = raw_columns([term], rows), (~rows.exposed, rows.exposed)
    means = np.array([[np.average(raw[:, arm], 1, w[arm]) for arm in arms] for w in (np.ones(len(rows)), weights)])
    variances = np.array([raw[:, arm].var(1) for arm in arms])
    return estimates.balance(term.name, term.labels() if term.levels else [], means, variances)


def _baseline(rows: Rows, terms: Sequence[Term], balance: Sequence[Balance]) -> tuple[Baseline, ...]:
    deviations, patients = {}, {}
    for term in terms:
        by_arm = [rows.covariates[term.covariate][rows.exposed == arm] for arm in (0, 1)]
        deviations[term.name] = np.array([values.std(ddof=min(len(values) - 1, 1)) for values in by_arm])
        for label, (level,) in zip(term.labels(), term.classes, strict=True):
            patients[term.name, label] = [int((values == level).sum()) for values in by_arm]
    return cohort.baseline(balance, deviations, patients, exact=True)


def _cohort(plan: Plan, sites: Sequence[Rows], rows: Rows, weights: Floats | None) -> tuple[Figure, ...]:
    total, arms = histograms(rows.tick, rows.outcome, len(plan.causes), plan.horizon), list[cohort.ArmTotals | None]()
    for in_arm in (~rows.exposed, rows.exposed):
        effective = None if weights is None else float(weights[in_arm].sum() ** 2 / (weights[in_arm] ** 2).sum())
        arms.append(cohort.ArmTotals(total(in_arm * 1.0), (), effective) if in_arm.any() else None)
    left_out = {why: sum(site.left_out.get(why, 0) for site in sites) for why in plan.reasons_to_leave_out}
    return cohort.figures(plan, arms, left_out, exact=True)


def _notes(plan: Plan, sites: Sequence[Rows], terms: Sequence[Term]) -> Iterator[Note]:
    for c, name in enumerate(plan.covariates):
        if name not in {term.name for term in terms}:
            yield Note(topic="covariate", text=f"All patients have the same {name}.")
        elif all(np.ptp(site.covariates[c]) == 0 for site in sites if len(site)):
            remedy = "If it stands for the site, use adjust_for_site = true instead."
            yield Note(topic="covariate", text=f"{name} is the same within each site. {remedy}")


def analyse(plan: Plan, sites: Sequence[Rows], wanted: Analyses = BOTH) -> Result:
    sites = [counted(plan, site) for site in sites]
    rows, sizes = concatenate(sites), [len(site) for site in sites if len(site) and plan.analysis.adjust_for_site]
    members = {arm: in_arm for arm in (0, 1) if (in_arm := rows.exposed == arm).any()}
    if len(members) < (2 if plan.weighted else 1):
        if plan.analysis.adjust_for_site:
            raise StudyStopped("No site has both arms, so adjust_for_site leaves nobody to compare. Check [exposure].")
        empty = ARMS[int(1 not in members)]
        raise StudyStopped(f"No patient is in the {empty} arm. Check the files, and the codes under [exposure].")
    fits = dict[AnalysisName, pooled_hazards.Weights]()
    fits["unweighted"] = np.ones(len(rows)), np.zeros((0, len(rows))), KNOWN_WEIGHTS
    terms = present_terms(plan, rows)
    odds_ratios: tuple[OddsRatio, ...] = ()
    if plan.weighted and (terms or sizes):
        fits["weighted"], odds_ratios = propensity(plan, rows, terms, sizes)
    elif plan.weighted:
        fits["weighted"] = fits["unweighted"]
    table, curves = [], []
    for analysis in (name for name in fits if name in wanted):
        weights, scores, projection = fits[analysis]
        arms = {arm: arm_series(plan, rows[who], weights[who], scores[:, who]) for arm, who in members.items()}
        inferred = estimates.infer(plan, arms, projection)
        table += estimates.table(plan, analysis, inferred, "pooled", estimates.not_followed(arms))
        curves += estimates.curves(plan, analysis, inferred)
    times = [(0.0, -1), *zip(plan.time.report, plan.time.marks, strict=True)]
    balance = tuple(row for term in terms for row in _balance(rows, term, fits["weighted"][0]))
    return Result(
        format=2,
        plan=plan,
        method="pooled",
        sites=len(sites),
        estimates=tuple(table),
        curves=tuple(curves),
        at_risk=tuple(
            AtRisk(arm=ARMS[arm], time=time, patients=int((rows.tick[in_arm] > tick).sum()))
            for arm, in_arm in members.items()
            for time, tick in times
        ),
        balance=balance,
        hazards=pooled_hazards.hazard_ratios(plan, rows, fits) if plan.analysis.hazard_ratios else (),
        **pooled_hazards.regression(plan, sites, terms),
        odds_ratios=odds_ratios,
        baseline=_baseline(rows, terms, balance),
        cohort=_cohort(plan, sites, rows, fits["weighted"][0] if plan.weighted else None),
        notes=tuple(_notes(plan, sites, terms)),
    )
