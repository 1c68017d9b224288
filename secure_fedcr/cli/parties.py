"""The commands of a site's data manager and of the coordinator."""

import os
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from protocol.errors import UsageError
from secure_fedcr.cli import terminal
from secure_fedcr.cli.analyst import PlanFile, SiteFile
from secure_fedcr.cli.terminal import MappingFile, PolicyName, confirm, say, unlock

if TYPE_CHECKING:
    from protocol.identity import Identity
    from secure_fedcr.network.stored import StoredStudy

HOME = Path("~/.secure-fedcr")
Home = Annotated[
    Path,
    typer.Option(
        metavar="DIR",
        envvar="SECURE_FEDCR_HOME",
        callback=lambda path: path.expanduser(),
        help="Your keys and studies.",
    ),
]
Study = Annotated[str, typer.Option(metavar="FINGERPRINT", help="Which study, if there are several.")]
MailboxUrl = Annotated[
    str, typer.Option(metavar="URL", help="A shared folder, s3://bucket/path or sftp://user@host/path.")
]
OtherMailbox = Annotated[str, typer.Option(metavar="URL", help="Use this mailbox in place of the stored one.")]


def _identity(home: Path) -> "Identity":
    from secure_fedcr.network.home import KEY

    if not (home / KEY).exists():
        raise UsageError(f"There are no keys in {home}. Check --home, or make them with `secure-fedcr keygen NAME`.")
    return unlock(home / KEY)


def _stored(home: Path, study: str) -> "StoredStudy":
    from secure_fedcr.network.home import find_study
    from secure_fedcr.network.stored import StoredStudy

    return StoredStudy(find_study(home, study), _identity(home))


def _step(folder: Path, identity: "Identity", mailbox: str = "", interval: float | None = None) -> None:
    """Step once, or with an `interval` until the study ends."""
    from protocol.mailbox import MailboxError, open_mailbox
    from secure_fedcr.network.home import locked
    from secure_fedcr.network.step import Stepper
    from secure_fedcr.network.stored import StoredStudy

    with locked(folder):
        stepper, said = Stepper(StoredStudy(folder, identity), say), ""
        with open_mailbox(mailbox or stepper.stored.state.mailbox) as box:
            while True:
                try:
                    waiting = stepper.step(box)
                except MailboxError as error:
                    if interval is None or not error.passing:
                        raise
                    waiting = f"{error} Trying again."
                if waiting != said and waiting:
                    say(said := waiting)
                if not waiting or interval is None:
                    break
                time.sleep(interval)
    if not waiting:
        say(f"The study is finished. Open {folder / 'report.html'}. The full log is {folder / 'log'}.")


def keygen(
    name: Annotated[str, typer.Argument(help="Your institution or role, as the others will see it.")],
    passphrase: Annotated[
        bool, typer.Option("--passphrase", help=f"Ask for one, or take {terminal.PASSPHRASE}.")
    ] = False,
    home: Home = HOME,
) -> None:
    """Make your private key and your public card.

    Example: secure-fedcr keygen "North Hospital"
    """
    from protocol.identity import MAX_NAME, Identity
    from secure_fedcr.network.home import CARD, KEY, create_identity

    if not (name := name.strip()) or not name.isprintable() or len(name) > MAX_NAME:
        raise UsageError(f"The name must be one line of 1 to {MAX_NAME} characters.")
    secret = os.environ.get(terminal.PASSPHRASE, "") if passphrase else ""
    if passphrase and not secret:
        if not sys.stdin.isatty():
            raise UsageError(f"There is no terminal to ask for a passphrase on. Set {terminal.PASSPHRASE}.")
        secret = typer.prompt("Passphrase", hide_input=True, confirmation_prompt=True)
    create_identity(home, identity := Identity(name), secret)
    say(f"Keep {home / KEY} private, and back it up. Send {home / CARD} to the coordinator.")
    say(f"Its fingerprint, to read over the telephone: {identity.card.fingerprint}")


def card(file: Annotated[Path, typer.Argument(metavar="CARD", help="A public card.")]) -> None:
    """Show a card's name and fingerprint.

    Example: secure-fedcr card north.card
    """
    from protocol import files
    from protocol.identity import Card

    shown = files.load(file, Card, "a public card")
    say(f"{shown.fingerprint}  {shown.name}")


