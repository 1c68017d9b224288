"""The cells round: each cell's count, weight and mean place, and the pilot curves that follow from them.

The place is never weighted. A weighted place beside an unweighted one would give the day of a lone heavy patient.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from audit.release import Content
from secure_fedcr.core import splines
from secure_fedcr.core.arrays import Floats
from secure_fedcr.core.incidence import aalen_johansen
from secure_fedcr.method import groups
from secure_fedcr.method.layout import Layout
from secure_fedcr.method.pilot import Pilot
from secure_fedcr.method.requests import Part, Steps, SumRequest, Sums, counts, part
from secure_fedcr.method.weighting import Weighting, analyses, gap_of, tally
from secure_fedcr.plan import Plan
from secure_fedcr.result import ARMS
from secure_fedcr.rows import Rows


def _parts(plan: Plan, layout: Layout, weighting: Weighting | None) -> dict[Hashable, Part]:
    parts: dict[Hashable, Part] = {}
    arm, gap = layout.arm, gap_of(weighting, "weighted", layout.arm)
    names = ("censoring", *plan.causes)
    blocks = [(j, names[j], tuple(layout.cells(j)), knots) for j, knots in enumerate(layout.knots) if knots]
    for key, name, cells, knots in (*blocks, (None, "still at risk", (layout.last_cell(plan),), ())):
        about, ones = {"arm": ARMS[arm], "curve": name, "ticks": knots}, np.ones(len(cells))
        parts[arm, key, "unweighted"] = counts(f"cells: {name}", cells, **about)
        if knots:
            parts[arm, key, "place"] = part(Content.PLACE, f"cells: {name}", ones, groups=cells, **about)
        if weighting:
            parts[arm, key, "weighted"] = part(
                Content.WEIGHT, f"cells: {name}", ones, gap.weight, groups=cells, **about
            )
    if weighting:
        size, everyone = np.array([weighting.patients[arm]]), (groups.beyond(plan, arm, -1),)
        parts[arm, "squares"] = part(
            Content.VARIANCE, "squared weights", size, weighting.arm_gap(arm).square, groups=everyone, arm=ARMS[arm]
        )
    return parts


def _fold(layout: Layout, mass: Floats) -> Floats:
    """Move those who failed the gate into the cells that they share."""
    folded = mass.copy()
    folded[layout.hidden] = 0
    if layout.knots[0]:
        folded[0] += mass[layout.hidden].sum(0)
    else:
        folded[0, -1] = mass[layout.hidden].sum()
    return folded


def _measure(plan: Plan, layout: Layout, weighting: Weighting | None, rows: Rows) -> Sums:
    sums: dict[Hashable, Floats] = {}
    arm = layout.arm
    for analysis, own in tally(plan, rows.in_arm(arm), weighting, arm, layout.horizon).items():
        mass = _fold(layout, own.weights)
        sums[arm, None, analysis], sums[arm, "squares"] = mass[0, -1:], np.array([own.squares.sum()])
        for outcome, knots in enumerate(layout.knots):
            if knots:
                cell, before = splines.cell_of_tick(knots), mass[outcome, :-1]
                sums[arm, outcome, analysis] = np.bincount(cell, before).astype(float)
                if analysis == "unweighted":
                    sums[arm, outcome, "place"] = np.bincount(cell, before * splines.place_in_cell(knots)).astype(float)
    return sums


def _pilots(layout: Layout, weighting: Weighting | None, sums: Sums) -> list[Pilot]:
    arm, pilots = layout.arm, []
    shapes = {
        j: splines.spread(knots, sums[arm, j, "unweighted"], sums[arm, j, "place"] / sums[arm, j, "unweighted"])
        for j, knots in enumerate(layout.knots)
        if knots
    }
    for analysis in analyses(weighting):
        mass = np.zeros((len(layout.knots), layout.horizon + 2))
        mass[0, -1] = max(sums[arm, None, analysis][0], 1)  # a coarse step can round a light cell down to nothing
        for j, shape in shapes.items():
            mass[j, :-1] = shape * np.maximum(sums[arm, j, analysis], 1)[splines.cell_of_tick(layout.knots[j])]
        total = mass.sum()
        squares = max(sums[arm, "squares"][0], total / 2) if analysis == "weighted" else total
        pilots.append(Pilot(analysis, layout, aalen_johansen(mass), total, squares, gap_of(weighting, analysis, arm)))
    return pilots


def open_cells(plan: Plan, sites: int, layouts: Sequence[Layout], weighting: Weighting | None) -> Steps[list[Pilot]]:
    parts = {key: value for layout in layouts for key, value in _parts(plan, layout, weighting).items()}

    def measure(rows: Rows, _: int) -> Sums:
        return {key: value for layout in layouts for key, value in _measure(plan, layout, weighting, rows).items()}

    edges = np.array([knot for layout in layouts for knots in layout.knots for knot in knots], dtype=float)
    parameters = np.concatenate([edges, *(weighting.model if weighting else ())])
    sums = yield SumRequest("cells", sites, parts, measure, parameters)
    return [pilot for layout in layouts for pilot in _pilots(layout, weighting, sums)]
