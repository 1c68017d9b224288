"""A site's own audit: with its rows and its secret, it works out again every message that it sent.

It also works out what the study has told it about the other sites' counts.
"""

from collections.abc import Mapping

from audit.page import OwnNoise, Sent, SiteAudit
from audit.report import holds
from protocol import envelope
from protocol import log as logs
from protocol.envelope import Message, message_name
from protocol.gates import Gate
from protocol.identity import Identity
from secure_fedcr.core.arrays import Ints
from secure_fedcr.method.exact.gating import deduction, groups
from secure_fedcr.method.noisy.sums import sums_of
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
        holds(view.chain, view.kind),
        matches,
        view.exchange.summary(),
        view.exchange.unmasked(view.coded(site)),
    )


def own_noise(view: View, site: Site, vector: Ints, budget: str) -> OwnNoise:
    """`vector` is the site's sums, worked out again from its file."""
    assert site.noisy is not None
    added = (site.noisy - vector) / sums_of(view.plan).site_scale(len(view.charter.sites))
    return OwnNoise(float(added @ added) / len(added), len(added), budget)


def site_audit(
    log: Mapping[str, bytes],
    identity: Identity,
    site: Site,
    noise: OwnNoise | None = None,
    solver: deduction.Solver | None = None,
) -> SiteAudit:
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
    if (plan := view.proposed).noisy:
        return SiteAudit(sent, [], plan.privacy.cap, False, noise)
    own = SiteAudit(sent, None, view.plan.privacy.cap, view.gate is Gate.KEYED)
    try:
        fixed = deduction.fixed_counts(plan, bounds, site.rows, solver)
    except deduction.Contradiction:
        return own._replace(contradicted=True)
    except deduction.Undecided:
        return own
    return own._replace(fixed=[groups.describe(plan, group) for group in fixed])
