"""An exchange is one round: who speaks, who reads, what a site sends, and how the answers are opened.

A new kind of round is a subclass of `Exchange`. If a method asks for it, its file also registers the request's type
with `rounds` and `open_plainly`.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Sequence
from functools import singledispatch
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from audit.release import Release
from protocol.bodies import Bundle, RequestName, Share
from protocol.envelope import Kind, Message
from protocol.errors import Check
from protocol.record import Record
from secure_fedcr.core.arrays import Array
from secure_fedcr.method.exact.gating.deduction import Bound
from secure_fedcr.method.exact.requests import Request
from secure_fedcr.plan import Plan
from secure_fedcr.rows import Rows
from secure_fedcr.study.channel import TO_EVERYONE, Channel, Site

T = TypeVar("T")
Rounds = Generator["Exchange", Any, T]  # it yields each round, and is sent what that round opened


class Posted(NamedTuple):
    """The coordinator's bundle for the round."""

    message: Message
    body: Bundle


class Announcement(NamedTuple):
    """How the bundle before a round states it."""

    name: RequestName
    parameters: Array = np.zeros(0)


class Exchange(ABC):
    kind: ClassVar[Kind]
    last: ClassVar[bool] = False  # its bundle is the study's end
    request: Request | None = None  # what the method asked for; none in the join and the close

    def __init__(self, channel: Channel) -> None:
        self.channel = channel

    @property
    def name(self) -> str:
        """The round's name for people."""
        return self.kind

    @property
    def speakers(self) -> tuple[str, ...]:
        return self.channel.chain.members

    @property
    def needed(self) -> int:
        """How many of them must answer."""
        return len(self.speakers)

    @property
    def readers(self) -> tuple[str, ...]:
        return TO_EVERYONE

    @abstractmethod
    def announcement(self) -> Announcement: ...

    @abstractmethod
    def body(self, site: Site) -> Record:
        """What this site sends."""

    @abstractmethod
    def open(self, shares: Sequence[Message], posted: Posted | None) -> Any:
        """What the speakers' messages give. Raises ValueError if some site, nobody can tell which, sent nonsense.

        `posted` is None for the coordinator, which has yet to write the bundle.
        """

    def bundle_fields(self) -> dict[str, bytes]:
        """What the round's bundle must say of it, once it is open."""
        return {}

    def own_releases(self, body: Record) -> list[Release] | None:
        """What this site's message would disclose beyond the request. None if the round opens nothing at all."""
        return []

    def is_answer(self, permitted: Record, sent: Record) -> bool:
        """Whether `sent` is the same as `permitted`, which `body` gave."""
        return sent == permitted

    def summary(self) -> list[str]:
        """What a site's answer holds, in a few lines and without its numbers."""
        return []

    def unmasked(self, site: Site) -> list[tuple[str, str]]:
        """What the site's answer holds before masking, as (what, values). This must stay at the site."""
        return []

    def bounds(self, site: Site) -> list[Bound]:
        """Once the round is open: what it tells this site about the other sites' counts."""
        return []

    def values(self, shares: Sequence[Message], size: int) -> list[bytes]:
        """The shares' values, each of `size` bytes; none if they are not addressed to this party."""
        values = []
        for share in shares:
            if (body := self.channel.read(share, Share, self.readers)) is None:
                self.channel.unread[self.kind] += 1
            elif len(body.values) != size:
                raise self.channel.chain.refuse(Check.SCHEMA, share, "is not of the size that the request fixes")
            else:
                values.append(body.values)
        return values


def listed(values: Iterable[float] | Array) -> str:
    return ", ".join(f"{value + 0:.6g}" for value in values)


@singledispatch
def rounds(request: object, channel: Channel) -> Rounds[Any]:
    """The rounds that answer a method's request. They return what it opened."""
    raise TypeError(f"no exchange answers {type(request).__name__}")


@singledispatch
def open_plainly(request: object, plan: Plan, sites: Sequence[Rows]) -> Any:
    """What `rounds` would return, worked out from all the rows with no keys or masks."""
    raise TypeError(f"no exchange answers {type(request).__name__}")
