"""How a site joins: `offer`, `examine` and `join`, in that order. A person sees what each gives before the next.

Every rule of joining lies here or below, so that a command or a page only shows and asks. Nothing is sent until the
study's first step.
"""

from pathlib import Path
from typing import NamedTuple

from audit.decision import Decision
from audit.policy import Policy
from protocol import files
from protocol.envelope import Message
from protocol.identity import Identity
from secure_fedcr.errors import DataError, UsageError
from secure_fedcr.home import folder as homes
from secure_fedcr.home import policy as policies
from secure_fedcr.home import proposals
from secure_fedcr.home.proposals import Tried
from secure_fedcr.network import enrol
from secure_fedcr.network.ending import notice_aborts
from secure_fedcr.plan import Plan
from secure_fedcr.protection import keeper_of
from secure_fedcr.protection.parts import Application
from secure_fedcr.reading.doubts import follow_up, spreads
from secure_fedcr.reading.mapping import SiteMapping
from secure_fedcr.reading.site_file import FewMisfits, SiteData, read_site
from secure_fedcr.rounds.view import View
from secure_fedcr.study import analyses, brief

MOST_FRUITLESS = 3
REFUSING_TELLS = (
    "Refusing, or joining late, tells the coordinator that some row did not fit, and a plan can aim that at one "
    "patient. No noise covers it."
)
_UNCHECKED = (
    "nothing shows that each patient has only one row, and the protection is for one. Name a column of identifiers as "
    "`id` in a mapping, or check it yourself."
)


class Offer(NamedTuple):
    """A proposal to this site. No file of patients has been read for it."""

    home: Path
    mailbox: str
    proposal: Message
    view: View
    policy: Policy
    brief: Path  # the site's own copy, for its officer
    warnings: list[str]


class Examined(NamedTuple):
    """What joining with one file would mean. All of it stays at the site."""

    offer: Offer
    application: Application  # its `data` has each code's meaning, and the `misfits`
    decision: Decision | None
    misfitting: int  # rows that would be left out, or held at the end of their range
    spreads: list[str]
    warnings: list[str]
    cost: str  # beside the site's earlier studies


def _listed(tried: list[Tried]) -> str:
    return "".join(f"\n  {one}." for one in tried)


def offer(home: Path, identity: Identity, mailbox: str, fingerprint: str = "", policy: Policy | None = None) -> Offer:
    """Find the proposal, and write its brief. A `policy` tightens the home's own, for good."""
    notice_aborts(home, identity)
    with homes.locked(home, wait=30):
        rules = policies.tighten(home, policy) if policy else policies.in_force(home)
    proposal, view = enrol.find_proposal(home, identity, mailbox, fingerprint)
    study, warnings = view.charter.fingerprint, [*analyses.singling_out(view.plan), *keeper_of(home, view).warnings()]
    if policy and (looser := policy.looser_than(rules)):
        warnings.append(
            f"this home keeps its stricter policy, so these were not taken: {'; '.join(looser)}. Only "
            "`secure-fedcr policy` loosens it."
        )
    if unfit := [one for one in proposals.fruitless(home, but=study) if not one.fitted]:
        warnings.append(
            "a series of proposals can find one patient's value from which of them you join. Unless you know why "
            f"there is a new one, ask your privacy officer first.{_listed(unfit)}"
        )
    page = home / f"brief-{study[:12]}.html"
    files.write_durably(page, brief.of_proposal(view, rules, brief.own_record(home, study), mailbox).page())
    return Offer(home, mailbox, proposal, view, rules, page, warnings)


def _admit_to_reading(offer: Offer, approval: str) -> Tried:
    """It is counted before the file is read, so that being stopped says nothing of the file."""
    home, charter = offer.home, offer.view.charter
    with homes.locked(home, wait=30):
        if known := [one for one in proposals.load(home) if one.study == charter.fingerprint]:
            return known[0]
        too_many = len(earlier := proposals.fruitless(home)) >= MOST_FRUITLESS
        if too_many and not approval.strip():
            raise UsageError(
                f"Your file was not read, since it has been tried against {len(earlier)} proposals that have no result:"
                f"{_listed(earlier)}\nWhich of them you joined can tell the coordinator about one patient. Give your "
                f'privacy officer {offer.brief}. If they see an honest cause, add --officer-agreed "who, and why". '
                "Otherwise say no with `secure-fedcr decline`."
            )
        new = Tried(
            study=charter.fingerprint,
            name=offer.view.plan.name,
            coordinator=charter.coordinator.name,
            time=homes.now(),
            approval=approval if too_many else "",
        )
        proposals.enter(home, new)
        return new


def admit(offer: Offer, decision: Decision | None = None, officer_agreed: str = "") -> Tried:
    """What must hold before any of the site's file is read for this proposal. `examine` begins with it."""
    home, view = offer.home, offer.view
    enrol.require_in_time(home, view, offer.mailbox)
    enrol.require_policy(home, view, offer.policy)
    enrol.require_decision(view, offer.policy, decision)
    enrol.require_new(home, view)
    return _admit_to_reading(offer, officer_agreed)


def _read(home: Path, tried: Tried, path: Path, plan: Plan, mapping: SiteMapping) -> tuple[SiteData, int]:
    """With the number of rows that do not fit. The home knows of any misfit before a person does."""
    try:
        return read_site(path, plan, mapping), 0
    except DataError as error:
        with homes.locked(home, wait=30):
            proposals.enter(home, tried.model_copy(update={"fitted": False}))
        if isinstance(error, FewMisfits):
            return read_site(path, plan, mapping, leave_out=True), error.rows
        raise DataError(f"{error}\n{REFUSING_TELLS} If you can, mend the file or the mapping, and join.") from None


def examine(
    offer: Offer,
    path: Path,
    mapping: SiteMapping,
    *,
    decision: Decision | None = None,
    accept_overlap: str = "",
    cohort: str = "",
    officer_agreed: str = "",
) -> Examined:
    """Read the file, once nothing else stands in the way. Raises if the site may not join with it."""
    home, view, plan = offer.home, offer.view, offer.view.plan
    data, misfitting = _read(home, admit(offer, decision, officer_agreed), path, plan, mapping)
    numbers = spreads(plan, lambda own: (data if own is plan else read_site(path, own, mapping, leave_out=True)).rows)
    warnings = [*data.warnings, _UNCHECKED] if data.one_row_unchecked else [*data.warnings]
    application = Application(data, mapping, offer.policy, path, accept_overlap, cohort)
    cost = keeper_of(home, view).consider(application)
    return Examined(offer, application, decision, misfitting, [*follow_up(plan, data.rows), *numbers], warnings, cost)


def join(examined: Examined, *, leave_out: int = 0, review: bool = False) -> Path:
    """Gives the study's folder. `leave_out` is the number of misfitting rows that a person has seen."""
    offer, rows = examined.offer, examined.misfitting
    if rows and leave_out != rows:
        raise UsageError(f"Nothing was sent. To join in spite of the rows that do not fit, add --leave-out {rows}.")
    application, decision = examined.application, examined.decision
    return enrol.join(
        offer.home, offer.proposal, offer.view, application, mailbox=offer.mailbox, review=review, decision=decision
    )
