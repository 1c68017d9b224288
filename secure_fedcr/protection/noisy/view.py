"""The rounds of a noisy study: the join, the steps of the network's model, and the sums."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial

from audit.noisy.record import Noised
from audit.noisy.rulebook import NoisyRules
from audit.policy import Policy
from audit.report import Evidence, OpenedCount
from audit.rules import Fault, Finding
from protocol.formats import LOG_FORMAT
from secure_fedcr import words
from secure_fedcr.core.arrays import Ints
from secure_fedcr.method.noisy import newton, results
from secure_fedcr.method.noisy.door import Books, Door
from secure_fedcr.method.noisy.queries import queries_of
from secure_fedcr.method.noisy.site import answer
from secure_fedcr.plan import Plan
from secure_fedcr.protection.noisy import joint
from secure_fedcr.protection.noisy.sum import ModelRound, NoisySite, SumsRound
from secure_fedcr.result import Result
from secure_fedcr.result.records import Figure, Note
from secure_fedcr.rounds.channel import Site
from secure_fedcr.rounds.exchange import End, Rounds
from secure_fedcr.rounds.join import JoinRound
from secure_fedcr.rounds.view import View
from secure_fedcr.rows import Rows


def undisclosed(plan: Plan, sites: int, coordinator: str, messages: int) -> Noised:
    assert plan.privacy.epsilon
    return Noised(
        method=plan.analysis.method,
        min_count=plan.privacy.cap,
        colluding_sites=plan.privacy.colluding_sites,
        coordinator=coordinator,
        sites=sites,
        lattice=frozenset(plan.time.edges[1:]),
        epsilon=plan.privacy.epsilon,
        min_sites=plan.privacy.min_sites or sites,
        messages=messages,
    )


class NoisyView(View):
    rulebook, joint_rule = NoisyRules(), "R20"
    disclosure: Noised
    door: Callable[[Rows, Books], Door] = Door  # a site's own audit puts in one that only compares
    _finish: Callable[[], Result] | None = None
    _cohorts: Callable[[], Iterable[tuple[str, Sequence[Figure]]]] = tuple

    def _fits(self) -> bool:
        privacy, sites, quorum = self.plan.privacy, len(self.charter.sites), self.charter.quorum
        agreed = quorum == (privacy.min_sites or sites) and privacy.colluding_sites < quorum <= sites
        return self.plan.noisy and self.chain.has.noise and agreed

    @staticmethod
    def nothing_disclosed(plan: Plan, sites: int, log_format: int = LOG_FORMAT, coordinator: str = "") -> Noised:
        return undisclosed(plan, sites, coordinator, 2 + queries_of(plan).rounds)

    def _study(self) -> Rounds[None]:
        study, queries = self.disclosure, queries_of(self.plan)
        study.absent = yield JoinRound(self)
        sites, history = len(self.exchange_keys), [newton.start(queries)]
        study.spent = [sum(query.given for query in drawn) for drawn in queries.by_round(sites)]
        for step in range(1, queries.rounds + 1):
            opened = yield ModelRound(self, study, queries.model(step, sites), self._total(history[:]))
            history.append(newton.advance(history[-1], opened))
        opened = yield SumsRound(self, study, queries.sums(sites), self._total(history))
        self._finish = partial(results.with_noise, queries, opened, history[-1], sites)
        self._cohorts = partial(results.cohorts, queries, opened)
        yield End(self)

    def _total(self, history: list[newton.Estimates]) -> Callable[[Site], Ints]:
        def total(site: Site) -> Ints:
            assert isinstance(site, NoisySite)
            return answer(queries_of(self.plan), self.door(site.rows, site.books), len(self.exchange_keys), history)

        return total

    @cached_property
    def _result(self) -> Result:
        assert self._finish
        result = self._finish()
        notes = result.notes
        if absent := ", ".join(self.disclosure.absent):
            notes = (Note(topic="method", text=f"The study went on without {absent}, which had not joined."), *notes)
        return result.but(fingerprint=self.charter.fingerprint, rounds=self.chain.round - 1, notes=notes)

    @property
    def outcome(self) -> Result | None:
        """Nobody signs it, so only a party that wants it works it out."""
        return self._result if self._finish else None

    def seated(self, site: Site) -> Site:
        return NoisySite(**vars(site))

    def expected_rounds(self) -> str:
        return str(self.disclosure.messages)

    def starting_again(self) -> str:
        if self.chain.round == 1:
            return "Every site has its budget back, and needs no approval to join again."
        share = sum(self.disclosure.spent[: self.chain.round - 1]) / sum(self.disclosure.spent)
        rest = ", and gets the rest back" if share < 0.995 else ""
        return (
            f"A site that has answered this round has spent {share:.0%} of the study's budget{rest}. "
            "The overlap with this study needs no approval."
        )

    def annotate(self, evidence: Evidence) -> None:
        evidence.counts = [
            OpenedCount(
                round=self.chain.round - 1,
                group=", ".join(
                    filter(None, (name, "" if row.arm == "both" else f"{row.arm} arm", row.item, row.cause))
                ),
                patients=words.figure(self.plan, row) or "too few to show",
            )
            for name, cohort in self._cohorts()
            for row in cohort
            if row.noise and not row.item.startswith("share")
        ]

    @classmethod
    def jointly(cls, ours: View, every: Sequence[View], policy: Policy, faults: list[Fault]) -> list[Finding]:
        """Of two copies of one study's log, the one that goes further counts."""
        longest = {view.charter.fingerprint: view for view in sorted(every, key=lambda view: view.chain.round)}
        studies = dict.fromkeys(view.charter.fingerprint for view in every)
        return [joint.budgets([longest[study] for study in studies], policy, list(faults))]
