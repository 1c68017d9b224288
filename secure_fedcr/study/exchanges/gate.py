"""The gate: a blind test of whether each group is large enough. The cryptography is in `protocol.threshold`."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from protocol import threshold
from protocol.bodies import Share
from protocol.charter import AUDITOR, COORDINATOR
from protocol.envelope import Kind, Message
from protocol.errors import Check
from secure_fedcr.core.arrays import Bools
from secure_fedcr.method.gating import groups
from secure_fedcr.method.requests import GateRequest
from secure_fedcr.plan import Plan
from secure_fedcr.rows import Rows
from secure_fedcr.study.channel import Channel, Site
from secure_fedcr.study.exchanges.base import Announcement, Exchange, Posted, Rounds, open_plainly, rounds


class GateRound(Exchange):
    kind = Kind.GATE
    request: GateRequest

    def __init__(self, channel: Channel, request: GateRequest) -> None:
        super().__init__(channel)
        self.request, self._outcome = request, dict[str, bytes]()

    @property
    def readers(self) -> tuple[str, ...]:
        return (COORDINATOR, AUDITOR)  # a site knows the gate key, and would read the counts

    @cached_property
    def test(self) -> threshold.Test:
        channel, privacy = self.channel, self.channel.plan.privacy
        return threshold.Test(
            len(self.request.groups), privacy.cap, privacy.threshold, channel.context, channel.gate_key
        )

    def announcement(self) -> Announcement:
        return Announcement("gate", np.array([len(self.request.groups), *self.request.pool]))

    def body(self, site: Site) -> Share:
        counts = self.request.counts(site.rows, self.channel.place)
        return Share(values=self.test.share(counts, self.channel.masker(site)))

    def open(self, shares: Sequence[Message], posted: Posted | None) -> Bools:
        if values := self.values(shares, self.test.share_bytes):
            passed, proofs = self.test.open(values)
        else:  # a site cannot read these shares, so it checks the coordinator's proof of each pass
            assert posted is not None
            passed = np.resize(np.frombuffer(posted.body.passed or b"\0", np.uint8) == 1, self.test.groups)
            proofs = self.test.proofs(passed)
        self._outcome = {"passed": passed.tobytes(), "proofs": proofs.astype("<u2").tobytes()}
        if posted and {"passed": posted.body.passed, "proofs": posted.body.proofs} != self._outcome:
            problem = "reports an outcome of the gate that is false or unproven"
            raise self.channel.chain.refuse(Check.GATE, posted.message, problem)
        return passed

    def bundle_fields(self) -> dict[str, bytes]:
        return self._outcome

    def unmasked(self, site: Site) -> list[tuple[str, str]]:
        plan, counts = self.channel.plan, self.request.counts(site.rows, self.channel.place)
        words = [f"{plan.privacy.cap} or more" if count >= plan.privacy.cap else str(count) for count in counts]
        return [(groups.describe(plan, group), count) for group, count in zip(self.request.groups, words, strict=True)]


@rounds.register
def _(request: GateRequest, channel: Channel) -> Rounds[Bools]:
    passed: Bools = yield GateRound(channel, request)
    channel.disclosure.gate.update(zip(request.groups, passed.tolist(), strict=True))
    return passed


@open_plainly.register
def _(request: GateRequest, plan: Plan, sites: Sequence[Rows]) -> Bools:
    capped = [np.minimum(request.counts(rows, site), plan.privacy.cap) for site, rows in enumerate(sites)]
    passed: Bools = np.sum(capped, axis=0) >= plan.privacy.threshold
    return passed
