"""Cox and Fine-Gray regression, stratified by site. Its Newton steps ride in the other rounds.

Risk sets and censoring curves are each site's own, so only scores and Hessians leave it, and no time at all.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple

import numpy as np

from secure_fedcr.core.arrays import Bools, Floats
from secure_fedcr.core.logistic import positive_definite
from secure_fedcr.method.exact import precision
from secure_fedcr.method.exact.editions import Edition
from secure_fedcr.method.exact.gating import bins, events, groups
from secure_fedcr.method.exact.gating.gate import Gate
from secure_fedcr.method.exact.gating.layout import ArmLayout, lay_out
from secure_fedcr.method.exact.hazards.models import ONE_LEVEL, Design, Fit, Key, choose_designs
from secure_fedcr.method.exact.requests import Part, Steps, SumRequest, T, ask_both, part
from secure_fedcr.method.exact.weights.terms import Term, choose_pairs, dropped, owners
from secure_fedcr.plan import Plan
from secure_fedcr.rows import Rows

MOST_ROUNDS = {True: 8, False: 2}  # after those that it rides in, by `regression_settles`
ROUGHEST = 0.035  # the standard deviation of a standard error, as a share of it, that rounding may leave
STEADY = 0.05  # how far a variance may have moved in the last step
LONGEST_STEP = 1.5  # in log-hazard, between two levels or across one standard deviation
OVERSHOT = 0.25  # the slope against the last step, over the slope that led to it
SETTLED, NEARLY_SETTLED = 0.05, 1.0  # the last step, in squared standard errors


class NewtonStep(NamedTuple, Generic[T]):
    score: T
    hessian: T  # its upper triangle
    robust: T | None  # the variances, then the covariances within the exposure's columns


Request = SumRequest[dict[Key, NewtonStep[Part]], dict[Key, NewtonStep[Floats]]]


@dataclass
class _Model:
    """One model on its way. Its columns are in standard deviations if numeric, and otherwise 0 or 1."""

    design: Design
    rare: Bools  # over the Hessian's entries: those that hold a pair of levels which failed the gate, or was not tested
    coefficients: Floats
    information: Floats  # the last Hessian's diagonal
    inverse: Floats | None = None  # of the last Hessian, once that is opened finely
    before: tuple[Floats, Floats] | None = None  # the last round's coefficients and score
    last_step: float = np.inf
    fit: Fit | str = "the fit did not settle, as happens with a very skewed number. Give that covariate `cuts`"

    @property
    def robust_entries(self) -> tuple[Any, Any]:
        diagonal, (first, second) = np.arange(self.design.width), np.triu_indices(self.design.exposure, 1)
        return np.concatenate([diagonal, first]), np.concatenate([diagonal, second])


def _rare_entries(plan: Plan, gate: Gate, design: Design) -> Bools:
    owner, first = owners(design.terms), design.exposure
    rare = np.zeros((design.width, design.width), bool)
    rare[first:, first:] = ~choose_pairs(plan, gate, design.terms).opened[1:, 1:]
    for column, term in enumerate(owner, first):
        cells = (groups.with_level(plan, term.covariate, held[:1], arm) for held in term.classes for arm in (0, 1))
        rare[:first, column] = bool(design.subgroup) or not all(gate[cell] for cell in cells)
    return rare


def _start_of_step(model: _Model, score: Floats) -> tuple[Floats, Floats]:
    """The coefficients to step from, and the score there.

    A skewed covariate makes Newton's steps swing from side to side. So after one that went too far, the next starts
    from the point along it at which a secant puts the maximum.
    """
    if model.before is None:
        return model.coefficients, score
    start, first = model.before
    step = model.coefficients - start
    up, down = float(first @ step), float(-score @ step)
    if up <= 0 or down < max(OVERSHOT * up, NEARLY_SETTLED):
        return model.coefficients, score
    share = up / (up + down)
    return start + share * step, first + share * (score - first)


def _explained(
    plan: Plan, gate: Gate, layouts: Sequence[ArmLayout], gone: Mapping[str, str], design: Design
) -> Design | str:
    """The design, with the true reason for each covariate that it lacks. `gone` has those that the gate dropped."""
    cause, inside = design.key.cause, {term.name for term in design.terms}
    if any(cause + 1 in layout.hidden for layout in layouts):  # test_a_regression_does_not_count_a_withheld_arm
        return "the cause has too few events in one arm, which the model would give away"
    why = dict(design.why) | {(name, None): text.rstrip(".") for name, text in gone.items()}
    cells = sum(len(layout.knots[cause + 1]) for layout in layouts)
    for c, name in ((c, name) for c, name in enumerate(plan.covariates) if name not in inside and name not in gone):
        levels = range(len(plan.covariates[name].categories) or 2)
        # With so many events some level would have passed, if the sites had anybody to compare it with.
        if cells > len(levels) and not any(gate[events.with_level(plan, cause, c, (level,))] for level in levels):
            why[name, None] = ONE_LEVEL
    return replace(design, why=why, adjusted=frozenset(name for (name, _), text in why.items() if text == ONE_LEVEL))


def _doubtful(inverse: Floats, noise: Floats) -> frozenset[int]:
    """The columns whose errors the Hessian's rounding moves too far. `noise` is its upper triangle."""
    spread = np.sqrt(np.einsum("ja,jb,ab->j", inverse**2, inverse**2, noise**2 * (4 - 3 * np.eye(len(noise)))))
    return frozenset(np.flatnonzero(spread > ROUGHEST * np.diag(inverse)).tolist())


