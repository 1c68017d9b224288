"""Each rule, against a log in which its fault really occurs."""

import json
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from audit.policy import DEFAULT, PRESETS, Policy, load_policy
from audit.release import Content
from audit.rules import Verdict, worst
from protocol import envelope
from protocol.bodies import Bundle, Close, Share
from protocol.envelope import Kind, parse
from protocol.errors import ProtocolError, UsageError
from protocol.identity import Identity
from secure_fedcr.method.exact import precision, requests
from secure_fedcr.protection.exact.keeper import site_audit
from secure_fedcr.rounds.channel import TO_EVERYONE
from secure_fedcr.rounds.view import View
from secure_fedcr.study import party, replay
from secure_fedcr.study.local import LocalStudy
from tests import weakened
from tests.studies import NUMERIC, changed, cohort, deal, make_plan, make_rows, named, played_until

SITES = deal(cohort(0, 900), (1, 1, 1))


def played(plan=None, sites=SITES, guard=True, log_format=3):
    study = LocalStudy(plan or make_plan(), named(sites), log_format)
    study.sites = [(view, site if guard else party.Site(site.rows, None)) for view, site in study.sites]
    study.play()
    return study


honest = cache(played)


def audit(study, log=None, policy=DEFAULT, **options):
    return replay.audit(study.log if log is None else log, study.auditor, policy, **options)


def failed(report):
    """For each failed rule, the (message, sender) pairs that it names."""
    assert report.verdict is Verdict.FAIL
    faults = {f.rule: {(x.message, x.sender) for x in f.faults if x.verdict is Verdict.FAIL} for f in report.findings}
    return {rule: names for rule, names in faults.items() if names}


def until(name, plan=None, sites=SITES, log_format=3):
    return played_until(name, plan or make_plan(), sites, log_format)


def log_with_round(study, answers, edit=lambda body: body, body=None):
    """The log with one more round, whose bundle a dishonest coordinator has written."""
    view, shares = study.coordinator, [parse(raw) for raw in answers]
    kind = Kind.END if view.kind is Kind.CLOSE else Kind.BUNDLE
    bundle = parse(view.seal(kind, TO_EVERYONE, body or edit(view._derive(shares, None)), shares))
    return study.log | {message.header.name: message.raw for message in (*shares, bundle)}


def test_an_honest_study_passes_every_rule():
    report = audit(honest(), fingerprint=honest().coordinator.charter.fingerprint)
    assert [(finding.rule, finding.verdict) for finding in report.findings] == [
        (rule, Verdict.PASS) for rule in (f"R{number}" for number in range(1, 16))
    ]
    assert {message.name for message in report.messages} == set(honest().log)


def test_without_a_key_the_rest_is_not_checkable():
    report = replay.audit(honest().log, None, DEFAULT)
    assert report.verdict is Verdict.NOT_CHECKABLE
    assert [finding.rule for finding in report.findings if finding.verdict is Verdict.PASS] == ["R1", "R2"]


@pytest.mark.parametrize("sites", [2, 3, 5])
def test_a_sites_own_key_is_enough_for_a_full_verdict(sites):
    study = played(sites=deal(cohort(0, 900), (1,) * sites))
    report = replay.audit(study.log, study.sites[-1][0].identity, DEFAULT)
    assert report.verdict is Verdict.PASS and report.findings == audit(study).findings
    assert "was opened" in report.summary and "no outside review" in report.summary
    assert ("each can work out the other's totals" in report.summary) == (sites == 2)
    assert "Nobody saw" not in report.model_dump_json()


def test_a_sites_key_cannot_recompute_the_keyed_gate():
    study = played(log_format=1)
    report = replay.audit(study.log, study.sites[0][0].identity, DEFAULT)
    assert [finding.rule for finding in report.findings if finding.verdict is not Verdict.PASS] == ["R3", "R6"]


def test_r14_a_new_study_with_the_keyed_gate_is_for_review_and_a_policy_can_refuse_it():
    study = played(make_plan(colluding_sites=2), deal(cohort(0, 1600), (1,) * 4))
    report = audit(study)
    assert [(f.rule, f.verdict) for f in report.findings if f.verdict != "pass"] == [("R14", Verdict.REVIEW)]
    assert "must be independent of every site" in report.findings[13].faults[0].text
    strict = Policy(min_count=11, allow_keyed_gate=False)
    assert list(failed(audit(study, policy=strict))) == ["R4"] and audit(honest(), policy=strict).verdict == "pass"


