"""A noisy plan's result: from the opened sums, or for `pooled` from the same totals without any noise."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import compress
from typing import Any, Literal, NamedTuple, TypeVar

from secure_fedcr.method.estimates import CURVE_POINTS
from secure_fedcr.method.noisy import adjustment, baseline, cohort, curves, hazards, list_arms, list_table
from secure_fedcr.method.noisy.arms import Arm, arms_of
from secure_fedcr.method.noisy.newton import Estimates
from secure_fedcr.method.noisy.opened import Opened
from secure_fedcr.method.noisy.queries import Queries
from secure_fedcr.plan import Plan
from secure_fedcr.result import Result
from secure_fedcr.result.records import (
    AnalysisName,
    Curve,
    Estimate,
    Figure,
    Listed,
    ListSummary,
    Note,
    Ratio,
    Subgroup,
    unbalanced,
)

R = TypeVar("R", bound=Estimate | Ratio)
COARSE = 10  # a listed outcome's curves keep one point in this many, and the report times
_ANYTHING = "the noise leaves it anywhere from 0 to ∞"
_NUMBERS = (
    "estimate",
    "log_ratio",
    "ratio",
    "se",
    "se_known_weights",
    "lower",
    "upper",
    "p_value",
    "chi_square",
    "p_chi_square",
)


class _Study(NamedTuple):
    queries: Queries
    method: Literal["noisy", "pooled"]
    sites: int
    totals: baseline.Totals
    estimates: Estimates


def _informative(rows: Iterable[R]) -> tuple[R, ...]:
    """A ratio whose interval has neither end says nothing, and is withheld."""

    def withheld(row: R) -> R:
        kept = {key: value for key, value in row if key not in _NUMBERS}
        return type(row).model_validate(kept | {"basis": "withheld", "reason": _ANYTHING})  # type: ignore[return-value]

    return tuple(withheld(row) if (row.lower, row.upper) == (0, math.inf) else row for row in rows)


def _of_weights(study: _Study, place: int, level: int, arms: Sequence[Arm]) -> tuple[list[float], list[str]]:
    """What each arm's own interval must allow for, and what a reader must be told."""
    queries, fit, plan = study.queries, study.queries.fit_of[place], study.queries.questions[place].plan
    if study.method == "pooled" or not fit or fit.supplied:
        return [0, 0], []
    root, said = fit.base or fit, list[str]()
    if not queries.rounds:
        noise = adjustment.noise_at_sites(queries, root, arms, study.sites)
    else:
        estimate = study.estimates[fit][level]
        noise = adjustment.noise_in(estimate)
        said += adjustment.of_model(plan, fit, estimate)
    said += adjustment.of_noise(plan, fit, noise)
    if fit.base and queries.rounds:
        noise += adjustment.noise_in(study.estimates[root][0])
    return adjustment.allowances(plan, arms, noise), said if fit.place == place else []


def _result(study: _Study, plan: Plan, arms: Sequence[Arm], allowances: Sequence[float], listed: bool) -> Result:
    """What follows from the two arms alone."""
    name: AnalysisName = "weighted" if plan.weighted else "unweighted"
    if study.method == "noisy":
        rows, drawn, notes = curves.noisy(plan, name, arms, allowances, judged=not listed)
    else:
        rows, drawn, notes = curves.exact(plan, name, arms)
    tables = hazards.hazard_ratios(plan, name, arms, listed) if listed or plan.analysis.hazard_ratios else {}
    return Result(
        format=4,
        plan=plan,
        method=study.method,
        sites=study.sites,
        estimates=_informative(rows),
        curves=tuple(drawn),
        at_risk=tuple(cohort.at_risk(plan, arms)),
        balance=(),
        notes=tuple(notes),
        **{table: _informative(found) for table, found in tables.items()},  # type: ignore[arg-type]
    )


def _one(study: _Study, place: int, level: int, arms: Sequence[Arm]) -> Result:
    question, fit = study.queries.questions[place], study.queries.fit_of[place]
    plan, (allowances, said) = question.plan, _of_weights(study, place, level, arms)
    counts, whole = study.totals["counts", place], question.subgroup is None
    figures, notes = cohort.table(question, arms, counts)
    if fit and fit.place == place and whole:
        patients, small = sum(cohort.patients_in(arm)[0] for arm in arms), study.totals.get(("small sites", place))
        said += adjustment.of_sites(plan, patients, counts.at(slice(-2, None)), small)
    grouped = None if whole else list(plan.covariates)[question.subgroup or 0]
    balance = baseline.balance(study.queries.plan, plan, study.totals, place, level)
    result = _result(study, plan, arms, allowances, listed=False)
    return result.but(
        balance=[row for row in balance if row.covariate != grouped],
        notes=[*result.notes, *notes, *(Note(topic="weights", text=text) for text in said)],
        cohort=figures,
    )


