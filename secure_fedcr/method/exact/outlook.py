"""What the gate's bits already say about the result, before any sum is opened."""

from collections.abc import Iterator

from secure_fedcr.errors import StudyStopped
from secure_fedcr.method.exact.editions import Edition
from secure_fedcr.method.exact.gating.gate import Gate
from secure_fedcr.method.exact.gating.layout import ArmLayout, lay_out, layout_notes
from secure_fedcr.method.exact.hazards.regression import Regression
from secure_fedcr.method.exact.weights.terms import choose_terms
from secure_fedcr.plan import Plan
from secure_fedcr.result.records import ARMS


def _interpolated(plan: Plan, layout: ArmLayout) -> Iterator[str]:
    reached = list(zip(plan.time.report, layout.marks, strict=False))
    for cause in layout.causes:
        if between := [f"{time:g}" for time, mark in reached if mark not in layout.knots[cause + 1]]:
            where = f"in the {ARMS[layout.arm]} arm at {', '.join(between)} {plan.time.unit}"
            yield f"The values of {plan.causes[cause]} {where} will be interpolated, and so less exact."


def _models(plan: Plan, gate: Gate, edition: Edition) -> Iterator[str]:
    designs = Regression(plan, 0, gate, choose_terms(plan, gate)[0], edition).designs
    for (model, cause, subgroup), design in designs.items():
        name = f"The {model} regression for {plan.causes[cause]}{subgroup and f', by {subgroup},'}"
        if isinstance(design, str):
            yield f"{name} is withheld: {design}."
        elif not subgroup:
            whole = {term.name for term in design.terms if all(len(levels) == 1 for levels in term.classes)}
            lacking = [] if design.exposure else ["the exposure"]
            if lacking := lacking + [c for c in plan.covariates if c not in whole]:
                yield f"{name} has too few events for some or all of: {', '.join(lacking)}."


def outlook(plan: Plan, gate: Gate, edition: Edition) -> list[str]:
    """What will be withheld, merged, dropped or interpolated, in sentences. A relay withholds nothing, but may stop."""
    merged = [note.text for note in choose_terms(plan, gate)[1]]
    if plan.analysis.method != "aggregate":
        return merged
    try:
        layouts = lay_out(plan, gate, edition)
    except StudyStopped as stopped:
        return [str(stopped).replace("The study stopped", "The study will stop")]
    withheld = [note.text for layout in layouts for note in layout_notes(plan, layout) if note.topic == "withheld"]
    interpolated = [text for layout in layouts for text in _interpolated(plan, layout)]
    return [*withheld, *merged, *_models(plan, gate, edition), *interpolated]
