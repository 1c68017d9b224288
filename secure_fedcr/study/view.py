"""What one party knows of a study: the verified chain, and all that follows from what its key can open.

Sites, the coordinator and the auditor all hold a View and feed it the same rounds. It does no I/O. It takes nobody's
word: it adds the shares itself, derives the next request itself, and refuses a bundle that says otherwise. After it
has raised an error it must not be used again.
"""

from collections.abc import Sequence

import numpy as np

from protocol import envelope
from protocol.bodies import Bundle
from protocol.charter import COORDINATOR
from protocol.envelope import Kind, Message, message_name
from protocol.errors import Check, ProtocolError
from protocol.identity import Identity
from secure_fedcr.core.arrays import Floats
from secure_fedcr.errors import StudyStopped
from secure_fedcr.method.choose import steps_of
from secure_fedcr.method.requests import Request
from secure_fedcr.result import Result
from secure_fedcr.study.channel import TO_EVERYONE, Channel
from secure_fedcr.study.exchanges.base import Posted, Rounds, rounds
from secure_fedcr.study.exchanges.close import CloseRound, End
from secure_fedcr.study.exchanges.join import JoinRound

FLOAT_ERROR = 1e-6  # relative; how far two machines' arithmetic may differ


def agree(ours: Floats, theirs: Floats) -> bool:
    return ours.shape == theirs.shape and np.allclose(theirs, ours, rtol=FLOAT_ERROR, atol=1e-9)


def _same_bundle(ours: Bundle, theirs: Bundle) -> bool:
    if len(theirs.parameters) != len(ours.parameters):
        return False
    numbers_agree = agree(np.frombuffer(ours.parameters, "<f8"), np.frombuffer(theirs.parameters, "<f8"))
    return numbers_agree and theirs.model_copy(update={"parameters": ours.parameters}) == ours


class View(Channel):
    def __init__(self, proposal: Message, identity: Identity) -> None:
        super().__init__(proposal, identity)
        self.outcome: Result | StudyStopped | None = None
        self._rounds = self._study()
        self.exchange = next(self._rounds)  # the open round

    def _study(self) -> Rounds[None]:
        """Every round of a study, in order."""
        yield JoinRound(self)
        self.outcome = yield from self._method()
        yield CloseRound(self, self.outcome)
        yield End(self, self.outcome)

    def _method(self) -> Rounds[Result | StudyStopped]:
        steps, opened = steps_of(self.plan, len(self.charter.sites), log_format=self.chain.format), None
        while True:
            try:
                request = steps.send(opened)
            except StopIteration as done:
                result: Result = done.value
                about = {"fingerprint": self.charter.fingerprint, "rounds": self.chain.round + 1}
                return result.model_copy(update=about)
            except StudyStopped as stopped:
                return stopped
            opened = yield from rounds(request, self)

    # What is due in the open round.

    @property
    def kind(self) -> Kind:
        return self.exchange.kind

    @property
    def round_name(self) -> str:
        return self.exchange.name

    @property
    def request(self) -> Request | None:
        return self.exchange.request

    @property
    def speakers(self) -> tuple[str, ...]:
        return self.exchange.speakers

    @property
    def readers(self) -> tuple[str, ...]:
        return self.exchange.readers

    # Finishing it.

    def _derive(self, shares: Sequence[Message], posted: Posted | None) -> Bundle:
        """Open the round, move on to the next, and give the bundle that this party would post between them."""
        speakers = self.speakers
        for share in shares:
            if share.header.kind is not self.kind or share.header.sender not in speakers:
                raise self.chain.refuse(Check.CHAIN, share, "is not a message that this round asks for")
        if len(shares) < len(speakers):
            absent = min(set(speakers) - {share.header.sender for share in shares})
            problem, bundle = f"leaves out {self.charter.label(absent)}", message_name(self.chain.round, COORDINATOR)
            raise ProtocolError(Check.CHAIN, problem, self.disclosure.coordinator, bundle)
        finished = self.exchange
        try:
            self.exchange = self._rounds.send(finished.open(shares, posted))
            name, parameters = self.exchange.announcement()
            if not np.isfinite(parameters).all():
                raise ValueError("not a number")
        except (ValueError, ArithmeticError):  # masks hide which site it was
            problem = "do not add up to sums of any patients: a site masked or counted wrongly"
            raise ProtocolError(Check.SCHEMA, problem, "the sites", f"The shares of round {self.chain.round}") from None
        return Bundle(request=name, parameters=parameters.astype("<f8").tobytes(), **finished.bundle_fields())

    def accept(self, shares: Sequence[Message], bundle: Message) -> None:
        """Take a finished round."""
        ordered = self.chain.check_round(shares, bundle)
        theirs = self.need(bundle, Bundle)
        ours = self._derive(ordered, Posted(bundle, theirs))
        if not _same_bundle(ours, theirs):
            why = "that does not follow from the plan and the signed shares"
            if ours.request == "result":
                raise self.chain.refuse(Check.RESULT, bundle, f"posts a result {why}")
            raise self.chain.refuse(Check.REQUEST, bundle, f"makes a request {why}")
        self.last_bundle = theirs
        self.chain.append(ordered, bundle)

    def conclude(self, shares: Sequence[Message]) -> Message:
        """As the coordinator, finish the round from one share of each speaker."""
        ordered = sorted(shares, key=lambda share: share.header.sender)
        for share in ordered:
            self.chain.check_share(share)
        kind = Kind.END if self.kind is Kind.CLOSE else Kind.BUNDLE
        self.last_bundle = self._derive(ordered, None)
        bundle = envelope.parse(self.seal(kind, TO_EVERYONE, self.last_bundle, ordered))
        self.chain.append(ordered, bundle)
        return bundle
