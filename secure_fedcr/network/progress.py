"""Where a study stands, who is awaited, and what a person can do about it."""

from collections.abc import Sequence
from datetime import datetime

from protocol import post
from protocol.charter import COORDINATOR
from protocol.envelope import Kind
from protocol.gates import Gate
from secure_fedcr.network.stored import StoredStudy
from secure_fedcr.study.purposes import purpose
from secure_fedcr.study.view import View

USUAL_FIT = 3  # rounds, of the propensity model
LOST_HOME = (
    "If this site's home folder was lost, a copy of its key cannot carry on a study that it had joined. Ask the "
    "coordinator to end that with `secure-fedcr abort --reason home-lost`, and to propose anew. Tell your privacy "
    "officer too, since the record of earlier studies and of their budgets was lost with the folder."
)


def _rounds(view: View) -> str:
    if view.plan.noisy:
        return "2"
    plan, analysis = view.plan, view.plan.analysis
    fit = USUAL_FIT if plan.covariates else 2 * analysis.adjust_for_site
    usual = 5 + (view.gate is Gate.SHARED) * (1 + 2 * bool(view.coarsening)) + fit + analysis.regression
    usual += 6 * (analysis.method != "aggregate")
    return str(view.chain.round) if view.kind is Kind.CLOSE else f"about {max(usual, view.chain.round + 1)}"


def stage(view: View) -> str:
    return f"The study is in round {view.chain.round} of {_rounds(view)}, {purpose(view)}."


def _opened_at(stored: StoredStudy) -> datetime:
    """When this party first saw the open round. Messages carry no time."""
    return datetime.fromtimestamp((stored.folder / "log" / stored.view.chain.head.header.name).stat().st_mtime)


def since(stored: StoredStudy) -> str:
    return f"This round has been open since {_opened_at(stored):%Y-%m-%d %H:%M}."


def late(view: View, entries: Sequence[post.Entry]) -> list[str]:
    """The sites whose answers to the open round the mailbox lacks."""
    answered = {entry.sender for entry in entries if entry.round == view.chain.round}
    return [view.charter.label(site) for site in view.speakers if site not in answered]


def starting_again(view: View) -> str:
    """What becomes of a new proposal to the same sites, or to fewer, if this study is aborted now."""
    if view.plan.noisy:
        if view.chain.round == 1:
            return "Every site has its budget back, and needs no approval to join again."
        return "The sites that have sent their sums have spent this study's budget. Joining again needs no approval."
    if view.chain.round == 1:
        return "Nothing about any patient has been sent, so a new proposal needs no further approval, and can pass."
    if not view.disclosure.releases:
        return (
            "No sum has been opened, but sites may have answered the test of group sizes. Those need their officer's "
            "word to join again, with --accept-overlap, and the verdict will then be review."
        )
    return (
        "Sums may have been opened, and a second exact study could be subtracted from them. So propose the plan with "
        'method = "noisy" and an `epsilon`, and without `regression`.'
    )


def if_silent(view: View) -> str:
    """The recipe for a site that does not answer."""
    who = "you" if view.me == COORDINATOR else "the coordinator"
    if view.exchange.needed < len(view.speakers):
        return f"Once {view.exchange.needed} sites have joined, {who} can go on with `secure-fedcr proceed`."
    due = "join" if view.chain.round == 1 else "step"
    return (
        f"If a site stays silent, telephone it: it may only need to run `secure-fedcr {due}`. "
        f"To go on without it, {who} can run `secure-fedcr abort --reason site-silent`, and propose again without its "
        f"card. {starting_again(view)}"
    )
