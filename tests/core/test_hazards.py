"""Hazard ratios and regression, each by a second route."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import CensoredData, chi2, logrank

from secure_fedcr.core import cox, hazards
from secure_fedcr.core.arrays import histograms
from secure_fedcr.method.ratios import chi_square_tail
from tests.studies import cohort


def masses(rows, horizon):
    total = histograms(rows.tick, rows.outcome, 2, horizon)
    return [total(1.0 * (rows.exposed == arm)) for arm in (0, 1)]


def arms_of(both, subdistribution):
    return [hazards.risk_set(mass, 0, subdistribution) for mass in both]


@given(st.integers(0, 10**6), st.booleans())
def test_influence_equals_finite_differences(seed, subdistribution):
    both = [mass + 0.1 * (np.arange(8) < 7) for mass in masses(cohort(seed, 80, horizon=6), 6)]
    score = hazards.score(arms_of(both, subdistribution), 0.3)
    for arm, outcome, tick in [*np.ndindex(2, 3, 7), (0, 0, 7), (1, 0, 7)]:
        moved = [mass.copy() for mass in both]
        moved[arm][outcome, tick] += 1e-6
        slope = (hazards.score(arms_of(moved, subdistribution), 0.3).value - score.value) / 1e-6
        assert score.influence(arm)[outcome, tick] == pytest.approx(slope, abs=1e-4)


def test_the_log_rank_statistic_equals_scipys():
    rows = cohort(0, 300, horizon=12)
    arms = arms_of(masses(rows, 12), False)
    data = (CensoredData.right_censored(r.tick, (r.outcome != 1) | (r.tick > 12)) for r in map(rows.in_arm, (0, 1)))
    assert hazards.score(arms, 0).value ** 2 / hazards.null_variance(arms) == pytest.approx(
        logrank(*data).statistic ** 2
    )


def test_grays_variance_is_that_of_the_score():
    scores, variances = [], []
    for seed in range(1500):
        arms = arms_of(masses(cohort(seed, 150, horizon=30), 30), True)
        scores.append(hazards.score(arms, 0).value)
        variances.append(hazards.null_variance(arms))
    assert np.mean(variances) == pytest.approx(np.var(scores), rel=0.1)


def test_no_events_in_an_arm_give_no_ratio():
    both = masses(cohort(0, 100), 200)
    both[1][1] = 0
    assert hazards.solve(arms_of(both, False)) is None


@pytest.mark.parametrize("subdistribution", [False, True])
def test_regressions_derivatives_equal_a_sum_over_events(subdistribution):
    rows, rng = cohort(0, 60, horizon=8), np.random.default_rng(0)
    design, slopes = rng.normal(size=(2, 60)), np.array([0.4, -0.3])
    ended, stay = np.where(rows.tick > 8, 0, rows.outcome), hazards.uncensored(sum(masses(rows, 8)))
    score, hessian, residuals = 0, 0, np.zeros((2, 60))
    for i in np.flatnonzero(ended == 1):
        carried = subdistribution * (ended == 2) * stay[rows.tick[i]] / stay[np.minimum(rows.tick, 8)]
        shares = np.where(rows.tick >= rows.tick[i], 1, carried) * np.exp(slopes @ design)
        shares /= shares.sum()
        centred = design - (design @ shares)[:, None]
        score, hessian = score + centred[:, i], hessian + (centred * shares) @ centred.T
        residuals += centred * ((np.arange(60) == i) - shares)
    about = {"cause": 0, "horizon": 8, "subdistribution": subdistribution, "coefficients": slopes, "applied": np.eye(2)}
    ours = cox.derivatives(design, rows.tick, rows.outcome, **about)
    assert np.allclose(ours.score, score) and np.allclose(ours.hessian, hessian)
    assert np.allclose(ours.squares, residuals @ residuals.T)


@pytest.mark.parametrize("degrees", [1, 2, 3, 8])
def test_the_chi_square_tail_equals_scipys(degrees):
    assert [chi_square_tail(x, degrees) for x in (0, 0.3, 4, 90)] == pytest.approx(chi2.sf([0, 0.3, 4, 90], degrees))
