"""A log on disk: a folder with one file a message, each named as its header says."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from protocol import envelope
from protocol.chain import Chain
from protocol.charter import COORDINATOR
from protocol.envelope import MAX_MESSAGE_BYTES, Kind, Message, message_name
from protocol.errors import Check, ProtocolError, Unfinished, UsageError
from protocol.record import digest

PROPOSAL = message_name(0, COORDINATOR)
_MISSING = "is missing, so the log does not reach the study's end"
_LITTER = re.compile(
    r"\.DS_Store|(eh)?Thumbs\.db|desktop\.ini|\.directory|\._.*"  # what file managers leave in any folder
    r"|.*[:\uf03a](Zone\.Identifier|SmartScreen|mshield|sec\.endpointdlp|com\.(apple|dropbox)\..*)(:\$DATA)?"  # streams
    r"|\.[0-9a-f]{16}\.partial|\.nfs[0-9a-f]+|\.smbdelete\w+",  # what could not be deleted while it was held open
    re.IGNORECASE,
)


class LogFolder(Mapping[str, bytes]):
    """The folder's files by name, each read when it is asked for."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.names = sorted(e.name for e in path.iterdir() if not _LITTER.fullmatch(e.name)) if path.is_dir() else []
        if not any(re.fullmatch(r"[0-9]+-.*\.json", name) for name in self.names) or (path / "log" / PROPOSAL).exists():
            raise UsageError(f"{path} is not a study's log. Give the folder named log, which holds {PROPOSAL}.")

    def __getitem__(self, name: str) -> bytes:
        if name not in self.names:
            raise KeyError(name)
        if not (self.path / name).is_file():
            return b""
        with (self.path / name).open("rb") as file:
            return file.read(min((self.path / name).stat().st_size, MAX_MESSAGE_BYTES + 1))

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


def read_log(path: Path) -> Mapping[str, bytes]:
    """A log folder, or a proposal's own file as a log of one message. The file may be the one from the mailbox."""
    if not path.is_file():
        return LogFolder(path)
    with path.open("rb") as file:
        raw = file.read(MAX_MESSAGE_BYTES + 1)
    if envelope.parse(raw, str(path)).header.kind is not Kind.PROPOSAL:
        raise UsageError(f"{path} is not a proposal. Give the file with 000-coordinator in its name, or a log folder.")
    return {PROPOSAL: raw}


def _load(log: Mapping[str, bytes], name: str, chain: Chain | None) -> Message:
    sender = name.partition("-")[2].removesuffix(".json").removesuffix("-abort")
    label = chain.charter.label(sender) if chain and sender in chain.charter.cards else ""
    try:
        if name not in log:
            raise ProtocolError(Check.CHAIN, _MISSING)
        message = envelope.parse(log[name])
        if message.header.name != name:
            raise ProtocolError(Check.CHAIN, f"is out of place: its header says it is {message.header.name}")
        if chain:
            chain.authenticate(message)
    except ProtocolError as error:
        label = label or (COORDINATOR if name == PROPOSAL else "")
        raise ProtocolError(error.rule, error.problem, label, name) from None
    return message


def _unfinished(chain: Chain, aborts: Sequence[Message]) -> Unfinished:
    problem, sender, name = _MISSING, COORDINATOR, message_name(chain.round, COORDINATOR)
    if aborts:
        problem = "ends the study before it had finished"
        sender, name = aborts[0].header.sender, aborts[0].header.name
    return Unfinished(Check.CHAIN, problem, chain.charter.label(sender), name)


def verify(log: Mapping[str, bytes]) -> tuple[Chain | None, list[Message], ProtocolError | None]:
    """The chain as far as it holds, any signed aborts, and the first fault."""
    chain, aborts = None, []
    try:
        chain = Chain(_load(log, PROPOSAL, None))
        messages = {name: _load(log, name, chain) for name in sorted(log)}
        aborts = [message for message in messages.values() if message.header.kind is Kind.ABORT]
        posted = [message for message in messages.values() if message not in aborts]
        while not chain.ended:
            last = message_name(chain.round, COORDINATOR)
            if last not in log and all(message.header.round <= chain.round for message in posted):
                raise _unfinished(chain, aborts)
            bundle = messages.get(last) or _load(log, last, chain)
            shares = [message for message in posted if message.header.round == chain.round and message is not bundle]
            chain.append(chain.check_round(shares, bundle), bundle)
        for message in messages.values():
            if message.header.round >= chain.round or message in aborts or message.header.name.startswith("000-site"):
                raise chain.refuse(Check.CHAIN, message, "is not part of the chain")
    except ProtocolError as error:
        return chain, aborts, error
    return chain, aborts, None


def finished_rounds(log: Mapping[str, bytes]) -> Iterator[tuple[list[Message], Message]]:
    """The shares and bundle of each round after the proposal, for as long as the log has bundles."""
    number = 1
    while (name := message_name(number, COORDINATOR)) in log:
        bundle = envelope.parse(log[name], name)
        listed = [message_name(number, sender) for sender in bundle.header.shares]
        yield [envelope.parse(log[share], share) for share in listed if share in log], bundle
        number += 1


def log_digest(log: Mapping[str, bytes]) -> str:
    """A hash of every file's name and content, which is defined for a broken log too."""
    return digest(json.dumps([[name, digest(log[name])] for name in sorted(log)]).encode())
