"""The keyed gate, for format 1 and for rosters that allow no other. A site with the coordinator's key reads its counts.

With m the total of the sites' capped counts, the coordinator opens r_j·(m − j) for j = 0 … threshold − 1, in a
secret order. One entry is zero exactly when the group fails, and the others are uniform. It also opens t_j times
each entry. Σ t_j, which takes a division by every entry, is its proof to the sites that a group passed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import prod

import numpy as np
from numpy.typing import NDArray

from protocol.masks import Ints, Masker, below, stream, words

PRIME = 65521
CHECK_SLOTS = 4


@dataclass(frozen=True, eq=False)
class Test:
    thresholds: Ints  # one for each group
    context: str  # study, round and head
    key: bytes = field(default=b"", repr=False)  # known to the sites alone

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.thresholds), int(self.thresholds.max())

    @property
    def share_bytes(self) -> int:
        return 2 * (2 * prod(self._shape) + CHECK_SLOTS)

    def _draw(self, purpose: str, bound: int) -> Ints:
        source = stream(self.key, f"gate/{purpose}/{self.context}")
        return below(source, prod(self._shape), bound).reshape(self._shape)

    def share(self, capped: Ints, masker: Masker) -> bytes:
        if int(capped.max()) * len(masker.exchange_keys) + 1 >= PRIME:
            raise OverflowError("the capped total could wrap around")
        entries = capped[:, None]
        if masker.site == 0:
            ranks = words(stream(self.key, f"gate/order/{self.context}"), prod(self._shape))
            order = ranks.reshape(self._shape).argsort(1, kind="stable")
            entries = entries - np.where(order < self.thresholds[:, None], order, -1)  # m + 1 is never zero
        blinded = entries * (1 + self._draw("factors", PRIME - 1)) % PRIME
        values = np.concatenate([blinded.ravel(), (blinded * self._draw("tags", PRIME)).ravel(), [0] * CHECK_SLOTS])
        masked = (values + masker.total(lambda source: below(source, len(values), PRIME))) % PRIME
        return bytes(masked.astype("<u2").tobytes())

    def totals(self, shares: Sequence[bytes]) -> Ints:
        """All that the coordinator sees: the blinded entries and their tagged twins, each (groups, threshold)."""
        total = np.zeros(self.share_bytes // 2, np.int64)
        for share in shares:
            total += np.frombuffer(share, "<u2")
        if np.any(total[-CHECK_SLOTS:] % PRIME):
            raise ValueError("the masks do not cancel")
        return total[:-CHECK_SLOTS].reshape(2, *self._shape) % PRIME

    def open(self, shares: Sequence[bytes]) -> tuple[NDArray[np.bool_], Ints]:
        """Each group's bit and proof. Raises ValueError if the masks do not cancel."""
        blinded, tagged = self.totals(shares)
        passed = (blinded != 0).all(1)
        for bit in f"{PRIME - 2:b}"[::-1]:  # divide, by Fermat's little theorem
            tagged, blinded = tagged * blinded % PRIME if bit == "1" else tagged, blinded * blinded % PRIME
        return passed, tagged.sum(1) % PRIME * passed

    def proofs(self, passed: NDArray[np.bool_]) -> Ints:
        """The proofs that a site expects for these bits."""
        proofs: Ints = self._draw("tags", PRIME).sum(1) % PRIME * passed
        return proofs