def test_a_message_in_another_format_than_the_proposals_is_refused():
    study = until("cells")
    view = study.sites[0][0]
    view.chain.format, view._to_everyone = 1, envelope.everyones_keys(bytes(32), 1)[0]
    with pytest.raises(ProtocolError, match="belongs to another study"):
        study.play_round()


def test_a_stranger_cannot_read_the_log():
    with pytest.raises(UsageError, match="not on this study's roster"):
        replay.audit(honest().log, Identity("stranger"), DEFAULT)


def test_unknown_verdicts_fail():
    assert worst([Verdict.PASS, "fine"]) is worst([]) is Verdict.FAIL


def test_r1_message_signed_by_someone_else():
    study = honest()
    header, keys = (
        parse(study.log["003-site-002.json"]).header,
        {"everyone": bytes(32), "auditor": study.auditor.card.locking_key},
    )
    forged = envelope.seal(header, b"{}", study.coordinator.identity, keys)
    assert failed(audit(study, study.log | {header.name: forged})) == {"R1": {(header.name, "hospital B (site-002)")}}


def test_r1_another_study_than_the_pinned_one():
    assert failed(audit(honest(), fingerprint="ab" * 32)) == {"R1": {("000-coordinator.json", "coordinator")}}


def test_r2_second_answer_in_the_log():
    study = until("cells")
    second = study.answers()[1]
    study.play()
    assert failed(audit(study, study.log | {"004-site-002.json": second})) == {
        "R2": {("004-site-002.json", "hospital B (site-002)")}
    }


class Chatty(Share):
    note: str


@pytest.mark.parametrize("fault", ["extra field", "extra value", "extra reader"])
def test_r3_message_that_carries_more_than_it_may(fault):
    study = until("cells")
    view, site = study.sites[2]
    values = view.body(site).values
    body = (
        Chatty(values=values, note="day 17")
        if fault == "extra field"
        else Share(values=values + bytes(8 * (fault == "extra value")))
    )
    answer = view.seal(Kind.SUM, (*TO_EVERYONE, "site-001") if fault == "extra reader" else TO_EVERYONE, body)
    log = log_with_round(study, [*study.answers()[:2], answer], body=Bundle(request="update"))
    assert failed(audit(study, log))["R3"] == {("004-site-003.json", "hospital C (site-003)")}


def test_r4_plan_weaker_than_the_officers_policy():
    assert failed(audit(honest(), policy=PRESETS["all-of-us"])) == {"R4": {("000-coordinator.json", "coordinator")}}
    assert audit(honest(), policy=PRESETS["ohdsi"]).verdict is Verdict.PASS
    assert list(failed(audit(honest(), policy=Policy(min_count=11, colluding_sites=2)))) == ["R4"]


@pytest.mark.parametrize("truth", [True, False], ids=["false fail", "false pass"])
def test_r6_coordinator_misreports_the_gate(truth):
    def flip(body):
        passed, proofs = np.frombuffer(body.passed, bool).copy(), np.frombuffer(body.proofs, "<u2").copy()
        place = np.flatnonzero(passed == truth)[-1]
        passed[place], proofs[place] = not truth, 0
        return body.model_copy(update={"passed": passed.tobytes(), "proofs": proofs.tobytes()})

    study = until("gate", log_format=1)
    assert failed(audit(study, log_with_round(study, study.answers(), flip)))["R6"] == {
        ("002-coordinator.json", "coordinator")
    }


def fine_steps(monkeypatch):
    monkeypatch.setitem(precision.FINENESS, Content.UPDATE, 1e-6)


FAULTY_BUILDS = {
    "R5": (weakened.knots_off_the_lattice, "003", SITES),
    "R7": (weakened.cells_without_the_gate, "003", deal(cohort(0, 900, (0.6, 0.6, 0.6)), (1, 1, 1))),
    "R8": (weakened.updates_at_report_times, "004", deal(cohort(0, 900, (0.3, 0.6, 0.13)), (1, 1, 1))),
    "R10": (fine_steps, "004", SITES),
    "R10 minority": (weakened.no_cover_for_minorities, "004", deal(cohort(0, 900, (0.005, 0.6, 0.4)), (1, 1, 1))),
}


