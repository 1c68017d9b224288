"""The times from which a site works out a regression's sums: each patient's stretch of a few ticks.

A score changes whenever one patient passes another's event, by more than any useful rounding could hide. From exact
ticks it would fix the day of a patient who has an event on each side: test_exact_times_in_a_regression_fix_a_day.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from secure_fedcr.core.arrays import Floats, Ints
from secure_fedcr.method import precision
from secure_fedcr.method.gating.lattice import lattice
from secure_fedcr.rows import Rows


@lru_cache
def _ends(marks: tuple[int, ...]) -> Ints:
    """The tree's leaves, halved further until they are short. So no stretch lies across a knot."""
    edges = np.array([-1, *sorted(lattice(marks))])
    while (long := np.diff(edges) > precision.LONGEST_STRETCH).any():
        edges = np.union1d(edges, (edges[:-1] + edges[1:])[long] // 2)
    return edges[1:]


def grouped(rows: Rows, marks: tuple[int, ...]) -> tuple[Rows, Floats]:
    """The rows with each time at the end of its stretch, and by tick the chance that two there had not been tied."""
    horizon, ends = marks[-1], _ends(marks)
    widths, ticks = np.diff(ends, prepend=-1), np.arange(horizon + 1)
    by_tick = np.bincount(rows.tick, minlength=horizon + 2)[:-1]
    by_stretch = np.add.reduceat(by_tick, ends - widths + 1)
    merged = by_stretch <= precision.CROWDED_STRETCH
    in_merged = np.repeat(merged, widths)

    pairs = by_stretch * (by_stretch - 1) / 2 * merged
    untied = pairs.sum() - (by_tick * (by_tick - 1) / 2) @ in_merged
    if_uniform = 1 - 1 / widths
    share = precision.untied_share(float(untied), float(pairs @ if_uniform))

    moved = np.append(np.where(in_merged, np.repeat(ends, widths), ticks), horizon + 1).astype(np.int32)
    return replace(rows, tick=moved[rows.tick]), np.repeat(share * if_uniform * merged, widths)
