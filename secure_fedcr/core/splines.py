"""Monotone splines over ticks. A knot is a tick, and the interval that it closes is (previous knot, knot]."""

from collections.abc import Sequence

import numpy as np

from secure_fedcr.core.arrays import Floats, Ints


def cell_of_tick(knots: Sequence[int]) -> Ints:
    return np.searchsorted(knots, np.arange(knots[-1] + 1))


def place_in_cell(knots: Sequence[int]) -> Floats:
    """Where each tick lies in its cell, from −½ to ½."""
    edges, cell = np.array([-1, *knots]), cell_of_tick(knots)
    place: Floats = (np.arange(len(cell)) - edges[cell] - 0.5) / np.diff(edges)[cell] - 0.5
    return place


def spread(knots: Sequence[int], counts: Floats, mean_places: Floats) -> Floats:
    """Each tick's share of its cell: a monotone cubic through the counts, tilted to each cell's mean place."""
    from scipy.interpolate import PchipInterpolator

    cell, place = cell_of_tick(knots), place_in_cell(knots)
    spline = PchipInterpolator([-1, *knots], np.concatenate([[0], counts.cumsum()]))
    shape = np.maximum(np.diff(spline(np.arange(-1, knots[-1] + 1))), 0) / counts[cell]
    shape += 0.05 / np.bincount(cell)[cell]  # no tick is impossible
    tilt = np.zeros(len(knots))
    for half_width in 30 * 0.5 ** np.arange(40):  # bisection, of all cells at once
        tilted = shape * np.exp(tilt[cell] * place)
        tilt -= half_width * np.sign(np.bincount(cell, tilted * (place - mean_places[cell])))
    shares: Floats = tilted / np.bincount(cell, tilted)[cell]
    return shares


def move_through(curve: Floats, knots: Sequence[int] | Ints, values: Floats) -> Floats:
    """A non-decreasing curve, stretched within each interval to reach `values` at the knots, as far as they rise."""
    rising = np.maximum.accumulate(curve) + 1e-9 * np.arange(1, len(curve) + 1)
    heights = np.maximum.accumulate(np.clip(values, 0, 1))
    return np.interp(rising, np.concatenate([[0], rising[np.asarray(knots)]]), np.concatenate([[0], heights]))


def cubic_basis(knots: Sequence[int]) -> Floats:
    """Cubic B-splines at ticks 0 … last knot. Coefficients that never fall give a curve that never falls."""
    from scipy.interpolate import BSpline

    joints = np.array([-1] * 4 + list(knots) + [knots[-1]] * 3, dtype=float)
    basis: Floats = BSpline.design_matrix(np.arange(knots[-1] + 1.0), joints, 3).toarray()
    return basis


def fit_monotone(basis: Floats, knots: Sequence[int], curve: Floats, ticks: Ints) -> Floats:
    """Non-decreasing coefficients by least squares at `ticks`, held to the curve's area and its value at the knots."""
    from scipy.optimize import nnls

    ramps = basis[:, ::-1].cumsum(1)[:, ::-1]
    both = np.column_stack([ramps, curve])
    equations = np.vstack([both[ticks], 30 * both[list(knots)], 300 * both[:-1].mean(0)])
    rises: Floats = nnls(equations[:, :-1], equations[:, -1], maxiter=100 * ramps.shape[1])[0]
    return np.minimum(rises.cumsum(), 1)
