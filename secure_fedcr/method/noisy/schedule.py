"""Which analyses and fits a plan has, and each one's part of the budget. The plan alone decides all of it."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from audit.budget import rho_of
from secure_fedcr.method.noisy import columns
from secure_fedcr.plan import Covariate, Plan, Variant
from secure_fedcr.rows import Rows

ROUNDS = 3  # of the model, by default
MODEL, MODEL_RHO = Fraction(1, 3), 0.15  # the main model's part of the budget, and the most that it takes
CORRECTION = Fraction(1, 6)  # of an analysis's own part, for a fit that borrows every slope from the main one
ALONE = 4  # the main analysis's share by default, where only the baseline table has another


class Question(NamedTuple):
    """The main analysis, a variant, or a subgroup. A patient is in one level and one arm, so those share a budget."""

    names: tuple[str, ...]  # of its results: one for each level. The main analysis's is empty.
    plan: Plan
    share: Fraction
    variant: int | None = None  # its place among the site's variants of the rows
    subgroup: int | None = None  # its place among the covariates
    listing: Variant | None = None  # the variant's keys, if it lists outcomes

    @property
    def groups(self) -> int:
        return 2 * len(self.names)

    @property
    def endings(self) -> int:
        """Follow-up ends by censoring, by one of the causes, or beyond the horizon."""
        return len(self.plan.causes) + 2

    @property
    def furthest(self) -> float:
        """That a tick can lie from the centre of its stretch."""
        return float(np.diff(self.plan.time.edges).max() - 1) / 2

    @property
    def furthest_in_list(self) -> float:
        return float(np.diff(self.plan.time.list_edges).max() - 1) / 2

    def rows_of(self, rows: Rows) -> Rows:
        return rows if self.variant is None else rows.variants[self.variant]


def questions_of(plan: Plan) -> list[Question]:
    """The baseline table has a share of 1 besides, if there are covariates."""
    main = plan.main_plan()
    others = [
        Question((name,), variant, Fraction(plan.variants[name].shares), variant=place, listing=plan.lists.get(name))
        for place, (name, variant) in enumerate(plan.variant_plans().items())
    ]
    others += [
        Question(plan.levels_of(name), main, Fraction(1), subgroup=list(plan.covariates).index(name))
        for name in plan.analysis.subgroups
    ]
    share = sum(other.share for other in others) + bool(plan.covariates) if others else ALONE
    return [Question(("",), main, Fraction(plan.analysis.share or share)), *others]


@dataclass(frozen=True, eq=False)
class Fit:
    """What makes the weights of some analyses: a propensity model, or the levelling of weights that a site supplies."""

    place: int  # of the first analysis that has it
    question: Question
    part: Fraction
    base: "Fit | None" = None  # the main fit, if this one only corrects it

    @property
    def supplied(self) -> bool:
        return bool(self.question.plan.weights.supplied)

    @property
    def by_site(self) -> bool:
        return self.question.plan.by_site

    @property
    def levels(self) -> int:
        return len(self.question.names)

    @cached_property
    def terms(self) -> dict[str, Covariate]:
        """A subgroup's own covariate does not vary within a level."""
        covariates = enumerate(self.question.plan.covariates.items())
        return {name: covariate for place, (name, covariate) in covariates if place != self.question.subgroup}

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Each term's columns, after the constant."""
        ends = accumulate(map(columns.width, self.terms.values()), initial=0)
        return {name: slice(*span) for name, span in zip(self.terms, pairwise(ends), strict=True)}

    @cached_property
    def width(self) -> int:
        return 1 + sum(map(columns.width, self.terms.values()))

    @cached_property
    def length(self) -> float:
        """A row whose columns are longer counts less in the fit."""
        return columns.length(self.terms.values())

    @cached_property
    def borrows(self) -> dict[str, bool]:
        """By term, whether the main fit has the same columns for it."""
        main = {name: _shape(covariate) for name, covariate in self.base.terms.items()} if self.base else {}
        return {name: main.get(name) == _shape(covariate) for name, covariate in self.terms.items()}


def _shape(covariate: Covariate) -> Covariate:
    return covariate.model_copy(update={"label": None, "labels": {}, "unit": None})


def _source(plan: Plan) -> Hashable:
    """One fit can correct another only if they agree in this."""
    arms, weights = plan.exposure, plan.weights
    supplied = (weights.score, weights.column, weights.target, weights.max) if weights.supplied else None
    return arms.column, arms.exposed, arms.control, plan.by_site, supplied


def _identity(question: Question) -> Hashable:
    """Analyses that agree in this have the same rows and columns in their fit, whatever the file."""
    plan = question.plan
    prior = (plan.time.columns, plan.outcome.tie_order) if plan.data.event_before_start == "drop" else None
    covariates = tuple((name, _shape(covariate)) for name, covariate in plan.covariates.items())
    criteria = frozenset((name, one.model_copy(update={"label": None})) for name, one in plan.criteria.items())
    return _source(plan), covariates, criteria, prior, None if plan.weights.supplied else question.subgroup


def _needs_a_fit(plan: Plan) -> bool:
    return plan.weighted and (plan.by_site or not plan.weights.supplied)


def _claim(fit: Fit, most: Fraction) -> Fraction:
    """The part that a fit takes, where a whole model takes `most`. With no slopes to find, it needs less."""
    if fit.supplied or not fit.terms:
        most /= 2
    return min(most, CORRECTION) if fit.base and (fit.supplied or all(fit.borrows.values())) else most


class Schedule:
    def __init__(self, plan: Plan) -> None:
        assert plan.privacy.epsilon
        self.plan, self.rho, self.questions = plan, rho_of(plan.privacy.epsilon), questions_of(plan)
        asked, main = plan.weights.part and Fraction(plan.weights.part), None
        if _needs_a_fit(plan):
            main = Fit(0, self.questions[0], Fraction(0))
            main = replace(main, part=asked or _claim(main, min(MODEL, Fraction(MODEL_RHO / self.rho))))
        shares = sum(question.share for question in self.questions) + bool(plan.covariates)
        self.one_share = (1 - (main.part if main else Fraction(0))) / shares
        self.parts = [question.share * self.one_share for question in self.questions]  # by analysis, for its sums
        fits = {_identity(main.question): main} if main else {}
        for place, question in enumerate(self.questions):
            if _needs_a_fit(question.plan) and not ((key := _identity(question)) in fits and fits[key] is main):
                base = main if main and _source(plan) == _source(question.plan) else None
                fit = fits.get(key) or Fit(place, question, Fraction(0), base)
                taken = self.parts[place] * _claim(fit, asked if asked and not main else MODEL)
                fits[key], self.parts[place] = replace(fit, part=fit.part + taken), self.parts[place] - taken
        self.fits = list(fits.values())  # the main one first
        self.fit_of = [fits[_identity(one)] if _needs_a_fit(one.plan) else None for one in self.questions]
        self.models = [fit for fit in self.fits if not fit.supplied]
        self.steps = (plan.weights.rounds or ROUNDS) if self.models else 0
        self.rounds = 0 if plan.weights.model == "site" else self.steps  # the steps that the network takes together
