"""The shapes of a total, each with the most that one row can add to it.

Whatever `encode` is handed, it holds each row to the block's `bound`, and adds the rows up in integers. So for any rows
and one row more, the two totals differ by exactly what that row adds, and its squared length is at most `bound`. A
block's length is in proportion to the root of its `part` of the budget, so that all can have the same noise.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from secure_fedcr.core.arrays import Array, Floats, Ints

FULL = 1 << 16
GAIN = 1 << 15  # FULL times this is the length of a block that had the whole budget
NOWHERE = -1  # as a cell: the row adds nothing
ON_DIAGONAL, OFF_DIAGONAL = 5, 7  # what a product is multiplied by. One off the diagonal stands for two, and 7² < 2·5².
_INSIDE = 1 - 1e-9  # more than the rounding in a length

Key = tuple[Hashable, ...]


class Addition(NamedTuple):
    """What some rows add to one block. The last axis is the row."""

    cell: Array
    amount: Floats | None = None  # in `Cells` a number, which is 1 by default; in `Vectors` a vector
    root: Floats | None = None  # a vector whose products with itself are added too
    row: Array | None = None  # in `Several` the last axis is the entry, and this says whose each is


def squared_lengths(vectors: Floats) -> Floats:
    """Column by column, since a library's sum may round a row otherwise for its place among the rest."""
    total = np.zeros(vectors.shape[1])
    for column in vectors:
        total += column * column
    return total


def _where_finite(values: Floats, finite: Array) -> Floats:
    return values if finite.all() else np.where(finite, values, 0)


@lru_cache(64)
def triangle(width: int) -> tuple[Array, Array, Array]:
    """The pairs of columns whose products are sent, and what each product is multiplied by."""
    first, second = np.triu_indices(width)
    return first, second, np.where(first == second, ON_DIAGONAL, OFF_DIAGONAL)


@dataclass(frozen=True)
class Cells:
    """A row adds an amount from −1 to 1 to one cell.

    First come `series` times `stretches` cells, then the `singles`.
    """

    part: Fraction
    singles: int
    series: int = 0
    stretches: int = 1

    @property
    def size(self) -> int:
        return self.series * self.stretches + self.singles

    @property
    def bound(self) -> int:
        return sum((FULL * k) ** 2 for k in kernel(self))

    @property
    def part_of_one(self) -> Fraction:
        """For an amount of 1."""
        return self.part

    @property
    def unit(self) -> int:
        """What an amount of 1 becomes in a single cell."""
        return int(full_amounts(self)[-1]) * kernel(self)[0]

    def encode(self, rows: Addition) -> Ints:
        """Rows outside the block are counted in a spare cell at either end."""
        full, cell = full_amounts(self), rows.cell.clip(NOWHERE, self.size) + 1
        if rows.amount is None:
            return self._spread(np.bincount(cell, None, self.size + 2)[1:-1] * full)
        whole = _where_finite(rows.amount, np.isfinite(rows.amount)).clip(-1, 1) * np.r_[0.0, full, 0.0].take(cell)
        whole += 1e-6  # or machines whose last digits differ would floor a half differently
        totals = np.bincount(cell, np.floor(whole, out=whole), self.size + 2)  # exact below 2⁵³
        return self._spread(totals[1:-1].astype(np.int64))

    def _spread(self, totals: Ints) -> Ints:
        series = totals[: self.size - self.singles].reshape(-1, self.stretches)
        spread = [np.convolve(one, kernel(self))[: self.stretches] for one in series]
        return np.concatenate([*spread, totals[series.size :] * kernel(self)[0]])


