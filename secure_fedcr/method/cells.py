"""The cells round: each cell's count, weight and mean place, and the pilot curves that follow from them.

The place is never weighted. A weighted place beside an unweighted one would give the day of a lone heavy patient.
Weights are summed as w − 1, so that a site whose sum rounds to nothing counts as unweighted, not as empty.
"""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from audit.release import Content, Group
from secure_fedcr.core import splines
from secure_fedcr.core.arrays import Floats
from secure_fedcr.core.incidence import aalen_johansen
from secure_fedcr.method import groups
from secure_fedcr.method.layout import Layout
from secure_fedcr.method.pilot import Pilot
from secure_fedcr.method.requests import Part, Steps, SumRequest, Sums, counts, part
from secure_fedcr.method.weighting import Gap, Tally, Weighting, analyses, gap_of, tally
from secure_fedcr.plan import Plan
from secure_fedcr.result import ARMS
from secure_fedcr.rows import Rows


def arm_total_parts(everyone: Group, arm: int, patients: int, gap: Gap) -> dict[Hashable, Part]:
    about = {"groups": (everyone,), "arm": ARMS[arm]}
    return {
        (arm, "weight"): part(Content.WEIGHT, "the whole arm", np.ones(1), gap.weight, **about),
        (arm, "squares"): part(
            Content.VARIANCE, "squared weights, each less 1", np.array([patients]), gap.square, **about
        ),
    }


def arm_totals(arm: int, patients: float, weighted: Tally) -> Sums:
    """Σ(w − 1) and Σ(w² − 1)."""
    totals = np.array([[weighted.weights.sum()], [weighted.squares.sum()]]) - patients
    return {(arm, "weight"): totals[0], (arm, "squares"): totals[1]}


def read_arm_totals(arm: int, patients: float, sums: Sums) -> tuple[float, float]:
    """Σw and Σw², kept possible whatever the rounding did."""
    weight = max(patients + sums[arm, "weight"][0], patients / 2)
    return weight, max(patients + sums[arm, "squares"][0], weight**2 / patients)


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
        parts |= arm_total_parts(groups.beyond(plan, arm, -1), arm, weighting.patients[arm], weighting.arm_gap(arm))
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
    arm, tallies = layout.arm, tally(plan, rows.in_arm(layout.arm), weighting, layout.arm, layout.horizon)
    masses = {"unweighted": _fold(layout, tallies["unweighted"].weights)}
    sums: dict[Hashable, Floats] = {}
    if weighting:
        masses["weighted"] = _fold(layout, tallies["weighted"].weights) - masses["unweighted"]
        sums |= arm_totals(arm, masses["unweighted"].sum(), tallies["weighted"])
    sums |= {(arm, None, analysis): mass[0, -1:] for analysis, mass in masses.items()}
    for outcome, knots in enumerate(layout.knots):
        if knots:
            per_tick = {analysis: mass[outcome, :-1] for analysis, mass in masses.items()}
            per_tick["place"] = per_tick["unweighted"] * splines.place_in_cell(knots)
            cell = splines.cell_of_tick(knots)
            sums |= {(arm, outcome, what): np.bincount(cell, values) * 1.0 for what, values in per_tick.items()}
    return sums


def _pilots(layout: Layout, weighting: Weighting | None, sums: Sums, parts: Mapping[Hashable, Part]) -> list[Pilot]:
    arm, pilots = layout.arm, []
    shapes = {
        j: splines.spread(knots, sums[arm, j, "unweighted"], sums[arm, j, "place"] / sums[arm, j, "unweighted"])
        for j, knots in enumerate(layout.knots)
        if knots
    }

    def cell_totals(key: int | None, weighted: bool) -> Floats:
        count = sums[arm, key, "unweighted"]
        if not weighted:
            return count
        # Lean on the count where the step is coarse.
        trust = 1 / (1 + (2 * parts[arm, key, "weighted"].noise / count) ** 2)
        return np.maximum(count + trust * sums[arm, key, "weighted"], count / 20)

    for analysis in analyses(weighting):
        mass, weighted = np.zeros((len(layout.knots), layout.horizon + 2)), analysis == "weighted"
        mass[0, -1] = cell_totals(None, weighted)[0]
        for j, shape in shapes.items():
            mass[j, :-1] = shape * cell_totals(j, weighted)[splines.cell_of_tick(layout.knots[j])]
        total = squares = mass.sum()
        if weighting and weighted:
            total, squares = read_arm_totals(arm, weighting.patients[arm], sums)
        pilots.append(Pilot(analysis, layout, aalen_johansen(mass), total, squares, gap_of(weighting, analysis, arm)))
    return pilots


def open_cells(plan: Plan, sites: int, layouts: Sequence[Layout], weighting: Weighting | None) -> Steps[list[Pilot]]:
    parts = {key: value for layout in layouts for key, value in _parts(plan, layout, weighting).items()}

    def measure(rows: Rows, _: int) -> Sums:
        return {key: value for layout in layouts for key, value in _measure(plan, layout, weighting, rows).items()}

    edges = np.array([knot for layout in layouts for knots in layout.knots for knot in knots], dtype=float)
    parameters = np.concatenate([edges, *(weighting.model if weighting else ())])
    sums = yield SumRequest("cells", sites, parts, measure, parameters)
    return [pilot for layout in layouts for pilot in _pilots(layout, weighting, sums, parts)]
