"""What the gate's bits already say about the result, before any sum is opened."""

from secure_fedcr.errors import StudyStopped
from secure_fedcr.method.editions import Edition
from secure_fedcr.method.gating.gate import Gate
from secure_fedcr.method.gating.layout import Layout, lay_out, layout_notes
from secure_fedcr.method.weights.terms import choose_terms
from secure_fedcr.plan import Plan
from secure_fedcr.result import ARMS


def _interpolated(plan: Plan, layout: Layout) -> list[str]:
    found = []
    for cause in layout.causes:
        between = [
            f"{time:g}"
            for time, mark in zip(plan.time.report, layout.marks, strict=False)
            if mark not in layout.knots[cause + 1]
        ]
        if between:
            where = f"in the {ARMS[layout.arm]} arm at {', '.join(between)} {plan.time.unit}"
            found.append(f"The values of {plan.causes[cause]} {where} will be interpolated, and so less exact.")
    return found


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
    return [*withheld, *merged, *(text for layout in layouts for text in _interpolated(plan, layout))]
