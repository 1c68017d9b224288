"""A party's home folder: its keys, its ledger, and a folder for each study.

identity.key, public.card, ledger.json, policy.json
proposals.json                      those that the site's file was read against
app.json, mapping.toml              what was chosen on the data manager's page
patients/                           for each noisy study, keyed hashes by which its patients are known again
studies/<fingerprint>/state.json    what was approved, and the study's secret
                      rows.cache    the coded rows, encrypted; it may be deleted
                      drawn/        in a noisy study, each total with its noise, encrypted
                      warnings.txt  what the reader doubted in the rows, for this site alone
                      log/          every finished round
                      sent/         each answer, recorded before it leaves
                      released/     in review mode, a mark for each answer that a person let go
coordinating/studies/<fingerprint>/  the coordinator's side of a study in which this home is a site too
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from audit.decision import Decision
from audit.policy import Policy
from protocol import files
from protocol.errors import UsageError
from protocol.identity import MAX_NAME, Identity, key_file
from protocol.post import STUDY_DIGITS
from protocol.record import Bytes, Digest, Record, added
from secure_fedcr.plan import Plan
from secure_fedcr.reading.mapping import SiteMapping

KEY, CARD, STATE = "identity.key", "public.card", "state.json"
COORDINATING = "coordinating"


class Approval(Record):
    """What a site agreed to when it joined."""

    time: str
    data: str  # the path of its file
    rows: Digest  # of the coded rows, which may not change; in a noisy study of format 3, of their sums
    mapping: SiteMapping
    policy: Policy
    review: bool
    secret: Bytes  # wrapped to the site's own key
    overlaps: tuple[Digest, ...] = added(())  # the earlier studies whose overlap a person accepted
    decision: Decision | None = added(None)  # an officer's, on the proposal
    noisy: Bytes = added(b"")  # in a noisy study of format 3: its sums with its noise, encrypted under the secret
    leave_out: bool = added(False)  # a person let it join without the few rows that do not fit


class State(Record):
    format: Literal[1] = 1
    fingerprint: Digest
    name: str
    mailbox: str
    site: Approval | None = None  # none at the coordinator, and at a site that declined
    halted: str = ""  # why this party will send nothing more
    pause: bool = added(False)  # the coordinator waits for a person when the gate is through
    coarser: Plan | None = added(None)  # the plan that it then goes on with
    lead: bool = added(False)  # the coordinator is a site too, and its keys for this role follow from the site's


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


@contextmanager
def locked(folder: Path, wait: float = 0) -> Iterator[None]:
    """One writer at a time. The system frees the lock when a process dies."""
    from filelock import FileLock, Timeout

    try:
        with FileLock(folder / "lock", timeout=wait):
            for leftover in (*folder.glob(".*.partial"), *folder.glob("[!.]*/.*.partial")):
                with suppress(PermissionError):  # a virus scanner may hold it
                    leftover.unlink()
            yield
    except Timeout:
        raise UsageError(f"Another secure-fedcr is at work in {folder}. Wait for it, or stop it first.") from None


def new_identity(name: str) -> Identity:
    if not (name := name.strip()) or not name.isprintable() or len(name) > MAX_NAME:
        raise UsageError(f"The name must be one line of 1 to {MAX_NAME} characters.")
    return Identity(name)


def create_identity(home: Path, identity: Identity, passphrase: str) -> None:
    if (home / KEY).exists():
        raise UsageError(f"{home / KEY} already exists, and studies may depend on it. Choose another --home.")
    home.mkdir(mode=0o700, parents=True, exist_ok=True)
    files.save(home / CARD, identity.card)
    files.save(home / KEY, key_file(identity, passphrase), private=True)


def study_folder(home: Path, fingerprint: str) -> Path:
    return home / "studies" / fingerprint[:STUDY_DIGITS]


def load_state(folder: Path) -> State:
    return files.load(folder / STATE, State, "a study's state file")


def studies(home: Path) -> dict[Path, State]:
    """Each study's folder and state, the oldest first."""
    paths = sorted(home.glob(f"studies/*/{STATE}"), key=lambda path: path.stat().st_mtime)
    return {path.parent: load_state(path.parent) for path in paths}


def is_over(folder: Path, state: State) -> bool:
    return bool(state.halted) or (folder / "result.json").exists()


def find_roles(home: Path, wanted: str = "") -> list[Path]:
    """The folders of the study whose fingerprint begins with `wanted`.

    A lead hospital has two, the coordinator's first. Without `wanted`, it is the only unfinished study, or
    else the latest.
    """
    states, prefix = studies(home / COORDINATING) | studies(home), "".join(wanted.split()).lower()
    by_study: dict[str, list[Path]] = {}
    for folder in (folder for folder, state in states.items() if state.fingerprint.startswith(prefix)):
        by_study.setdefault(folder.name, []).append(folder)
    if not (found := sorted(by_study.values(), key=lambda own: (own[0] / STATE).stat().st_mtime)):
        raise UsageError(
            f"{home} holds no such study, or its {STATE} was deleted. Check --home, or begin with `secure-fedcr join` "
            "or `propose`. To say no to a proposal that you have not joined, use `secure-fedcr decline`."
        )
    if not wanted:
        found = [own for own in found if not all(is_over(folder, states[folder]) for folder in own)] or found[-1:]
    if len(found) > 1:
        listed = "; ".join(f"{own[0].name} ({states[own[0]].name})" for own in found)
        raise UsageError(f"{home} holds several studies: {listed}. Choose one with --study.")
    return found[0]
