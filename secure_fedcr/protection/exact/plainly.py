"""An exact method with its gate and rounding, but no keys, masks or log: for rehearsals and simulations."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from secure_fedcr.method.exact.choose import steps_of
from secure_fedcr.method.exact.editions import Edition
from secure_fedcr.method.exact.requests import GateRequest, Request, SumRequest
from secure_fedcr.method.exact.weights.sites import counted
from secure_fedcr.plan import Plan
from secure_fedcr.result import Result
from secure_fedcr.result.records import BOTH, Analyses
from secure_fedcr.rows import Rows


def open_plainly(request: Request, sites: Sequence[Rows]) -> Any:
    """What the request's rounds would open, worked out from all the rows with no keys or masks."""
    if isinstance(request, GateRequest):
        return np.sum([request.capped(rows, site) for site, rows in enumerate(sites)], axis=0) >= request.thresholds
    if isinstance(request, SumRequest):
        return request.record(np.sum([request.rounded(rows, site) for site, rows in enumerate(sites)], axis=0))
    return {site: request.speak(sites[site]) for site in request.speakers}


def compute(
    plan: Plan,
    sites: Sequence[Rows],
    watch: Callable[[Request, Any], None] = lambda *_: None,
    wanted: Analyses = BOTH,
    edition: Edition | None = None,
) -> Result:
    """`watch` is shown each opening."""
    sites = [counted(plan, rows) for rows in sites]
    steps, opened = steps_of(plan, len(sites), wanted, edition), None
    while True:
        try:
            request = steps.send(opened)
        except StopIteration as done:
            result: Result = done.value
            return result
        opened = open_plainly(request, sites)
        watch(request, opened)
