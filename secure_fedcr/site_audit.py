"""A site's own audit: with its rows and its secret, it works out again every message that it sent."""

from collections.abc import Iterable, Mapping

import numpy as np

from audit.page import Sent
from audit.report import HOLDS
from protocol import envelope
from protocol import log as logs
from protocol.bodies import Join
from protocol.envelope import Message, message_name
from protocol.identity import Identity
from secure_fedcr.core.arrays import Array
from secure_fedcr.method import groups
from secure_fedcr.method.requests import GateRequest, SumRequest, TurnRequest
from secure_fedcr.party import Site, body_of
from secure_fedcr.view import View


def _listed(values: Iterable[float] | Array) -> str:
    return ", ".join(f"{value + 0:.6g}" for value in values)


def unmasked(view: View, site: Site) -> list[tuple[str, str]]:
    """What the site's answer to the open round holds, before masking. This must stay at the site."""
    request, place = view.request, view.charter.site_ids.index(view.me)
    if isinstance(request, GateRequest):
        capped = np.minimum(request.counts(site.rows, place), view.plan.privacy.cap)
        words = [f"{count} or more" if count == view.plan.privacy.cap else str(count) for count in capped]
        return [(groups.describe(view.plan, group), count) for group, count in zip(request.groups, words, strict=True)]
    if isinstance(request, SumRequest):
        sums, about = request.split(request.rounded(site.rows, place)), {k: p.release for k, p in request.parts.items()}
        return [
            (f"{r.content} ({r.label}){r.arm and f', {r.arm} arm'}", _listed(sums[key])) for key, r in about.items()
        ]
    if isinstance(request, TurnRequest):
        said = request.speak(site.rows)
        return [("; ".join(dict.fromkeys(r.content for r in request.describe(place, said))), _listed(said))]
    return []


def check_sent(view: View, site: Site, message: Message) -> Sent:
    """Whether `message` is exactly the site's permitted answer to the open round."""
    permitted = body_of(view, site)
    try:
        sent = envelope.read_own(message, site.secret, type(permitted))
        if isinstance(permitted, Join):  # wrapping a key is random, and reads no rows
            permitted = permitted.model_copy(update={"gate_keys": dict(sent)["gate_keys"]})
        matches = sent == permitted and message.header == view.chain.header(view.kind, view.me, view.readers)
    except ValueError:
        matches = False
    return Sent(message.header.name, HOLDS[view.kind], matches, unmasked(view, site))


def site_audit(log: Mapping[str, bytes], identity: Identity, site: Site) -> list[Sent]:
    """`log` may end with the site's answer to a round that is still open."""
    view, sent = View(envelope.parse(log[logs.PROPOSAL], logs.PROPOSAL), identity), []
    for finished in (*logs.finished_rounds(log), None):
        if (name := message_name(view.chain.round, view.me)) in log:
            sent.append(check_sent(view, site, envelope.parse(log[name], name)))
        if finished:
            view.accept(*finished)
    return sent
