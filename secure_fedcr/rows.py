"""One site's patients, coded as the plan says."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.record import digest
from secure_fedcr.plan import LeftOut

CHUNK = 1 << 15  # rows worked on at once, which bounds memory and stays in the processor's cache


@dataclass(frozen=True, eq=False)
class Rows:
    """Columns of equal length, one entry a patient."""

    tick: NDArray[np.int32]  # follow-up in whole ticks; anything past the horizon is horizon + 1
    outcome: NDArray[np.uint8]  # 0 is censored, and j is the plan's j-th cause
    exposed: NDArray[np.bool_]
    covariates: tuple[NDArray[Any], ...]  # in the plan's order: float64 values, or int16 indices into `categories`
    left_out: Mapping[LeftOut, int] = field(default_factory=dict)  # of a whole site, if the plan counts them

    def __len__(self) -> int:
        return len(self.tick)

    def __getitem__(self, which: slice | NDArray[Any]) -> "Rows":
        return Rows(
            self.tick[which], self.outcome[which], self.exposed[which], tuple(c[which] for c in self.covariates)
        )

    def in_arm(self, arm: int) -> "Rows":
        """The control arm is 0, and the exposed arm 1."""
        return self[np.flatnonzero(self.exposed == arm)]

    def chunks(self) -> Iterator["Rows"]:
        """The rows in pieces. There is always at least one, so that an empty site needs no special case."""
        return (self[start : start + CHUNK] for start in range(0, max(len(self), 1), CHUNK))

    def digest(self) -> str:
        """A hash of the coded rows that does not depend on their order. It stays at the site."""
        table = np.column_stack([self.tick, self.outcome, self.exposed, *self.covariates]).astype("<f8") + 0.0
        left_out = np.array(list(self.left_out.values()), "<i8").tobytes()
        return digest(np.sort(table.view(f"V{table.shape[1] * 8}").ravel()).tobytes() + left_out)


def concatenate(parts: Sequence[Rows]) -> Rows:
    return Rows(
        np.concatenate([part.tick for part in parts]),
        np.concatenate([part.outcome for part in parts]),
        np.concatenate([part.exposed for part in parts]),
        tuple(np.concatenate(columns) for columns in zip(*(part.covariates for part in parts), strict=True)),
    )
