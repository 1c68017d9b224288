"""A noisy vector as the totals that it holds, each with its noise."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from secure_fedcr.core.arrays import Floats
from secure_fedcr.method.noisy.blocks import ON_DIAGONAL, Block, Cells, Key, Vectors, triangle

CLEAR = 3.0  # a total stands clear of the noise from this many of its standard deviations


class Total(NamedTuple):
    value: Floats
    noise: float  # the standard deviation in each

    def times(self, factor: float) -> "Total":
        return Total(self.value * factor, self.noise * factor)

    def at(self, place: int | slice) -> "Total":
        return Total(self.value[place], self.noise)


@dataclass(frozen=True, eq=False)
class Opened:
    blocks: Mapping[Key, Block]
    vector: Floats
    scale: float  # of all the noise in it

    @cached_property
    def slots(self) -> Mapping[Key, Floats]:
        ends = np.cumsum([block.size for block in self.blocks.values()])
        return dict(zip(self.blocks, np.split(self.vector, ends), strict=False))

    def total(self, key: Key) -> Total:
        """A block's single cells. Those of `Vectors` are by (cell, column)."""
        block, slots = self.blocks[key], self.slots[key]
        values = (
            slots[-block.singles :] if isinstance(block, Cells) else slots.reshape(block.singles, -1)[:, : block.width]
        )
        return Total(values, self.scale).times(1 / block.unit)

    def products(self, key: Key) -> Total:
        """By (cell, column, column). The noise is that on the diagonal, and the other entries have less."""
        block = self.blocks[key]
        assert isinstance(block, Vectors)
        (first, second, factors), found = triangle(block.width), np.zeros((block.singles, block.width, block.width))
        upper = self.slots[key].reshape(block.singles, -1)[:, block.width :] / factors
        found[:, first, second] = found[:, second, first] = upper
        return Total(found, self.scale / ON_DIAGONAL).times(1 / block.root_unit**2)
