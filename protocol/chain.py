"""The order of a study's messages. All of it can be checked without a reading key.

1. Round 0 is the coordinator's proposal, which carries the charter.
2. In each later round, sites send shares that hash the coordinator's last message, the head.
3. The coordinator then posts a bundle that hashes the head and those shares. It is the new head.
4. Round 1 is the join, and the last round is the close, in which every site signs the head. Its bundle is the end.
5. Every site speaks in every round, except in a turn and in the shared gate's committee.
6. Every message has the proposal's format.

A charter with a quorum has the join, any rounds of the model, and one sum, whose bundle is the end. The join's bundle
may leave sites out, down to the quorum, and every site that it lists speaks in every later round.
"""

from collections.abc import Sequence
from typing import NamedTuple

from protocol.charter import AUDITOR, COORDINATOR, Charter
from protocol.envelope import Header, Kind, Message, Summary, message_name
from protocol.errors import Check, ProtocolError
from protocol.formats import FORMATS, Format

_SHARES = (Kind.JOIN, Kind.MODEL, Kind.GATE, Kind.COMMITTEE, Kind.SUM, Kind.TURN, Kind.CLOSE)


class Round(NamedTuple):
    shares: tuple[Summary, ...]
    bundle: Summary


class _Order(NamedTuple):
    """Of a study's rounds, as its charter decides."""

    joins: int  # the fewest that the first bundle may list
    later: tuple[Kind, ...]  # the last of these ends the study
    absence: Check  # the rule that leaving a site out breaks


def _order(charter: Charter, has: Format) -> _Order:
    if charter.quorum:
        return _Order(charter.quorum, (Kind.MODEL, Kind.SUM) if has.one_door else (Kind.SUM,), Check.QUORUM)
    return _Order(len(charter.sites), _SHARES[2:], Check.CHAIN)


