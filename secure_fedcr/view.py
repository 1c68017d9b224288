"""What one party knows of a study: the verified chain, and all that follows from what its key can open.

Sites, the coordinator and the auditor all hold a View and feed it the same rounds. It does no I/O. It takes nobody's
word: it adds the shares itself, derives the next request itself, and refuses a bundle that says otherwise. After it
has raised an error it must not be used again.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from cryptography.exceptions import InvalidTag

from audit.release import Content, Disclosure, Release
from protocol import ciphers, envelope, files, masks, threshold
from protocol.bodies import Bundle, Close, Join, Proposal, RequestName, Share
from protocol.chain import Chain
from protocol.charter import AUDITOR, COORDINATOR, EVERYONE, site_id
from protocol.envelope import Kind, Message, message_name
from protocol.errors import Check, ProtocolError, UsageError
from protocol.identity import Identity
from protocol.record import Record, digest
from secure_fedcr.core.arrays import Bools, Floats, Ints
from secure_fedcr.errors import StudyStopped
from secure_fedcr.method.choose import steps_of
from secure_fedcr.method.lattice import lattice
from secure_fedcr.method.requests import MAX_PATIENTS, GateRequest, Request, SumRequest, TurnRequest
from secure_fedcr.plan import Plan
from secure_fedcr.result import Result

B = TypeVar("B", bound=Record)
TO_EVERYONE = (EVERYONE, AUDITOR)
FLOAT_ERROR = 1e-6  # relative; how far two machines' arithmetic may differ


def result_numbers(result: Result) -> Floats:
    """What the sites sign: each estimate with its errors and interval, and the balance. A withheld number is 0."""
    rows = [x or 0 for e in result.estimates for x in (e.estimate, e.se, e.se_known_weights, e.lower, e.upper)]
    return np.array(rows + [row.standardised_difference for row in result.balance], dtype=float)


def agree(ours: Floats, theirs: Floats) -> bool:
    return ours.shape == theirs.shape and np.allclose(theirs, ours, rtol=FLOAT_ERROR, atol=1e-9)


class View:
    def __init__(self, proposal: Message, identity: Identity) -> None:
        self.chain = Chain(proposal)
        self.charter, self.identity = self.chain.charter, identity
        if not (me := self.charter.party_of(identity.card)):
            raise UsageError(f"The key of {identity.name} is not on this study's roster. Use the key that it lists.")
        self.me, self._keys = me, {me: identity.reading_key}
        body = self._need(proposal, Proposal, (*self.charter.site_ids, COORDINATOR, AUDITOR))
        if digest(body.encode()) != self.charter.plan_hash:
            raise self.chain.refuse(Check.CHAIN, proposal, "holds another plan than the one in its fingerprint")
        try:
            self.plan = Plan.model_validate_json(body.plan)
        except ValueError:
            problem = (
                f"holds a plan that is not valid, or is newer than format {files.FORMAT} and needs a newer release"
            )
            raise self.chain.refuse(Check.SCHEMA, proposal, problem) from None
        self._keys[EVERYONE] = ciphers.ReadingKey(*ciphers.hybrid_halves(body.reading_seed))
        privacy, sites = self.plan.privacy, len(self.charter.sites)
        self.disclosure = Disclosure(
            self.plan.analysis.method,
            privacy.cap,
            privacy.colluding_sites,
            privacy.threshold,
            self.charter.label(COORDINATOR),
            sites,
            lattice(self.plan.time.marks),
        )
        self.exchange_keys: list[bytes] = []
        self.gate_key = b""  # a site's only
        self.request: Request | None = None  # none in the join and the close
        self.outcome: Result | StudyStopped | None = None
        self.result_hash = ""
        self.unread = Counter[Kind]()  # shares that this party's key does not open
        self._steps = steps_of(self.plan, sites)

    # What is due in the open round.

    @property
    def kind(self) -> Kind:
        if self.request is None:
            return Kind.JOIN if self.outcome is None else Kind.CLOSE
        return {GateRequest: Kind.GATE, SumRequest: Kind.SUM, TurnRequest: Kind.TURN}[type(self.request)]

    @property
    def round_name(self) -> str:
        return self.request.name if isinstance(self.request, SumRequest | TurnRequest) else self.kind

    @property
    def speakers(self) -> tuple[str, ...]:
        if self.chain.ended:
            return ()
        return (
            tuple(map(site_id, self.request.speakers))
            if isinstance(self.request, TurnRequest)
            else self.charter.site_ids
        )

    @property
    def readers(self) -> tuple[str, ...]:
        if isinstance(self.request, GateRequest):
            return (COORDINATOR, AUDITOR)  # a site knows the gate key, and would read the counts
        if isinstance(self.request, TurnRequest) and self.request.listener is not None:
            return (site_id(self.request.listener), AUDITOR)
        return TO_EVERYONE

    @property
    def context(self) -> str:
        return f"{self.charter.fingerprint}/{self.chain.round}/{self.chain.head.id}"

    def gate_test(self, request: GateRequest) -> threshold.Test:
        privacy = self.plan.privacy
        return threshold.Test(len(request.groups), privacy.cap, privacy.threshold, self.context, self.gate_key)

    def seal(
        self, kind: Kind, readers: Sequence[str], body: Record, shares: Sequence[Message] = (), secret: bytes = b""
    ) -> bytes:
        keys = {r: self._keys[r].public_key() if r == EVERYONE else self.charter.cards[r].locking_key for r in readers}
        return envelope.seal(
            self.chain.header(kind, self.me, readers, shares), body.encode(), self.identity, keys, secret
        )

    def describe_turn(self, request: TurnRequest, sender: str, said: Ints) -> list[Release]:
        about: dict[str, Any] = {
            "message": message_name(self.chain.round, sender),
            "sender": self.charter.label(sender),
        }
        if request.listener is not None:
            about["readers"] = f"{self.charter.label(site_id(request.listener))} and the auditor"
        return [replace(release, **about) for release in request.describe(self.charter.site_ids.index(sender), said)]

    # Reading messages.

    def read(self, message: Message, model: type[B], readers: Sequence[str] = TO_EVERYONE) -> B | None:
        if message.header.readers != tuple(readers):
            raise self.chain.refuse(Check.SCHEMA, message, "is addressed to other readers than the protocol allows")
        try:
            return envelope.read(message, self._keys, model)
        except ValueError:
            raise self.chain.refuse(
                Check.SCHEMA, message, "does not open to a body with just the allowed fields"
            ) from None

    def _need(self, message: Message, model: type[B], readers: Sequence[str] = TO_EVERYONE) -> B:
        body = self.read(message, model, readers)
        assert body is not None, "every party is among these readers"
        return body

    def _values(self, shares: Sequence[Message], size: int) -> list[bytes]:
        """The shares' values, or none if they are not addressed to this party."""
        values = []
        for share in shares:
            if (body := self.read(share, Share, self.readers)) is None:
                self.unread[self.kind] += 1
            elif len(body.values) != size:
                raise self.chain.refuse(Check.SCHEMA, share, "is not of the size that the request fixes")
            else:
                values.append(body.values)
        return values

    def _join(self, shares: Sequence[Message]) -> None:
        for place, share in enumerate(shares):
            body = self._need(share, Join)
            try:
                ciphers.refuse_small_order(body.exchange_key)
                expected = (len(shares), True) if place == 0 else (0, False)
                if (
                    body.exchange_key in self.exchange_keys
                    or (len(body.gate_keys), bool(body.gate_commitment)) != expected
                ):
                    raise ValueError
                if place == 0 and self.me in self.charter.site_ids:
                    wrapped = body.gate_keys[self.charter.site_ids.index(self.me)]
                    self.gate_key = ciphers.unwrap(wrapped, self.identity.reading_key, f"gate key/{self.context}")
                    if ciphers.derive(self.gate_key, "gate commitment") != body.gate_commitment:
                        raise ValueError
            except (ValueError, InvalidTag):
                raise self.chain.refuse(
                    Check.SCHEMA, share, "holds a weak, repeated or uncommitted study key"
                ) from None
            self.exchange_keys.append(body.exchange_key)

    def _gate(
        self, request: GateRequest, shares: Sequence[Message], posted: tuple[Message, Bundle] | None
    ) -> tuple[Bools, Ints]:
        test = self.gate_test(request)
        if values := self._values(shares, test.share_bytes):
            passed, proofs = test.open(values)
        else:  # a site cannot read these shares, so it checks the coordinator's proof of each pass
            assert posted is not None
            passed = np.resize(np.frombuffer(posted[1].passed or b"\0", np.uint8) == 1, test.groups)
            proofs = test.proofs(passed)
        if posted and (posted[1].passed, posted[1].proofs) != (passed.tobytes(), proofs.astype("<u2").tobytes()):
            raise self.chain.refuse(Check.GATE, posted[0], "reports an outcome of the gate that is false or unproven")
        self.disclosure.gate.update(zip(request.groups, passed.tolist(), strict=True))
        return passed, proofs

    def _sums(self, request: SumRequest, shares: Sequence[Message]) -> Any:
        sums = request.split(masks.open_sums(self._values(shares, masks.share_bytes(len(request.steps)))))
        patients: dict[str, int] = {}
        for key, release in zip(request.parts, self.disclosure.releases[-len(request.parts) :], strict=True):
            if release.content is Content.COUNT:
                if not np.all((sums[key] > 0) & (sums[key] < MAX_PATIENTS)):
                    raise ValueError("not a count")
                if sums[key].min() < self.plan.privacy.threshold:
                    self.disclosure.contradicted.append(release)
                for group, count in zip(release.groups, sums[key], strict=True):
                    patients[group.space.arm] = patients.get(group.space.arm, 0) + int(count)
        if any(self.disclosure.patients.setdefault(arm, count) != count for arm, count in patients.items()):
            raise ValueError("an arm has changed its size")
        return sums

    def _turn(self, request: TurnRequest, shares: Sequence[Message]) -> dict[int, Ints]:
        heard = {}
        for site, share, values in zip(request.speakers, shares, self._values(shares, 8 * request.size), strict=False):
            heard[site] = np.frombuffer(values, "<i8")
            try:
                self.disclosure.releases += self.describe_turn(request, share.header.sender, heard[site])
            except ValueError:
                raise self.chain.refuse(Check.SCHEMA, share, "holds numbers that no honest site could send") from None
        return heard

    def _open(self, shares: Sequence[Message], posted: tuple[Message, Bundle] | None) -> dict[str, bytes]:
        """Open the round and derive the next request. Returns the gate's fields for a bundle."""
        request, fields = self.request, {}
        opened: Any = None
        if isinstance(request, GateRequest):
            opened, proofs = self._gate(request, shares, posted)
            fields = {"passed": opened.tobytes(), "proofs": proofs.astype("<u2").tobytes()}
        elif isinstance(request, SumRequest):
            opened = self._sums(request, shares)
        elif isinstance(request, TurnRequest):
            opened = self._turn(request, shares)
        elif self.outcome is None:
            self._join(shares)
        else:
            for share in shares:
                if self._need(share, Close).result_hash != self.result_hash:
                    raise self.chain.refuse(Check.RESULT, share, "signs another result than the one in the log")
            return fields
        self.request = None
        try:
            self.request = self._steps.send(opened)
        except StopIteration as done:
            rounds = self.chain.round + 1
            self.outcome = done.value.model_copy(update={"fingerprint": self.charter.fingerprint, "rounds": rounds})
        except StudyStopped as stopped:
            self.outcome = stopped
        if isinstance(self.request, SumRequest):
            asker = message_name(self.chain.round, COORDINATOR)
            self.disclosure.releases += self.request.releases(asker, self.disclosure.coordinator)
        return fields

    def _next_request(self) -> tuple[RequestName, Floats]:
        request = self.request
        if isinstance(request, GateRequest):
            return "gate", np.array([len(request.groups), *request.pool], dtype=float)
        if isinstance(request, SumRequest):
            return request.name, np.concatenate([request.parameters, request.steps])
        if isinstance(request, TurnRequest):
            return request.name, np.array([request.size, *request.speakers], dtype=float)
        if self.result_hash:
            return "end", np.zeros(0)
        return ("result", result_numbers(self.outcome)) if isinstance(self.outcome, Result) else ("stop", np.zeros(0))

    def _derive(self, shares: Sequence[Message], posted: tuple[Message, Bundle] | None) -> Bundle:
        """The bundle that this party would post for the round."""
        for share in shares:
            if share.header.kind is not self.kind or share.header.sender not in self.speakers:
                raise self.chain.refuse(Check.CHAIN, share, "is not a message that this round asks for")
        if len(shares) < len(self.speakers):
            problem = "leaves out a site whose turn it is"
            raise ProtocolError(
                Check.CHAIN, problem, self.disclosure.coordinator, message_name(self.chain.round, COORDINATOR)
            )
        try:
            fields = self._open(shares, posted)
            name, parameters = self._next_request()
            if not np.isfinite(parameters).all():
                raise ValueError("not a number")
        except (ValueError, ArithmeticError):  # masks hide which site it was
            problem = "do not add up to sums of any patients: a site masked or counted wrongly"
            raise ProtocolError(Check.SCHEMA, problem, "the sites", f"The shares of round {self.chain.round}") from None
        return Bundle(request=name, parameters=parameters.astype("<f8").tobytes(), **fields)

    def _settle(self, body: Bundle) -> None:
        if body.request in ("result", "stop"):
            self.result_hash = digest(body.encode())

    def accept(self, shares: Sequence[Message], bundle: Message) -> None:
        """Take a finished round."""
        ordered = self.chain.check_round(shares, bundle)
        theirs = self._need(bundle, Bundle)
        ours = self._derive(ordered, (bundle, theirs))
        same_shape = theirs.model_copy(update={"parameters": ours.parameters}) == ours
        if not (
            same_shape
            and len(theirs.parameters) == len(ours.parameters)
            and agree(*(np.frombuffer(body.parameters, "<f8") for body in (ours, theirs)))
        ):
            rule, what = (
                (Check.RESULT, "posts a result") if ours.request == "result" else (Check.REQUEST, "makes a request")
            )
            raise self.chain.refuse(rule, bundle, f"{what} that does not follow from the plan and the signed shares")
        self._settle(theirs)
        self.chain.append(ordered, bundle)

    def conclude(self, shares: Sequence[Message]) -> Message:
        """As the coordinator, finish the round from one share of each speaker."""
        ordered = sorted(shares, key=lambda share: share.header.sender)
        for share in ordered:
            self.chain.check_share(share)
        kind = Kind.END if self.kind is Kind.CLOSE else Kind.BUNDLE
        body = self._derive(ordered, None)
        bundle = envelope.parse(self.seal(kind, TO_EVERYONE, body, ordered))
        self._settle(body)
        self.chain.append(ordered, bundle)
        return bundle