@dataclass(frozen=True)
class Several(Cells):
    """A row adds amounts from −1 to 1 to any number of cells. Together they are no longer than `most` full ones.

    Different series and singles lie at right angles, so their squared lengths add. Entries within one may point the
    same way, so there the lengths themselves are added.
    """

    most: int = 1

    @property
    def bound(self) -> int:
        return self.most * super().bound

    @property
    def part_of_one(self) -> Fraction:
        return self.part / self.most

    def _squared_lengths(self, row: Ints, cell: Ints, amount: Floats) -> Floats:
        """For each entry, a limit on its whole row's. `bincount` adds in order, so no other row can round it."""
        line = np.where(cell < self.size - self.singles, cell - cell % self.stretches, cell)
        lines, line_of = np.unique(row * self.size + line, return_inverse=True)
        return np.bincount(lines // self.size, np.bincount(line_of, np.abs(amount)) ** 2)[row].astype(float)

    def encode(self, rows: Addition) -> Ints:
        assert rows.row is not None and rows.amount is not None
        inside = (rows.cell >= 0) & (rows.cell < self.size) & np.isfinite(rows.amount)
        row, cell, amount = rows.row[inside], rows.cell[inside], rows.amount[inside].clip(-1, 1)
        factor = _INSIDE * np.sqrt(self.most / np.maximum(self._squared_lengths(row, cell, amount), self.most))
        whole = np.trunc(amount * factor * full_amounts(self)[cell])  # cutting toward 0 only shortens
        return self._spread(np.bincount(cell, whole, self.size).astype(np.int64))


@dataclass(frozen=True)
class Vectors:
    """A row adds a vector v to one of `singles` cells.

    With `products` it also adds r·rᵀ, and |v|² + |r|⁴ is at most 1.
    """

    part: Fraction
    singles: int
    width: int
    products: bool = False

    @property
    def size(self) -> int:
        return self.singles * (self.width + self.products * self.width * (self.width + 1) // 2)

    @cached_property
    def unit(self) -> int:
        return max(math.isqrt(math.floor(self.part * (FULL * GAIN) ** 2)), ON_DIAGONAL)

    @property
    def root_unit(self) -> int:
        return math.isqrt(self.unit // ON_DIAGONAL)

    @property
    def bound(self) -> int:
        return self.unit**2

    def encode(self, rows: Addition) -> Ints:
        """Cutting toward 0 only shortens. Floats add these integers exactly, for up to 2²² rows at a time."""
        assert rows.amount is not None and len(rows.cell) <= 1 << 22
        root = rows.root if self.products and rows.root is not None else np.zeros((0, len(rows.cell)))
        length = np.sqrt(squared_lengths(rows.amount) + squared_lengths(root) ** 2)
        finite = np.isfinite(length)
        factor = _INSIDE / np.where(finite, np.maximum(length, 1), np.inf)
        vectors = _where_finite(rows.amount, finite) * (factor * self.unit)
        root = _where_finite(root, finite) * (np.sqrt(factor) * self.root_unit)
        vectors, root = np.trunc(vectors, out=vectors), np.trunc(root, out=root)
        (first, second, times), found = triangle(len(root)), []
        for cell in range(self.singles):
            inside = (rows.cell == cell) * 1.0
            found += [vectors @ inside, ((root * inside) @ root.T)[first, second] * times]
        return np.concatenate(found).astype(np.int64)


Block = Cells | Vectors


@lru_cache(1024)
def kernel(block: Cells) -> tuple[int, ...]:
    """What an amount is multiplied by, in its own slot of a series and in each later one.

    It is in proportion to the first column of R, where R·R makes running totals. Their noise then grows with the
    logarithm of the number of stretches, and not with its root.
    """
    root = [1 << 40]
    for k in range(1, block.stretches):
        root.append(root[-1] * (2 * k - 1) // (2 * k))
    first = max(math.isqrt(math.floor(block.part_of_one * GAIN**2 * root[0] ** 2 / sum(r * r for r in root))), 1)
    return tuple(first * r // root[0] for r in root)


@lru_cache(1024)
def full_amounts(block: Cells) -> Ints:
    """By cell, an amount of 1 as an integer.

    It is FULL in a series' first stretch. Later the series ends before the kernel does, and a single cell has only the
    kernel's first entry. There it is as much larger as keeps the length of what a row adds no greater.
    """
    squares = list(accumulate(k * k for k in kernel(block)))
    by_stretch = [math.isqrt(FULL**2 * squares[-1] // left) for left in reversed(squares)]
    return np.array(by_stretch * block.series + by_stretch[-1:] * block.singles)
