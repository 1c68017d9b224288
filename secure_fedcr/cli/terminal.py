"""What the commands share: printing, progress, passphrases and common options."""

import glob
import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING, Annotated

import typer

from protocol.errors import UsageError

if TYPE_CHECKING:
    from audit.decision import Decision
    from audit.policy import Policy
    from audit.report import AuditReport
    from protocol.identity import Card, Identity
    from secure_fedcr.reading.mapping import SiteMapping

PASSPHRASE = "SECURE_FEDCR_PASSPHRASE"

MappingFile = Annotated[
    Path | None,
    typer.Option(
        "--mapping", metavar="FILE", help="A TOML file that maps the site's columns and codes onto the plan's."
    ),
]
POLICIES = "cms or pcornet (11), all-of-us (21), ohdsi (5), strict (11, and ε = 2), or a TOML file."
PolicyName = Annotated[str, typer.Option("--policy", metavar="NAME", help=POLICIES)]


def is_terminal(stream: IO[str]) -> bool:
    """Windows calls any device a terminal, even NUL, which is what a scheduler gives. Only a console has a mode."""
    found = stream.isatty()
    if sys.platform == "win32" and found:
        import ctypes
        import msvcrt

        handle = ctypes.c_void_p(msvcrt.get_osfhandle(stream.fileno()))
        found = bool(ctypes.windll.kernel32.GetConsoleMode(handle, ctypes.byref(ctypes.c_ulong())))
    return found


def set_up_streams() -> None:
    """A file or a pipe gets UTF-8, which is what we read, and not the system's code page."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding=stream.encoding if is_terminal(stream) else "utf-8", errors="replace")


def say(text: str, *, error: bool = False) -> None:
    """Print plain text. Control characters from a file or a peer never reach the terminal."""
    plain = "".join(letter if letter.isprintable() or letter in "\n\xa0" else "?" for letter in text)
    print(plain, file=sys.stderr if error else sys.stdout, flush=True)


def warn(text: str) -> None:
    say(f"Warning: {text}", error=True)


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """A function that shows what is going on: beside a spinner on a terminal, and as plain lines otherwise."""
    if not is_terminal(sys.stderr):
        yield lambda text: say(text, error=True)
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status("") as status:
        yield lambda text: status.update(Text(text))


def confirm(question: str, otherwise: str) -> None:
    if not is_terminal(sys.stdin):
        raise UsageError(f"Nothing was sent. {otherwise}")
    if not typer.confirm(question):
        say(f"Nothing was sent. {otherwise}")
        raise typer.Exit(2)


def confirm_on_terminal(question: str, yes: bool, otherwise: str = "The study is as it was.") -> None:
    """A script is not asked."""
    if not yes and is_terminal(sys.stdin):
        confirm(question, otherwise)


def unlock(path: Path) -> "Identity":
    from protocol.identity import load_identity

    def passphrase() -> str:
        if PASSPHRASE in os.environ or not is_terminal(sys.stdin):
            return os.environ.get(PASSPHRASE, "")
        return str(typer.prompt(f"Passphrase of {path}", hide_input=True))

    return load_identity(path, passphrase)


def _matches(path: Path) -> list[Path]:
    if os.path.lexists(path):
        return [path]
    folders = _matches(path.parent) if path.name else []
    return [folder / name for folder in folders for name in sorted(glob.glob(path.name, root_dir=folder))]  # noqa: PTH207


def expanded(paths: list[Path]) -> list[Path]:
    """Windows shells leave patterns such as sites\\*.csv and *\\public.card to the program."""
    return [one for path in paths for one in _matches(path) or [path]]


def require_absent(path: Path | None, option: str = "--out") -> None:
    if path and path.exists():
        raise UsageError(f"{path} already exists, and was not changed. Give another {option}.")


def load_card(path: Path) -> "Card":
    from protocol import files
    from protocol.identity import Card

    return files.load(path, Card, "a public card")


def load_decision(path: Path) -> "Decision":
    from audit.decision import Decision
    from protocol import files

    return files.load(path, Decision, "a signed decision")


def given_policy(name: str) -> "Policy | None":
    from audit.policy import load_policy

    return load_policy(name) if name else None


def site_mapping(path: Path | None) -> "SiteMapping":
    from secure_fedcr.reading.mapping import SiteMapping, load_mapping

    return load_mapping(path) if path else SiteMapping()


def say_verdict(report: "AuditReport", *, every_rule: bool = False) -> None:
    say(f"Audit: {report.headline.upper()}. {report.summary}")
    if report.headline == "not started":
        return
    for line in report.opened:
        say(f"  {line}")
    for line in report.corrections:
        say(f"  Corrected since: {line}")
    if report.changes:
        say(f"  After the gate, and before any sum, {'; '.join(report.changes)}.")
    for finding in report.findings:
        if every_rule or finding.verdict != "pass":
            say(f"  {finding.rule:<4}{finding.verdict:<14}{finding.sentence}")
        for fault in sorted(finding.faults, key=lambda fault: fault.verdict != "fail")[:3]:
            where = "" if fault.message in fault.text else f" [{fault.message} from {fault.sender}]"
            say(" " * 20 + fault.text + where)
        if finding.faults:
            say(" " * 20 + f"What to do: {finding.remedy}")