class Regression:
    """It is told what the other rounds find out, and asks for one more step of every model that has not settled."""

    def __init__(self, plan: Plan, sites: int, gate: Gate, terms: Sequence[Term], edition: Edition) -> None:
        self.plan, self.sites, self.has = plan, sites, edition.has
        self.edges = bins.edges_of(plan, edition, precision.REGRESSION_BIN)
        self.designs = choose_designs(plan, gate, terms)
        if not all(gate[groups.beyond(plan, arm, plan.horizon)] for arm in (0, 1)):
            self.designs = dict.fromkeys(self.designs, "too few in an arm are followed beyond the horizon")
        if self.has.regression_follows_the_curves and self.designs:
            layouts, gone = lay_out(plan, gate, edition), dropped(plan, gate)
            self.designs = {
                key: _explained(plan, gate, layouts, gone, design) if isinstance(design, Design) else design
                for key, design in self.designs.items()
            }
        self.models = {}
        for key, design in self.designs.items():
            if isinstance(design, Design):
                rare, information = _rare_entries(plan, gate, design), np.full(design.width, plan.privacy.cap / 2)
                self.models[key] = _Model(design, rare, np.zeros(design.width), information)
        self.numeric = [term for term in terms if not term.levels]
        self.deviations = {term.name: term.ends[1] - term.ends[0] for term in self.numeric if term.discrete}
        # From the cells: each cause's events a patient. Until then, every patient is taken to have one.
        self.rates: Mapping[int, float] = {}
        self._finely = False  # the last request was made with the rates known

    def know_scales(self, owner: Sequence[Term], scale: Floats) -> None:
        """From the propensity model: each column's standard deviation."""
        measured = {term.name: float(sd) for term, sd in zip(owner, scale, strict=True) if not term.discrete}
        self.deviations |= measured

    def _scale(self, design: Design) -> Floats:
        of_terms = [self.deviations.get(term.name, 1.0) for term in owners(design.terms)]
        return np.array([1.0] * design.exposure + of_terms)

    def _parts(self, model: _Model) -> NewtonStep[Part]:
        design, (kind, cause, subgroup) = model.design, model.design.key
        label = f"{kind}: {self.plan.causes[cause]}{subgroup and f', by {subgroup}'}"
        about, upper = {"groups": tuple(design.groups(self.plan, cause))}, np.triu_indices(design.width)
        hessian = precision.regression_hessian(model.information, self.rates.get(cause, 1), model.rare, upper)
        robust = None
        if model.inverse is not None:
            first, second = model.robust_entries
            variances = np.diag(model.inverse)
            robust = part(precision.regression_variances(np.sqrt(variances[first] * variances[second])), label, **about)
        score = precision.regression_score(model.information)
        return NewtonStep(part(score, label, **about), part(hessian, label, **about), robust)

    def _request(self) -> Request | None:
        """None if there is nothing to ask, or a numeric covariate's scale is not yet known."""
        moving = {key: model for key, model in self.models.items() if model.last_step > SETTLED}
        if not moving or len(self.deviations) < len(self.numeric):
            return None
        asked = {key: (self._scale(m.design), m.coefficients, m.inverse) for key, m in moving.items()}

        def measure(rows: Rows, _: int) -> dict[Key, NewtonStep[Floats]]:
            sums, (rows, untied) = {}, bins.grouped(rows, self.edges)
            made = None  # models with the same columns come together, and share them
            for key in sorted(asked, key=lambda key: key.subgroup):
                design, (scale, coefficients, inverse) = moving[key].design, asked[key]
                if made != (made := (design.terms, design.exposure, design.subgroup)):
                    columns = design.columns(rows)
                    columns /= scale[:, None]
                found = design.derivatives(self.plan, rows, columns, coefficients, inverse, untied)
                robust = None if inverse is None else found.squares[moving[key].robust_entries]
                sums[key] = NewtonStep(found.score, found.hessian[np.triu_indices(design.width)], robust)
            return sums

        parameters = np.concatenate(
            [array for scale, coefficients, _ in asked.values() for array in (scale, coefficients)]
        )
        parts, self._finely = {key: self._parts(model) for key, model in moving.items()}, bool(self.rates)
        return SumRequest("regression", self.sites, parts, measure, parameters)

    def _step(self, model: _Model, parts: NewtonStep[Part], sums: NewtonStep[Floats]) -> None:
        width, scale = model.design.width, self._scale(model.design)
        hessian, noise = np.zeros((2, width, width))
        hessian[np.triu_indices(width)], noise[np.triu_indices(width)] = sums.hessian, parts.hessian.noise
        hessian, floor = hessian + np.triu(hessian, 1).T, float(np.median(np.diag(noise)))
        if self._finely and np.linalg.eigvalsh(hessian)[0] < floor:
            model.last_step = 0
            model.fit = (
                "a covariate separates the events, hardly varies within sites, or repeats another. Drop that one"
            )
            return
        repaired = positive_definite(hessian, 3 * floor)
        inverse = np.linalg.inv(repaired)
        (start, score), distance = _start_of_step(model, sums.score), float(sums.score @ inverse @ sums.score)
        step, model.before = inverse @ score, (model.coefficients, sums.score)
        model.coefficients = start + step * LONGEST_STEP / max(np.abs(step).max(), LONGEST_STEP)
        if sums.robust is not None and model.inverse is not None and distance < NEARLY_SETTLED:
            covariance, (first, second) = np.zeros((width, width)), model.robust_entries
            covariance[first, second] = covariance[second, first] = sums.robust
            # The sites applied the Hessian of one step before. Rounding the score adds an error of its own.
            moved = np.diag(inverse) / np.diag(model.inverse)
            covariance = covariance * np.outer(moved, moved) + np.diag(inverse**2 @ parts.score.noise**2)
            doubtful, sound = frozenset[int](), True
            if self.has.regression_settles:
                doubtful = _doubtful(inverse, noise)
                steady = all(abs(ratio - 1) < STEADY + 4 * ROUGHEST or j in doubtful for j, ratio in enumerate(moved))
                sound = steady and distance < 4 * SETTLED
            if sound and np.diag(covariance).min() > 0:
                model.fit = Fit(model.design, model.coefficients / scale, covariance / np.outer(scale, scale), doubtful)
                model.last_step = distance
        model.information, model.inverse = np.diag(repaired), inverse if self._finely else None

    def alongside(self, main: SumRequest[Any, T]) -> Steps[T]:
        """Another request's round, with one more step of the models in it."""
        opened, sums = yield from ask_both(main, request := self._request())
        if request:
            self._take(request, sums)
        return opened

    def _take(self, request: Request, sums: Mapping[Key, NewtonStep[Floats]]) -> None:
        for key, parts in request.parts.items():
            self._step(self.models[key], parts, sums[key])

    def fits(self) -> Steps[dict[Key, Fit | str]]:
        """Each model's fit, or why there is none, after the further rounds that it needs."""
        for _ in range(MOST_ROUNDS[self.has.regression_settles]):
            if request := self._request():
                self._take(request, (yield from request.ask()))
        return {key: model.fit for key, model in self.models.items()}
