"""What the page remembers between requests. The choices and the mapping are in the home, and so outlast it."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

import tomlkit
from werkzeug import Response

from protocol import files
from protocol.identity import Identity, load_identity
from protocol.record import Record
from secure_fedcr.errors import DataError
from secure_fedcr.home import folder as homes
from secure_fedcr.network.joining import Examined
from secure_fedcr.reading.mapping import SiteMapping, load_mapping
from secure_fedcr.reading.toml_file import validate

CHOICES, MAPPING = "app.json", "mapping.toml"


class Choices(Record):
    format: Literal[1] = 1
    mailbox: str = ""
    file: str = ""
    study: str = ""  # the fingerprint of the proposal in hand
    screen: str = ""  # at which to carry on with it


class News(NamedTuple):
    """What a study's last step came to."""

    text: str = "Looking at the mailbox."
    rounds: tuple[int, str] = (0, "1")  # finished, and expected, as in "about 9"
    advice: str = ""
    held: bool = False
    fault: bool = False
    again: bool = True  # the next step needs no person


@dataclass
class Desk:
    home: Path
    unlocked: Identity | None
    interval: float
    problem: str = ""  # with the last answer, to be shown once
    words: dict[str, str] = field(default_factory=dict)  # what would be options of `join`
    examined: Examined | None = None  # what the person has seen, and so what they would join with
    news: dict[str, News] = field(default_factory=dict)  # by study
    stepping: threading.Lock = field(default_factory=threading.Lock)

    @property
    def identity(self) -> Identity:
        self.unlocked = self.unlocked or load_identity(self.home / homes.KEY)
        return self.unlocked

    def _latest(self) -> homes.State | None:
        """The last study joined, so that the page carries on from the commands."""
        return next((state for state in reversed(homes.studies(self.home).values()) if state.site), None)

    @property
    def choices(self) -> Choices:
        if (self.home / CHOICES).exists():
            return files.load(self.home / CHOICES, Choices, "the page's choices")
        last = self._latest()
        return Choices(mailbox=last.mailbox, file=last.site.data) if last and last.site else Choices()

    def go(self, screen: str, **chosen: str) -> str:
        """Remember what was chosen, and give the next screen."""
        self.examined = None
        if chosen.get("study") not in (None, self.choices.study):  # an officer's words are for one proposal
            self.words = {"study": self.words.get("study", "")}
        with homes.locked(self.home, wait=30):
            files.save(self.home / CHOICES, self.choices.model_copy(update={"screen": screen, **chosen}), private=True)
        return screen

    @property
    def mapping(self) -> SiteMapping:
        if (self.home / MAPPING).exists():
            return load_mapping(self.home / MAPPING)
        return last.site.mapping if (last := self._latest()) and last.site else SiteMapping()

    def write_mapping(self, text: str) -> None:
        self.examined = None
        with homes.locked(self.home, wait=30):
            files.write_durably(self.home / MAPPING, text.encode(), private=True)

    def amend_mapping(self, **changes: object) -> None:
        new = validate(SiteMapping, self.mapping.model_dump() | changes, MAPPING, DataError)
        self.write_mapping(tomlkit.dumps(new.model_dump(mode="json", exclude_defaults=True)))


Form = Mapping[str, str]
# It gives the values for its template, or the address of the next screen, or a file.
Screen = Callable[[Desk, Form], dict[str, Any] | str | Response]


def unquoted(text: str) -> str:
    """Windows copies a path with quotes around it."""
    return text.strip().strip('"')
