"""A cause is withheld. Merging it in a second study would give it away, and merging it at the gate does not."""

import json
import shutil
import tomllib

import numpy as np
import pandas as pd
import pytest

from audit.policy import DEFAULT
from protocol import envelope, log
from secure_fedcr import Plan, audit_log, load_result
from secure_fedcr.method.exact import pooled
from secure_fedcr.method.exact.editions import EDITIONS
from secure_fedcr.method.exact.gating.gate import first_gate
from secure_fedcr.protection import view_of
from secure_fedcr.protection.exact.plainly import open_plainly
from secure_fedcr.study import local, replay
from tests.parties import SITES, Network
from tests.studies import PLAN_TOML, beside, changed, cohort, deal, make_plan, make_rows, named

APART = PLAN_TOML.replace("cause1", "relapse").replace("cause2", "death")
MERGED = PLAN_TOML.replace("cause1 = [1]\ncause2 = [2]", "either = [1, 2]")
ACCEPT = ("--accept-overlap", "IRB amendment 2")


def with_few_deaths():
    """Five controls die, and three exposed patients."""
    rows = cohort(0, 900, (0.3, 0.6, 0))
    dead = [*np.flatnonzero(~rows.exposed)[::80][:5], *np.flatnonzero(rows.exposed)[::100][:3]]
    return deal(changed(rows, dead, outcome=2, tick=70), (1, 1, 1))


@pytest.fixture
def network(tmp_path, command):
    (tmp_path / "unguarded.toml").write_text("min_count = 11\nallow_subtraction = true")
    return Network(tmp_path, command, with_few_deaths())


def events_opened(network):
    """By arm, the total of the first cause's cells, as any party can read it from its log."""

    messages = log.LogFolder(network.study("hub") / "log")
    view = view_of(envelope.parse(messages[log.PROPOSAL]), network.station("hub").view.identity)
    for finished in log.finished_rounds(messages):
        exchange = view.exchange
        view.accept(*finished)
        if exchange.name == "cells":
            return np.array([exchange.sums[arm].by_outcome[1].patients.sum() for arm in (0, 1)])
    raise AssertionError("no cells were opened")


def test_a_second_study_gives_the_withheld_deaths_so_it_is_refused_and_a_joint_audit_fails(network, tmp_path):
    network.start(APART).finish()
    first, before = network.study("hub"), events_opened(network)
    assert set(load_result(first).estimates_frame().query("cause == 'death'").basis) == {"withheld"}

    network.propose(MERGED)
    for options in ((), ACCEPT):
        status, said = network.join("east", *options)
        assert status == 2 and "death in the exposed arm, which failed the gate" in said and "policy refuses" in said

    network.loosen(tmp_path / "unguarded.toml")
    assert [network.join(site, *ACCEPT)[0] for site in SITES] == [0, 0, 0]
    network.finish()
    assert (events_opened(network) - before).tolist() == [5, 3]

    second, key = network.study("hub"), tmp_path / "irb/identity.key"
    alone = audit_log(second / "log", key)
    assert [(f.rule, f.verdict) for f in alone.findings if f.verdict != "pass"] == [("R15", "review")]
    status, said = network.command("audit", first / "log", second / "log", "--key", key, "--out", tmp_path / "joint")
    faults = [
        fault["text"]
        for fault in json.loads((tmp_path / "joint/audit.json").read_text("utf-8"))["findings"][-1]["faults"]
    ]
    assert status == 1 and "R17 fail" in said
    assert all(any(f"death in the {arm} arm" in text for text in faults) for arm in ("exposed", "control"))
    assert not [text for text in faults if {"5", "3"} & set(text.replace(".", " ").split())]


def test_a_joint_audit_knows_the_sites_by_name_when_they_have_made_new_keys():
    apart, merged = (Plan.model_validate(tomllib.loads(text)) for text in (APART, MERGED))
    either = [changed(rows, rows.outcome == 2, outcome=1) for rows in with_few_deaths()]
    first, second = local.LocalStudy(apart, named(with_few_deaths())), local.LocalStudy(merged, named(either))
    first.play(), second.play()
    report = replay.audit(second.log, [first.auditor, second.auditor], DEFAULT, others=[first.log])
    assert report.verdict == "fail" and "death in the" in report.findings[-1].faults[0].text


def pause(network, plan=APART):
    assert network.propose(plan, options=["--pause-at-gate"])[0] == 0
    assert [network.join(site)[0] for site in SITES] == [0, 0, 0]
    network.step(), network.step()
    status, said = network.run("hub", "step", "--watch", "--study", network.fingerprint)
    assert status == 0 and "The study is paused" in said
    return said


def resume(network, plan=None):
    (path := network.folder / "coarser.toml").write_text(plan or "")
    return network.run("hub", "resume", "--study", network.fingerprint, *(("--plan", path) if plan else ()))


