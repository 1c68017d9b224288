"""The rounds of the propensity model between real parties, and each guard on the noise that a site draws for them."""

import errno
import itertools
import os
import shutil
from contextlib import suppress
from functools import partial

import numpy as np
import pytest

from audit import budget
from protocol.bodies import Share
from protocol.envelope import Kind, parse
from secure_fedcr import UsageError, load_result
from secure_fedcr.home import ledger
from secure_fedcr.protection.noisy import spending
from secure_fedcr.protection.noisy.keeper import StoredBooks
from secure_fedcr.rounds.channel import TO_EVERYONE
from secure_fedcr.study import party
from tests import weakened
from tests.network.test_noisy import audit, standings
from tests.noisy.plans import NOISY_TOML
from tests.parties import SITES

FITTED = NOISY_TOML + "[covariates]\nz = { range = [-9, 9], usual = [-2, 2] }\n"


@pytest.fixture
def network(network):
    for seed, path in enumerate(network.files.values()):
        header, *lines = path.read_text("utf-8").splitlines()
        z = np.random.default_rng(seed).normal(size=len(lines)).round(2)
        rows = (f"{line},{value + int(line[-1])},1" for line, value in zip(lines, z, strict=True))
        path.write_text("\n".join([header + ",z,w", *rows]))
    return network


def drawn(network, site="east"):
    return {path.name: path.read_bytes() for path in (network.study(site) / "drawn").glob("[!.]*")}


def spent(network, site="east"):
    """As a share of the study's budget."""
    (entry,) = ledger.load(network.folder / site).spending
    return budget.rho_of(spending.cost(entry)) / budget.rho_of(5)


@pytest.mark.parametrize(
    ("weights", "messages"),
    [("", 5), ("rounds = 1", 3), ('model = "site"', 2), ('column = "w"\nmax = 1', 2), ('target = "none"', 2)],
)
def test_a_site_sends_five_messages_or_two_and_books_just_the_plans_budget(network, weights, messages):
    network.start(f"{FITTED}[weights]\n{weights}\n").finish()
    assert [len(network.entries(sender=f"site-00{i}")) for i in (1, 2, 3)] == [messages] * 3
    first, *others = (load_result(network.study(one)) for one in ("hub", *SITES))
    assert others == [first] * 3 and first.rounds == messages and bool(first.odds_ratios) == (messages > 2)
    (entry,) = ledger.load(network.folder / "east").spending
    booked = {name: rho for one in entry.rounds for name, rho in one.rho.items()}
    assert sum(booked.values()) == pytest.approx(budget.rho_of(5)) and booked.keys() == drawn(network).keys()
    assert "R21 pass" in audit(network)[1] and standings(network) == ["spent"]
    status, said = network.run("east", "site-audit")
    assert status == 0 and said.count("holds exactly") == messages and "which is right" in said


@pytest.mark.parametrize("silent_in", [2, 4, 5])
def test_a_silent_site_has_a_recipe_and_the_others_get_back_what_they_had_not_drawn(network, silent_in):
    network.start(FITTED).advance_to(silent_in - 1).step("hub", "east", "north")
    recipe = network.run("hub", "status")[1]
    assert "abort --reason site-silent" in recipe and ("gets the rest back" in recipe) == (silent_in < 5)
    assert network.run("hub", "abort", "--reason", "site-silent")[0] == 0
    assert [network.run(site, "step")[0] for site in SITES] == [1, 1, 1]
    assert f"has spent {spent(network):.0%}" in recipe and spent(network, "south") < spent(network)
    assert (spent(network) < 0.33) == (silent_in < 5) and (spent(network, "south") == 0) == (silent_in == 2)
    first = network.study("hub") / "log"
    network.start(FITTED).finish()
    assert f"at most ε = {budget.epsilon_of((1 + spent_first(network)) * budget.rho_of(5)):.1f}" in joint(
        network, first
    )


def spent_first(network):
    return budget.rho_of(spending.cost(ledger.load(network.folder / "east").spending[0])) / budget.rho_of(5)


def joint(network, earlier):
    key, out = network.folder / "irb/identity.key", network.folder / "joint"
    network.command("audit", earlier, network.study("hub") / "log", "--key", key, "--out", out)
    return (out / "audit.json").read_text(encoding="utf-8")


def test_a_fork_gets_no_second_draw_and_no_second_answer(network):
    """South helps the coordinator to finish round 2 in two ways. East has lost its log, and is shown the other."""
    network.start(FITTED).advance_to(2)
    hub, south, shares = network.station("hub").view, network.station("south").view, network.shares(2)
    values = np.frombuffer(south.body(network.station("south").site).values, "<i8").copy()
    values[0] += 1 << 40
    other = [*shares[:2], parse(south.seal(Kind.MODEL, TO_EVERYONE, Share(values=values.tobytes())))]
    fork = [*other, hub.conclude(other)]
    network.step("hub", "east")
    before, sent = drawn(network), network.entries(3, "site-001")
    for path in (*network.study("east").glob("log/002-*"), *network.study("east").glob("sent/003-*")):
        path.unlink()
    for entry in (*network.entries(2, "coordinator"), *network.entries(2, "site-003"), *sent):
        (network.mailbox / entry.name).unlink()
    network.put(*fork)
    status, said = network.run("east", "step")
    assert status == 2 and "was not sent" in said and drawn(network) == before and not network.entries(3)


@pytest.mark.parametrize("lost", ["own 1", "model 2"])
def test_noise_that_was_lost_is_not_drawn_again_once_its_round_was_sent(network, lost):
    network.start(FITTED).advance_to(3)
    (network.study("east") / "drawn" / lost).unlink()
    (network.study("east") / "sent/003-site-001.json").unlink()
    (network.mailbox / network.entries(3, "site-001")[0].name).unlink()
    before = drawn(network)
    assert network.run("east", "step")[0] == 2 and drawn(network) == before and not network.entries(3, "site-001")


