"""A site's record of the studies that it has joined.

Two studies of nearly the same patients can be subtracted from each other, whatever each protects alone. So a further
study needs a recorded approval, unless it is an exact repeat or identifiers show that the patients are different.
"""

import secrets
from collections.abc import Sequence
from itertools import permutations
from pathlib import Path
from typing import Literal

from cryptography.hazmat.primitives import hashes, hmac

from protocol import files
from protocol.charter import COORDINATOR, Charter
from protocol.errors import Check, ProtocolError, UsageError
from protocol.record import Bytes, Bytes32, Digest, Record, added, digest
from secure_fedcr.network.home import locked, now
from secure_fedcr.study.view import View

LEDGER = "ledger.json"
_TAG_BYTES = 8
_COMPARED = {"roster": "roster", "plan": "plan", "rows": "rows", "log_format": "its gate, which was another release's"}
RISK = (
    "Studies of the same patients can be subtracted from each other. If they differ by one site, or by a few rows, "
    "or cut time or groups differently, the difference can show a small group or a single patient."
)


class Entry(Record):
    study: Digest
    name: str
    time: str
    plan: Digest
    roster: Digest
    rows: Digest
    id_column: str  # empty if the site's mapping names none
    patients: Bytes  # a keyed hash of each identifier
    overlaps: tuple[Digest, ...] = ()
    approval: str = ""  # who accepted the risk and why, in their words
    gate: Bytes = b""  # the gate's bits so far; a relay has several gate rounds
    log_format: int = added(1)  # another format has another gate, so it is no exact repeat


class Ledger(Record):
    format: Literal[1] = 1
    key: Bytes32
    entries: tuple[Entry, ...] = ()


def _tag(key: bytes, identifier: str) -> bytes:
    state = hmac.HMAC(key, hashes.SHA256())
    state.update(identifier.casefold().lstrip("0").encode())
    return state.finalize()[:_TAG_BYTES]


def _tags(entry: Entry) -> set[bytes]:
    return {entry.patients[i : i + _TAG_BYTES] for i in range(0, len(entry.patients), _TAG_BYTES)}


def _differences(old: Entry, new: Entry) -> list[str]:
    """How two studies that may share patients differ."""
    if new.id_column and new.id_column == old.id_column and _tags(old).isdisjoint(_tags(new)):
        return []
    return [words for what, words in _COMPARED.items() if getattr(old, what) != getattr(new, what)]


def record(home: Path, view: View, rows: str, ids: tuple[str, Sequence[str]], approval: str) -> None:
    """Enter a study, given its rows' digest and the name and values of any column of identifiers."""
    path, charter, plan = home / LEDGER, view.charter, view.plan
    ledger = files.load(path, Ledger, "a site's ledger") if path.exists() else Ledger(key=secrets.token_bytes(32))
    new = Entry(
        study=charter.fingerprint,
        name=plan.name,
        time=now(),
        plan=digest(plan.model_dump_json(exclude={"name"}).encode()),
        roster=digest(b"".join(sorted(card.encode() for card in charter.sites))),
        rows=rows,
        log_format=view.chain.format,
        id_column=ids[0],
        patients=b"".join(sorted(_tag(ledger.key, identifier) for identifier in ids[1])),
    )
    if any((old.study, old.rows) == (new.study, new.rows) for old in ledger.entries):
        return
    risky = [(old, how) for old in ledger.entries if (how := _differences(old, new))]
    if risky and not approval.strip():
        listed = "".join(
            f"\n  {old.name} ({old.time[:10]}), which differs in {' and '.join(how)}" for old, how in risky
        )
        raise UsageError(
            f"This site has joined studies that may hold the same patients:{listed}\n{RISK}\n"
            'If your privacy officer accepts that, join again with --accept-overlap "who approved it, and why". '
            "The words are kept in the ledger."
        )
    new = new.model_copy(update={"overlaps": tuple(old.study for old, _ in risky), "approval": approval})
    files.save(path, ledger.model_copy(update={"entries": (*ledger.entries, new)}), private=True)


def record_gate(home: Path, charter: Charter, bits: bytes) -> None:
    """Hold an unapproved repeat to the earlier study's gate. Other bits mean other cells, which could be subtracted."""
    with locked(home, wait=30):
        ledger = files.load(home / LEDGER, Ledger, "a site's ledger")
        entries = tuple(
            e.model_copy(update={"gate": bits}) if e.study == charter.fingerprint else e for e in ledger.entries
        )
        for new, old in permutations(entries, 2):
            repeat = all(getattr(old, what) == getattr(new, what) for what in _COMPARED)
            alike = old.gate.startswith(new.gate) or new.gate.startswith(old.gate)
            if new.study == charter.fingerprint and repeat and not new.approval and not alike:
                problem = (
                    f"reports another outcome of the gate than in {old.name}, which this study repeats. Either another "
                    "site's rows changed, or it is false. A new study would need --accept-overlap"
                )
                raise ProtocolError(Check.GATE, problem, charter.label(COORDINATOR), "A bundle")
        if entries != ledger.entries:
            files.save(home / LEDGER, ledger.model_copy(update={"entries": entries}), private=True)
