"""A site's own audit: with its rows and its secret, it works out again every message that it sent."""

from collections.abc import Callable, Mapping

from audit.page import Sent
from protocol import envelope
from protocol import log as logs
from protocol.envelope import Message, message_name
from secure_fedcr.rounds.channel import Site
from secure_fedcr.rounds.exchange import Exchange
from secure_fedcr.rounds.view import View


def check_sent(view: View, site: Site, message: Message) -> Sent:
    """Whether `message` is exactly the site's permitted answer to the open round."""
    permitted = view.body(site)
    try:
        sent = envelope.read_own(message, site.secret, type(permitted))
        header = view.chain.header(view.kind, view.me, view.readers)
        matches = message.header == header and view.exchange.is_answer(permitted, sent)
    except ValueError:
        matches = False
    holds, numbers = view.rulebook.holds[view.kind], view.exchange.unmasked(view.coded(site))
    return Sent(message.header.name, holds, matches, view.exchange.summary(), numbers)


def check_all_sent(
    view: View, site: Site, log: Mapping[str, bytes], watch: Callable[[Exchange, Site], None] = lambda *_: None
) -> list[Sent]:
    """Take a new `view` through the log. `watch` is shown each round once it is open, and the site as it answered."""
    sent = []
    for finished in (*logs.finished_rounds(log), None):
        if (name := message_name(view.chain.round, view.me)) in log:
            sent.append(check_sent(view, site, envelope.parse(log[name], name)))
        if finished:
            exchange, coded = view.exchange, view.coded(site)
            view.accept(*finished)
            watch(exchange, coded)
    return sent
