"""From the gate's bits to the regression models that may be fitted, and from their fits to the rows of a result."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from audit.release import Group
from secure_fedcr.core import cox
from secure_fedcr.core.arrays import Floats
from secure_fedcr.method.gating import events
from secure_fedcr.method.ratios import chi_square_tail, ratio_fields, withheld
from secure_fedcr.method.weights.terms import Term, has_level, join_rare, raw_columns
from secure_fedcr.plan import Plan
from secure_fedcr.result import ARMS, MODELS, Basis, Coefficient, Model, Subgroup
from secure_fedcr.rows import Rows

Passed = Callable[[Group], bool]
Classes = tuple[tuple[int, ...], ...]


class Key(NamedTuple):
    model: Model
    cause: int
    subgroup: str  # empty for the model with one effect of the exposure


class Fit(NamedTuple):
    design: "Design"
    coefficients: Floats
    covariance: Floats  # robust. Off the diagonal, only the exposure's block is known.


@dataclass(frozen=True)
class Design:
    """The columns of one model: the exposure's, then the terms'."""

    key: Key
    terms: tuple[Term, ...]
    exposure: int  # how many columns it has: 0 if it failed the gate, 1, or one for each class of the subgroup
    subgroup: Term | None = None

    @property
    def width(self) -> int:
        return self.exposure + sum(term.width for term in self.terms)

    def columns(self, rows: Rows) -> Floats:
        exposure = [rows.exposed] * self.exposure
        if self.subgroup:
            values = rows.covariates[self.subgroup.covariate]
            exposure = [rows.exposed & has_level(values, own) for own in self.subgroup.classes]
        return np.vstack([*exposure, raw_columns(self.terms, rows)])

    def derivatives(
        self,
        plan: Plan,
        rows: Rows,
        columns: Floats,
        coefficients: Floats,
        applied: Floats | None = None,
        untied: Floats | None = None,
    ) -> cox.Derivatives:
        return cox.derivatives(
            columns,
            rows.tick,
            rows.outcome,
            cause=self.key.cause,
            horizon=plan.horizon,
            subdistribution=self.key.model == "subdistribution",
            coefficients=coefficients,
            applied=applied,
            untied=untied,
        )

    def groups(self, plan: Plan, cause: int) -> list[Group]:
        """Among the events of `cause`, those that the model's score tells apart."""
        found = [events.in_arm(plan, cause, arm) for arm in (0, 1) if self.exposure]
        found += [events.with_level(plan, cause, term.covariate, own) for term in self.terms for own in term.classes]
        if self.subgroup:
            cells = product(self.subgroup.classes, (0, 1))
            found += [events.with_level(plan, cause, self.subgroup.covariate, *cell) for cell in cells]
        return found


def _holds_passed(group: Group, passed: Passed) -> bool:
    return any(passed(group._replace(spans=(span,))) for span in group.spans)


def _main(plan: Plan, cause: int, passed: Passed, candidates: Sequence[Term]) -> Design:
    terms = []
    for term in candidates:
        levels = len(term.levels) or 2
        passing = [i for i in range(levels) if passed(events.with_level(plan, cause, term.covariate, (i,)))]
        if len(passing) > 1:
            terms.append(replace(term, classes=join_rare(levels, passing, plan.covariates[term.name].in_order)))
    exposure = all(passed(events.in_arm(plan, cause, arm)) for arm in (0, 1))
    return Design(Key(MODELS[0], cause, ""), tuple(terms), int(exposure))


def _within(plan: Plan, main: Design, name: str, passed: Passed) -> Design | None:
    """The subgroup's classes are unions of the main model's, so that the two models' scores leave no remainder."""
    term = next((term for term in main.terms if term.name == name), None)
    if not (term and main.exposure):
        return None

    def large(levels: tuple[int, ...]) -> bool:
        cells = (events.with_level(plan, main.key.cause, term.covariate, levels, arm) for arm in (0, 1))
        return all(_holds_passed(cell, passed) for cell in cells)

    if len(passing := [i for i, own in enumerate(term.classes) if large(own)]) < 2:
        return None
    joined = join_rare(len(term.classes), passing, sum(own[0] < plan.covariates[name].in_order for own in term.classes))
    classes = tuple(tuple(level for i in own for level in term.classes[i]) for own in joined)
    return Design(main.key._replace(subgroup=name), main.terms, len(classes), replace(term, classes=classes))


def _wanted(plan: Plan) -> Iterator[Key]:
    subgroups = [""] * plan.analysis.regression + list(plan.analysis.subgroups)
    return (Key(model, cause, name) for name, cause, model in product(subgroups, range(len(plan.causes)), MODELS))


