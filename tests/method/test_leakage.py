"""Properties of generated studies, judged from the true rows.

What a sum covers is found by feeding single made-up patients to the function that a site runs, never from the
product's own labels. `make test-long` tries many more studies.
"""

from collections import Counter, defaultdict
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from protocol.envelope import parse
from secure_fedcr.errors import StudyStopped
from secure_fedcr.method.exact.requests import SumRequest
from secure_fedcr.method.exact.weights.sites import counted
from secure_fedcr.protection.exact.plainly import open_plainly
from secure_fedcr.rows import concatenate
from secure_fedcr.study.local import LocalStudy
from tests import weakened
from tests.studies import BINARY, changed, cohort, deal, flat, make_plan, make_rows, named, openings, rounds_named

ROSTERS = {"even": (1, 1, 1, 1), "one dominant": (12, 1, 1, 1), "lone patients": (300, 200, 150, 1, 1, 0)}
THREE = {"levels": ["0", "1", "2"]}


class Study(NamedTuple):
    plan: object
    sites: list


def generate(
    seed, horizon, size=1200, roster="even", rates=(0.3, 0.6, 0.4), ties=1, late=False, rare=0.3, k=11, c=1, whole=False
):
    """With `whole`, the plan has every analysis that there is."""
    rng = np.random.default_rng(seed + 1)
    first = rng.choice(3, size, p=[0.7 - rare, 0.3, rare]).astype(np.int16)
    second = (rng.random(size) < np.where(first == 1, rare / 10, 0.4)).astype(np.int16)
    rows = cohort(seed, size, rates, horizon, [first, second], [0.3, -0.5])
    rows = changed(rows, slice(None), tick=np.minimum(-(-rows.tick // ties) * ties, horizon + 1))
    if late:  # the first cause happens early, but for one patient
        rows = changed(rows, (rows.outcome == 1) & (rows.tick > horizon // 2), tick=horizon + 1)
        rows = changed(rows, 0, tick=horizon - 3, outcome=1)
    more = {"hazard_ratios": True, "regression": True, "subgroups": ["b"]} if whole else {}
    covariates = {"a": THREE, "b": BINARY}
    plan = make_plan([horizon // 3, horizon], 2, covariates, by_site=whole, more=more, min_count=k, colluding_sites=c)
    return Study(plan, [counted(plan, own) for own in deal(rows, ROSTERS[roster])])


def studies(horizon):
    return st.builds(
        generate,
        seed=st.integers(0, 10**6),
        horizon=st.just(horizon),
        size=st.sampled_from([1200, 400, 3000]),
        roster=st.sampled_from(list(ROSTERS)),
        rates=st.tuples(
            st.sampled_from([0.3, 0.01, 1]), st.sampled_from([0.6, 1.5]), st.sampled_from([0.4, 0.01, 0.08])
        ),
        ties=st.sampled_from([1, horizon // 6]),
        late=st.booleans(),
        rare=st.sampled_from([0.3, 0.05, 0.005]),
        k=st.sampled_from([11, 5, 21]),
        c=st.sampled_from([1, 2]),
        whole=st.booleans(),
    )


def opened_by(study):
    try:
        return openings(*study)[1]
    except StudyStopped:
        return assume(False)


def survivors(study, member):
    """The size of a group once the sites that hold most of it have taken their own out."""
    by_site = sorted(int(member(rows).sum()) for rows in study.sites)
    return sum(by_site[: len(by_site) - study.plan.privacy.colluding_sites])


def probe(request, patients, copies=1):
    """What each of `patients` adds to each opened sum. A site's sums see the very tick only of several copies."""
    sums = [flat(request.measure(patients[np.full(copies, i)], 0)) for i in range(len(patients))]
    return {key: np.array([one[key] for one in sums]) for key in request.by_path}


def time_tables(study, request):
    """By sum: one patient's contribution, as (arm, outcome, tick, value)."""
    shape = (2, 3, study.plan.horizon + 2)
    arm, outcome, tick = np.indices(shape).reshape(3, -1)
    patients = make_rows(tick, outcome, arm, [np.int16(0), np.int16(0)])
    return {key: table.reshape(*shape, -1) for key, table in probe(request, patients).items()}


def small_groups_in_time(study, seen):
    """The sizes that are too small, among the classes of patients that counts, or the cuts of updates, tell apart."""
    cells, update = (time_tables(study, rounds_named(seen, name)[0][0]) for name in ("cells", "update"))
    marks = [
        table != 0 for key, table in cells.items() if key[-1] in ("patients", "excess_weight") and "whole" not in key
    ]
    edges = np.concatenate(marks, axis=3)
    for key, table in update.items():
        if "rider" in key:  # a hazard ratio treats its cause unlike the censored, in both arms, up to some tick
            if key[-1] == "update":
                own = key[-2].cause + 1
                cut = np.zeros((*table.shape[:3], 1), bool)
                cut[:, own, : np.flatnonzero(np.ptp(table[..., 0][:, [0, own]], axis=1).max(0) > 1e-9)[-1] + 1] = True
                marks += [cut * (np.arange(2) == arm)[:, None, None, None] for arm in (0, 1)]
            continue
        for column in np.moveaxis(table, 3, 0) if key[-1] == "update" else ():
            # An update treats its own cause unlike the other up to some tick. That is where it cuts the patients.
            for own, other in ((1, 2), (2, 1)):
                for arm in (0, 1):
                    if len(above := np.flatnonzero(column[arm, own] - column[arm, other] > 1e-9)):
                        cut, last = np.zeros((*column.shape, 1), bool), above[-1]
                        is_time_lost = column[arm, own, 0] - column[arm, other, 0] > 1.5
                        cut[arm, own, : last + 1 + is_time_lost] = True
                        marks.append(cut)
    signatures = np.concatenate(marks, axis=3)
    classes = np.unique(signatures.reshape(-1, signatures.shape[3]), axis=0, return_inverse=True)[1].reshape(
        edges.shape[:3]
    )
    sizes = [
        survivors(study, lambda rows, one=one: classes[rows.exposed.astype(int), rows.outcome, rows.tick] == one)
        for one in np.unique(classes[signatures.any(3)])
    ]
    return [size for size in sizes if size < study.plan.privacy.min_count]


def small_groups_of_levels(study, seen):
    """The same, for levels in an arm and pairs of levels whose count is a linear function of the first Newton sums."""
    if not (newton := rounds_named(seen, "propensity")):
        return []
    arm, first, second = np.array(list(product(range(2), range(3), range(2)))).T
    patterns = make_rows(np.ones(12), 0, arm, [first.astype(np.int16), second.astype(np.int16)])
    known = np.hstack(list(probe(newton[0][0], patterns).values()))
    groups = [lambda r, i=i, j=j: (r.covariates[0] == i) & (r.covariates[1] == j) for i in range(3) for j in range(2)]
    groups += [
        lambda r, c=c, i=i, a=a: (r.covariates[c] == i) & (r.exposed == a)
        for c, i, a in product(range(2), range(3), range(2))
    ]
    sizes = []
    for member in (member for member in groups if member(patterns).any()):
        if np.allclose(known @ np.linalg.lstsq(known, member(patterns) * 1.0)[0], member(patterns)):
            sizes.append(survivors(study, member))
    return [size for size in sizes if size < study.plan.privacy.min_count]


def small_groups_of_events(study, seen):
    """The same, for a level or an arm among a cause's events, if a regression's score tells it from the rest.

    A site of one event and one patient at risk has the difference of their columns as its score.
    """
    request = next(r for r, _ in seen[1:] if any("score" in path for path in r.by_path))
    patterns = np.array(list(product(range(2), range(3), range(2))))
    sizes = []
    for cause in (1, 2):
        pairs = [np.array([pattern, patterns[0]]).T for pattern in patterns]
        sums = [flat(request.measure(make_rows([1, 2], [cause, 0], arm, levels), 0)) for arm, *levels in pairs]
        scores = np.array([np.concatenate([v for path, v in one.items() if path[-1] == "score"]) for one in sums])
        known = np.column_stack([scores, np.ones(len(patterns))])
        for arm, first, second in product((None, 0, 1), (None, 0, 1, 2), (None, 0, 1)):

            def inside(columns, wanted=(arm, first, second)):
                return np.all(
                    [column == column if w is None else column == w for column, w in zip(columns, wanted, strict=True)],
                    0,
                )

            member = inside(patterns.T) * 1.0
            if not member.all() and np.allclose(known @ np.linalg.lstsq(known, member)[0], member):
                ended = lambda r, cause=cause: (r.outcome == cause) & (r.tick <= study.plan.horizon)  # noqa: E731
                sizes.append(survivors(study, lambda r, e=ended, i=inside: e(r) & i([r.exposed, *r.covariates])))
    return [size for size in sizes if size < study.plan.privacy.min_count]


@pytest.mark.slow
@given(studies(24))
def test_no_opened_sum_or_difference_of_sums_isolates_a_small_group(study):
    seen = opened_by(study)
    assert small_groups_in_time(study, seen) == []
    assert small_groups_of_levels(study, seen) == []
    if any("score" in path for request, _ in seen[1:] for path in request.by_path):
        assert small_groups_of_events(study, seen) == []


@pytest.mark.parametrize(
    ("weaken", "judge", "settings"),
    [
        (weakened.cells_without_the_gate, small_groups_in_time, {}),
        (weakened.updates_at_report_times, small_groups_in_time, {"size": 700, "rates": (0.3, 0.6, 0.17)}),
        (weakened.whole_hessian, small_groups_of_levels, {"rare": 0.1}),
        (weakened.every_level_kept, small_groups_of_levels, {"rare": 0.01}),
        (
            weakened.regression_on_every_level,
            small_groups_of_events,
            {"rare": 0.06, "rates": (0.3, 0.6, 0.1), "whole": True},
        ),
    ],
)
def test_the_judges_see_the_leak_of_a_weakened_build(monkeypatch, weaken, judge, settings):
    study = generate(0, 24, **settings)
    assert judge(study, openings(*study)[1]) == []
    weaken(monkeypatch)
    assert judge(study, openings(*study)[1]) != []


def off_the_lattice(study, seen):
    """The ticks at which a patient's cell changes, but that repeated halving of the report intervals does not give."""
    allowed = {-1, *study.plan.time.marks}
    for _ in range(5):
        allowed |= {(a + b) // 2 for a, b in pairwise(sorted(allowed))}
    ticks = np.arange(study.plan.horizon + 2)
    tables = probe(rounds_named(seen, "cells")[0][0], make_rows(ticks, 1, True, [np.int16(0), np.int16(0)]), 10)
    counts = np.hstack([table for key, table in tables.items() if key[-1] == "patients"])
    return set(np.flatnonzero((counts[1:] != counts[:-1]).any(1))) - allowed


@pytest.mark.slow
@given(studies(300))
def test_knots_are_lattice_points(study):
    assert off_the_lattice(study, opened_by(study)) == set()


def test_a_knot_off_the_lattice_is_seen(monkeypatch):
    weakened.knots_off_the_lattice(monkeypatch)
    study = generate(0, 300)
    assert off_the_lattice(study, openings(*study)[1])


def message_sizes(study):
    played, sizes = LocalStudy(study.plan, named(study.sites)), defaultdict(set)
    first_sum = 3 + (played.coordinator.disclosure.kind_of_gate == "shared")
    while not played.coordinator.chain.ended:
        name, number = played.coordinator.round_name, played.coordinator.chain.round
        played.play_round()
        shares = [parse(played.log[share.header.name]) for share in played.coordinator.chain.rounds[number].shares]
        # The first sites deal the gate's tables, or carry its key. Only the first Newton round counts the arms.
        # A header holds the round's number, which has two digits after a long fit.
        first = 2 * (name == "gate") + (name == "join")
        lengths = [len(share.payload) - len(str(number)) for share in shares]
        sizes[name, number if study.plan.analysis.regression else number == first_sum] |= set(lengths[first:])
        sizes[name, "first sites"] |= set(lengths[:first] or [0])
    return sizes


@given(studies(60), st.integers(0, 10**6))
@pytest.mark.slow
def test_message_sizes_follow_from_the_gate_alone(study, seed):
    """The other data set has the same gate, but its sites in reverse order and some patients twice over."""
    (gate, bits), rng = opened_by(study)[0], np.random.default_rng(seed)
    other = Study(study.plan, [rows[rng.permutation(len(rows))] for rows in study.sites[::-1]])
    for _ in range(20):
        site = rng.integers(len(other.sites))
        rows = other.sites[site]
        more = [*other.sites[:site], concatenate([rows, rows[rng.random(len(rows)) < 0.004]]), *other.sites[site + 1 :]]
        if np.array_equal(open_plainly(gate, more), bits):
            other = Study(study.plan, more)
    ours, theirs = message_sizes(study), message_sizes(other)
    assert all(len(sizes) == 1 for sizes in ours.values())
    if (
        study.plan.analysis.regression
    ):  # a model that has settled is asked for no more, so only the first rounds are alike
        ours, theirs = (
            {key: own[key] for key in own if key[0] == "gate" or key[1] in (3, 4)} for own in (ours, theirs)
        )
    assert ours == theirs


def same_openings(study, seen, sites):
    def values(request, opened):
        return np.concatenate(list(flat(opened).values())) if isinstance(request, SumRequest) else opened

    return all(np.array_equal(values(r, opened), values(r, open_plainly(r, sites))) for r, opened in seen[::-1])


def has_twin(study, day, tries=600):
    """Whether the planted patient could have another time: alone, with one other moved, or in `tries` with three."""
    rows = changed(study.sites[0], 0, tick=day, outcome=2)
    study = Study(study.plan, [rows, *study.sites[1:]])
    seen, times = opened_by(study), Counter(rows.tick.tolist())
    alike = np.flatnonzero((rows.outcome == 2) & (rows.exposed == rows.exposed[0]) & (rows.tick > 2))[1:]
    partners = alike[np.argsort(np.abs(rows.tick[alike] - day))][:12]
    for partner, shift in product([None, *partners], (1, -1, 2, -2)):
        twin = changed(rows, 0, tick=day + shift)
        if partner is not None:
            twin = changed(twin, partner, tick=min(rows.tick[partner] - shift, study.plan.horizon + 1))
        if Counter(twin.tick.tolist()) != times and same_openings(study, seen, [twin, *study.sites[1:]]):
            return True
    rng = np.random.default_rng(0)
    for _ in range(tries if len(alike) >= 3 else 0):
        twin, three = changed(rows, 0, tick=day + rng.choice([-1, 1])), rng.choice(alike, 3, replace=False)
        twin = changed(twin, three, tick=np.clip(rows.tick[three] + rng.integers(-6, 7, 3), 0, study.plan.horizon + 1))
        if Counter(twin.tick.tolist()) != times and same_openings(study, seen, [twin, *study.sites[1:]]):
            return True
    return False


@given(studies(730), st.integers(3, 727))
def test_a_planted_patient_has_a_twin_with_another_time(study, day):
    assert has_twin(study, day)


@pytest.mark.parametrize(
    ("settings", "day"),
    [
        ({"seed": 688, "size": 400, "rates": (0.01, 1.5, 0.01), "whole": True}, 107),
        ({"seed": 3, "size": 3000, "roster": "one dominant", "rates": (1, 0.6, 0.08), "ties": 121, "rare": 0.005}, 3),
        ({"seed": 33, "size": 400, "rates": (1, 0.6, 0.4), "ties": 121}, 96),
    ],
    ids=["a regression's score", "sums of squares", "a place and an update"],
)
@pytest.mark.slow
def test_exact_times_in_the_sums_fix_a_day(monkeypatch, settings, day):
    study = generate(horizon=730, k=5, **settings)
    assert has_twin(study, day)
    weakened.no_bins(monkeypatch)
    assert not has_twin(study, day)


def test_a_patient_between_a_knot_and_a_crowd_can_be_dated_given_all_other_patients():
    """As the threat model states. A day later is another cell, and a day earlier ties with a crowd of others."""
    assert not has_twin(generate(3, 730, size=3000, ties=121, rare=0.05, late=True, whole=True), 243, tries=0)


@pytest.mark.slow
def test_without_rounding_there_is_no_twin(monkeypatch):
    weakened.no_rounding(monkeypatch)
    assert not has_twin(generate(0, 730), 333)
