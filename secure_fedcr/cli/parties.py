"""The commands of every party: keys, stepping, and ending a study."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from protocol.errors import UsageError
from secure_fedcr.cli import homes, terminal
from secure_fedcr.cli.homes import HOME, INTERVAL, Home, Interval, OtherMailbox, Study, Watch
from secure_fedcr.cli.terminal import say

if TYPE_CHECKING:
    from secure_fedcr.network.stored import StoredStudy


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
    from secure_fedcr.home.folder import CARD, KEY, create_identity, new_identity

    identity = new_identity(name)
    secret = os.environ.get(terminal.PASSPHRASE, "") if passphrase else ""
    if passphrase and not secret:
        if not terminal.is_terminal(sys.stdin):
            raise UsageError(f"There is no terminal to ask for a passphrase on. Set {terminal.PASSPHRASE}.")
        secret = typer.prompt("Passphrase", hide_input=True, confirmation_prompt=True)
    create_identity(home, identity, secret)
    say(
        f"Keep the whole of {home} private, on a drive that will last. It will hold the record of every study, and of "
        f"its budget. A copy of {KEY} can read old logs, but cannot carry on a study. Never put an older copy of the "
        "folder back in place of a newer one: the site would forget what it has already given away."
    )
    say(f"Send {home / CARD} to the coordinator.")
    say(f"Its fingerprint, to read over the telephone: {identity.card.fingerprint}")


def card(file: Annotated[Path, typer.Argument(metavar="CARD", help="A public card.")]) -> None:
    """Show a card's name and fingerprint.

    Example: secure-fedcr card north.card
    """
    shown = terminal.load_card(file)
    say(f"{shown.fingerprint}  {shown.name}")


def step(
    watch: Watch = False,
    interval: Interval = INTERVAL,
    mailbox: OtherMailbox = "",
    study: Study = "",
    home: Home = HOME,
) -> None:
    """Do whatever is due. Safe to repeat.

    Example: secure-fedcr step --watch
    """
    from secure_fedcr.home.folder import find_roles

    homes.run_steps(find_roles(home, study), homes.identity_in(home), mailbox, interval if watch else None)


def _say_waiting(stored: "StoredStudy") -> None:
    from protocol import post
    from protocol.mailbox import MailboxError, open_mailbox
    from secure_fedcr.network import progress

    view = stored.view
    say(f"{progress.stage(view)} {progress.since(stored)}")
    try:
        with open_mailbox(stored.state.mailbox) as box:
            late = progress.late(view, post.entries(box.names(), stored.state.fingerprint))
    except MailboxError as error:
        say(str(error))
        return
    gate_ends = view.exchange.pauses
    if late:
        say(f"Waiting for {', '.join(late)}.\n{progress.if_silent(view)}")
    elif stored.state.pause and gate_ends:
        say("The study is paused. `secure-fedcr step` shows what the gate means, and `secure-fedcr resume` goes on.")
    else:
        say(f"All have answered. {'The coordinator is next.' if stored.state.site else 'Step again.'}")
    if stored.state.pause and (late or not gate_ends):
        say("The study will pause after the test of group sizes, until you run `secure-fedcr resume`.")


def status(study: Study = "", home: Home = HOME) -> None:
    """Say where a study stands, as of your last step. Nothing is sent.

    Example: secure-fedcr status
    """
    from secure_fedcr.home.folder import find_roles
    from secure_fedcr.network.stored import StoredStudy, if_corrected

    folders = find_roles(home, study)
    stored = StoredStudy(folders[-1], homes.identity_in(home))
    view, state = stored.view, stored.state
    say(f"Study:       {state.name}\nFingerprint: {state.fingerprint}\nYou are:     {view.charter.label(view.me)}")
    say(f"Mailbox:     {state.mailbox}\nFolder:      {stored.folder}")
    if outlook := view.outlook():
        say(outlook)
    if state.halted:
        say(f"Stopped. {state.halted}")
    elif view.chain.ended:
        written = (stored.folder / "result.json").exists()
        say(f"Finished. {if_corrected(view) if written else 'Step once more to write the result.'}")
    else:
        _say_waiting(StoredStudy(folders[0], stored.key) if len(folders) > 1 else stored)
        if view.me in view.speakers:
            standing = "held for release" if stored.held else "recorded" if stored.answer else "due"
            say(f"Your answer is {standing}.")


def abort(
    reason: Annotated[
        Literal[
            "withdrawn", "data-changed", "plan-error", "privacy-concern", "misbehaviour", "site-silent", "home-lost"
        ],
        typer.Option(),
    ] = "withdrawn",
    yes: Annotated[bool, typer.Option("--yes", help="Abort without being asked.")] = False,
    mailbox: OtherMailbox = "",
    study: Study = "",
    home: Home = HOME,
) -> None:
    """End a study for everybody, with a signed message. It cannot be undone.

    Example: secure-fedcr abort --reason data-changed
    """
    from secure_fedcr.home.folder import find_roles, locked
    from secure_fedcr.network.ending import notice_aborts, send_abort
    from secure_fedcr.network.stored import StoredStudy

    with locked(folder := find_roles(home, study)[0]):  # of a lead hospital's two sides, the coordinator's
        stored = StoredStudy(folder, homes.identity_in(home))
        say(f"Study:       {stored.state.name}\nFingerprint: {stored.state.fingerprint}")
        question, outcome = "End this study for everybody?", "The study is aborted."
        view = stored.view
        if stored.state.site and (view.me not in view.chain.members or view.exchange.needed < len(view.speakers)):
            question, outcome = "Leave this study?", "This site has left the study. The others may go on without it."
        terminal.confirm_on_terminal(f"{question} (To say no to a new proposal, use `secure-fedcr decline`.)", yes)
        say(f"Sent {send_abort(stored, reason, mailbox)}. {outcome}")
        if stored.state.site and (standing := stored.keeper.standing()):
            say(standing)
    notice_aborts(home, stored.key)  # a lead hospital's own site
    say(f"To start again, the coordinator runs `secure-fedcr propose`. {view.starting_again()}")
    if reason == "home-lost":
        say(
            "A site that lost its home has lost its record of earlier studies too, so its brief and its budget will "
            "not show them. Tell its privacy officer which studies it took part in."
        )


COMMANDS = (keygen, card, step, status, abort)
