"""Lists of outcomes: each is the plan that has it alone, and its noise, caps and calibration are as stated."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from benchmarks.safety import LIST, Column, Study
from secure_fedcr.core import calibration
from secure_fedcr.method.noisy import pooled
from secure_fedcr.method.noisy.queries import queries_of
from secure_fedcr.plan import Plan
from secure_fedcr.protection import protection_of
from secure_fedcr.reading.site_file import read_site
from secure_fedcr.result import Result
from tests.noisy.plans import simulate

COMMON = Study({"a": Column(0.3, 2, 0.6, 0), "b": Column(0.1, 1, 1.4, 0)}, {"c": Column(0.2, 1, 1, 0)})
WEIGHTS = {"none": {"target": "none"}, "overlap": {}, "all": {"target": "all", "max": 5}}


def plan_of(study, of_list=None, **tables):
    return Plan.model_validate(study.keys(**(of_list or {})) | tables)


def tables_of(study, size, seed=0):
    rng = np.random.default_rng(seed)
    return [study.patients(rng, size // 3) for _ in range(3)]


def read(plan, tables):
    return [read_site(table, plan).rows for table in tables]


def numbers(rows):
    return pd.DataFrame(map(dict, rows))


def notes(result):
    return " ".join(note.text for note in result.variants[LIST].notes)


@pytest.mark.parametrize("weights", WEIGHTS)
def test_pooled_gives_each_outcome_what_the_plan_that_has_it_alone_gives(weights):
    tables = tables_of(COMMON, 1500)
    for table in tables:  # ties with death and with censoring, events at the start, and the day after the end
        for first, day in enumerate((table.days, 0, table.days + 1)):
            table.loc[first::17, ["a", "c"]] = np.transpose([(table.days * 0 + day)[first::17]] * 2)
    assert sum(((table.a == table.days) & (table.died == 1) & (table.days <= 365)).sum() for table in tables)
    result = pooled.analyse(plan := plan_of(COMMON, weights=WEIGHTS[weights]), read(plan, tables))
    for name, row in zip("abc", result.outcomes, strict=True):
        # With weights, a prior event stays in the model that all the outcomes share, as a row without follow-up does.
        keys = {"outcome": {"column": "died", "censored": [0], "causes": {name: [2], "death": [1]}}, "variants": {}}
        keys |= {"data": {"missing": "drop", "event_before_start": "drop"}, "weights": WEIGHTS[weights]}
        plan = plan_of(COMMON, analysis={"method": "noisy", "hazard_ratios": True}, **keys)
        recoded = [
            table.assign(
                days=np.fmin(table[name], table.days).mask(table[name] <= 0, -1 if weights == "none" else np.nan),
                died=table.died.mask(table[name] <= table.days, 2),
            )
            for table in tables
        ]
        alone, listed = pooled.analyse(plan, read(plan, recoded)), result.variants[f"{LIST}: {name}"]
        for table in ("estimates", "hazards", "at_risk"):
            pd.testing.assert_frame_equal(numbers(getattr(listed, table)), numbers(getattr(alone, table)), rtol=1e-8)
        pd.testing.assert_frame_equal(numbers(listed.periods), numbers(alone.periods[:4]), rtol=1e-8)
        ours = listed.curves_frame()
        theirs = ours.iloc[:, :5].merge(alone.curves_frame())
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-7, atol=1e-9)
        assert (row.log_ratio, row.se) == pytest.approx((alone.hazards[0].log_ratio, alone.hazards[0].se))
        assert set(listed.cohort[:2]) <= set(alone.cohort) and row.control == (name == "c")


@pytest.fixture(scope="module")
def common():
    sites = read(plan := plan_of(COMMON), tables_of(COMMON, 30_000))
    return plan, sites, pooled.analyse(plan, sites)


def test_without_noise_the_few_stretches_give_pooleds_answer_even_for_common_outcomes(common):
    plan, sites, exact = common
    result = simulate(plan_of(COMMON, {"most_prior": 3}), sites, None)
    for name in plan.outcome_names:
        ours, theirs = (numbers(own.variants[name].estimates) for own in (result, exact))
        assert ((ours.estimate - theirs.estimate).abs() < 0.3 * theirs.se).all()
        assert ours.se.to_numpy() == pytest.approx(theirs.se, rel=0.2)
    ours, theirs = result.outcomes_frame(), exact.outcomes_frame()
    assert ((ours.log_ratio - theirs.log_ratio).abs() < 0.1 * theirs.se).all()
    for column in ("events_exposed", "events_control", "prior_exposed"):
        assert ours[column].to_numpy() == pytest.approx(theirs[column], rel=0.01)
    assert Result.model_validate_json(result.model_dump_json()) == result
    assert "large or unequal part of the arms for a" in notes(result) and not ours.caution[1]


@pytest.mark.slow
def test_the_stated_noise_is_the_noise_that_there_is():
    study = Study({"a": COMMON.outcomes["a"]}, {})
    time = study.keys()["time"] | {"report": [365]}
    sites = read(plan := plan_of(study, weights=WEIGHTS["none"], covariates={}, time=time), tables_of(study, 3000))
    runs = pd.concat(numbers(simulate(plan, sites, seed).variants[f"{LIST}: a"].estimates) for seed in range(60))
    runs = runs[runs.arm.isin(["exposed", "control"]) & (runs.cause != "")]
    stated = (runs.se**2 - runs.se_known_weights**2).groupby(level=0).mean()
    ratios = (runs.estimate.groupby(level=0).var() / stated) ** 0.5
    assert ratios.between(0.7, 1.3).all() and ratios.mean() == pytest.approx(1, abs=0.12)


def test_the_parts_add_up_to_the_whole_budget_exactly():
    for study in (COMMON, Study.of(1, 0), Study.of(40, 100)):
        drawn = queries_of(study.plan()).by_round(3)
        assert sum(block.part for queries in drawn for query in queries for block in query.blocks.values()) == 1


@pytest.fixture(scope="module")
def sick():
    study = Study({f"o{i}": Column(0.15, 1, 1, 0) for i in range(6)}, {})
    return study, read(study.plan(), tables_of(study, 30_000))


def test_what_a_low_cap_loses_is_said_and_put_back(sick):
    study, sites = sick
    result, exact = simulate(plan := study.plan(most=1), sites), pooled.analyse(plan, sites)
    per_row = np.concatenate(
        [np.bincount(own.row[own.tick > 0]) for own in (rows.variants[0].events for rows in sites)]
    )
    lost = result.lists[LIST].lost[0]
    assert lost.share == pytest.approx(1 - np.sqrt(per_row).sum() / per_row.sum(), abs=0.02) and lost.share > 0.1
    assert f"lost about {lost.share:.0%} of the outcomes' events" in notes(result) and "raise `most`" in notes(result)
    risks = [own.outcomes_frame().risk_control.mean() for own in (result, exact)]
    assert risks[0] == pytest.approx(risks[1], rel=0.02)
    assert "of the outcomes' events" not in notes(simulate(study.plan(most=4), sites))


def test_check_and_rehearse_suggest_a_cap_and_name_what_is_too_rare(sick):
    study = replace(sick[0], outcomes=sick[0].outcomes | {"rarity": Column(1e-4, 1, 1, 0)})
    rows = read_site(study.patients(np.random.default_rng(0), 3000), plan := study.plan(most=1)).rows
    checked = "\n".join(protection_of(plan).check(plan, rows, print))
    text, _, keys = protection_of(plan).rehearse(plan, rows, [3000] * 3, 1)
    assert keys["variants", LIST, "most"] == 3
    assert all("most = 1 would lose" in said and "try most = 3" in said for said in (checked, text))
    assert "too few for 1 of the 7: rarity." in checked and "from a quarter to four: rarity." in text


def some_controls(seed):
    rng = np.random.default_rng(seed)
    se = np.exp(rng.uniform(-3.5, 0, rng.choice([10, 100])))
    return rng.normal(0.2, np.hypot(rng.choice([0, 0.05, 0.4]), se)), se


@pytest.mark.parametrize("seed", range(8))
def test_the_null_equals_a_general_optimisers(seed):
    log_ratio, se = some_controls(seed)

    def cost(own):
        return -stats.norm.logpdf(log_ratio, own[0], np.hypot(own[1], se)).sum()

    fits = (optimize.minimize(cost, [0, sd], method="Nelder-Mead", tol=1e-9) for sd in (0.01, 1))
    mean, sd = min(fits, key=lambda fit: fit.fun).x
    assert calibration.fit_null(log_ratio, se) == pytest.approx((mean, abs(sd)), abs=1e-5)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_the_null_and_the_q_values_equal_rs():
    log_ratio, se = some_controls(3)
    p_values = 2 * stats.norm.sf(abs(log_ratio / se))
    code = """d <- read.table("stdin"); cost <- function(p) -sum(dnorm(d$V1, p[1], sqrt(p[2]^2 + d$V2^2), log = TRUE))
    fit <- optim(c(0, 0.5), cost, control = list(reltol = 1e-14))$par; cat(fit[1], abs(fit[2]), p.adjust(d$V3, "BH"))"""
    table = "".join(f"{a} {b} {c}\n" for a, b, c in zip(log_ratio, se, p_values, strict=True))
    printed = subprocess.run(["Rscript", "-e", code], input=table, capture_output=True, text=True, check=True).stdout
    ours = [*calibration.fit_null(log_ratio, se), *calibration.q_values(p_values)]
    assert ours == pytest.approx(list(map(float, printed.split())), abs=1e-5)


def test_calibration_is_students_t_for_exact_controls_and_the_plain_null_for_many():
    rng, (log_ratio, se) = np.random.default_rng(0), np.array([[0.9, -0.1], [1e-4, 1e-4]])
    few = rng.normal(0.2, 0.3, 10)
    found = calibration.calibrate(log_ratio, se, (few, np.full(10, 1e-4)))
    t = stats.t(8, few.mean(), np.sqrt(few.var() * 11 / 8))  # under a flat prior on the spread
    assert found.p_value == pytest.approx(2 * np.minimum(t.sf(log_ratio), t.cdf(log_ratio)), rel=1e-3)
    assert found.lower == pytest.approx(log_ratio - t.ppf(0.975), abs=1e-3)
    many = rng.normal(0.2, 0.3, 2000), np.full(2000, 0.1)
    mean, sd = calibration.fit_null(*many)
    plain = 2 * stats.norm.sf(abs(log_ratio - mean) / np.hypot(sd, 0.2))
    assert calibration.calibrate(log_ratio, se + 0.2, many).p_value == pytest.approx(plain, rel=0.02)


@pytest.mark.parametrize("controls", [3, 12])
def test_controls_take_out_shared_confounding_unless_they_are_too_few(controls):
    null = Column(0.05, 1, 1, 1)
    study = Study({"null": null, "harm": null._replace(ratio=2)}, {f"c{i}": null for i in range(controls)})
    result = simulate(plan := study.plan(), read(plan, tables_of(study, 30_000)))
    null, harm = result.outcomes[:2]
    assert null.q_value < 0.001 and result.outcomes[2].q_value is None
    if controls == 3:
        assert "Too few negative controls" in notes(result) and result.outcomes_frame().calibrated_p.isna().all()
    else:
        assert null.calibrated_p > 0.05 > harm.calibrated_q and harm.calibrated_lower < 2 < harm.calibrated_upper
        assert all(own.calibrated_upper / own.calibrated_lower > own.upper / own.lower for own in result.outcomes)
