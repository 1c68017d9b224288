"""Monotone splines over ticks. A knot is a tick, and the interval that it closes is (previous knot, knot]."""

from collections.abc import Callable, Sequence

import numpy as np

from secure_fedcr.core.arrays import Floats, Ints


def cell_of_tick(knots: Sequence[int]) -> Ints:
    return np.searchsorted(knots, np.arange(knots[-1] + 1))


def place_in_cell(knots: Sequence[int]) -> Floats:
    """Where each tick lies in its cell, from −½ to ½."""
    edges, cell = np.array([-1, *knots]), cell_of_tick(knots)
    place: Floats = (np.arange(len(cell)) - edges[cell] - 0.5) / np.diff(edges)[cell] - 0.5
    return place


def monotone_cubic(knots: Sequence[int], counts: Floats) -> Floats:
    """The PCHIP through the running total of positive counts, at every tick.

    It equals scipy's, whose import would double the time of a site's step.
    """
    width, cell = np.diff([-1, *knots]), cell_of_tick(knots)
    rate = counts / width
    left, right = 2 * width[1:] + width[:-1], width[1:] + 2 * width[:-1]
    slopes = np.concatenate([rate[:1], (left + right) / (left / rate[:-1] + right / rate[1:]), rate[-1:]])
    for end, inner in ((0, 1), (-1, -2)) if len(knots) > 1 else ():
        slopes[end] = max(rate[end] + (rate[end] - rate[inner]) * width[end] / (width[end] + width[inner]), 0)
    t = place_in_cell(knots) + 0.5 + 0.5 / width[cell]
    bend = width[cell] * t * (1 - t) * (slopes[cell] * (1 - t) - slopes[cell + 1] * t)
    total: Floats = (counts.cumsum() - counts)[cell] + counts[cell] * t**2 * (3 - 2 * t) + bend
    return total


def spread(knots: Sequence[int], counts: Floats, mean_places: Floats) -> Floats:
    """Each tick's share of its cell: a monotone cubic through the counts, tilted to each cell's mean place."""
    cell, place = cell_of_tick(knots), place_in_cell(knots)
    shape = np.maximum(np.diff(monotone_cubic(knots, counts), prepend=0), 0) / counts[cell]
    shape += 0.05 / np.bincount(cell)[cell]  # no tick is impossible
    tilt, off = np.zeros(len(knots)), place - mean_places[cell]
    for half_width in 30 * 0.5 ** np.arange(40):  # bisection, of all cells at once
        tilted = shape * np.exp(tilt[cell] * place)
        tilt -= half_width * np.sign(np.bincount(cell, tilted * off))
    shares: Floats = tilted / np.bincount(cell, tilted)[cell]
    return shares


def move_through(curve: Floats, knots: Sequence[int] | Ints, values: Floats) -> Floats:
    """A non-decreasing curve, stretched within each interval to reach `values` at the knots, as far as they rise."""
    rising = np.maximum.accumulate(curve) + 1e-9 * np.arange(1, len(curve) + 1)
    heights = np.maximum.accumulate(np.clip(values, 0, 1))
    moved: Floats = np.interp(rising, [0, *rising[np.asarray(knots)]], [0, *heights])
    return moved


def cubic_basis(knots: Sequence[int]) -> Floats:
    """Cubic B-splines at ticks 0 … last knot. Coefficients that never fall give a curve that never falls.

    They are cubic in the square root of time, so that few knots can follow a steep early rise.
    """
    from scipy.interpolate import BSpline

    joints = np.sqrt([0] * 4 + [max(knot, 0.5) for knot in knots] + [knots[-1]] * 3)
    basis: Floats = BSpline.design_matrix(np.sqrt(np.arange(knots[-1] + 1)), joints, 3).toarray()
    return basis


def monotone_fitter(basis: Floats, knots: Sequence[int], ticks: Ints) -> Callable[[Sequence[Floats]], Floats]:
    """A function from curves to non-decreasing coefficients: least squares at `ticks`, held to area and knots."""
    from scipy.optimize import nnls

    def equations(columns: Floats) -> Floats:
        return np.concatenate([columns[ticks], 30 * columns[list(knots)], 300 * columns[:-1].mean(0, keepdims=True)])

    ramps = equations(basis) @ np.tri(basis.shape[1])

    def fit(curves: Sequence[Floats]) -> Floats:
        rises = [nnls(ramps, wanted, maxiter=100 * ramps.shape[1])[0] for wanted in equations(np.transpose(curves)).T]
        return np.minimum(np.cumsum(rises, 1), 1)

    return fit


def isotonic(values: Floats) -> Floats:
    """The nearest series that never falls, by pooling adjacent violators. It equals scipy's, and spares its import."""
    means, sizes = list[float](), list[int]()
    for mean in values.tolist():
        size = 1
        while means and means[-1] > mean:
            size += (more := sizes.pop())
            mean += (means.pop() - mean) * more / size
        means.append(mean)
        sizes.append(size)
    return np.repeat(means, sizes)