def test_pausing_at_the_gate_gives_the_merged_result_from_one_study(network, tmp_path):
    assert "The cause death has too few events in the exposed arm" in pause(network)
    status, said = resume(network, MERGED.replace("[100,", "[90,"))
    assert status == 2 and "further study" in said
    assert resume(network, MERGED)[0] == 0 and resume(network, MERGED)[0] == 2
    assert "relapse and death became one, either" in network.run("east", "step")[1]
    network.finish()
    rows = [changed(own, own.outcome == 2, outcome=1) for own in with_few_deaths()]
    both = beside(
        load_result(network.study("hub")),
        pooled.analyse(Plan.model_validate(tomllib.loads(MERGED)), rows).estimates_frame(),
    )
    assert len({(network.study(party) / "estimates.csv").read_bytes() for party in ("hub", *SITES)}) == 1
    assert both.gap.count() == len(both) > 0 and both.gap.max() < 0.1
    assert "withheld" not in set(pd.read_csv(network.study("hub") / "estimates.csv").basis)
    report = audit_log(network.study("east") / "log", tmp_path / "irb/identity.key")
    assert report.verdict == "pass" and report.changes == ("the causes relapse and death became one, either",)
    status, said = network.run("east", "site-audit")
    assert status == 0 and "No count from 1 to 10" in said


def test_every_party_is_told_after_the_gate_what_will_be_withheld(network):
    network.start(APART).advance_to(3)
    for party in ("hub", *SITES):
        assert "The cause death has too few events in the control arm" in network.run(party, "step")[1]
    assert "The cause death has too few" in network.run("east", "status")[1]


@pytest.mark.parametrize("coarsened", ["first", "second"])
def test_an_exact_repeat_cannot_be_coarsened_differently(network, coarsened):
    pause(network), resume(network, MERGED if coarsened == "first" else None), network.finish()
    pause(network), resume(network, MERGED if coarsened == "second" else None)
    before = network.entries()
    status, said = network.run("east", "step", "--study", network.fingerprint)
    assert status == 1 and "the two would subtract" in said and network.entries() == before


def test_splitting_a_cause_is_stopped_once_its_part_fails_the_gate(network):
    network.start(MERGED).finish()
    network.propose(APART)
    assert [network.join(site, *ACCEPT)[0] for site in SITES] == [0, 0, 0]
    network.advance_to(3).step("hub")
    before = network.entries()
    status, said = network.run("east", "step", "--study", network.fingerprint)
    assert status == 1 and "would be death in the" in said and network.entries() == before


def test_a_study_that_opened_no_sum_does_not_bar_the_merged_one(network):
    pause(network), network.run("hub", "abort")
    network.propose(MERGED)
    assert network.join("east")[0] == 2 and network.join("east", *ACCEPT)[0] == 0


def test_the_first_releases_ledger_is_compared_too(format_1, network):
    network.start(APART).finish()
    path = network.folder / "east/ledger.json"
    ledger = json.loads(path.read_text("utf-8"))
    ledger["entries"] = [{k: v for k, v in e.items() if k not in ("proposed", "past_gate")} for e in ledger["entries"]]
    path.write_text(json.dumps(ledger))
    network.propose(MERGED)
    assert "death in the exposed arm, which failed the gate" in network.join("east", *ACCEPT)[1]


@pytest.mark.slow
def test_an_exact_repeat_passes_a_joint_audit_and_another_roster_fails_it(network, tmp_path):
    logs = []
    for sites in (SITES, SITES, SITES[:2]):
        network.propose(MERGED, sites)
        overruled = ACCEPT if sites != SITES else ()
        if overruled:
            network.loosen(tmp_path / "unguarded.toml")
        assert all(network.join(site, *overruled)[0] == 0 for site in sites)
        for _ in range(7):
            network.step("hub", *sites)
        logs.append(network.study("hub") / "log")
    key = ("--key", tmp_path / "irb/identity.key")
    assert "R17 pass" in network.command("audit", *logs[:2], *key)[1]
    status, _ = network.command("audit", logs[0], logs[2], *key, "--out", tmp_path / "joint")
    assert status == 1 and "the totals of south alone" in (tmp_path / "joint/audit.json").read_text("utf-8")


FINER = [36, 37, 38, 200]


def test_a_second_gate_on_a_finer_tree_finds_a_patients_day():
    """The lead has 12 events on day 1, the others have 11, and one more patient's day is sought."""

    def bits(report, day):
        sites = [make_rows([1] * 12, 1), make_rows([1] * 6, 1), make_rows([1] * 5 + [day], 1)]
        return open_plainly(first_gate(make_plan(report), EDITIONS[2]), sites).tobytes()

    days = [day for day in range(1, 201) if bits([100, 200], day) == bits([100, 200], 37)]
    assert len(days) == 25 and [day for day in days if bits(FINER, day) == bits(FINER, 37)] == [37]


@pytest.mark.parametrize("second", ["finer", "same"])
def test_a_further_gate_needs_approval_though_the_first_was_never_posted(network, second):
    network.start().advance_to(3)  # the coordinator now has the bits, and keeps them to itself
    shutil.rmtree(network.study("hub"))
    network.propose(PLAN_TOML.replace("[100, 200]", str(FINER)) if second == "finer" else PLAN_TOML)
    status, said = network.join("east")
    assert status == 2 and "never shown the outcome" in said
    assert ("the day of a single patient" in said) == (second == "finer")
    assert network.join("east", *ACCEPT)[0] == 0


def test_two_copies_of_a_study_cannot_both_ask_for_the_gate_unseen(network):
    first = network.start().fingerprint
    network.mailbox = network.folder / "second mailbox"
    second = network.start().fingerprint
    for network.fingerprint in (first, second):
        network.step("hub")
    assert network.run("east", "step", "--study", first)[0] == 0
    status, said = network.run("east", "step", "--study", second)
    assert status == 1 and "never shown" in said and not network.entries(2)
