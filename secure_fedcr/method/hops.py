"""One pass of a relay: each site that stands alone moves the running state and hands it, rounded, to the next."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from audit.release import Content, Release
from secure_fedcr.core.arrays import Floats, Ints
from secure_fedcr.method import requests
from secure_fedcr.method.requests import MAX_PATIENTS, Steps, TurnRequest
from secure_fedcr.method.route import Route
from secure_fedcr.method.weighting import Gap
from secure_fedcr.result import ARMS, AnalysisName
from secure_fedcr.rows import Rows

UNROUNDED = 1e-7  # of the usual steps: how the method as published passes its numbers


class Running(NamedTuple):
    """One arm in one analysis, over the sites so far."""

    patients: int
    weight: float
    coefficients: Floats  # (curves, spline coefficients)
    squares: Floats  # sums of squares, for variances


class Shape(NamedTuple):
    """What is public about a `Running`."""

    curves: int
    coefficients: int
    reach: Floats  # for each sum of squares, the most that one event adds to what is squared
    gap: Gap


State = Mapping[tuple[AnalysisName, int], Running]


@dataclass(frozen=True, eq=False)
class Wire:
    """How a state travels: as whole numbers of public steps. Sums of squares go in steps of one per cent."""

    shapes: Mapping[tuple[AnalysisName, int], Shape]
    safe: bool

    @property
    def sizes(self) -> list[int]:
        return [2 + shape.curves * shape.coefficients + len(shape.reach) for shape in self.shapes.values()]

    @property
    def scale(self) -> float:
        return 1 if self.safe else UNROUNDED

    def _weight_step(self, shape: Shape) -> float:
        return self.scale * max(1, requests.COVER[Content.HOP] * shape.gap.weight)

    def _steps(self, shape: Shape, weight: float) -> tuple[float, float]:
        """For the coefficients, and for the logarithms of the sums of squares.

        A patient moves a curve by their share of `weight`. The step follows the same total, so that whatever the site
        before has claimed, this site's patients are hidden no less than if it went first.
        """
        cover, standard_error = requests.COVER[Content.HOP] * shape.gap.weight, 0.5 / weight**0.5
        coefficient = max(requests.FINENESS[Content.HOP] * standard_error, cover / weight)
        return self.scale * coefficient, self.scale * requests.FINENESS[Content.VARIANCE]

    def encode(self, state: State) -> Ints:
        numbers: list[float] = []
        for key, shape in self.shapes.items():
            patients, weight, coefficients, squares = state[key]
            whole_weight = max(requests.whole(np.array([weight / self._weight_step(shape)]))[0], 1)
            steps = self._steps(shape, whole_weight * self._weight_step(shape))
            if self.safe and shape.gap.square:
                coarse = requests.COVER[Content.VARIANCE] * shape.gap.square * shape.reach**2
                squares = np.maximum(np.rint(squares / coarse), 0.5) * coarse
            numbers += [patients, whole_weight, *coefficients.ravel() / steps[0]]
            numbers += list(np.log(np.maximum(squares, 1e-9)) / steps[1])
        return requests.whole(np.array(numbers))

    def decode(self, said: Ints) -> State:
        """Raises ValueError for a state that no honest site could hold."""
        state = {}
        for (key, shape), own in zip(self.shapes.items(), np.split(said, np.cumsum(self.sizes)[:-1]), strict=True):
            patients, weight = int(own[0]), own[1] * self._weight_step(shape)
            if not (0 < patients < MAX_PATIENTS and 0 < weight < MAX_PATIENTS):
                raise ValueError("not a size")
            steps, end = self._steps(shape, weight), 2 + shape.curves * shape.coefficients
            coefficients, logarithms = own[2:end].reshape(shape.curves, -1) * steps[0], own[end:] * steps[1]
            if np.diff(coefficients, prepend=0, append=2).min() < 0 or np.abs(logarithms).max() > 99:
                raise ValueError("not a running state")
            state[key] = Running(patients, weight, coefficients, np.exp(logarithms))
        return state


def run_pass(label: str, route: Route, wire: Wire, move: Callable[[State | None, Rows], State]) -> Steps[State]:
    """The state after the last site that stands alone, which tells everybody. `move` starts from None."""

    def speak(before: State | None, rows: Rows) -> Ints:
        return wire.encode(move(before, rows))

    def describe(before: State | None, site: int, said: Ints) -> list[Release]:
        state, releases = wire.decode(said), []
        for (key, running), size in zip(state.items(), wire.sizes, strict=True):
            added = running.patients - (before[key].patients if before else 0)
            fineness = requests.FINENESS[Content.HOP] * wire.scale
            about = (Content.HOP, f"{key[0]}: {label}", size, (), ARMS[key[1]], "all curves", route.joints[key[1]])
            releases.append(Release(*about, fineness=fineness, site=site, added=added or None, vouched=wire.safe))
        return releases

    state = None
    for site, listener in zip(route.alone, (*route.alone[1:], None), strict=True):
        said = yield TurnRequest(
            "hop", (site,), listener, sum(wire.sizes), partial(speak, state), partial(describe, state)
        )
        state = wire.decode(said[site]) if site in said else None
    assert state is not None
    return state
