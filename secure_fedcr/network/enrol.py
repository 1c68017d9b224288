"""How a study comes into a home folder: the coordinator proposes it, and a site approves it."""

import secrets
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from audit.decision import Decision, require_approval
from audit.policy import Policy
from protocol import ciphers, envelope, files, post
from protocol.charter import COORDINATOR
from protocol.envelope import Message
from protocol.identity import Card, Identity
from protocol.log import PROPOSAL
from protocol.mailbox import Mailbox, normalise, open_mailbox
from secure_fedcr.errors import PlanError, ProtocolError, UsageError
from secure_fedcr.home import folder as homes
from secure_fedcr.home import pinned
from secure_fedcr.home import policy as policies
from secure_fedcr.home.folder import Approval, State
from secure_fedcr.network.ending import send_abort
from secure_fedcr.network.progress import LOST_HOME
from secure_fedcr.network.stored import StoredStudy, if_corrected
from secure_fedcr.plan import Plan
from secure_fedcr.protection import keeper_of, protection_of, view_of
from secure_fedcr.protection.parts import Application
from secure_fedcr.rounds.view import View
from secure_fedcr.study import party
from secure_fedcr.study.analyses import singling_out


def _store(home: Path, proposal: Message, state: State) -> Path:
    """The state is written last: a folder without it is no study yet."""
    folder = homes.study_folder(home, state.fingerprint)
    files.write_durably(folder / "log" / PROPOSAL, proposal.raw)
    files.save(folder / homes.STATE, state, private=True)
    return folder


def before_proposing(home: Path, plan: Plan, sites: Sequence[Card]) -> list[str]:
    """Warnings, while nothing has been sent."""
    return [*singling_out(plan), *protection_of(plan).keeper.before_proposing(home, plan, sites)]


def propose(
    home: Path,
    identity: Identity,
    plan: Plan,
    sites: Sequence[Card],
    auditor: Card | None,
    mailbox: str,
    pause: bool,
    say: Callable[[str], None],
) -> Path:
    """The new study's folder, or that of the very same study if it is already under way.

    Without an `auditor`, the coordinator holds that key too. If its own card is among the sites, it is a lead hospital.
    """
    auditor, lead = auditor or identity.in_role("auditor").card, identity.card in sites
    protection_of(plan).require_real_sites(plan, len(sites), lead)
    if lead:
        home, identity = home / homes.COORDINATING, identity.in_role("coordinator")
    if pause and plan.analysis.method != "aggregate":
        raise PlanError('Only a study with method = "aggregate" can pause at its gate.')
    roster = tuple(sorted(sites, key=lambda card: card.name))
    for folder, old in homes.studies(home).items():
        if not (old.site or homes.is_over(folder, old)) and old.mailbox == normalise(mailbox):
            view = view_of(envelope.parse((folder / "log" / PROPOSAL).read_bytes()), identity)
            same_plan = view.plan.model_dump_json() == plan.model_dump_json()
            if same_plan and view.charter.sites == roster and view.charter.auditor == auditor:
                return folder
    proposal = envelope.parse(party.propose(plan, identity, roster, auditor))
    fingerprint = proposal.header.study
    state = State(fingerprint=fingerprint, name=plan.name, mailbox=normalise(mailbox), pause=pause, lead=lead)
    with open_mailbox(state.mailbox) as box:
        box.create()
        name, data = post.pack([proposal])
        try:
            folder = _store(home, proposal, state)  # first, so that no site can join a study that was not kept
            box.put(name, data)
        except (Exception, KeyboardInterrupt):  # nobody has been given its fingerprint, so it can still be dropped
            shutil.rmtree(homes.study_folder(home, fingerprint), ignore_errors=True)
            raise
    say(f"Sent {name}.")
    return folder


def _is_withdrawn(box: Mailbox, entries: Sequence[post.Entry], view: View) -> bool:
    for entry in entries:
        own = (entry.sender, entry.abort) == (COORDINATOR, True) and view.charter.fingerprint.startswith(entry.study)
        if own and (parcel := post.fetch(box, entry)):
            view.chain.authenticate(parcel[-1])
            return True
    return False


def find_proposal(home: Path, identity: Identity, mailbox: str, fingerprint: str = "") -> tuple[Message, View]:
    """The proposal to this site with that fingerprint. Without one: the only proposal that it has not yet joined."""
    found, withdrawn, refusal = {}, set[str](), ""
    with open_mailbox(mailbox) as box:
        for entry in (entries := post.entries(box.names())):
            try:
                if entry.round == 0 and (parcel := post.fetch(box, entry)):
                    with suppress(UsageError):  # another study's, in a shared mailbox
                        view = view_of(parcel[-1], identity)
                        if view.me in view.charter.site_ids and (not fingerprint or view.charter.matches(fingerprint)):
                            found[view.charter.fingerprint] = (parcel[-1], view)
                            withdrawn |= {view.charter.fingerprint} if _is_withdrawn(box, entries, view) else set()
            except ProtocolError as error:
                refusal = f" One was refused: {error}"
    new = [study for study in found if not (homes.study_folder(home, study) / homes.STATE).exists()]
    new = new or (list(found) if len(found) == 1 else [])  # so that a second join is told what has become of the first
    if new and withdrawn.issuperset(new):
        raise UsageError("The coordinator has ended that study. Ask for the fingerprint of the new proposal.")
    if not (new := [study for study in new if study not in withdrawn]):
        which = "with that fingerprint (give at least its first 32 digits) " if fingerprint else ""
        raise UsageError(
            f"The mailbox holds no {'new ' if found else ''}proposal {which}to {identity.name}. "
            f"Ask the coordinator, who may still have an earlier card of this site.{refusal}"
        )
    if len(new) > 1:
        listed = "".join(f"\n  {study}  {found[study][1].plan.name}" for study in new)
        raise UsageError(f"The mailbox holds several proposals to this site. Choose one with --study:{listed}")
    return found[new[0]]


