"""The bound on one row's part in the vector, and the budget that follows from it."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from audit import budget
from secure_fedcr.method.noisy import mechanism
from secure_fedcr.method.noisy.sums import Sums
from secure_fedcr.method.noisy.weights import Weighted
from secure_fedcr.rows import Rows, Standing
from tests import weakened
from tests.noisy.plans import TARGETS, noisy_plan, squared_length

COVARIATES = {
    "age": {"range": [18, 100]},
    "sex": {"levels": ["f", "m"]},
    "stage": {"levels": [1, 2, 3]},
    "albumin": {"range": [1, 6], "missing": "keep", "spline": True},
}
CHANGES = [
    {"weights": {"target": "all", "max": 7.5}},
    {"weights": {"target": "none"}},
    {"weights": {"column": "w", "max": 3}},
    {"outcome": {"causes": {"either": [1, 2]}}},
    {"time": {"report": [7], "stretches": 7}},
    {"eligibility": {"height": {"range": [1, 2]}}},
]


@st.composite
def plans(draw):
    names = draw(st.lists(st.sampled_from(list(COVARIATES)), unique=True))
    report, share = sorted(draw(st.sets(st.integers(1, 400), min_size=1, max_size=4))), st.floats(0.01, 1000)
    changes = draw(st.lists(st.sampled_from(CHANGES), max_size=4))
    return noisy_plan(
        {name: COVARIATES[name] for name in names},
        report,
        epsilon=draw(st.floats(0.01, 20)),
        time={
            "stretches": draw(st.none() | st.integers(1, 400)),
            "visits": draw(st.lists(st.integers(1, 400), max_size=3)),
        },
        weights=draw(st.sampled_from(list(TARGETS.values()))),
        analysis={"subgroups": [name for name in names if name in ("sex", "stage")], "share": draw(st.none() | share)},
        variants={f"v{i}": change | {"share": draw(share)} for i, change in enumerate(changes)},
    )


def any_rows(plan, size, rng):
    """With values at the ends of their ranges, and every standing."""

    def column(covariate):
        if covariate.categories:
            return rng.integers(len(covariate.categories), size=size).astype(np.int16)
        return rng.choice([*covariate.range, rng.uniform(*covariate.range), *[np.nan] * bool(covariate.missing)], size)

    return Rows(
        rng.integers(plan.horizon + 2, size=size).astype(np.int32),
        rng.integers(len(plan.causes) + 1, size=size).astype(np.uint8),
        rng.random(size) < 0.5,
        tuple(map(column, plan.covariates.values())),
        standing=rng.choice([Standing.COUNTED] * 6 + list(Standing), size).astype(np.uint8),
        variants=tuple(any_rows(own, size, rng) for own in plan.variant_plans().values()),
    )


def any_weights(sums, size, rng):
    """Some are what no sound fit would give. The bound must not depend on that."""
    return [
        Weighted(rng.choice([0, 1, rng.random(), 40, -3, np.nan], size) * own.plan.weights.largest, rng.random(size))
        for own in sums.analyses
    ]


def worst_row(plan):
    """It has an event at the far end of the widest stretch, and each number at the top of its range."""
    edges = plan.time.edges
    tick = np.array([edges[np.diff(edges).argmax() + 1]], np.int32)
    covariates = tuple(np.array([own.range[1] if own.range else 0]) for own in plan.covariates.values())
    variants = tuple(map(worst_row, plan.variant_plans().values()))
    return Rows(tick, np.ones(1, np.uint8), np.ones(1, bool), covariates, variants=variants)


def check_the_bound(plan, seed):
    sums, rng = Sums(plan), np.random.default_rng(seed)
    bound, rows, weights = mechanism.bound(sums.blocks.values()), any_rows(plan, 12, rng), any_weights(sums, 12, rng)
    whole = sums.vector(rows, weights)
    for left_out in range(len(rows)):
        others = np.arange(len(rows)) != left_out
        fewer = sums.vector(rows[others], [Weighted(own.weight[others], own.score[others]) for own in weights])
        assert squared_length(whole - fewer) <= bound
    heaviest = [Weighted(np.array([own.plan.weights.largest]), np.zeros(1)) for own in sums.analyses]
    assert bound * (1 - 1e-4) < squared_length(sums.vector(worst_row(plan), heaviest)) <= bound


@settings(max_examples=max(settings().max_examples, 40))
@given(plans(), st.integers(0, 1000))
def test_one_row_moves_the_vector_by_no_more_than_the_bound_and_some_row_attains_it(plan, seed):
    check_the_bound(plan, seed)


def test_a_build_with_a_wrong_bound_fails_that(monkeypatch):
    weakened.a_bound_for_one_slot_of_a_series(monkeypatch)
    with pytest.raises(AssertionError):
        check_the_bound(noisy_plan(COVARIATES), 0)


@given(plans(), st.integers(0, 1000))
def test_another_outcome_or_time_moves_it_by_no_more_than_twice_the_budget(plan, seed):
    sums, rng = Sums(plan), np.random.default_rng(seed)
    rows, twice = worst_row(plan), 2 * mechanism.bound(sums.blocks.values())
    weights = [Weighted(np.array([own.plan.weights.largest]), np.zeros(1)) for own in sums.analyses]
    for tick in (rows.tick + 1, *(any_rows(plan, 1, rng).tick for _ in range(8))):
        other = replace(rows, tick=tick, outcome=rng.integers(3, size=1).astype(np.uint8))
        assert squared_length(sums.vector(rows, weights) - sums.vector(other, weights)) <= twice


@given(plans(), st.integers(3, 500))
def test_opendp_gives_the_plans_budget_for_all_shares_together(plan, sites):
    """The noise is that of every site but the one that may collude."""
    sums = Sums(plan)
    bound, left = mechanism.bound(sums.blocks.values()), sums.site_scale(sites) * math.sqrt(sites - 1)
    rho, planned = mechanism.measurement(left).map(math.sqrt(bound)), budget.rho_of(plan.privacy.epsilon)
    assert planned * (1 - 1e-9) < rho <= planned
    assert sum(block.part for block in sums.blocks.values()) == 1


def test_shares_divide_the_budget_and_the_main_analysis_has_half_by_default():
    variants = {"a": {}, "b": {"share": 3}}
    sums = Sums(noisy_plan({"sex": COVARIATES["sex"]}, analysis={"subgroups": ["sex"]}, variants=variants))
    bound = mechanism.bound(sums.blocks.values())
    own = [
        [block for key, block in sums.blocks.items() if key[1:] == (place,) and key[0] != "scores"]
        for place in range(4)
    ]
    assert [12 * mechanism.bound(blocks) / bound for blocks in own] == pytest.approx([6, 1, 3, 1], rel=0.005)


@pytest.mark.parametrize("epsilon", [0.1, 1, 5, 6, 8, 10, 50])
def test_opendp_agrees_with_the_conversion_to_epsilon(epsilon):
    from opendp.combinators import make_fix_delta, make_zCDP_to_approxDP

    gaussian = mechanism.measurement(1 / math.sqrt(2 * budget.rho_of(epsilon)))
    theirs, _ = make_fix_delta(make_zCDP_to_approxDP(gaussian), budget.DELTA).map(1.0)
    assert epsilon * (1 - 1e-4) < theirs <= epsilon * (1 + 1e-12)


def test_budgets_add_in_rho_and_not_in_epsilon():
    assert [budget.rho_of(epsilon) for epsilon in (5, 6, 8, 10)] == pytest.approx(
        [0.463, 0.639, 1.052, 1.539], abs=6e-4
    )
    assert budget.affordable([5, 5, 5], 10) and not budget.affordable([5] * 4, 10) and budget.affordable([10], 10)
    assert budget.of_a_change(6) == pytest.approx(9.0, abs=0.05) and budget.largest_left([], 10) == 10
    left = budget.largest_left([5, 6], 10)
    assert budget.affordable([5, 6, left], 10) and not budget.affordable([5, 6, left + 0.01], 10)


def test_the_kernel_is_a_root_of_running_totals():
    kernel = np.array(mechanism.kernel(mechanism.Block(1, 0, 1, 24)), float)
    assert np.convolve(kernel, kernel)[:24] / kernel[0] ** 2 == pytest.approx(np.ones(24), rel=1e-3)
