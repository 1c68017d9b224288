"""Privacy budgets. People see ε, at δ = 10⁻⁶. Inside they are ρ, of zero-concentrated privacy, because those add up.

The conversion is that of Canonne, Kamath and Steinke (2020). It holds for every order α, so trying only some of them
errs on the safe side. Both directions try the same ones, which makes them inverses.
"""

import math
from collections.abc import Iterable
from functools import cache

DELTA = 1e-6
_FLOAT_ERROR = 1 + 1e-9


@cache
def _lines() -> list[tuple[float, float]]:
    """ρ gives (ε, δ) for ε = slope · ρ + offset."""
    orders = (1 + 10 ** (step / 200) for step in range(-600, 801))
    return [(α, math.log1p(-1 / α) - math.log(DELTA * α) / (α - 1)) for α in orders]


@cache
def rho_of(epsilon: float) -> float:
    return max((epsilon - offset) / slope for slope, offset in _lines()) if epsilon > 0 else 0.0


def epsilon_of(rho: float) -> float:
    return max(min(slope * rho + offset for slope, offset in _lines()), 0) if rho > 0 else 0.0


def together(epsilons: Iterable[float]) -> float:
    """The ε of several studies of the same patients."""
    return epsilon_of(sum(map(rho_of, epsilons)))


def affordable(epsilons: Iterable[float], total: float) -> bool:
    return sum(map(rho_of, epsilons)) <= rho_of(total) * _FLOAT_ERROR


def largest_left(epsilons: Iterable[float], total: float) -> float:
    """The ε of the largest further study, rounded down to two decimals. ε does not subtract."""
    return math.floor(epsilon_of(rho_of(total) - sum(map(rho_of, epsilons))) * 100 * _FLOAT_ERROR) / 100


def best_guess(epsilon: float, swapped: bool = False) -> float:
    """How often someone who knows every other row can tell whether a row is there, when a coin decided it.

    If the coin has `swapped` one row for another, the totals can move twice as far.
    """
    return 1 - math.erfc(math.sqrt(rho_of(epsilon)) * (1 if swapped else 0.5)) / 2


def best_count(epsilon: float, among: int) -> float:
    """How often they can name the very number of some patients, knowing only that it is `among` so many in a row."""
    apart = math.erf(math.sqrt(rho_of(epsilon)) / 2)
    return apart + (1 - apart) / among
