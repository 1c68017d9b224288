"""A whole study on one machine, for someone who holds every site's rows."""

from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any

from protocol.charter import AUDITOR, COORDINATOR
from protocol.envelope import parse
from protocol.formats import LOG_FORMAT, LogFormat
from protocol.identity import Identity
from protocol.log import PROPOSAL
from secure_fedcr.errors import StudyStopped
from secure_fedcr.plan import Plan
from secure_fedcr.protection import view_of
from secure_fedcr.result import Result
from secure_fedcr.rounds.channel import Site
from secure_fedcr.rounds.view import View
from secure_fedcr.rows import CHUNK, Rows
from secure_fedcr.study import party
from secure_fedcr.study.replay import own_policy
from secure_fedcr.workers import Worker


def _seated(proposal: bytes, identity: Identity, site: Site) -> tuple[View, Site]:
    view = view_of(parse(proposal), identity)
    return view, view.seated(site)


def _answers(sites: Sequence[tuple[View, Site]]) -> list[bytes]:
    return [party.answer(view, site) for view, site in sites if view.me in view.speakers]


def _accept(sites: Sequence[tuple[View, Site]], answers: Sequence[bytes], bundle: bytes) -> None:
    shares, head = [parse(raw) for raw in answers], parse(bundle)  # each party still checks every signature
    for view, _ in sites:
        view.accept(shares, head)


def hosting() -> Generator[list[bytes], Any, None]:
    """A worker's job: to play some of the sites. It is sent the proposal and those sites, and then each round."""
    proposal, members = yield []
    sites = [_seated(proposal, Identity(name, seed), site) for name, seed, site in members]
    while True:
        _accept(sites, *(yield _answers(sites)))


def _half(sites: Mapping[str, Rows]) -> set[str]:
    """Sites with about half of all the work. Each site has as much besides its rows as a chunk of rows makes."""
    chosen, others_lead = set(), 1  # the others include the coordinator, which has little to do
    for name in sorted(sites, key=lambda name: -len(sites[name])):
        if others_lead > 0:
            chosen.add(name)
        others_lead += (CHUNK + len(sites[name])) * (-1 if name in chosen else 1)
    return chosen


class LocalStudy:
    """Every party under its own keys, with nothing but bytes passing between them.

    A `host` plays about half of the sites, so that two cores share the work. Each party still checks and derives all.
    """

    def __init__(
        self, plan: Plan, sites: Mapping[str, Rows], log_format: LogFormat = LOG_FORMAT, host: Worker | None = None
    ) -> None:
        self.auditor, coordinator = Identity(AUDITOR), Identity(COORDINATOR)
        self.policy = own_policy(plan)
        identities = [Identity(name) for name in sorted(sites)]
        proposal = party.propose(plan, coordinator, [own.card for own in identities], self.auditor.card, log_format)
        guard = None if plan.analysis.method == "relay-as-published" else self.policy
        self.coarser: Plan | None = None  # what the coordinator turns to after the gate
        self.log, self._host = {PROPOSAL: proposal}, host
        members, away = [(own, Site(sites[own.name], guard)) for own in identities], _half(sites) if host else ()
        if host:
            host.send((proposal, [(own.name, own.seed, site) for own, site in members if own.name in away]))
        self.coordinator = view_of(parse(proposal), coordinator)
        self.sites = [_seated(proposal, own, site) for own, site in members if own.name not in away]

    def answers(self) -> list[bytes]:
        return _answers(self.sites) + (self._host.receive() if self._host else [])

    def play_round(self, on_result: Callable[[Result], None] = lambda _: None) -> None:
        answers = self.answers()
        shares = [parse(raw) for raw in answers]
        had_outcome, bundle = self.coordinator.outcome, self.coordinator.conclude(shares, self.coarser)
        if self._host:
            self._host.send((answers, bundle.raw))
        if isinstance(self.coordinator.outcome, Result) and not had_outcome:
            on_result(self.coordinator.outcome)
        self.log |= {message.header.name: message.raw for message in (*shares, bundle)}
        _accept(self.sites, answers, bundle.raw)

    def play(
        self, progress: Callable[[str], None] = lambda _: None, on_result: Callable[[Result], None] = lambda _: None
    ) -> Result:
        """`on_result` hears the result as soon as the coordinator has it, before the sites have checked it."""
        while not self.coordinator.chain.ended:
            progress(f"round {self.coordinator.chain.round}: {self.coordinator.round_name}")
            self.play_round(on_result)
        self.answers()  # there are none, but the host's sites may yet refuse the end
        if isinstance(self.coordinator.outcome, StudyStopped):
            raise self.coordinator.outcome
        assert self.coordinator.outcome
        return self.coordinator.outcome
