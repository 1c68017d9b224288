"""What the commands of a site and of the coordinator share: their options, their keys, and stepping."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from protocol.errors import UsageError
from secure_fedcr.cli.terminal import say, unlock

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


def identity_in(home: Path) -> "Identity":
    from secure_fedcr.network.home import KEY

    if not (home / KEY).exists():
        raise UsageError(f"There are no keys in {home}. Check --home, or make them with `secure-fedcr keygen NAME`.")
    return unlock(home / KEY)


def stored_in(home: Path, study: str) -> "StoredStudy":
    from secure_fedcr.network.home import find_study
    from secure_fedcr.network.stored import StoredStudy

    return StoredStudy(find_study(home, study), identity_in(home))


def run_steps(folder: Path, identity: "Identity", mailbox: str = "", interval: float | None = None) -> None:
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
                if not waiting or interval is None or stepper.paused:
                    break
                time.sleep(interval)
    if not waiting:
        say(f"The study is finished. Open {folder / 'report.html'}. The full log is {folder / 'log'}.")


def send_abort(stored: "StoredStudy", reason: str, mailbox: str = "") -> str:
    """Gives the name of the file in the mailbox."""
    from protocol import post
    from protocol.bodies import Reason
    from protocol.mailbox import open_mailbox

    name, data = post.pack([stored.abort(Reason(reason))])
    with open_mailbox(mailbox or stored.state.mailbox) as box:
        box.put(name, data)
    return name