def propose(
    plan: PlanFile,
    cards: Annotated[list[Path], typer.Argument(metavar="CARD...", help="Each site's public card.")],
    auditor: Annotated[Path, typer.Option(metavar="CARD", help="The auditor's public card.")],
    mailbox: MailboxUrl,
    home: Home = HOME,
) -> None:
    """As the coordinator, start a study from a plan and the cards.

    Example: secure-fedcr propose plan.toml north.card south.card --auditor irb.card --mailbox /shared/study
    """
    from protocol import files
    from protocol.identity import Card
    from secure_fedcr.network import consent, enrol
    from secure_fedcr.network.stored import StoredStudy
    from secure_fedcr.reading.plan_file import load_plan

    identity, (reader, *sites) = (
        _identity(home),
        [files.load(path, Card, "a public card") for path in (auditor, *cards)],
    )
    folder = enrol.propose(home, identity, load_plan(plan), sites, reader, mailbox)
    view = StoredStudy(folder, identity).view
    say(consent.describe(view))
    say("\nGive the sites and the auditor the study's fingerprint by another route than the mailbox.")
    _step(folder, identity)


def join(
    file: SiteFile,
    mailbox: MailboxUrl,
    approve: Annotated[str, typer.Option(metavar="FINGERPRINT", help="Approve this study without being asked.")] = "",
    mapping: MappingFile = None,
    policy: PolicyName = "cms",
    review: Annotated[bool, typer.Option("--review", help="Hold each message until a person releases it.")] = False,
    accept_overlap: Annotated[
        str, typer.Option(metavar="WORDS", help="Who accepted the risk of a further study of these patients, and why.")
    ] = "",
    study: Study = "",
    home: Home = HOME,
) -> None:
    """As a site, see a proposal, check your file, and approve.

    Example: secure-fedcr join patients.csv --mailbox /shared/study
    """
    from audit.policy import load_policy
    from secure_fedcr.network import consent, enrol
    from secure_fedcr.reading.site_file import read_site

    identity, rules, columns = _identity(home), load_policy(policy), terminal.site_mapping(mapping)
    proposal, view = enrol.find_proposal(home, identity, mailbox, approve or study)
    say(consent.describe(view))
    enrol.require_policy(view, rules)
    if view.gate == "keyed":
        terminal.warn(
            "this study has the keyed gate. Do not join if its coordinator or its auditor belongs to any of the sites. "
            "A policy with allow_keyed_gate = false refuses such studies."
        )
    data = read_site(file, view.plan, columns)
    for warning in data.warnings:
        terminal.warn(warning)
    say(f"\n{file} fits the plan: {len(data.rows):,} patients ({data.dropped:,} left out). These counts stay here.")
    if not approve:
        confirm("Is that the fingerprint you were given, and do you approve?", "To approve, add --approve FINGERPRINT.")
    _step(
        enrol.join(
            home,
            proposal,
            view,
            mailbox=mailbox,
            path=file,
            data=data,
            mapping=columns,
            policy=rules,
            review=review,
            overlap=accept_overlap,
        ),
        identity,
    )
    say("Joined. Now run `secure-fedcr step --watch`, or `secure-fedcr step` from time to time.")


def step(
    watch: Annotated[bool, typer.Option("--watch", help="Repeat until the study ends.")] = False,
    interval: Annotated[
        float, typer.Option(min=0.05, max=86400, metavar="SECONDS", help="Between looks at the mailbox.")
    ] = 10,
    mailbox: OtherMailbox = "",
    study: Study = "",
    home: Home = HOME,
) -> None:
    """As a site or the coordinator, do whatever is due. Safe to repeat.

    Example: secure-fedcr step --watch
    """
    from secure_fedcr.network.home import find_study

    _step(find_study(home, study), _identity(home), mailbox, interval if watch else None)


