"""Where a study stands, who is awaited, and what a person can do about it."""

from collections.abc import Sequence
from datetime import datetime

from protocol import post
from protocol.charter import COORDINATOR
from secure_fedcr.network.stored import StoredStudy
from secure_fedcr.rounds.view import View

LOST_HOME = (
    "If this site's home folder was lost, a copy of its key cannot carry on a study that it had joined. Ask the "
    "coordinator to end that with `secure-fedcr abort --reason home-lost`, and to propose anew. Tell your privacy "
    "officer too, since the record of earlier studies and of their budgets was lost with the folder."
)


def stage(view: View) -> str:
    return f"The study is in round {view.chain.round} of {view.expected_rounds()}, {view.exchange.purpose}."


def since(stored: StoredStudy) -> str:
    """When this party first saw the open round. Messages carry no time."""
    bundle = stored.folder / "log" / stored.view.chain.head.header.name
    return f"This round has been open since {datetime.fromtimestamp(bundle.stat().st_mtime):%Y-%m-%d %H:%M}."


def late(view: View, entries: Sequence[post.Entry]) -> list[str]:
    """The sites whose answers to the open round the mailbox lacks."""
    answered = {entry.sender for entry in entries if entry.round == view.chain.round}
    return [view.charter.label(site) for site in view.speakers if site not in answered]


def if_silent(view: View) -> str:
    """The recipe for a site that does not answer."""
    who = "you" if view.me == COORDINATOR else "the coordinator"
    if view.exchange.needed < len(view.speakers):
        return f"Once {view.exchange.needed} sites have joined, {who} can go on with `secure-fedcr proceed`."
    due = "join" if view.chain.round == 1 else "step"
    return (
        f"If a site stays silent, telephone it: it may only need to run `secure-fedcr {due}`. "
        f"To go on without it, {who} can run `secure-fedcr abort --reason site-silent`, and propose again without its "
        f"card. {view.starting_again()}"
    )
