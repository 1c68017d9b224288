"""How messages lie in a mailbox: one parcel a file, one message a line, named by study, round, sender and hash.

Nobody trusts the mailbox. A file whose name is not of this form is a stray, and one whose content does not match the
hash in its name is an upload that has not finished. Both are passed over.
"""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from protocol import envelope
from protocol.charter import COORDINATOR, MAX_SITES
from protocol.envelope import MAX_MESSAGE_BYTES, Kind, Message
from protocol.errors import Check, ProtocolError
from protocol.mailbox import Mailbox
from protocol.record import digest

STUDY_DIGITS = 12
MAX_PARCEL_BYTES = 1 << 30
_NAME = re.compile(r"([0-9a-f]{12})-([0-9]{3,4})-(coordinator|site-[0-9]{3})(-abort)?-([0-9a-f]{16})\.sfcr")


class Entry(NamedTuple):
    """What a file's name claims."""

    name: str
    study: str
    round: int
    sender: str
    abort: bool
    hash: str


def entries(names: Iterable[str], study: str = "") -> list[Entry]:
    found = (match for name in names if (match := _NAME.fullmatch(name)))
    all_studies = [Entry(m[0], m[1], int(m[2]), m[3], bool(m[4]), m[5]) for m in found]
    return [entry for entry in all_studies if entry.study.startswith(study[:STUDY_DIGITS])]


def pack(messages: Sequence[Message]) -> tuple[str, bytes]:
    """The name and content of a parcel. Its last message is the sender's own; a bundle follows its shares."""
    data, header = b"\n".join(message.raw for message in messages), messages[-1].header
    return f"{header.study[:STUDY_DIGITS]}-{header.name.removesuffix('.json')}-{digest(data)[:16]}.sfcr", data


def fetch(mailbox: Mailbox, entry: Entry) -> list[Message] | None:
    """The parcel's messages, not yet authenticated; None if the file is not whole."""
    many = entry.sender == COORDINATOR and entry.round > 0 and not entry.abort
    data = mailbox.get(entry.name, MAX_PARCEL_BYTES if many else MAX_MESSAGE_BYTES)
    if data is None or not digest(data).startswith(entry.hash):
        return None
    messages = [envelope.parse(line, entry.name) for line in data.split(b"\n", MAX_SITES if many else 0)]
    header = messages[-1].header
    if (header.round, header.sender, header.kind is Kind.ABORT) != (entry.round, entry.sender, entry.abort):
        raise ProtocolError(Check.CHAIN, f"is a replay of {header.name} under another name", message=entry.name)
    return messages
