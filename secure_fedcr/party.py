"""What each party sends. No I/O: a local run and a real site call the same functions."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from pydantic import ValidationError

from audit.disclosure import guard
from audit.policy import Policy
from protocol import ciphers, envelope, masks, post
from protocol.bodies import Abort, Close, Join, Proposal, Reason, Share
from protocol.charter import AUDITOR, COORDINATOR, MAX_SITES, Charter
from protocol.envelope import Header, Kind
from protocol.errors import Check, ProtocolError, UsageError
from protocol.identity import Card, Identity
from protocol.record import Record, digest
from secure_fedcr.errors import PlanError
from secure_fedcr.method.choose import steps_of
from secure_fedcr.method.requests import GateRequest, SumRequest, TurnRequest
from secure_fedcr.plan import Plan
from secure_fedcr.rows import Rows
from secure_fedcr.view import TO_EVERYONE, View


def propose(plan: Plan, coordinator: Identity, sites: Sequence[Card], auditor: Card) -> bytes:
    """The first message of a new study."""
    least = max(plan.privacy.colluding_sites + 1, 2)
    if not least <= len(sites) <= MAX_SITES:
        raise PlanError(
            f"With colluding_sites = {plan.privacy.colluding_sites}, a study needs from {least} to {MAX_SITES} sites, "
            f"and this one has {len(sites)}. For one site's own rows, use `secure-fedcr pooled`."
        )
    gate = next(steps_of(plan, len(sites)))
    room = min(envelope.MAX_MESSAGE_BYTES, post.MAX_PARCEL_BYTES // len(sites))
    if isinstance(gate, GateRequest) and 8 * len(gate.groups) * plan.privacy.threshold > room:
        raise PlanError(
            "The gate's messages would be too large. Use fewer levels, causes or sites, or a lower min_count."
        )
    body = Proposal(reading_seed=secrets.token_bytes(32), plan=plan.model_dump_json().encode()).encode()
    try:
        charter = Charter(
            nonce=secrets.token_bytes(32),
            plan_hash=digest(body),
            coordinator=coordinator.card,
            auditor=auditor,
            sites=tuple(sites),
        )
    except ValidationError as error:
        problem = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise UsageError(f"{problem}. Each site, the coordinator and the auditor needs a card of its own.") from None
    header = Header(
        study=charter.fingerprint,
        round=0,
        kind=Kind.PROPOSAL,
        sender=COORDINATOR,
        readers=(*charter.site_ids, COORDINATOR, AUDITOR),
        previous=charter.fingerprint,
        charter=charter,
    )
    return envelope.seal(header, body, coordinator, {party: card.locking_key for party, card in charter.cards.items()})


@dataclass(frozen=True, eq=False)
class Site:
    """What is a site's own in one study."""

    rows: Rows = field(repr=False)
    policy: Policy | None  # None turns the guard off, which only a local run of the relay as published does
    secret: bytes = field(default_factory=lambda: secrets.token_bytes(32), repr=False)


def body_of(view: View, site: Site) -> Record:
    """The site's answer to the open round. Apart from the join's key wraps, it is the same every time."""
    request, place = view.request, view.charter.site_ids.index(view.me)
    exchange_secret = ciphers.derive(site.secret, "exchange")
    if view.kind is Kind.JOIN:
        join = Join(exchange_key=masks.exchange_key(exchange_secret))
        if place > 0:
            return join
        key = ciphers.derive(site.secret, "gate key")
        wraps = tuple(ciphers.wrap(key, card.locking_key, f"gate key/{view.context}") for card in view.charter.sites)
        return join.model_copy(update={"gate_keys": wraps, "gate_commitment": ciphers.derive(key, "gate commitment")})
    if view.exchange_keys[place] != masks.exchange_key(exchange_secret):
        problem = "was made with a study secret that this site no longer has. Restore its state, or abort the study"
        raise ProtocolError(Check.CHAIN, problem, view.charter.label(view.me), f"001-{view.me}.json")
    masker = masks.Masker(exchange_secret, view.exchange_keys, place, view.context)
    if isinstance(request, GateRequest):
        return Share(values=view.gate_test(request).share(request.counts(site.rows, place), masker))
    if isinstance(request, SumRequest):
        return Share(values=masks.mask_sums(request.rounded(site.rows, place), masker))
    if isinstance(request, TurnRequest):
        return Share(values=request.speak(site.rows).astype("<i8").tobytes())
    return Close(result_hash=view.result_hash)


def answer(view: View, site: Site) -> bytes:
    """The site's next message, signed only once the audit's rules have passed what it would open."""
    body, disclosure = body_of(view, site), view.disclosure
    if isinstance(view.request, TurnRequest) and isinstance(body, Share):
        try:
            own = view.describe_turn(view.request, view.me, np.frombuffer(body.values, "<i8"))
        except ValueError:
            problem = "leads to numbers that no honest site could send"
            before = view.chain.rounds[-1].shares[0].header
            raise ProtocolError(Check.SCHEMA, problem, view.charter.label(before.sender), before.name) from None
        disclosure = replace(disclosure, releases=disclosure.releases + own)
    if site.policy and view.kind is not Kind.CLOSE:  # the close opens nothing
        guard(disclosure, site.policy)
    return view.seal(view.kind, view.readers, body, secret=site.secret)


def abort(view: View, reason: Reason) -> bytes:
    return view.seal(Kind.ABORT, TO_EVERYONE, Abort(reason=reason))
