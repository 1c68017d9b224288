"""What a noisy study has opened."""

import math
from dataclasses import dataclass, field

from audit.release import Disclosure

UNLIKELY = 6.0  # in standard deviations: a sound build is that far off in about one study in a billion


def departure(variance: float, slots: int) -> int:
    """-1 for too little noise, 1 for too much, and otherwise 0. `variance` is over the planned one.

    Its cube root is very nearly normal (Wilson and Hilferty).
    """
    spread = 2 / (9 * slots)
    score = (variance ** (1 / 3) - 1 + spread) / math.sqrt(spread)
    return int(score > UNLIKELY) - int(score < -UNLIKELY)


@dataclass(kw_only=True)
class Noised(Disclosure):
    epsilon: float
    min_sites: int
    messages: int  # that a site sends, with its join
    whole_row: bool = True  # the proof covers the weights. In format 3 it did not.
    absent: list[str] = field(default_factory=list)  # the sites that the study went on without
    spent: list[float] = field(default_factory=list)  # by round after the join: the ρ that its noise gives
    measured: list[tuple[float, int]] = field(default_factory=list)  # by round: the variance of some empty slots
