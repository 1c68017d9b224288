"""One site's file, checked against the plan and coded."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from secure_fedcr.plan import Plan
from secure_fedcr.reading.mapping import SiteMapping
from secure_fedcr.rows import Rows


@dataclass(frozen=True)
class SiteData:
    rows: Rows
    dropped: int
    warnings: tuple[str, ...]
    ids: tuple[str, ...] | None


def read_site(
    source: str | Path | pd.DataFrame, plan: Plan, mapping: SiteMapping | None = None, *, name: str = ""
) -> SiteData:
    frame = source if isinstance(source, pd.DataFrame) else pd.read_csv(source, keep_default_na=False)

    def coded(column: str, groups: list[tuple[str, ...]]) -> "pd.Series[int]":
        return frame[column].astype(str).map({c: i for i, codes in enumerate(groups) for c in codes}).astype(int)

    ticks = np.ceil(frame[str(plan.time.column)].to_numpy(float) / plan.time.resolution - 1e-9)
    rows = Rows(
        np.minimum(ticks, plan.horizon + 1).astype(np.int32),
        coded(plan.outcome.column, [plan.outcome.censored, *plan.outcome.causes.values()]).to_numpy(np.uint8),
        coded(plan.exposure.column, [plan.exposure.control, plan.exposure.exposed]).to_numpy(np.bool_),
        tuple(
            coded(n, [(level,) for level in c.levels]).to_numpy(np.int16) if c.levels else frame[n].to_numpy(float)
            for n, c in plan.covariates.items()
        ),
    )
    return SiteData(rows, 0, (), None)
