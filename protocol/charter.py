"""The public half of a study: who takes part, under which keys. Its hash is the study's fingerprint."""

from functools import cached_property
from typing import Self

from pydantic import Field, model_validator

from protocol.identity import Card
from protocol.record import Bytes32, Digest, Record, added, digest

MAX_SITES = 500
COORDINATOR = "coordinator"
AUDITOR = "auditor"
EVERYONE = "everyone"  # as a reader: the study's reading key, which every party holds


def site_id(index: int) -> str:
    """The name in headers of the roster's site at `index`, counted from 0."""
    return f"site-{index + 1:03}"


class Charter(Record):
    nonce: Bytes32
    plan_hash: Digest  # of the proposal's body, whose random seed keeps outsiders from guessing the plan
    coordinator: Card
    auditor: Card
    sites: tuple[Card, ...] = Field(min_length=2, max_length=MAX_SITES)
    quorum: int = added(0, ge=0)  # a study of one noisy sum has this: the fewest sites that it may go on with

    @model_validator(mode="after")
    def _check(self) -> Self:
        """One institution may be a site, the coordinator and the auditor under one name, but each role has its keys."""
        for attribute in ("ed25519", "ml_kem", "x25519", "name"):
            seen: dict[object, Card] = {}
            for card in self.sites if attribute == "name" else (self.coordinator, self.auditor, *self.sites):
                if (value := getattr(card, attribute)) in seen:
                    what = "name" if attribute == "name" else "key"
                    raise ValueError(f"{seen[value].name} and {card.name} have the same {what}")
                seen[value] = card
        return self

    @cached_property
    def fingerprint(self) -> str:
        return digest(self.encode())

    @cached_property
    def site_ids(self) -> tuple[str, ...]:
        return tuple(map(site_id, range(len(self.sites))))

    @cached_property
    def cards(self) -> dict[str, Card]:
        sites = dict(zip(self.site_ids, self.sites, strict=True))
        return {COORDINATOR: self.coordinator, AUDITOR: self.auditor, **sites}

    def party_of(self, card: Card) -> str | None:
        return next((party for party, own in self.cards.items() if own == card), None)

    def label(self, party: str) -> str:
        """A party as people know it."""
        name = self.cards[party].name if party in self.cards else party
        return party if name == party else f"{name} ({party})"

    def matches(self, typed: str) -> bool:
        """Whether `typed` is this study's fingerprint, or at least its first half."""
        wanted = "".join(typed.split()).lower()
        return len(wanted) >= 32 and self.fingerprint.startswith(wanted)
