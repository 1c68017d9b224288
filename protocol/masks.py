"""Masked sums. Each pair of sites shares a mask, which the lower in the roster adds and the higher subtracts.

Masks are bound to the round's head, so sites that were shown different requests open only noise. They are bound to
the pair's places too: otherwise a site that posted a neighbour's key as its own would make a third site's masks cancel.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from numpy.typing import NDArray

from protocol import ciphers

Ints = NDArray[np.int64]
Stream = Callable[[int], bytes]


def stream(secret: bytes, purpose: str) -> Stream:
    """A function that gives the next n bytes of a ChaCha20 key stream."""
    cipher = Cipher(algorithms.ChaCha20(ciphers.derive(secret, purpose), bytes(16)), None).encryptor()
    return lambda n: cipher.update(bytes(n))


def words(source: Stream, n: int) -> Ints:
    return np.frombuffer(source(8 * n), "<i8")


def below(source: Stream, n: int, bound: int) -> Ints:
    """n numbers uniform on 0 … bound − 1, by throwing away the 16-bit words that are too large."""
    kept = np.zeros(0, np.int64)
    while len(kept) < n:
        drawn = np.frombuffer(source(2 * (n - len(kept))), "<u2")
        kept = np.concatenate([kept, drawn[drawn < bound]])
    return kept


def uniform(source: Stream, n: int, bound: int) -> Ints:
    """Like `below`, but fast for a small bound. It takes bytes where they are enough, and reduces what it keeps."""
    width = 1 if bound <= 256 else 2
    limit, kept = 256**width // bound * bound, np.zeros(0, f"<u{width}")
    while len(kept) < n:
        drawn = np.frombuffer(source(width * (n - len(kept))), kept.dtype)
        kept = np.concatenate([kept, drawn[drawn <= limit - 1]])
    return kept.astype(np.int64) % bound


def exchange_key(secret: bytes) -> bytes:
    return X25519PrivateKey.from_private_bytes(secret).public_key().public_bytes_raw()


@dataclass(frozen=True)
class Masker:
    """One site's masks for one round."""

    secret: bytes = field(repr=False)
    exchange_keys: Sequence[bytes]  # in roster order
    site: int
    context: str  # study, round and head
    agreed: dict[bytes, bytes] = field(default_factory=dict, repr=False)  # by the other's key; it may outlive the round

    def purpose(self, other: int) -> str:
        return f"mask/{min(self.site, other)}/{max(self.site, other)}/{self.context}"

    @cached_property
    def _private(self) -> X25519PrivateKey:
        return X25519PrivateKey.from_private_bytes(self.secret)

    def with_site(self, other: int, purpose: str) -> Stream:
        """A stream that only this site and the other can make."""
        if (key := self.exchange_keys[other]) not in self.agreed:
            self.agreed[key] = self._private.exchange(X25519PublicKey.from_public_bytes(key))
        return stream(self.agreed[key], purpose)

    def total(self, draw: Callable[[Stream], Ints]) -> Ints:
        """This site's masks added up, modulo 2⁶⁴."""
        total = np.zeros(1, np.int64)
        for other in range(len(self.exchange_keys)):
            if other != self.site:
                mask = draw(self.with_site(other, self.purpose(other)))
                total = total + mask if self.site < other else total - mask
        return total


def share_bytes(values: int) -> int:
    return 8 * (values + 1)


def mask_words(values: Ints, masker: Masker) -> bytes:
    """A share, modulo 2⁶⁴. Its last slot is zero at every site, so the total shows whether the masks cancelled."""
    masked: Ints = np.append(values, 0) + masker.total(lambda source: words(source, len(values) + 1))
    return masked.astype("<i8").tobytes()


def mask_sums(values: Ints, masker: Masker) -> bytes:
    limit = 2**63 // len(masker.exchange_keys)
    if np.any((values >= limit) | (values <= -limit)):
        raise OverflowError("a value is so large that the total could wrap around")
    return mask_words(values, masker)


def open_sums(shares: Sequence[bytes]) -> Ints:
    """Raises ValueError if the masks do not cancel."""
    total: Ints = np.sum([np.frombuffer(share, "<i8") for share in shares], axis=0)
    if total[-1]:
        raise ValueError("the masks do not cancel")
    return total[:-1]