@pytest.mark.parametrize("guarded", [True, False])
def test_nor_is_it_while_a_total_that_was_made_from_it_waits_to_be_sent(network, monkeypatch, guarded):
    """Unguarded, one draw shapes this round's message and another the later ones, for the price of one."""
    network.start(FITTED).step("hub")
    keep, kept = StoredBooks.keep, []

    def watched(books, query, total):
        kept.append((query.name, tuple(total)))
        keep(books, query, total)

    def killed(*_):
        raise Killed

    monkeypatch.setattr(StoredBooks, "keep", watched)
    with monkeypatch.context() as patch, suppress(Killed):
        patch.setattr(spending, "spend", killed)
        network.run("east", "step")
    shutil.rmtree(network.study("east") / "sent")
    (network.study("east") / "drawn/own 1").unlink()
    booked = ledger.load(network.folder / "east").spending[0].rounds[0].rho
    if not guarded:
        weakened.lost_totals_drawn_again(monkeypatch)
    status, said = network.run("east", "step")
    if guarded:
        assert status == 2 and "may not be drawn again" in said and list(drawn(network)) == ["model 1"]
    else:
        assert [name for name, _ in kept] == ["own 1", "model 1", "own 1"] and kept[0] != kept[2]
        assert (
            network.entries(2, "site-001") and booked == ledger.load(network.folder / "east").spending[0].rounds[0].rho
        )


def test_a_home_that_was_rolled_back_draws_no_earlier_round_again(network, tmp_path):
    network.start(FITTED)
    shutil.copytree(home := network.folder / "east", tmp_path / "backup")
    network.advance_to(3).step("hub")
    shutil.rmtree(home), shutil.copytree(tmp_path / "backup", home)
    status, said = network.run("east", "step")
    assert status == 2 and "may not be drawn again" in said and not drawn(network)


def test_the_ledger_books_no_more_than_the_plan_and_nothing_twice_or_after_the_end(network):
    network.start(FITTED)
    home, study, whole = network.folder / "east", network.fingerprint, budget.rho_of(5)
    spending.book(home, study, 2, "first", whole / 2)
    refused = [
        partial(spending.book, home, study, 2, "more", whole * 0.51),
        partial(spending.book, home, study, 3, "first", whole / 4),
        partial(spending.spend, home, study, 3, "a" * 64),
    ]
    for act in refused:
        with pytest.raises(UsageError):
            act()
    spending.give_back(home, study)
    with pytest.raises(UsageError):
        spending.spend(home, study, 2, "a" * 64)


@pytest.mark.parametrize(
    ("plan", "joins"), [(FITTED, False), (FITTED + '[weights]\nscore = "w"', False), (NOISY_TOML, True)]
)
def test_a_proposal_of_the_old_release_is_refused_if_it_would_use_the_old_fit(network, monkeypatch, plan, joins):
    monkeypatch.setattr(party, "propose", partial(party.propose, log_format=3))
    network.propose(plan)
    status, said = network.join("east")
    assert (status == 0) == joins == ("install the latest" not in said) == bool(network.entries(1))
    if joins:
        assert [network.join(site)[0] for site in SITES[1:]] == [0, 0]
        network.finish()
        assert "PASS" in audit(network)[1] and standings(network) == ["spent"]


class Killed(BaseException):
    pass


@pytest.mark.slow
@pytest.mark.parametrize(("hook", "fault"), [("fsync", Killed), ("replace", OSError(errno.ENOSPC, "No space left"))])
def test_a_fault_at_any_write_never_gives_a_second_draw_of_noise(network, monkeypatch, hook, fault):
    """At every moment, a draw that was kept stays, it is booked, and any share in the mailbox is paid for."""
    network.propose(FITTED + "[weights]\nrounds = 2\n")
    real, home = getattr(os, hook), network.folder / "east"
    monkeypatch.setattr("time.sleep", lambda _: None)

    def kept():
        return {path.name: path.read_bytes() for path in home.glob("studies/*/drawn/[!.]*")}

    def survive(act):
        for folder in (home, network.mailbox):
            shutil.copytree(folder, f"{folder}.start", dirs_exist_ok=True)
        for at in itertools.count():
            for folder in (home, network.mailbox):
                shutil.rmtree(folder)
                shutil.copytree(f"{folder}.start", folder)
            calls = itertools.count()

            def failing(*arguments, calls=calls, at=at):
                if next(calls) >= at:
                    raise fault
                return real(*arguments)

            with monkeypatch.context() as patch, suppress(Killed):
                patch.setattr(os, hook, failing)
                act()
            before, rounds = kept(), [one for entry in ledger.load(home).spending for one in entry.rounds]
            assert before.keys() <= {name for one in rounds for name in one.rho}
            assert {entry.round for entry in network.entries(sender="site-001")} <= {
                1,
                *(r.round for r in rounds if r.share),
            }
            act()
            network.step("east")
            sent = [entry.round for entry in network.entries(sender="site-001")]
            assert before.items() <= kept().items() and len(set(sent)) == len(sent) and len(standings(network)) == 1
            if next(calls) <= at:
                break
        return at

    writes = survive(lambda: network.join("east"))
    assert [network.join(site)[0] for site in SITES[1:]] == [0, 0]
    for _ in range(3):
        network.step("hub", *SITES[1:])
        writes += survive(lambda: network.run("east", "step"))
    network.finish()
    assert writes >= 30 and "PASS" in audit(network)[1]
