"""From the regression models' fits to the rows of a result. A row is named for what it compares."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from secure_fedcr.method.exact.hazards.models import Design, Fit, Key, wanted
from secure_fedcr.method.ratios import chi_square_tail, ratio_fields, withheld
from secure_fedcr.plan import Plan
from secure_fedcr.result.records import ARMS, MODELS, Basis, Coefficient, Subgroup

Fields = dict[str, Any]
RowOf = Callable[[Fit, str, int | None, Basis], Fields]
_TOO_ROUGH = (
    "rounding leaves its error too uncertain, since it hardly varies apart from other covariates. Drop one of those "
    "that go together, or give it `cuts`"
)


def _estimate(fit: Fit, column: int, basis: Basis) -> Fields:
    if column in fit.doubtful:
        return withheld(_TOO_ROUGH)
    fields = ratio_fields(fit.coefficients[column], fit.covariance[column, column] ** 0.5, basis)
    return fields | {end: math.inf for end in ("ratio", "lower", "upper") if fields[end] >= math.exp(700)}


def _coefficient(fit: Fit, name: str, level: int | None, basis: Basis) -> Fields:
    """`name` is empty for the exposure, and `level` is None for it and for a numeric covariate."""
    design = fit.design
    column = design.exposure
    if why := design.why.get((name, level)) or design.why.get((name, None)):
        return withheld(why)
    if not name:
        none = "too few events in an arm, so the model is without the exposure"
        return _estimate(fit, 0, basis) if design.exposure else withheld(none)
    for term in design.terms:
        hosts = [held[0] for held in term.classes]
        if term.name != name:
            column += term.width
        elif level is None:
            return _estimate(fit, column, basis)
        elif level not in hosts:
            host = next(held[0] for held in term.classes if level in held)
            return withheld(f"too few events with this level, so it is merged with {term.levels[host]}")
        elif level == hosts[0]:
            return withheld(f"it is the reference, since {term.levels[0]} has no events or too few")
        else:
            place = hosts.index(level) - 1
            return _estimate(fit, column + place, basis) | {"level": term.contrasts()[place]}
    return withheld("too few events differ on it, so the model is without it")


def _interaction(fit: Fit, classes: int) -> float | None:
    """Wald's test that the exposure's effect is the same in every class."""
    contrasts = np.diff(np.eye(classes), axis=0)
    differences = contrasts @ fit.coefficients[:classes]
    covariance = contrasts @ fit.covariance[:classes, :classes] @ contrasts.T
    if classes < 2 or fit.doubtful.intersection(range(classes)) or np.linalg.eigvalsh(covariance)[0] <= 0:
        return None
    return chi_square_tail(float(differences @ np.linalg.solve(covariance, differences)), classes - 1)


def _subgroup(fit: Fit, level: int, basis: Basis) -> Fields:
    term = fit.design.subgroup
    assert term
    classes, labels = term.classes, term.levels
    if (column := next((i for i, held in enumerate(classes) if level in held), None)) is None:
        return withheld("an arm of this level has no such event, or nobody to compare with, so it is not estimable")
    if level != (host := classes[column][0]):
        return withheld(f"too few events in an arm of this level, so it is merged with {labels[host]}")
    fields = _estimate(fit, column, basis) | {"p_interaction": _interaction(fit, len(classes))}
    unseen = [f"tell apart the levels in {name}" for name, held in zip(term.labels(), classes, strict=True) if held[1:]]
    unseen += [f"include {name}" for i, name in enumerate(labels) if not any(i in held for held in classes)]
    if unseen and fields["basis"] != "withheld":
        fields["reason"] = f"the test of interaction does not {' or '.join(unseen)}"
    return fields | {"level": term.labels()[column]}


def row_of(fit: Fit, name: str, level: int | None, basis: Basis) -> Fields:
    return _subgroup(fit, level or 0, basis) if fit.design.subgroup else _coefficient(fit, name, level, basis)


def _with_caveat(plan: Plan, fit: Fit, fields: Fields) -> Fields:
    """A model that lacks a term estimates something else, so each of its numbers says what it lacks."""
    if fields["basis"] == "withheld":
        return fields
    terms, adjusted = {term.name: term for term in fit.design.terms}, fit.design.adjusted
    lacks = [] if fit.design.exposure or "" in adjusted else ["the exposure"]
    lacks += [name for name in plan.covariates if name not in terms and name not in adjusted]
    lacks += [f"every level of {name}" for name, term in terms.items() if any(levels[1:] for levels in term.classes)]
    caveats = [fields.get("reason"), f"the model is not adjusted for {', '.join(lacks)}" if lacks else ""]
    return fields | {"reason": "; ".join(filter(None, caveats))}


def model_rows(
    plan: Plan, designs: Mapping[Key, Design | str], fits: Mapping[Key, Fit | str], basis: Basis, row: RowOf = row_of
) -> Fields:
    """The result's `regression` and `subgroups`. `fits` has each design's fit, or why there is none."""
    terms: list[tuple[str, int | None, str]] = [("", None, "")]
    for name, covariate in plan.covariates.items():
        terms += [(name, i, label) for i, label in enumerate(covariate.categories) if i] or [(name, None, "")]
    coefficients, subgroups = [], []
    for key in wanted(plan):
        fitted = key if key in designs else key._replace(model=MODELS[0])
        fit = design if isinstance(design := designs[fitted], str) else fits[fitted]
        levels = enumerate(plan.covariates[key.subgroup].categories) if key.subgroup else ()
        for name, index, label in [(key.subgroup, *level) for level in levels] or terms:
            found = withheld(fit) if isinstance(fit, str) else _with_caveat(plan, fit, row(fit, name, index, basis))
            fields: Fields = {"model": key.model, "cause": plan.causes[key.cause], "level": label} | found
            if key.subgroup:
                subgroups.append(Subgroup(covariate=name, **fields))
            else:
                coefficients.append(Coefficient(term=name or ARMS[1], **fields))
    return {"regression": tuple(coefficients), "subgroups": tuple(subgroups)}
