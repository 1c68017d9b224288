"""What the rounds of an exact study share."""

from typing import Generic, TypeVar

from audit.exact.record import Gated
from secure_fedcr.method.exact.gating.deduction import Bound
from secure_fedcr.method.exact.requests import Request
from secure_fedcr.rounds.channel import Channel, Site
from secure_fedcr.rounds.exchange import Exchange

Asked = TypeVar("Asked", bound=Request)


class GatedChannel(Channel):
    disclosure: Gated
    gate_key = b""  # from the join, for the keyed gate; a site's only


class ExactRound(Exchange, Generic[Asked]):
    """A round that answers a method's request."""

    channel: GatedChannel

    def __init__(self, channel: GatedChannel, request: Asked) -> None:
        super().__init__(channel)
        self.request = request

    def bounds(self, site: Site) -> list[Bound]:
        """Once the round is open: what it tells this site about the other sites' counts."""
        return []
