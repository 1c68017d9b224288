"""What the commands of a site and of the coordinator share: their options, their keys, and stepping."""

import math
import time
from collections.abc import Sequence
from contextlib import ExitStack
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
Watch = Annotated[bool, typer.Option("--watch", help="Go on stepping until the study ends.")]
Interval = Annotated[float, typer.Option(min=0.05, max=86400, metavar="SECONDS", help="Between looks at the mailbox.")]
INTERVAL = 10.0
OtherMailbox = Annotated[str, typer.Option(metavar="URL", help="Use this mailbox in place of the stored one.")]


def identity_in(home: Path) -> "Identity":
    from secure_fedcr.home.folder import KEY

    if not (home / KEY).exists():
        raise UsageError(f"There are no keys in {home}. Check --home, or make them with `secure-fedcr keygen NAME`.")
    return unlock(home / KEY)


def stored_in(home: Path, study: str) -> "StoredStudy":
    """A lead hospital has both sides of a study. This is the site's."""
    from secure_fedcr.home.folder import find_roles
    from secure_fedcr.network.stored import StoredStudy

    return StoredStudy(find_roles(home, study)[-1], identity_in(home))


def run_steps(
    folders: Sequence[Path],
    identity: "Identity",
    mailbox: str = "",
    interval: float | None = None,
    proceed: bool = False,
) -> None:
    """Step each of a study's roles once, or with an `interval` until the study ends."""
    from protocol.mailbox import MailboxError, open_mailbox
    from secure_fedcr.home.folder import load_state, locked
    from secure_fedcr.network import progress
    from secure_fedcr.network.step import Stepper, may_try_again, step_each
    from secure_fedcr.network.stored import StoredStudy

    with ExitStack() as held:
        for folder in folders:
            held.enter_context(locked(folder))
        box = held.enter_context(open_mailbox(mailbox or load_state(folders[0]).mailbox))
        steppers, said, sound, news = list[Stepper](), "", time.monotonic(), math.inf
        voices = [say] if len(folders) == 1 else [lambda _: None, say]  # both roles would tell of the same rounds
        while True:
            try:
                roles = zip(folders, voices, strict=True)
                steppers = steppers or [Stepper(StoredStudy(own, identity), voice, proceed) for own, voice in roles]
                waiting, sound = step_each(steppers, box), time.monotonic()
            except (MailboxError, OSError) as error:
                if interval is None or not may_try_again(error, steppers):
                    raise
                if isinstance(error, OSError):
                    steppers = []  # they may know of a round that is not on disk
                waiting = f"{str(error).rstrip('.')}. Trying again."
                if lasted := (time.monotonic() - sound) // REMINDER * REMINDER:
                    waiting += f" This has lasted {lasted / 60:.0f} minutes, and may need a person to mend it."
            if waiting != said and waiting:
                say(said := waiting)
                news = sound
            elif waiting and steppers and sound - news > REMINDER:
                say(f"  {progress.if_silent(steppers[0].stored.view)} Ctrl+C stops this, and loses nothing.")
                news = math.inf
            if not waiting or interval is None or any(own.paused for own in steppers):
                break
            time.sleep(interval)
    if not waiting:
        say(f"The study is finished. Open {folder / 'report.html'}. The full log is {folder / 'log'}.")
        say(f"For your privacy officer, print the first two pages of {folder / 'audit.html'}.")
    elif interval is None and steppers and not steppers[0].paused:
        say("  `secure-fedcr status` says what can be done if a site stays silent.")