def _coarse(plan: Plan, curve: Curve) -> Curve:
    marks = {mark * plan.time.resolution for mark in plan.time.marks}
    step = -(-COARSE * min(plan.horizon, CURVE_POINTS) // CURVE_POINTS)
    marks.add(curve.time[-1])
    kept = [i % step == 0 or time in marks for i, time in enumerate(curve.time)]
    columns = ("time", "estimate", "lower", "upper")
    return curve.model_copy(update={key: tuple(compress(getattr(curve, key), kept)) for key in columns})


def _outcome(study: _Study, plan: Plan, arms: Sequence[Arm], allowances: Sequence[float]) -> Result:
    """One of a list's. Its weights and their balance are the list's, and only its own events are counted."""
    result = _result(study, plan, arms, allowances, listed=True)
    figures = [*cohort.events(plan, arms), *(row for row in cohort.rates(plan, arms) if row.cause == plan.causes[0])]
    return result.but(curves=[_coarse(plan, curve) for curve in result.curves], cohort=figures)


def _list(
    study: _Study, place: int, arms: Sequence[Arm], opened: list_arms.ListArms
) -> tuple[dict[str, Result], list[Listed], ListSummary, list[Note]]:
    question, (allowances, _) = study.queries.questions[place], _of_weights(study, place, 0, arms)
    assert question.listing
    results, rows = dict[str, Result](), list[Listed]()
    for at, (name, column) in enumerate(question.listing.listed.items()):
        (own, prior), plan = opened.outcome(at, arms), question.plan.outcome_plan(name, column)
        results[plan.name] = _outcome(study, plan, own, allowances)
        rows.append(list_table.row(question.plan.name, name in question.listing.controls, results[plan.name], prior))
    rows, summary = list_table.judged(rows, opened.lost)
    return results, rows, summary, list(list_table.notes(rows, summary))


def _subgroups(study: _Study, place: int, levels: Sequence[Sequence[Arm]], results: Sequence[Result]) -> list[Subgroup]:
    """Arms that are unbalanced within a level look like an interaction, so the test says where they are or may be."""
    plan, question, fit = study.queries.plan, study.queries.questions[place], study.queries.fit_of[place]
    caution = ""
    if any(unbalanced(result.balance) for result in results):
        caution = "the arms are unbalanced within a level, which can look like an interaction"
    elif study.method == "noisy" and fit and not fit.supplied and fit.terms:
        noises = (adjustment.noise_in(estimate, corrected=True) for estimate in study.estimates[fit])
        if not study.queries.rounds or max(noises) > adjustment.MOST_NOISE:
            caution = "the noise could hide an imbalance within a level, which can look like an interaction"
    rows = _informative(hazards.subgroup_rows(plan, list(plan.covariates)[question.subgroup or 0], levels))
    shown = Counter((row.cause, row.model) for row in rows if row.ratio)  # a test of interaction needs two
    tested = (dict(row) | ({} if shown[row.cause, row.model] > 1 else {"p_interaction": None}) for row in rows)
    return [Subgroup.model_validate(row | {"caution": caution}) for row in tested]


def assemble(
    queries: Queries,
    method: Literal["noisy", "pooled"],
    sites: int,
    every: Iterable[list[Arm]],
    totals: baseline.Totals,
    estimates: Estimates,
    lists: Mapping[int, list_arms.ListArms],
) -> Result:
    """`every` has each analysis's arms, by level. `lists` are by their analysis's place."""
    outcomes, summaries = list[Listed](), dict[str, ListSummary]()
    study, results, subgroups = _Study(queries, method, sites, totals, estimates), dict[str, Result](), []
    for place, (question, arms) in enumerate(zip(queries.questions, every, strict=True)):
        levels = [arms[i : i + 2] for i in range(0, len(arms), 2)]
        found = [_one(study, place, level, pair) for level, pair in enumerate(levels)]
        results |= zip(question.names, found, strict=True)
        if question.subgroup is not None:
            subgroups += _subgroups(study, place, levels, found)
        if place in lists:
            (name,), (common,) = question.names, found
            listed, rows, summaries[name], notes = _list(study, place, arms, lists[place])
            results |= {name: common.but(notes=(*common.notes, *notes))} | listed
            outcomes += rows
    main, plan, fit, more = results.pop(""), queries.plan, queries.fit_of[0], dict[str, Any]()
    if plan.covariates:
        more["baseline"] = tuple(baseline.table(plan, totals, main.balance))
    if ("scores", 0) in totals:
        more["scores"] = tuple(baseline.scores(totals["scores", 0]))
    if fit and not fit.supplied and queries.rounds:
        more["odds_ratios"] = tuple(adjustment.odds_ratios(fit, estimates[fit][0], method))
    return main.but(plan=plan, variants=results, subgroups=subgroups, outcomes=outcomes, lists=summaries, **more)


def with_noise(queries: Queries, opened: Opened, estimates: Estimates, sites: int) -> Result:
    arms = (list(arms_of(opened, place, question)) for place, question in enumerate(queries.questions))
    lists = {place: list_arms.noisy(opened, place, own) for place, own in enumerate(queries.questions) if own.listing}
    totals = {key: opened.total(key) for key in opened.blocks}
    return assemble(queries, "noisy", sites, arms, totals, estimates, lists)


def cohorts(queries: Queries, opened: Opened) -> Iterator[tuple[str, list[Figure]]]:
    """By name, each analysis's `cohort` alone. An audit lists those, and the rest of a result takes far longer."""
    for place, question in enumerate(queries.questions):
        arms, counts = list(arms_of(opened, place, question)), opened.total(("counts", place))
        for level, name in enumerate(question.names):
            yield name, cohort.table(question, arms[2 * level : 2 * level + 2], counts)[0]
