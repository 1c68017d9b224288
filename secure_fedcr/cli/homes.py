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

REMINDER = 600  # seconds after which a fault that has not passed is told again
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


def run_steps(
    folder: Path, identity: "Identity", mailbox: str = "", interval: float | None = None, proceed: bool = False
) -> None:
    """Step once, or with an `interval` until the study ends."""
    from protocol.files import may_pass
    from protocol.mailbox import MailboxError, open_mailbox
    from secure_fedcr.network.home import load_state, locked
    from secure_fedcr.network.step import Stepper
    from secure_fedcr.network.stored import StoredStudy

    with locked(folder), open_mailbox(mailbox or load_state(folder).mailbox) as box:
        stepper, said, sound = None, "", time.monotonic()
        while True:
            try:
                stepper = stepper or Stepper(StoredStudy(folder, identity), say, proceed)
                waiting, sound = stepper.step(box), time.monotonic()
            except (MailboxError, OSError) as error:
                passing = error.passing if isinstance(error, MailboxError) else may_pass(error)
                # A halt that may not have reached the disk must not be forgotten by starting afresh.
                if interval is None or not passing or (stepper and stepper.stored.state.halted):
                    raise
                if isinstance(error, OSError):
                    stepper = None  # it may know of a round that is not on disk
                waiting = f"{str(error).rstrip('.')}. Trying again."
                if lasted := (time.monotonic() - sound) // REMINDER * REMINDER:
                    waiting += f" This has lasted {lasted / 60:.0f} minutes, and may need a person to mend it."
            if waiting != said and waiting:
                say(said := waiting)
            if not waiting or interval is None or (stepper and stepper.paused):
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
