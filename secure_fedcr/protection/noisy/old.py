"""What only format 3 needs: a join at which a site made its one vector and drew its noise, and then one sum."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from audit.noisy.record import Noised
from audit.page import SiteAudit
from audit.policy import Policy
from audit.report import Evidence
from protocol import ciphers, envelope
from protocol.envelope import Kind, Message
from protocol.errors import ProtocolError
from protocol.log import PROPOSAL
from protocol.record import digest
from secure_fedcr.core.arrays import Ints
from secure_fedcr.errors import DataError
from secure_fedcr.home.folder import Approval
from secure_fedcr.method.noisy import door
from secure_fedcr.method.noisy.old import results
from secure_fedcr.method.noisy.old.sums import Sums
from secure_fedcr.plan import Plan
from secure_fedcr.protection.noisy import spending
from secure_fedcr.protection.noisy.keeper import NoisyKeeper
from secure_fedcr.protection.noisy.sum import NoisySite, SumsRound
from secure_fedcr.protection.noisy.view import NoisyView, undisclosed
from secure_fedcr.protection.noisy.whole import Noisy
from secure_fedcr.protection.parts import Application, Say
from secure_fedcr.result import by_name
from secure_fedcr.rounds.channel import Site
from secure_fedcr.rounds.exchange import End, Rounds
from secure_fedcr.rounds.join import JoinRound
from secure_fedcr.rounds.resending import check_all_sent

WEIGHTS_LEAK = (
    "Each site made every weight from all its patients, and the proof held the weights fixed. A plan that was written "
    "for the purpose could make one patient move hundreds of weights, and so read that patient's record almost for "
    "certain. Such a plan must single patients out, by its arms or its criteria, so read those. In an ordinary plan "
    "the true ε was mostly near the stated one, but there was no bound, least of all at a small site."
)


def _reads_whole_site(plan: Plan) -> bool:
    """Finished weights were used as they came, unless the plan adjusted for the site."""
    return any(one.weighted and (one.analysis.adjust_for_site or not one.weights.column) for one in plan.every_plan())


def _drawn(site: Site) -> Ints:
    assert isinstance(site, NoisySite)
    return site.books.drawn["sums"]


class OneSumView(NoisyView):
    @staticmethod
    def nothing_disclosed(plan: Plan, sites: int, log_format: int = 3, coordinator: str = "") -> Noised:
        return replace(undisclosed(plan, sites, coordinator, messages=2), whole_row=not _reads_whole_site(plan))

    def _study(self) -> Rounds[None]:
        self.sums = Sums(self.plan)
        self.query = self.sums.query(len(self.charter.sites))
        self.disclosure.absent = yield JoinRound(self)
        self.disclosure.spent = [self.query.given]
        opened = yield SumsRound(self, self.disclosure, self.query, _drawn)
        self._finish = partial(results.with_noise, self.sums, opened, len(self.exchange_keys))
        self._cohorts = lambda: ((name, own.cohort) for name, own in by_name(self._result).items())
        yield End(self)

    def seated(self, site: Site) -> Site:
        drawn = {"sums": door.blur(self.sums.vector(site.rows), self.query.scale)}
        return NoisySite(**vars(site), books=door.Books(drawn=drawn))

    def annotate(self, evidence: Evidence) -> None:
        super().annotate(evidence)
        evidence.possible_leaks = [] if self.disclosure.whole_row else [WEIGHTS_LEAK]


def _digest(vector: Ints) -> str:
    return digest(vector.astype("<i8").tobytes())


class OneSumKeeper(NoisyKeeper):
    view: OneSumView

    def objections(self, policy: Policy) -> list[str]:
        if _reads_whole_site(self.view.plan):
            problem = (
                "was made with release 0.3, whose weights can give a patient's record away, so it was not joined. Ask "
                "the coordinator to install the latest secure-fedcr, and to propose the same plan again"
            )
            raise ProtocolError("R4", problem, self.view.disclosure.coordinator, "The proposal")
        return []

    def admit(self, application: Application, secret: bytes) -> dict[str, Any]:
        """The draw is stored in one write with the secret, so one that can ever leave the site is never made again."""
        vector = self.view.sums.vector(application.data.rows)
        spending.reserve(self.home, self.view, application)
        drawn = door.blur(vector, self.view.query.scale).astype("<i8").tobytes()
        return {
            "rows": _digest(vector),
            "noisy": ciphers.encrypt(ciphers.derive(secret, "noisy sums"), drawn, "noisy sums"),
        }

    def restored(self, approval: Approval, bare: Site) -> Site:
        drawn = ciphers.decrypt(ciphers.derive(bare.secret, "noisy sums"), approval.noisy, "noisy sums")
        return NoisySite(**vars(bare), books=door.Books(drawn={"sums": np.frombuffer(drawn, "<i8")}))

    def before_sending(self, answer: Message) -> None:
        if answer.header.kind is Kind.SUM:
            spending.spend_all(self.home, self.view.charter.fingerprint, answer.id)

    def own_audit(
        self, approval: Approval, site: Site, log: Mapping[str, bytes], seconds: float, say: Say
    ) -> SiteAudit:
        from secure_fedcr.reading.site_file import read_site

        view = OneSumView(envelope.parse(log[PROPOSAL], PROPOSAL), self.view.identity)
        vector = view.sums.vector(
            read_site(approval.data, view.plan, approval.mapping, leave_out=approval.leave_out).rows
        )
        if _digest(vector) != approval.rows:
            raise DataError(f"{approval.data} has changed since this site joined. Put the earlier file back.")
        return self.judged(check_all_sent(view, site, log), [(_drawn(site) - vector) / view.query.scale])


class OneSum(Noisy):
    view, keeper = OneSumView, OneSumKeeper
