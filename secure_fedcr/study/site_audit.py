"""A site's own audit: with its rows and its secret, it works out again every message that it sent."""

from collections.abc import Mapping

from audit.page import Sent
from audit.report import HOLDS
from protocol import envelope
from protocol import log as logs
from protocol.envelope import Message, message_name
from protocol.identity import Identity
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
    return Sent(message.header.name, HOLDS[view.kind], matches, view.exchange.unmasked(site))


def site_audit(log: Mapping[str, bytes], identity: Identity, site: Site) -> list[Sent]:
    """`log` may end with the site's answer to a round that is still open."""
    view, sent = View(envelope.parse(log[logs.PROPOSAL], logs.PROPOSAL), identity), []
    for finished in (*logs.finished_rounds(log), None):
        if (name := message_name(view.chain.round, view.me)) in log:
            sent.append(check_sent(view, site, envelope.parse(log[name], name)))
        if finished:
            view.accept(*finished)
    return sent
