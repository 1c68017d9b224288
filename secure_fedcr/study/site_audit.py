"""A site's own audit: with its rows and its secret, it works out again every message that it sent.

It also works out what the study has told it about the other sites' counts.
"""

from collections.abc import Mapping

from audit.page import Sent, SiteAudit
from audit.report import HOLDS
from protocol import envelope
from protocol import log as logs
from protocol.envelope import Message, message_name
from protocol.gates import Gate
from protocol.identity import Identity
from secure_fedcr.method.gating import deduction, groups
from secure_fedcr.study.channel import Site
from secure_fedcr.study.party import body_of
from secure_fedcr.study.view import View


def check_sent(view: View, site: Site, message: Message) -> Sent:
    """Whether `message` is exactly the site's permitted answer to the open round."""
    permitted = body_of(view, site)
    try:
        sent = envelope.read_own(message, site.secret, type(permitted))
        header = view.chain.header(view.kind, view.me, view.readers)
        matches = message.header == header and view.exchange.is_answer(permitted, sent)
    except ValueError:
        matches = False
    return Sent(
        message.header.name,
        HOLDS[view.kind],
        matches,
        view.exchange.summary(),
        view.exchange.unmasked(view.coded(site)),
    )


def site_audit(log: Mapping[str, bytes], identity: Identity, site: Site) -> SiteAudit:
    """`log` may end with the site's answer to a round that is still open."""
    view, sent, bounds = View(envelope.parse(log[logs.PROPOSAL], logs.PROPOSAL), identity), [], []
    for finished in (*logs.finished_rounds(log), None):
        if (name := message_name(view.chain.round, view.me)) in log:
            sent.append(check_sent(view, site, envelope.parse(log[name], name)))
        if finished:
            exchange, coded, coarsening = view.exchange, view.coded(site), view.coarsening
            view.accept(*finished)
            for bound in exchange.bounds(coded):
                bounds.append(bound._replace(group=coarsening.in_first_plan(bound.group)) if coarsening else bound)
    plan = view.proposed
    try:
        fixed = [groups.describe(plan, group) for group in deduction.fixed_counts(plan, bounds, site.rows)]
    except deduction.Contradiction:
        fixed = None
    return SiteAudit(sent, fixed, view.plan.privacy.cap, view.gate is Gate.KEYED)