class Chain:
    """The verified messages so far."""

    def __init__(self, proposal: Message) -> None:
        header = proposal.header
        if header.charter is None or (header.kind, header.round, header.sender) != (Kind.PROPOSAL, 0, COORDINATOR):
            raise ProtocolError(Check.CHAIN, "is not a study's proposal", header.sender, header.name)
        self.charter: Charter = header.charter
        self.format, self.has = header.format, FORMATS[header.format]
        self.order = _order(self.charter, self.has)
        self.rounds = [Round((), proposal.summary)]
        self._signed = set[str]()  # the hashes of the messages whose signatures this party has checked
        self.authenticate(proposal)
        if header.previous != header.study or header.shares:
            raise self.refuse(Check.CHAIN, proposal, "does not start a chain")

    @property
    def head(self) -> Summary:
        return self.rounds[-1].bundle

    @property
    def round(self) -> int:
        """The round that is now open."""
        return len(self.rounds)

    @property
    def ended(self) -> bool:
        return self.head.header.kind is Kind.END

    @property
    def members(self) -> tuple[str, ...]:
        """The sites that take part. Until the join is finished, any may."""
        return tuple(self.rounds[1].bundle.header.shares) if self.round > 1 else self.charter.site_ids

    @property
    def absent(self) -> list[str]:
        """The sites that the study went on without, as people know them."""
        return [self.charter.label(site) for site in self.charter.site_ids if site not in self.members]

    def header(self, kind: Kind, sender: str, readers: Sequence[str], shares: Sequence[Message] = ()) -> Header:
        return Header(
            format=self.format,
            study=self.charter.fingerprint,
            round=self.round,
            kind=kind,
            sender=sender,
            readers=tuple(readers),
            previous=self.head.id,
            shares={share.header.sender: share.id for share in shares},
        )

    def refuse(self, rule: str, message: Message, problem: str) -> ProtocolError:
        return ProtocolError(rule, problem, self.charter.label(message.header.sender), message.header.name)

    def authenticate(self, message: Message) -> None:
        """The message is this study's, and is signed by the party that it names."""
        header = message.header
        if header.sender not in self.charter.cards or header.sender == AUDITOR:
            raise self.refuse(Check.SIGNATURE, message, "has a sender who is not on the roster of senders")
        if message.id not in self._signed:
            if not self.charter.cards[header.sender].signed(message.signed_bytes, message.signature):
                problem = "is not signed with the key that the roster pins for its sender"
                raise self.refuse(Check.SIGNATURE, message, problem)
            self._signed.add(message.id)
        if (header.study, header.format) != (self.charter.fingerprint, self.format):
            raise self.refuse(Check.CHAIN, message, "belongs to another study")
        if AUDITOR not in header.readers:
            raise self.refuse(Check.SCHEMA, message, "is not readable by the auditor")

    def _follows(self, message: Message, kinds: Sequence[Kind]) -> None:
        self.authenticate(message)
        header = message.header
        if header.round != self.round or self.ended:
            raise self.refuse(Check.CHAIN, message, f"is out of place: it belongs to round {header.round}")
        if header.previous != self.head.id:
            problem = "follows a different message than this log's, so the study has forked"
            raise self.refuse(Check.CHAIN, message, problem)
        if header.kind not in kinds or header.charter or (header.sender == COORDINATOR) == (header.kind in _SHARES):
            raise self.refuse(Check.CHAIN, message, f"is a {header.kind} message, which is not due from it here")

    def check_share(self, share: Message) -> None:
        self._follows(share, _SHARES[:1] if self.round == 1 else self.order.later)
        if share.header.sender not in self.members:
            raise self.refuse(Check.CHAIN, share, "is from a site that the study went on without")
        if share.header.shares:
            raise self.refuse(Check.SCHEMA, share, "lists shares, as only a bundle may")

    def check_bundle(self, bundle: Message) -> None:
        self._follows(bundle, (Kind.BUNDLE, Kind.END))

    def check_listing(self, shares: Sequence[Message], bundle: Message) -> None:
        """`shares` are exactly those that the bundle lists."""
        listed, present = bundle.header.shares, [share.header.sender for share in shares]
        for share in shares:
            if listed.get(share.header.sender) != share.id or present.count(share.header.sender) > 1:
                self.check_share(share)
                why = "the site answered twice, or the coordinator's list is false"
                raise self.refuse(Check.CHAIN, share, f"is not what the round's bundle lists: {why}")
        for sender in listed:
            if sender not in present:
                name = message_name(self.round, sender)
                raise ProtocolError(Check.CHAIN, "is missing", self.charter.label(sender), name)

    def check_round(self, shares: Sequence[Message], bundle: Message) -> list[Message]:
        """The shares in roster order. What is wrong with one that the coordinator listed is the coordinator's fault."""
        self.check_bundle(bundle)
        self.check_listing(shares, bundle)
        for share in shares:
            try:
                self.check_share(share)
            except ProtocolError as error:
                raise self.refuse(error.rule, bundle, f"lists {error.message}, which {error.problem}") from None
        listed, kinds = list(bundle.header.shares), {share.header.kind for share in shares}
        dropped = [site for site in self.members if site not in listed]
        joins, later, absence = self.order
        if self.round == 1 and len(listed) < joins:
            problem = f"leaves out {self.charter.label(dropped[0])}, and so has fewer than the {joins} sites"
            raise self.refuse(absence, bundle, f"{problem} that the plan needs")
        if self.round > 1 and dropped and kinds not in ({Kind.TURN}, {Kind.COMMITTEE}):
            raise self.refuse(absence, bundle, f"leaves out {self.charter.label(dropped[0])}")
        last = kinds == {later[-1]}
        if listed != sorted(listed) or len(kinds) != 1 or last != (bundle.header.kind is Kind.END):
            raise self.refuse(Check.CHAIN, bundle, "lists shares out of order, or of the wrong kind")
        return sorted(shares, key=lambda share: share.header.sender)

    def append(self, shares: Sequence[Message], bundle: Message) -> None:
        """Add a round that has been checked. Only headers are kept."""
        self.rounds.append(Round(tuple(share.summary for share in shares), bundle.summary))
