"""The one door through which a site's rows become a total.

Hold every earlier noisy total fixed, and take any rows and one row more. Then:

1. Every other row adds what it added before, since `row.py` sees nothing but that row and those totals.
2. So the two totals differ by what the one row adds, whose squared length is at most the query's `bound`.
3. Gaussian noise of variance bound / 2ρ in every slot therefore gives ρ-zCDP, whatever the earlier totals were.
4. The ρ of all the queries add up, and the schedule gives them the plan's ρ in all.

A total that stays at the site has all of that noise. In one that is opened, the variance is divided among the
`sharers`, who are trusted to keep their part to themselves. At this fineness a sum of discrete Gaussians is as good as
one (Kairouz, Liu and Steinke, 2021).
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from secure_fedcr.core.arrays import Ints
from secure_fedcr.method.noisy.blocks import Addition, Block, Key
from secure_fedcr.rows import Rows

if TYPE_CHECKING:
    from opendp.mod import Measurement

EMPTY_SLOTS = 512  # at the end of an opened total. They hold noise alone, so that an audit can measure it.
AT_ONCE = 1 << 13  # rows. Their many columns stay in the cache, and totals of integers do not depend on it.
Additions = Callable[[Rows], Iterable[tuple[Key, Addition]]]


@dataclass(frozen=True, eq=False)
class Query:
    name: str
    blocks: Mapping[Key, Block]
    study_rho: float
    sharers: int = 0  # none if the total stays at the site

    @cached_property
    def rho(self) -> float:
        return self.study_rho * float(sum(block.part for block in self.blocks.values()))

    @cached_property
    def bound(self) -> int:
        return sum(block.bound for block in self.blocks.values())

    @cached_property
    def size(self) -> int:
        return sum(block.size for block in self.blocks.values()) + (EMPTY_SLOTS if self.sharers else 0)

    @property
    def scale(self) -> float:
        """Of the noise that one site adds."""
        return math.sqrt(self.bound / (2 * self.rho * max(self.sharers, 1))) * (1 + 1e-12)

    @property
    def given(self) -> float:
        """The ρ that such noise gives."""
        return self.bound / (2 * self.scale**2 * max(self.sharers, 1))


@dataclass
class Books:
    """What a site has drawn. A real site keeps this on disk."""

    booked: dict[str, float] = field(default_factory=dict)
    drawn: dict[str, Ints] = field(default_factory=dict, repr=False)

    def kept(self, query: Query) -> Ints | None:
        return self.drawn.get(query.name)

    def book(self, query: Query) -> None:
        """Raises if the site may not draw this."""
        self.booked[query.name] = query.given

    def keep(self, query: Query, total: Ints) -> None:
        self.drawn[query.name] = total


@lru_cache(64)
def measurement(scale: float) -> "Measurement":
    """OpenDP's exact discrete Gaussian, which draws from the operating system's entropy and takes no seed."""
    from opendp.domains import atom_domain, vector_domain
    from opendp.measurements import make_gaussian
    from opendp.metrics import l2_distance
    from opendp.mod import enable_features

    enable_features("contrib")
    return make_gaussian(vector_domain(atom_domain(T="i64")), l2_distance(T="f64"), scale)


class Door:
    def __init__(self, rows: Rows, books: Books) -> None:
        self._rows, self._books = rows, books

    def total(self, query: Query, additions: Additions) -> Ints:
        """With noise that is drawn once, and only after it is paid for."""
        if (total := self._books.kept(query)) is None:
            self._books.book(query)
            self._books.keep(query, total := self._blurred(query, self._added_up(query, additions)))
        return total

    def _added_up(self, query: Query, additions: Additions) -> Ints:
        total = np.zeros(query.size, np.int64)
        with np.errstate(all="ignore"):  # no row may cause so much as a warning
            for rows in self._rows.chunks(AT_ONCE):
                slots = {key: query.blocks[key].encode(addition) for key, addition in additions(rows)}
                whole = np.concatenate([slots[key] for key in query.blocks])
                total[: len(whole)] += whole
        return total

    def _blurred(self, query: Query, exact: Ints) -> Ints:
        return blur(exact, query.scale)


def blur(exact: Ints, scale: float) -> Ints:
    """Each call spends the budget again. The sampler is quicker at a whole scale, and rounding up only adds noise."""
    return np.array(measurement(float(math.ceil(scale)))(exact), np.int64)
