"""The shared gate: a one-time truth table under Shamir sharing. It has no key, and no reader sees more than another.

Let m be a group's capped total and f(m) its bit. The roster's first sites are the committee, and its first
degree + 1 members are dealers.

1. Each dealer draws a pad. The first shares the table of f, moved along by its pad. Each other dealer shares a vector
   that is 1 at its pad. In the same round, all sites open z = m + the pads, as a masked sum.
2. Each member convolves its shares of all the tables, at z. That is a share of f(m), which a masked sum opens.

A table must serve one z only, so every stream is bound to the round. docs/protocol.md is the specification.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
from numpy.typing import NDArray

from protocol.gates import committee
from protocol.masks import Ints, Masker, Stream, uniform

PRIME = 251  # a share of an entry is one byte, and there are more points than the largest committee has members
CHECK_SLOTS = 4
MOST_DEALT_BYTES = 16 << 20  # by one dealer in one round; a larger gate is run in batches


def lagrange(points: Sequence[int], at: int, prime: int) -> list[int]:
    """The weights that give a polynomial's value `at` a point from its values at `points`."""
    return [prod((at - y) * pow(x - y, -1, prime) for y in points if y != x) % prime for x in points]


def batch_size(modulus: int, degree: int) -> int:
    """The most groups that one pair of rounds tests."""
    return max(MOST_DEALT_BYTES // (degree**2 * modulus), 1)


def _masked(values: Ints, modulus: int, masker: Masker) -> Ints:
    slots: Ints = np.concatenate([values, np.zeros(CHECK_SLOTS, np.int64)])
    slots += masker.total(lambda source: uniform(source, len(slots), modulus))
    return slots % modulus


def _total(shares: Sequence[NDArray[np.integer]], modulus: int) -> Ints:
    total: Ints = np.array(shares).sum(0, np.int64) % modulus
    if total[-CHECK_SLOTS:].any():
        raise ValueError("the masks do not cancel")
    return total[:-CHECK_SLOTS]


@dataclass(frozen=True, eq=False)
class Test:
    """Members are counted from 0, and member i holds each polynomial's value at i + 1."""

    thresholds: Ints  # one for each group
    modulus: int  # above the largest capped total
    degree: int
    prime: int = PRIME

    @property
    def dealers(self) -> int:
        return self.degree + 1

    @property
    def members(self) -> int:
        return committee(self.degree)

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.thresholds), self.modulus

    # The first round.

    @property
    def sum_bytes(self) -> int:
        return 2 * (len(self.thresholds) + CHECK_SLOTS)

    def first_bytes(self, site: int) -> int:
        return self.sum_bytes + (site < self.dealers) * (self.members - self.dealers) * prod(self._shape)

    def _stream(self, masker: Masker, dealer: int, member: int) -> Ints:
        """What just these two know. It differs by direction, or a third member could cancel it and read both pads."""
        other = member if masker.site == dealer else dealer
        source = masker.with_site(other, f"gate/deal/{dealer}/{member}/{masker.context}")
        return uniform(source, prod(self._shape), self.prime).reshape(self._shape)

    def _pads(self, own: Stream) -> Ints:
        return uniform(own, len(self.thresholds), self.modulus)

    def _table(self, dealer: int, pads: Ints) -> Ints:
        unpadded = (np.arange(self.modulus) - pads[:, None]) % self.modulus
        table: Ints = (unpadded >= self.thresholds[:, None] if dealer == 0 else unpadded == 0).astype(np.int64)
        return table

    def _deal(self, masker: Masker, pads: Ints, members: Sequence[int]) -> list[Ints]:
        """A dealer's shares for some members. The other dealers' shares are their streams, so those are never sent."""
        others = [dealer for dealer in range(self.dealers) if dealer != masker.site]
        known = [self._table(masker.site, pads), *(self._stream(masker, masker.site, other) for other in others)]
        points = [0, *(other + 1 for other in others)]
        return [np.tensordot(lagrange(points, member + 1, self.prime), known, 1) % self.prime for member in members]

    def first_share(self, capped: Ints, masker: Masker, own: Stream) -> bytes:
        """A site's masked counts. A dealer adds its pads, which it draws from `own`, and appends the dealt tables."""
        if masker.site >= self.dealers:
            return _masked(capped, self.modulus, masker).astype("<u2").tobytes()
        pads, members = self._pads(own), range(self.dealers, self.members)
        hidden = [
            (share + self._stream(masker, masker.site, member)) % self.prime
            for member, share in zip(members, self._deal(masker, pads, members), strict=True)
        ]
        padded = _masked(capped + pads, self.modulus, masker)
        return padded.astype("<u2").tobytes() + np.array(hidden, np.uint8).tobytes()

    def padded_totals(self, shares: Sequence[bytes]) -> Ints:
        """z for each group. Raises ValueError if the masks do not cancel."""
        return _total([np.frombuffer(share[: self.sum_bytes], "<u2") for share in shares], self.modulus)

    # The second round.

    @property
    def second_bytes(self) -> int:
        return len(self.thresholds) + CHECK_SLOTS

    def held(self, shares: Sequence[bytes], masker: Masker, own: Stream) -> list[Ints]:
        """A member's share of each dealer's table. `masker` and `own` are those of the first round."""
        member, tables = masker.site, []
        for dealer in range(self.dealers):
            if member == dealer:
                tables += self._deal(masker, self._pads(own), [member])
            elif member < self.dealers:
                tables.append(self._stream(masker, dealer, member))
            else:
                sent = np.frombuffer(shares[dealer], np.uint8, offset=self.sum_bytes).reshape(-1, *self._shape)
                tables.append((sent[member - self.dealers] - self._stream(masker, dealer, member)) % self.prime)
        return tables

    def _convolved(self, first: Ints, second: Ints) -> Ints:
        """Cyclic, row by row. It is exact: no entry passes 2³², and a float holds 2⁵³."""
        product = np.fft.irfft(np.fft.rfft(first) * np.fft.rfft(second), self.modulus)
        return np.rint(product).astype(np.int64) % self.prime

    def second_share(self, held: Sequence[Ints], totals: Ints, masker: Masker) -> bytes:
        """`masker` is the second round's, among the members. A bare share of a product is not random."""
        moved, *others, last = held
        for other in others:
            moved = self._convolved(moved, other)
        at_totals = np.take_along_axis(moved, (totals[:, None] - np.arange(self.modulus)) % self.modulus, 1)
        weight = lagrange(range(1, self.members + 1), 0, self.prime)[masker.site]
        return _masked(weight * (last * at_totals).sum(1), self.prime, masker).astype(np.uint8).tobytes()

    def open(self, shares: Sequence[bytes]) -> NDArray[np.bool_]:
        """Each group's bit. Raises ValueError if the masks do not cancel, or if anything is not 0 or 1."""
        bits = _total([np.frombuffer(share, np.uint8) for share in shares], self.prime)
        if bits.max() > 1:
            raise ValueError("not a bit")
        return bits.astype(bool)
