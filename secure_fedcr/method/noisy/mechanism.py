"""The Gaussian mechanism. What `noisy` promises rests on this module, and on the masks.

A site's vector is a row of blocks. To each block a patient adds one amount from −1 to 1, in one cell at most. Whatever
the rest of the program hands in, `encode` holds it to that, in integers.

For any rows and one row more, with the others' cells and amounts held fixed:

1. The vectors differ by exactly what that row adds, since `encode` is linear in integers.
2. That has a squared length of at most `bound`, and just that for an amount of 1 in every block's first cell.
3. Noise of variance bound / 2ρ in every slot therefore gives ρ-zCDP.
4. `site_scale` divides that variance among the sites that are trusted to keep their part of it to themselves. At this
   fineness a sum of discrete Gaussians is as good as one (Kairouz, Liu and Steinke, 2021).
"""

import math
from collections.abc import Iterable
from fractions import Fraction
from functools import lru_cache
from itertools import accumulate
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from secure_fedcr.core.arrays import Array, Floats, Ints

if TYPE_CHECKING:
    from opendp.mod import Measurement

FULL = 1 << 16
GAIN = 1 << 15  # the length of the kernel of a block that had the whole budget
NOWHERE = -1  # as a cell: the row adds nothing


class Block(NamedTuple):
    """Cells of which a row is in one at most: first `series` times `stretches` of them, and then the `singles`."""

    part: Fraction  # of the study's budget
    singles: int
    series: int = 0
    stretches: int = 1

    @property
    def size(self) -> int:
        return self.series * self.stretches + self.singles


@lru_cache(1024)
def kernel(block: Block) -> tuple[int, ...]:
    """What an amount is multiplied by, in its own slot of a series and in each later one.

    It is in proportion to the first column of R, where R·R makes running totals. Their noise then grows with the
    logarithm of the number of stretches, and not with its root.
    """
    root = [1 << 40]
    for k in range(1, block.stretches):
        root.append(root[-1] * (2 * k - 1) // (2 * k))
    first = max(math.isqrt(math.floor(block.part * GAIN**2 * root[0] ** 2 / sum(r * r for r in root))), 1)
    return tuple(first * r // root[0] for r in root)


@lru_cache(1024)
def full_amounts(block: Block) -> Ints:
    """By cell, an amount of 1 as an integer.

    It is FULL in a series' first stretch. Later the series ends before the kernel does, and a single cell has only the
    kernel's first entry. There it is as much larger as keeps the length of what a row adds no greater.
    """
    squares = list(accumulate(k * k for k in kernel(block)))
    by_stretch = [math.isqrt(FULL**2 * squares[-1] // left) for left in reversed(squares)]
    return np.array(by_stretch * block.series + by_stretch[-1:] * block.singles)


def encode(block: Block, cells: Array, amounts: Floats | None = None) -> Ints:
    """A block's slots, from one cell and one amount for each row. Without `amounts`, each is 1."""
    full = full_amounts(block)
    if amounts is None:
        totals = np.bincount(cells + 1, None, block.size + 1)[1:] * full
    else:  # the nudge keeps machines whose last digits differ from flooring a half differently
        whole = np.floor(np.fmin(np.fmax(amounts, -1), 1) * full[cells] + 1e-6)
        totals = np.bincount(cells + 1, whole, block.size + 1)[1:].astype(np.int64)  # exact below 2⁵³
    series = totals[: block.size - block.singles].reshape(-1, block.stretches)
    spread = [np.convolve(own, kernel(block))[: block.stretches] for own in series]
    return np.concatenate([*spread, totals[series.size :] * kernel(block)[0]])


def bound(blocks: Iterable[Block]) -> int:
    """The greatest squared length of what one row adds to the vector."""
    return sum((FULL * k) ** 2 for block in blocks for k in kernel(block))


def site_scale(blocks: Iterable[Block], rho: float, min_sites: int, colluding_sites: int) -> float:
    """Of the noise that each site adds, so that enough remains when the colluding ones take theirs out."""
    return math.sqrt(bound(blocks) / (2 * rho * (min_sites - colluding_sites))) * (1 + 1e-12)


def measurement(scale: float) -> "Measurement":
    """OpenDP's exact discrete Gaussian, which draws from the operating system's entropy and takes no seed."""
    from opendp.domains import atom_domain, vector_domain
    from opendp.measurements import make_gaussian
    from opendp.metrics import l2_distance
    from opendp.mod import enable_features

    enable_features("contrib")
    return make_gaussian(vector_domain(atom_domain(T="i64")), l2_distance(T="f64"), scale)


def blur(vector: Ints, scale: float) -> Ints:
    """Each call spends the budget again."""
    return np.array(measurement(scale)(vector.astype(np.int64)), np.int64)
