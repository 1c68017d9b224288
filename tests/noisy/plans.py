"""Noisy plans, and ways to look at what they open."""

import numpy as np

from audit import budget
from secure_fedcr.method.noisy import mechanism, results
from secure_fedcr.method.noisy.sums import Sums
from secure_fedcr.plan import Plan
from tests.studies import PLAN_TOML, make_plan

NOISY_TOML = PLAN_TOML + '[analysis]\nmethod = "noisy"\n[privacy]\nepsilon = 5\n'
TARGETS = {"overlap": {}, "exposed": {"target": "exposed", "max": 2}, "all": {"target": "all", "max": 30}}


def noisy_plan(covariates=None, report=(100, 200), causes=2, epsilon=5, **tables):
    """`tables` add their keys to the plan's."""
    keys = make_plan(report, causes).model_dump() | {"covariates": covariates or {}}
    keys["analysis"]["method"], keys["privacy"]["epsilon"] = "noisy", epsilon
    return Plan.model_validate(keys | {name: keys.get(name, {}) | given for name, given in tables.items()})


def added_up(plan, sites):
    sums = Sums(plan)
    return sums, np.sum([sums.vector(rows) for rows in sites], axis=0)


def simulate(plan, sites, seed=0):
    """With seeded noise. Without a seed there is none."""
    return results.simulated(*added_up(plan, sites), len(sites), None if seed is None else np.random.default_rng(seed))


def squared_length(vector):
    return sum(value * value for value in vector.tolist())


def epsilon_between(plan, first, second):
    """The ε of telling two sites' files apart, each with the weights that it really gets."""
    sums = Sums(plan)
    moved = squared_length(sums.vector(first) - sums.vector(second)) / mechanism.bound(sums.blocks.values())
    return budget.epsilon_of(moved * budget.rho_of(plan.privacy.epsilon))
