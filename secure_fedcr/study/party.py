"""What each party sends. No I/O: a local run and a real site call the same functions."""

import secrets
from collections.abc import Sequence
from dataclasses import replace

from pydantic import ValidationError

from audit.disclosure import guard
from protocol import envelope, post
from protocol.bodies import Abort, Proposal, Reason
from protocol.charter import AUDITOR, COORDINATOR, MAX_SITES, Charter
from protocol.envelope import Header, Kind
from protocol.errors import UsageError
from protocol.identity import Card, Identity
from protocol.record import Record, digest
from secure_fedcr.errors import PlanError
from secure_fedcr.method.choose import steps_of
from secure_fedcr.method.requests import GateRequest
from secure_fedcr.plan import Plan
from secure_fedcr.study.channel import TO_EVERYONE, Site
from secure_fedcr.study.view import View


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


def body_of(view: View, site: Site) -> Record:
    """The site's answer to the open round. Apart from the join's key wraps, it is the same every time."""
    view.require_secret(site)
    return view.exchange.body(site)


def answer(view: View, site: Site) -> bytes:
    """The site's next message, signed only once the audit's rules have passed what it would open."""
    body = body_of(view, site)
    own = view.exchange.own_releases(body)
    if site.policy and own is not None:
        guard(replace(view.disclosure, releases=view.disclosure.releases + own), site.policy)
    return view.seal(view.kind, view.readers, body, secret=site.secret)


def abort(view: View, reason: Reason) -> bytes:
    return view.seal(Kind.ABORT, TO_EVERYONE, Abort(reason=reason))