def choose_designs(plan: Plan, passed: Passed, candidates: Sequence[Term], private: bool) -> dict[Key, Design | str]:
    """Each model, or why it is withheld. With one cause the two kinds are the same, and only one is listed."""
    found: dict[Key, Design | str] = {}
    for key in (key for key in _wanted(plan) if key.model in MODELS[: len(plan.causes)]):
        main = _main(plan, key.cause, passed, candidates)
        design = _within(plan, main, key.subgroup, passed) if key.subgroup else main
        if not (design and design.width):
            found[key] = "too few events" + " in two or more of its levels, within each arm" * bool(key.subgroup)
            continue
        found[key] = replace(design, key=key)
        # The two kinds of model differ in the competing events alone, so those must be as many.
        competing = zip(*(design.groups(plan, j) for j in range(len(plan.causes)) if j != key.cause), strict=True)
        enough = all(any(_holds_passed(group, passed) for group in alike) for alike in competing)
        if private and key.model == "subdistribution" and not enough:
            found[key] = "too few competing events in an arm or a level, which this model would give away"
    return found


def _coefficient(fit: Fit, name: str, level: int | None, basis: Basis) -> dict[str, Any]:
    """`name` is empty for the exposure, and `level` is None for it and for a numeric covariate."""
    design = fit.design
    column = design.exposure
    if not name:
        if not design.exposure:
            return withheld("too few events in an arm, so the model is without the exposure")
        return ratio_fields(fit.coefficients[0], fit.covariance[0, 0] ** 0.5, basis)
    for term in design.terms:
        hosts = [own[0] for own in term.classes]
        if term.name != name:
            column += term.width
        elif level is not None and hosts[0] != 0:
            return withheld(f"too few events with the reference level, {term.levels[0]}")
        elif level is not None and level not in hosts:
            host = next(own[0] for own in term.classes if level in own)
            return withheld(f"too few events with this level, so it is merged with {term.levels[host]}")
        else:
            column += 0 if level is None else hosts.index(level) - 1
            return ratio_fields(fit.coefficients[column], fit.covariance[column, column] ** 0.5, basis)
    return withheld("too few events differ on it, so the model is without it")


def _interaction(fit: Fit, classes: int) -> float | None:
    """Wald's test that the exposure's effect is the same in every class."""
    contrasts = np.diff(np.eye(classes), axis=0)
    differences, covariance = (
        contrasts @ fit.coefficients[:classes],
        contrasts @ fit.covariance[:classes, :classes] @ contrasts.T,
    )
    if np.linalg.eigvalsh(covariance)[0] <= 0:
        return None
    return chi_square_tail(float(differences @ np.linalg.solve(covariance, differences)), classes - 1)


def _subgroup(fit: Fit, level: int, basis: Basis) -> dict[str, Any]:
    assert fit.design.subgroup
    classes, labels = fit.design.subgroup.classes, fit.design.subgroup.levels
    column = next(i for i, own in enumerate(classes) if level in own)
    host, *rare = classes[column]
    if level != host:
        return withheld(f"too few events in an arm of this level, so it is merged with {labels[host]}")
    fields = ratio_fields(fit.coefficients[column], fit.covariance[column, column] ** 0.5, basis)
    reason = f"{labels[host]} includes {', '.join(labels[i] for i in rare)}" if rare else ""
    return fields | {"p_interaction": _interaction(fit, len(classes)), "reason": reason}


def _with_caveat(plan: Plan, fit: Fit, fields: dict[str, Any]) -> dict[str, Any]:
    """A model that lacks a term estimates something else, so each of its numbers says what it lacks."""
    if fields["basis"] == "withheld":
        return fields
    terms = {term.name: term for term in fit.design.terms}
    lacks = ["the exposure"] * (not fit.design.exposure) + [name for name in plan.covariates if name not in terms]
    lacks += [f"every level of {name}" for name, term in terms.items() if len(term.classes) < len(term.levels)]
    caveats = [fields.get("reason"), f"the model is not adjusted for {', '.join(lacks)}" * bool(lacks)]
    return fields | {"reason": "; ".join(filter(None, caveats))}


def model_rows(
    plan: Plan, designs: Mapping[Key, Design | str], fits: Mapping[Key, Fit | str], basis: Basis
) -> dict[str, Any]:
    """The result's `regression` and `subgroups`. `fits` has each design's fit, or why there is none."""
    terms: list[tuple[str, int | None, str]] = [("", None, "")]
    for name, covariate in plan.covariates.items():
        terms += [(name, i, label) for i, label in enumerate(covariate.categories) if i] or [(name, None, "")]
    coefficients, subgroups = [], []
    for key in _wanted(plan):
        own, about = (
            key if key in designs else key._replace(model=MODELS[0]),
            {"model": key.model, "cause": plan.causes[key.cause]},
        )
        design = designs[own]
        fit = fits[own] if isinstance(design, Design) else design
        if key.subgroup:
            for level, label in enumerate(plan.covariates[key.subgroup].categories):
                fields = (
                    _with_caveat(plan, fit, _subgroup(fit, level, basis)) if isinstance(fit, Fit) else withheld(fit)
                )
                subgroups.append(Subgroup.model_validate(about | {"covariate": key.subgroup, "level": label} | fields))
        else:
            for name, index, label in terms:
                fields = (
                    _with_caveat(plan, fit, _coefficient(fit, name, index, basis))
                    if isinstance(fit, Fit)
                    else withheld(fit)
                )
                coefficients.append(
                    Coefficient.model_validate(about | {"term": name or ARMS[1], "level": label} | fields)
                )
    return {"regression": tuple(coefficients), "subgroups": tuple(subgroups)}