def require_policy(home: Path, view: View, policy: Policy) -> None:
    problems = [fault.text for fault in view.rulebook.policy_faults(view.disclosure, policy)]
    problems += keeper_of(home, view).objections(policy)
    names = [card.name for card in view.charter.sites]
    if names != sorted(names):  # the order decides who deals the gate's tables, and who goes first in a relay
        problems += ["Its roster is not in the order of the sites' names."]
    if problems:
        problem = f"is weaker than this site's policy, so it was not joined. {' '.join(problems)}"
        raise ProtocolError("R4", f"{problem} Ask for a new plan", view.disclosure.coordinator, "The plan")


def require_decision(view: View, policy: Policy, decision: Decision | None) -> None:
    if decision:
        require_approval(decision, view.charter, policy)
    elif policy.approver:
        raise UsageError(
            "This site's policy needs an officer's signed approval before it joins. Give them the "
            "proposal, which is the mailbox's file with -000- in its name, and join with --decision FILE."
        )


def require_in_time(home: Path, view: View, mailbox: str) -> None:
    """So that a late site reads no file, and that one which lost its home does not join with a second secret."""
    stored = (homes.study_folder(home, view.charter.fingerprint) / homes.STATE).exists()
    with open_mailbox(mailbox) as box, suppress(ProtocolError):  # a step says what is wrong with such a file
        for entry in post.entries(box.names(), view.charter.fingerprint):
            ours, roster = entry.sender == view.me and not stored, (entry.round, entry.sender) == (1, COORDINATOR)
            if entry.abort or not (ours or roster) or not (parcel := post.fetch(box, entry)):
                continue
            view.chain.authenticate(parcel[-1])
            if ours:
                problem = f"This site has joined the study, and never answers twice, but {home} has no record of it."
                raise UsageError(f"{problem} {LOST_HOME}")
            if view.me not in parcel[-1].header.shares:
                raise UsageError(
                    "The study has gone on without this site, so it is too late to join. Nothing was sent, and no "
                    "budget was spent. The coordinator can propose it again with this site."
                )


def require_new(home: Path, view: View) -> None:
    if (folder := homes.study_folder(home, view.charter.fingerprint)).joinpath(homes.STATE).exists():
        if (folder / "result.json").exists():
            raise UsageError(f"The study has finished. {if_corrected(view)}")
        if homes.load_state(folder).site:
            raise UsageError("This site has already joined the study. Carry on with `secure-fedcr step`, or abort it.")
        raise UsageError("This site has declined the study, which cannot be undone. Ask for a new proposal.")


def decline(home: Path, proposal: Message, view: View, mailbox: str) -> str:
    """Store the proposal as one that this site will not join, and say so. Doing so again changes nothing.

    Gives the name of the file in the mailbox.
    """
    folder = homes.study_folder(home, fingerprint := view.charter.fingerprint)
    with homes.locked(home, wait=30):
        if not (folder / homes.STATE).exists():
            halted = "This site declined the proposal."
            state = State(fingerprint=fingerprint, name=view.plan.name, mailbox=normalise(mailbox), halted=halted)
            _store(home, proposal, state)
        elif homes.load_state(folder).site:
            require_new(home, view)
    return send_abort(StoredStudy(folder, view.identity), "declined")


def join(
    home: Path,
    proposal: Message,
    view: View,
    application: Application,
    *,
    mailbox: str,
    review: bool = False,
    decision: Decision | None = None,
) -> Path:
    """Pin the site's rows and settings. Nothing is sent until the first step."""
    fingerprint, secret = view.charter.fingerprint, secrets.token_bytes(32)
    with homes.locked(home, wait=30):
        application = application._replace(policy=(policy := policies.tighten(home, application.policy)))
        require_policy(home, view, policy)
        require_decision(view, policy, decision)
        require_new(home, view)
        approval = Approval(
            time=homes.now(),
            data=str(application.file.resolve()),
            mapping=application.mapping,
            policy=policy,
            review=review or policy.require_review,
            secret=ciphers.wrap(secret, view.identity.card.locking_key, f"study secret/{fingerprint}"),
            decision=decision,
            leave_out=bool(application.data.misfits),
            **keeper_of(home, view).admit(application, secret),
        )
        state = State(fingerprint=fingerprint, name=view.plan.name, mailbox=normalise(mailbox), site=approval)
        pinned.keep_warnings(homes.study_folder(home, fingerprint), application.data.warnings)
        return _store(home, proposal, state)
