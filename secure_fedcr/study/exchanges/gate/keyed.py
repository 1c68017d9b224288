"""The keyed gate: the sites hold a key, and the coordinator reads the shares. Whoever has both reads the counts."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from protocol.bodies import Share
from protocol.charter import AUDITOR, COORDINATOR
from protocol.envelope import Message
from protocol.errors import Check
from protocol.gates import keyed
from secure_fedcr.core.arrays import Bools
from secure_fedcr.method.exact.gating import deduction
from secure_fedcr.study.channel import Site
from secure_fedcr.study.exchanges.base import Posted
from secure_fedcr.study.exchanges.gate.counts import CountsRound


class KeyedRound(CountsRound):
    @property
    def readers(self) -> tuple[str, ...]:
        return (COORDINATOR, AUDITOR)  # a site knows the gate key, and would read the counts

    @cached_property
    def test(self) -> keyed.Test:
        return keyed.Test(self.request.thresholds, self.channel.context, self.channel.gate_key)

    def body(self, site: Site) -> Share:
        return Share(values=self.test.share(self.capped(site), self.channel.masker(site)))

    def open(self, shares: Sequence[Message], posted: Posted | None) -> Bools:
        if values := self.values(shares, self.test.share_bytes):
            self.passed, self.proofs = self.test.open(values)
        else:  # a site cannot read these shares, so it checks the coordinator's proof of each pass
            assert posted is not None
            self.passed = np.resize(np.frombuffer(posted.body.passed or b"\0", np.uint8) == 1, len(self.request.groups))
            self.proofs = self.test.proofs(self.passed)
        if posted and {"passed": posted.body.passed, "proofs": posted.body.proofs} != self.bundle_fields():
            problem = "reports an outcome of the gate that is false or unproven"
            raise self.channel.chain.refuse(Check.GATE, posted.message, problem)
        return self.passed

    def bundle_fields(self) -> dict[str, bytes]:
        return {"passed": self.passed.tobytes(), "proofs": self.proofs.astype("<u2").tobytes()}

    def bounds(self, site: Site) -> list[deduction.Bound]:
        return deduction.from_gate(self.request, self.passed, self.capped(site))