def _late(stored: "StoredStudy") -> str:
    """Whose answers to the open round the coordinator's mailbox lacks."""
    from protocol import post
    from protocol.mailbox import MailboxError, open_mailbox

    view = stored.view
    try:
        with open_mailbox(stored.state.mailbox) as box:
            entries = post.entries(box.names(), stored.state.fingerprint)
    except MailboxError as error:
        return str(error)
    answered = {entry.sender for entry in entries if entry.round == view.chain.round}
    late = [site for site in view.speakers if site not in answered]
    return f"Waiting for {', '.join(map(view.charter.label, late))}." if late else "All have answered. Step again."


def status(study: Study = "", home: Home = HOME) -> None:
    """Say where a study stands, as of your last step. Nothing is sent.

    Example: secure-fedcr status
    """
    stored = _stored(home, study)
    view, state = stored.view, stored.state
    say(f"Study:       {state.name}\nFingerprint: {state.fingerprint}\nYou are:     {view.charter.label(view.me)}")
    say(f"Mailbox:     {state.mailbox}\nFolder:      {stored.folder}")
    if state.halted:
        say(f"Stopped. {state.halted}")
    elif view.chain.ended:
        say(
            "Finished." if (stored.folder / "result.json").exists() else "Finished. Step once more to write the result."
        )
    else:
        speakers = ", ".join(map(view.charter.label, view.speakers))
        say(f"Round {view.chain.round} ({view.round_name}) is open, for {speakers}.")
        if not state.site:
            say(_late(stored))
        if view.me in view.speakers:
            say(
                "Your answer "
                + ("is held for release." if stored.held else "is recorded." if stored.answer else "is due.")
            )


def release(
    yes: Annotated[bool, typer.Option("--yes", help="Release it without being asked.")] = False,
    study: Study = "",
    home: Home = HOME,
) -> None:
    """In review mode, see the held message and let it go.

    Example: secure-fedcr release
    """
    from secure_fedcr.study.site_audit import check_sent

    stored = _stored(home, study)
    if stored.state.halted or not (held := stored.held):
        say("No message is held.")
        return
    sent = check_sent(stored.view, stored.site, held)
    say("\n".join(f"  {what}: {values}" for what, values in sent.numbers))
    say(f"{sent.name}: {sent.holds}" + " Its numbers, before any masking, are above." * bool(sent.numbers))
    if not sent.matches:
        raise UsageError("The held message is not what this site's rows give. Abort the study.")
    if not yes:
        confirm("Release it?", "To release it, add --yes.")
    stored.release(held)
    say("Released. The next step sends it.")


def abort(
    reason: Annotated[
        Literal["withdrawn", "data-changed", "plan-error", "privacy-concern", "misbehaviour"], typer.Option()
    ] = "withdrawn",
    mailbox: OtherMailbox = "",
    study: Study = "",
    home: Home = HOME,
) -> None:
    """End a study for everybody, with a signed message. It cannot be undone.

    Example: secure-fedcr abort --reason data-changed
    """
    from protocol import post
    from protocol.bodies import Reason
    from protocol.mailbox import open_mailbox
    from secure_fedcr.network.home import find_study, locked

    with locked(find_study(home, study)):
        stored = _stored(home, study)
        name, data = post.pack([stored.abort(Reason(reason))])
        with open_mailbox(mailbox or stored.state.mailbox) as box:
            box.put(name, data)
    say(f"Sent {name}. The study is aborted.")


def site_audit(study: Study = "", home: Home = HOME) -> None:
    """As a site, confirm from your rows what you sent.

    Example: secure-fedcr site-audit
    """
    from audit.page import site_page
    from protocol import files
    from protocol.log import LogFolder
    from secure_fedcr.study import site_audit

    stored = _stored(home, study)
    log = {answer.header.name: answer.raw for answer in [stored.answer] if answer} | {
        **LogFolder(stored.folder / "log")
    }
    own, page = site_audit.site_audit(log, stored.view.identity, stored.site), stored.folder / "site-audit.html"
    files.write_durably(page, site_page(stored.state.name, stored.view.identity.name, own), private=True)
    for message in own.sent:
        say(f"{message.name}: {'holds exactly what the plan permits' if message.matches else 'DIFFERS'}")
    say("\n  ".join([own.deduction, *(own.fixed or ())[:5]]))
    say(f"{page} shows the numbers before masking. Keep it at the site.")
    raise typer.Exit(int(not own.matches))


COMMANDS = (keygen, card, propose, join, step, status, release, abort, site_audit)
