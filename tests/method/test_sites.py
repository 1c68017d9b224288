"""Adjusting for the site: the answer, and what must not be read about one site."""

import numpy as np
import pytest
from pydantic import ValidationError

from audit.policy import DEFAULT
from protocol.envelope import parse
from secure_fedcr.core import logistic
from secure_fedcr.method.exact import pooled
from secure_fedcr.method.exact.choose import steps_of
from secure_fedcr.protection.exact.keeper import site_audit
from secure_fedcr.protection.exact.plainly import compute, open_plainly
from secure_fedcr.reading.site_file import read_site
from secure_fedcr.rows import concatenate
from secure_fedcr.study import local, replay
from tests import weakened
from tests.method.test_reconstruction import on_both
from tests.studies import NUMERIC, beside, changed, cohort, flat, frame, make_plan, make_rows, named, openings, row

WITH_Z = make_plan(covariates={"z": NUMERIC}, by_site=True)


def hospital(seed, size, exposed_share, risk=1.0):
    """The exposure has no effect."""
    rng = np.random.default_rng([seed, size])
    z = rng.normal(size=size).clip(-6, 6)
    rows = cohort(seed, size, (0.3, 0.6 * risk, 0.4))
    chance = logistic.probability(np.log(exposed_share / (1 - exposed_share)) + 0.4 * z)
    return make_rows(rows.tick, rows.outcome, rng.random(size) < chance, [z])


SITES = [hospital(0, 1500, 0.7, 2), hospital(1, 1200, 0.3, 0.5), hospital(2, 600, 0.5), hospital(3, 5, 0.5)]


@pytest.mark.parametrize("covariates", [{}, {"z": NUMERIC}])
def test_it_removes_confounding_by_site_and_equals_the_pooled_analysis(covariates):
    plan = make_plan(covariates=covariates, by_site=True)
    sites = [make_rows(r.tick, r.outcome, r.exposed, r.covariates[: len(covariates)]) for r in SITES]
    result = compute(plan, sites)
    crude, adjusted = (row(result, "cif", "cause1", "difference", 200, name) for name in ("unweighted", "weighted"))
    assert crude.estimate > 6 * crude.se and abs(adjusted.estimate) < 3 * adjusted.se
    both = beside(result, pooled.analyse(plan, sites).estimates_frame())
    assert both.gap.max() < 0.3 and np.allclose(both.se, both.se_reference, rtol=0.05)


def test_a_sites_intercept_is_the_penalised_maximum():
    log_odds, exposed = np.array([-9.0, -8, 30, -7]), np.array([True, True, True, False])
    grid = np.linspace(-15, 15, 300_001)
    likelihood = -np.logaddexp(0, (log_odds[:, None] + grid) * (1 - 2 * exposed[:, None])).sum(0) - grid**2 / 8
    assert logistic.site_intercept(log_odds, exposed) == pytest.approx(grid[likelihood.argmax()], abs=1e-4)


def test_a_site_that_lacks_an_arm_counts_nobody_is_told_so_and_looks_like_any_other():
    one_arm = changed(hospital(4, 400, 0.5, 3), slice(None), exposed=True)
    assert "not counted" in read_site(frame(WITH_Z, one_arm), WITH_Z).warnings[0]
    assert pooled.analyse(WITH_Z, [*SITES, one_arm]).estimates == pooled.analyse(WITH_Z, SITES).estimates
    study = local.LocalStudy(WITH_Z, named([*SITES, one_arm]))
    assert study.play().estimates == compute(WITH_Z, [*SITES, one_arm[:0]]).estimates
    sizes = [[len(parse(raw).payload) for name, raw in study.log.items() if f"site-00{n}" in name] for n in (4, 5)]
    assert sizes[0] == sizes[1] and replay.audit(study.log, study.auditor, DEFAULT).verdict == "pass"
    own = site_audit(study.log, study.sites[4][0].identity, study.sites[4][1])
    assert own.matches and own.listed == []


def test_a_relay_cannot_adjust_for_the_site():
    with pytest.raises(ValidationError, match="cannot do `adjust_for_site`"):
        make_plan(method="relay", by_site=True)