@pytest.mark.parametrize("case", FAULTY_BUILDS)
def test_faulty_build_is_caught_by_the_audit_and_by_each_sites_guard(monkeypatch, case):
    (weaken, number, sites), rule = FAULTY_BUILDS[case], case.split()[0]
    weaken(monkeypatch)
    assert (f"{number}-coordinator.json", "coordinator") in failed(audit(played(sites=sites, guard=False)))[rule]
    guarded = LocalStudy(make_plan(), named(sites))
    with pytest.raises(ProtocolError, match="nothing was sent") as refusal:
        guarded.play()
    assert refusal.value.message == f"{number}-coordinator.json" == max(name for name in guarded.log if "coord" in name)


def test_r7_site_lies_at_the_gate():
    """The lie works: small counts are opened. Unless the liar pads those too, the sites then stop."""
    study = until("gate")
    view, site = study.sites[2]
    true = view.exchange.capped(site)
    view.exchange.capped = lambda _: np.where(true < 3, 20, true)
    study.play_round()
    with pytest.raises(ProtocolError, match="a site lied at the gate"):
        study.play()
    assert ("003-coordinator.json", "coordinator") in failed(audit(study))["R7"]


def play_with_lie(study, site, change):
    """Play a round in which one site changes its numbers in place before it signs them."""
    view, own = study.sites[site]
    values = np.frombuffer(view.body(own).values, "<i8").copy()
    change(values)
    lie = view.seal(view.kind, view.readers, Share(values=values.tobytes()))
    answers = [lie if parse(raw).header.sender == view.me else raw for raw in study.answers()]
    study.answers = lambda: answers
    study.play_round()
    del study.answers


def test_site_lies_about_the_size_of_the_arms():
    """The lie works: the others round their next sums more finely. Unless it pads the cells too, the study stops."""
    plan, z = make_plan(covariates={"z": NUMERIC}), np.random.default_rng(0).normal(size=900)
    sites, steps = deal(cohort(0, 900, covariates=[z], effects=[0.5]), (1, 1, 1)), []
    for more in (0, 10**6):
        study = until("propensity", plan, sites)
        play_with_lie(study, 2, lambda values, more=more: np.add.at(values, [-3, -2], more))
        steps.append(study.coordinator.exchange.request.parts.hessian.step.min())
    assert steps[1] < steps[0] / 10
    with pytest.raises(ProtocolError, match="do not add up"):
        study.play()
    assert Content.UPDATE not in [release.content for release in study.coordinator.disclosure.releases]


RELAY = make_plan(method="relay"), deal(cohort(0, 9000, (0.5, 0.6, 0.5)), (1, 1, 1))


def test_a_false_hop_cannot_make_the_next_site_round_more_finely():
    def next_hop(patients):
        study = until("hop", *RELAY)
        play_with_lie(study, 0, lambda values: values.put(0, patients))
        return np.frombuffer(View.body(*study.sites[1]).values, "<i8")

    assert next_hop(1500)[1:].tolist() == next_hop(10**9)[1:].tolist()
    with pytest.raises(ProtocolError, match=r"from hospital A .* no honest site"):
        next_hop(2**63 - 1)


def test_a_hop_that_overflows_at_the_next_site_is_blamed_on_its_sender():
    study = until("hop", *RELAY)
    play_with_lie(study, 0, lambda values: values.put(0, requests.MAX_PATIENTS - 1))
    with pytest.raises(ProtocolError, match=r"from hospital A .* no honest site"):
        study.play_round()


def test_r9_too_many_time_points_for_the_policy():
    report = audit(honest(), policy=Policy(min_count=11, patients_per_time_point=150))
    assert list(failed(report)) == ["R9"] and ("004-coordinator.json", "coordinator") in failed(report)["R9"]


def test_r11_and_more_relay_as_published_fails_for_what_it_leaks():
    sites = [*deal(cohort(0, 2400), (12, 4, 3)), make_rows([77] * 7, 1)]
    report = audit(played(make_plan(method="relay-as-published"), sites))
    faults, small = failed(report), "hospital D (site-004)"
    assert ("006-site-001.json", "hospital A (site-001)") in faults["R5"]
    assert ("005-site-004.json", small) in faults["R11"] and ("010-site-004.json", small) in faults["R8"]
    assert not [fault for finding in report.findings for fault in finding.faults if "7" in fault.text]
    assert all(set(curve.knots) <= set(report.grid) for curve in report.curves)

    safe = audit(played(make_plan(method="relay"), sites))
    assert [(f.rule, f.verdict) for f in safe.findings if f.verdict is not Verdict.PASS] == [("R11", Verdict.REVIEW)]


