"""The gate: a blind test of whether each group is large enough. The roster decides which of three forms it takes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from protocol import ciphers, gates, masks
from protocol.bodies import Join, Share
from protocol.charter import AUDITOR, COORDINATOR
from protocol.envelope import Kind, Message
from protocol.errors import Check
from protocol.gates import Gate, keyed, shared, veto
from protocol.masks import Stream
from secure_fedcr.core.arrays import Bools, Ints
from secure_fedcr.method.exact.gating import deduction, groups
from secure_fedcr.method.exact.requests import GateRequest
from secure_fedcr.protection.exact.exchanges.base import ExactRound, GatedChannel
from secure_fedcr.rounds.channel import Site
from secure_fedcr.rounds.exchange import Announcement, Posted, Rounds
from secure_fedcr.rounds.join import JoinRound


class CountsRound(ExactRound[GateRequest]):
    """What the three gates share: a round in which every site puts in its capped counts."""

    kind, purpose = Kind.GATE, "the blind test of whether each group of patients is large enough"
    pauses = True

    def announcement(self) -> Announcement:
        return Announcement("gate", np.array([len(self.request.groups), *self.request.pool]))

    def capped(self, site: Site) -> Ints:
        return self.request.capped(site.rows, self.channel.place)

    def to_judge(self, site: Site) -> list[str]:
        return ["The others learn one yes or no for each group, over all the sites together, and none of your counts."]

    def summary(self) -> list[str]:
        return [f"{len(self.request.groups):,} counts of patients, each cut off at {self.request.caps.max()} or less"]

    def unmasked(self, site: Site) -> list[tuple[str, str]]:
        return [
            (groups.describe(self.channel.plan, group), f"{count} or more" if count == cap else str(count))
            for group, count, cap in zip(self.request.groups, self.capped(site), self.request.caps, strict=True)
        ]


def _pads(site: Site, context: str) -> Stream:
    return site.stream(f"gate/pads/{context}")


class DealingRound(CountsRound):
    """The shared gate's first round: all sites open the padded totals, which the committee looks up in its tables."""

    pauses = False

    def __init__(self, channel: GatedChannel, request: GateRequest, test: shared.Test) -> None:
        super().__init__(channel, request)
        self.test = test

    def body(self, site: Site) -> Share:
        masker = self.channel.masker(site)
        return Share(values=self.test.first_share(self.capped(site), masker, _pads(site, masker.context)))

    def open(self, shares: Sequence[Message], posted: Posted | None) -> None:
        dealers = self.test.dealers
        dealt = self.values(shares[:dealers], self.test.first_bytes(0))
        self.totals = self.test.padded_totals(dealt + self.values(shares[dealers:], self.test.sum_bytes))
        self.context = self.channel.context
        self.dealt = dealt if self.channel.me in self.speakers[: self.test.members] else []

    def held(self, site: Site) -> list[Ints]:
        """A member's share of each table."""
        masker = replace(self.channel.masker(site), context=self.context)
        return self.test.held(self.dealt, masker, _pads(site, self.context))


class CommitteeRound(ExactRound[GateRequest]):
    """Its masks are bound to the bundle that fixed the totals, so members who were shown others open only noise."""

    pauses = True
    kind, purpose = Kind.COMMITTEE, "which finishes the blind test of group sizes"

    def __init__(self, dealing: DealingRound) -> None:
        super().__init__(dealing.channel, dealing.request)
        self.dealing, self.test = dealing, dealing.test

    @property
    def speakers(self) -> tuple[str, ...]:
        return self.channel.charter.site_ids[: self.test.members]

    def announcement(self) -> Announcement:
        return Announcement("committee", np.array([self.test.members]))

    def body(self, site: Site) -> Share:
        masker = replace(self.channel.masker(site), exchange_keys=self.channel.exchange_keys[: self.test.members])
        return Share(values=self.test.second_share(self.dealing.held(site), self.dealing.totals, masker))

    def open(self, shares: Sequence[Message], posted: Posted | None) -> Bools:
        self.passed = self.test.open(self.values(shares, self.test.second_bytes))
        return self.passed

    def bounds(self, site: Site) -> list[deduction.Bound]:
        return deduction.from_gate(self.request, self.passed, self.dealing.capped(site))


def _shared_rounds(channel: GatedChannel, request: GateRequest) -> Rounds[Bools]:
    """One pair of rounds, unless the tables are too large for one message."""
    modulus = int(request.caps.max()) * len(channel.charter.sites) + 1
    degree, passed = gates.degree(channel.plan.privacy.colluding_sites), []
    places, size = range(len(request.groups)), shared.batch_size(modulus, degree)
    for start in places[::size]:
        batch = request.only(places[start : start + size])
        dealing = DealingRound(channel, batch, shared.Test(batch.thresholds, modulus, degree))
        yield dealing
        passed.append((yield CommitteeRound(dealing)))
    return np.concatenate(passed)


class VetoRound(CountsRound):
    """One masked sum, to which each site that lacks the cap adds a random word."""

    def _reached(self, site: Site) -> Bools:
        reached: Bools = self.capped(site) >= self.request.caps
        return reached

    def body(self, site: Site) -> Share:
        words = site.stream(f"gate/veto/{self.channel.context}")
        return Share(values=veto.share(self._reached(site), self.channel.masker(site), words))

    def open(self, shares: Sequence[Message], posted: Posted | None) -> Bools:
        self.context = self.channel.context
        self.totals = masks.open_sums(self.values(shares, masks.share_bytes(len(self.request.groups))))
        passed: Bools = self.totals == 0
        return passed

    def bounds(self, site: Site) -> list[deduction.Bound]:
        """With its own words taken off, a site has the bits that it would have had by reaching every cap."""
        others_reach = self.totals == veto.vetoes(self._reached(site), site.stream(f"gate/veto/{self.context}"))
        return deduction.from_gate(self.request, others_reach, self.request.caps)


class KeyedJoin(JoinRound):
    """The roster's first site also makes the gate key, and wraps it to each site."""

    channel: GatedChannel

    def further_keys(self, site: Site) -> dict[str, Any]:
        if self.channel.place:
            return {}
        key, purpose = ciphers.derive(site.secret, "gate key"), f"gate key/{self.channel.context}"
        wrapped = tuple(ciphers.wrap(key, card.locking_key, purpose) for card in self.channel.charter.sites)
        return {"gate_keys": wrapped, "gate_commitment": ciphers.derive(key, "gate commitment")}

    def take_further_keys(self, place: int, body: Join) -> None:
        channel = self.channel
        if place:
            super().take_further_keys(place, body)
        elif len(body.gate_keys) != len(channel.charter.sites) or not body.gate_commitment:
            raise ValueError
        elif channel.me in channel.charter.site_ids:
            wrapped = body.gate_keys[channel.place]
            channel.gate_key = ciphers.unwrap(wrapped, channel.identity.reading_key, f"gate key/{channel.context}")
            if ciphers.derive(channel.gate_key, "gate commitment") != body.gate_commitment:
                raise ValueError


class KeyedRound(CountsRound):
    """The sites hold a key, and the coordinator reads the shares. Whoever has both reads the counts."""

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


def gate_rounds(channel: GatedChannel, request: GateRequest) -> Rounds[Bools]:
    if channel.disclosure.kind_of_gate is Gate.SHARED:
        passed = yield from _shared_rounds(channel, request)
    else:
        passed = yield (VetoRound if channel.disclosure.kind_of_gate is Gate.VETO else KeyedRound)(channel, request)
    channel.disclosure.gate.update(zip(request.groups, passed.tolist(), strict=True))
    return passed