@pytest.mark.parametrize("analyse", [compute, pooled.analyse])
def test_a_covariate_that_is_really_the_site_points_to_the_key(analyse):
    sites = [make_rows(r.tick, r.outcome, r.exposed, [np.int16(i)]) for i, r in enumerate(SITES[:3])]
    result = analyse(make_plan(covariates={"centre": {"levels": [0, 1, 2]}}), sites)
    assert "adjust_for_site" in result.notes[0].text


def explained(secret_of):
    """The share of a secret's variance that the lead site can predict from the first two rounds, less its own part.

    It learns the best linear predictor from 150 studies like this one, and tries it on 50 more.
    """
    features, secrets = [], []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        tiny = make_rows([50] * 6, 1, np.arange(6) < rng.integers(1, 6), [rng.normal(rng.normal(), 0.3, 6)])
        sites = [hospital(seed, 400, 0.5), hospital(seed + 999, 400, 0.5), tiny]
        steps, opened, seen = steps_of(WITH_Z, 3), None, []
        for number in range(3):
            opened = open_plainly(request := steps.send(opened), sites)
            if number:
                own = flat(request.record(request.rounded(sites[0], 0)))
                seen += [*(total - own[path] for path, total in flat(opened).items()), request.parameters]
        features.append([1, *np.concatenate(seen)])
        secrets.append(secret_of(tiny))
    features, secrets = np.array(features), np.array(secrets)
    predictor = np.linalg.lstsq(features[:150], secrets[:150], rcond=1e-9)[0]
    return 1 - np.mean((features[150:] @ predictor - secrets[150:]) ** 2) / secrets[150:].var()


@pytest.mark.slow
def test_a_tiny_sites_covariates_are_not_read(monkeypatch):
    def attempt():
        return explained(lambda tiny: tiny.covariates[0].mean())

    weak, real = on_both(monkeypatch, weakened.profiled_sums_as_they_are, attempt, "a tiny site's mean: R²")
    assert weak > 0.9 and real < 0.25


@pytest.mark.slow
def test_a_tiny_sites_intercept_is_not_read(monkeypatch):
    def attempt():
        return explained(lambda tiny: logistic.site_intercept(0.4 * tiny.covariates[0], tiny.exposed))

    weak, real = on_both(monkeypatch, weakened.profiled_sums_as_they_are, attempt, "a tiny site's intercept: R²")
    assert weak > 0.9 and real < 0.25


@pytest.mark.slow
def test_one_sites_count_in_a_cell_is_not_read_from_its_weight(monkeypatch):
    """Three sites and no covariate. The lead takes out its own, and is even told the other two's weights."""
    plan = make_plan(by_site=True)

    def attempt():
        errors = []
        for seed in range(10):
            sites = [hospital(seed, 900, 0.5), hospital(seed + 50, 900, 0.2), hospital(seed + 99, 900, 0.75)]
            sites = [make_rows(r.tick, r.outcome, r.exposed) for r in sites]
            request, opened = openings(plan, sites)[1][-2]
            lead, second, third = (request.measure(r, i)[1].by_outcome[1] for i, r in enumerate(sites))
            each = [own.excess_weight.sum() / own.patients.sum() for own in (second, third)]
            patients, _, excess = (total - own for total, own in zip(opened[1].by_outcome[1], lead, strict=True))
            errors += list(np.abs(((excess - each[1] * patients) / (each[0] - each[1])).round() - second.patients))
        return np.mean(np.equal(errors, 0)), np.mean(errors)

    weak, real = on_both(monkeypatch, weakened.no_cover_for_sites, attempt, "a site's count in a cell: exact, error")
    assert weak[0] > 0.95 and real[0] < 0.5


def test_a_tiny_site_does_not_stand_out_in_how_far_the_sites_differ():
    request = next(r for r, _ in openings(WITH_Z, SITES)[1][1:] if r.parts.site_spread)
    extreme = concatenate([make_rows([9], 1, True, [-6.0]), make_rows([9], 1, False, [-6.0])])
    assert request.measure(extreme, 3).site_spread <= request.parts.site_spread.step