def test_a_hop_is_read_by_the_next_site_alone():
    study = played(*RELAY)
    assert {parse(raw).header.readers for raw in study.log.values() if parse(raw).header.kind is Kind.TURN} == {
        TO_EVERYONE,
        ("site-002", "auditor"),
        ("site-003", "auditor"),
    }
    assert audit(study).verdict is Verdict.REVIEW


def nudged(body):
    return body.model_copy(update={"parameters": (np.frombuffer(body.parameters) * 1.001).tobytes()})


@pytest.mark.parametrize(("rule", "name", "number"), [("R12", "cells", "004"), ("R13", "update", "005")])
def test_r12_r13_coordinator_posts_what_does_not_follow(rule, name, number):
    study = until(name)
    assert failed(audit(study, log_with_round(study, study.answers(), nudged)))[rule] == {
        (f"{number}-coordinator.json", "coordinator")
    }


def test_r13_site_signs_another_result():
    study = until("close")
    answers = [study.sites[0][0].seal(Kind.CLOSE, TO_EVERYONE, Close(result_hash="0" * 64)), *study.answers()[1:]]
    report = audit(study, log_with_round(study, answers, body=Bundle(request="end")))
    assert failed(report) == {"R13": {("006-site-001.json", "hospital A (site-001)")}}


def test_r13_published_result_was_edited(tmp_path):
    result = json.loads(honest().coordinator.outcome.model_dump_json())
    (tmp_path / "result.json").write_text(json.dumps(result))
    assert audit(honest(), published=tmp_path).verdict is Verdict.PASS
    result["estimates"][2]["upper"] *= 0.99
    (tmp_path / "result.json").write_text(json.dumps(result))
    assert failed(audit(honest(), published=tmp_path)) == {"R13": {("result.json", "")}}


def names_it(log, name):
    for identity in (honest().auditor, None):
        assert name in {
            message for pairs in failed(replay.audit(log, identity, DEFAULT)).values() for message, _ in pairs
        }


@settings(max_examples=10 * settings().max_examples)
@given(st.integers(0, 24), st.floats(0, 1, exclude_max=True) | st.integers(-200, 600), st.integers(0, 7))
def test_any_flipped_bit_fails_the_audit(which, where, bit):
    name = sorted(honest().log)[which]
    raw = bytearray(honest().log[name])
    raw[where if isinstance(where, int) else int(where * len(raw))] ^= 1 << bit
    names_it(honest().log | {name: bytes(raw)}, name)


def test_any_deleted_repeated_swapped_or_foreign_message_fails_the_audit():
    log, foreign = honest().log, played().log
    names = sorted(log)
    for name, other in zip(names, names[1:] + names[:1], strict=True):
        names_it({key: raw for key, raw in log.items() if key != name}, name)
        names_it(log | {"copy of " + name: log[name]}, "copy of " + name)
        names_it(log | {name: log[other], other: log[name]}, min(name, other))
        names_it(log | {name: foreign[name]}, name if name != names[0] else names[1])
    names_it({name: raw for name, raw in log.items() if name < "006"}, "006-coordinator.json")


def test_site_audit_confirms_its_messages_and_sees_one_that_differs():
    view, site = honest().sites[1]
    sent = site_audit(honest().log, view.identity, site).sent
    assert [message.matches for message in sent] == [True] * 6
    exposed_events = dict(sent[3].numbers)["a count of patients (cells: cause1), exposed arm"]
    rows = site.rows
    assert sum(map(int, exposed_events.split(","))) == (rows.exposed & (rows.outcome == 1) & (rows.tick <= 200)).sum()
    other = party.Site(changed(rows, slice(40), tick=3, outcome=1), site.policy, site.secret)
    sent = site_audit(honest().log, view.identity, other).sent
    assert [message.matches for message in sent] == [True, False, True, False, False, True]


def test_policies(tmp_path):
    assert [load_policy(name).min_count for name in ("cms", "PCORnet", "all-of-us", "ohdsi")] == [11, 11, 21, 5]
    (tmp_path / "own.toml").write_text("min_count = 30\nallow_relay = false", encoding="utf-8-sig")
    assert load_policy(tmp_path / "own.toml") == Policy(min_count=30, allow_relay=False)
    (tmp_path / "own.toml").write_text("min_cuont = 30")
    with pytest.raises(UsageError, match="min_cuont"):
        load_policy(tmp_path / "own.toml")
