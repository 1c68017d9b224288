"""Run every method on the same simulated studies. Encryption and masks are skipped, and nothing else."""

import gc
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from itertools import product
from multiprocessing import get_context
from typing import Any, get_args

import numpy as np
import pandas as pd

from secure_fedcr.core import inference
from secure_fedcr.core.arrays import histograms
from secure_fedcr.core.incidence import aalen_johansen, evaluate, influence, points
from secure_fedcr.errors import StudyStopped
from secure_fedcr.method import pooled
from secure_fedcr.plan import Method
from secure_fedcr.rows import Rows
from secure_fedcr.simulation import scenarios
from secure_fedcr.simulation.scenarios import CAUSES, HAZARD_RATIOS, SCENARIOS
from secure_fedcr.study import local

META = "meta-analysis"
METHODS = ("pooled", *get_args(Method), META)
_KEPT = ("quantity", "cause", "arm", "time", "estimate", "se", "se_known_weights", "lower", "upper", "basis")


def meta_analysis(sites: Sequence[Rows]) -> Iterator[dict[str, Any]]:
    """The paper's rival: each site's own weighted RMTL difference, pooled by inverse variance.

    A site is left out if its propensity model cannot be fitted, and for a cause if its variance there is zero.
    """
    plan, found = scenarios.plan("aggregate"), []
    at = points([], [plan.horizon])
    for rows in (rows for rows in sites if 0 < rows.exposed.sum() < len(rows)):
        with suppress(StudyStopped):
            weights, site = pooled.propensity(plan, rows, pooled.present_terms(plan, rows))[0], np.zeros((2, 2))
            total = histograms(rows.tick, rows.outcome, len(CAUSES), plan.horizon)
            for sign, own in ((1, rows.exposed), (-1, ~rows.exposed)):
                mass, squares = total(own * weights), total(own * weights**2)
                curves = aalen_johansen(mass)
                for cause in (0, 1):
                    variance = influence(curves, [cause]).squares(squares, at)[0] / mass.sum() ** 2
                    site[cause] += sign * evaluate(curves.incidence[cause], at)[0], variance
            found.append(site)
    for name, (values, variances) in zip(CAUSES, np.transpose(found, (1, 2, 0)), strict=True):
        precision = np.where(variances > 1e-6, 1 / np.maximum(variances, 1e-6), 0)
        estimate, se = precision @ values / precision.sum(), precision.sum() ** -0.5
        about = {
            "quantity": "rmtl",
            "cause": name,
            "arm": "difference",
            "time": plan.time.report[-1],
            "basis": "pooled",
        }
        interval = {"lower": estimate - inference.Z * se, "upper": estimate + inference.Z * se}
        yield {**about, **interval, "estimate": estimate, "se": se, "se_known_weights": se}


def one_repeat(task: tuple[str, float, int, int, int]) -> pd.DataFrame:
    name, hazard_ratio, repeat, patients, seed = task
    rng = np.random.default_rng([seed, list(SCENARIOS).index(name), HAZARD_RATIOS.index(hazard_ratio), repeat])
    sites = scenarios.draw(rng, SCENARIOS[name], hazard_ratio, patients)
    truth = scenarios.truth(SCENARIOS[name].shape, hazard_ratio)
    results = {"pooled": pooled.analyse(scenarios.plan("aggregate"), sites, ("weighted",))}
    for method in get_args(Method):
        with suppress(StudyStopped):  # the summary counts the repeats that each method finished
            results[method] = local.compute(scenarios.plan(method), sites, wanted=("weighted",))
    rows = [{"method": META, **row} for row in meta_analysis(sites)]
    for method, result in results.items():
        weighted = (row for row in result.estimates if row.analysis == "weighted" and row.basis != "withheld")
        rows += [{"method": method, **{key: getattr(row, key) for key in _KEPT}} for row in weighted]
    keyed = ((row, (row["quantity"], row["cause"], row["arm"], row["time"])) for row in rows)
    about = {"scenario": name, "hazard_ratio": hazard_ratio, "repeat": repeat}
    return pd.DataFrame([{**about, **row, "truth": truth[key]} for row, key in keyed if key in truth])


def simulate(repeats: int, patients: int, seed: int, jobs: int | None, progress: Callable[[str], None]) -> pd.DataFrame:
    """One row for each weighted estimate of each method in each repeat, the same however many `jobs` share the work."""
    tasks = [(*case, patients, seed) for case in product(SCENARIOS, HAZARD_RATIOS, range(repeats))]
    done = []
    with ProcessPoolExecutor(jobs, get_context("spawn"), gc.set_threshold, (100_000,)) as workers:
        for frame in workers.map(one_repeat, tasks, chunksize=4):
            done.append(frame)
            if len(done) % max(len(tasks) // 100, 1) == 0:
                progress(f"{len(done):,} of {len(tasks):,} simulated studies")
    return pd.concat(done, ignore_index=True)
