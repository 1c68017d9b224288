"""A study tried before it is proposed: the analyst's own rows, resampled to the sizes that the sites expect."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from secure_fedcr.errors import StudyStopped
from secure_fedcr.plan import Plan
from secure_fedcr.protection.exact.plainly import compute
from secure_fedcr.result import Result
from secure_fedcr.result.records import ARMS
from secure_fedcr.rows import Rows

KEYS = ["analysis", "quantity", "cause", "arm", "time"]
BASES = ["updated", "interpolated", "withheld"]
PARTNERS_DIFFER = 0.5  # a standard deviation, in the log of how common each arm's outcomes are
OFTEN = 0.25  # the share of rehearsals from which a loss is worth a change of plan


class Rehearsal(NamedTuple):
    plan: Plan
    repeats: int
    table: pd.DataFrame  # for each row of estimates.csv: the share with each basis, and the interval's median width
    notes: Counter[str]  # merges, withheld models and stops, with how often each came up


def _drawn(plan: Plan, rows: Rows, sizes: Sequence[int], rng: np.random.Generator) -> list[Rows]:
    """The largest site is like the analyst's. The others all have more or fewer of each arm and outcome."""
    outcome = np.where(rows.tick > plan.horizon, 0, rows.outcome)
    tilt = rng.normal(0, PARTNERS_DIFFER, (2, len(plan.causes) + 1))[rows.exposed.astype(int), outcome]
    chances, own = np.exp(tilt) / np.exp(tilt).sum(), int(np.argmax(sizes))
    return [rows[rng.choice(len(rows), size, p=None if i == own else chances)] for i, size in enumerate(sizes)]


def _losses(result: Result) -> set[str]:
    """What a rehearsal withheld or merged, other than its incidences."""
    found = {note.text for note in result.notes if note.topic == "covariate"}
    for what, rows in (("Hazard ratios", result.hazards), ("Coefficients", result.regression)):
        found |= {f"{what} for {row.cause} are withheld: {row.reason}." for row in rows if row.basis == "withheld"}
    withheld = (row for row in result.subgroups if row.basis == "withheld")
    return found | {f"The subgroup {row.covariate}: {row.level} is withheld for {row.cause}." for row in withheld}


def _share(share: float) -> str:
    """A few rehearsals cannot show that something is certain."""
    return "nearly all" if share > 0.95 else "few or none" if share < 0.05 else f"{share:.0%}"


def rehearse(plan: Plan, rows: Rows, sizes: Sequence[int], repeats: int | None) -> Rehearsal:
    repeats = repeats or int(np.clip(2_000_000 // max(sum(sizes), 1), 3, 20))  # as many as take a few seconds
    rng, results, notes = np.random.default_rng(0), list[Result](), Counter[str]()
    for _ in range(repeats):
        try:
            results.append(compute(plan, _drawn(plan, rows, sizes, rng)))
            notes.update(sorted(_losses(results[-1])))
        except StudyStopped as stopped:
            notes[str(stopped)] += 1
    if not results:
        return Rehearsal(plan, repeats, pd.DataFrame(columns=[*KEYS, *BASES, "width"]), notes)
    every = pd.concat([result.estimates_frame() for result in results])
    every = every.assign(width=every.upper - every.lower, **{basis: every.basis == basis for basis in BASES})
    grouped = every.groupby(KEYS, sort=False)
    table = (grouped[BASES].sum() / repeats).join(grouped.width.median()).reset_index()
    table["withheld"] += 1 - len(results) / repeats  # a study that stops gives nothing
    return Rehearsal(plan, repeats, table, notes)


def _incidences(rehearsal: Rehearsal) -> pd.DataFrame:
    table = rehearsal.table
    main: pd.DataFrame = table[(table.analysis == table.analysis.max()) & (table.quantity == "cif")]
    return main


def suggestions(rehearsal: Rehearsal) -> Iterator[str]:
    plan, table = rehearsal.plan, _incidences(rehearsal)
    if table.empty:
        yield "Every rehearsal stopped. Follow the advice above, and rehearse again."
        return
    worse_arm = table[table.arm.isin(ARMS)].groupby(["cause", "time"])[BASES].max()
    withheld = worse_arm.withheld.unstack()
    late = [time for time in plan.time.report if withheld[time].min() >= OFTEN]
    if reached := [time for time in plan.time.report if time not in late]:
        if late:
            yield f"Too few are followed beyond {late[0]:g} {plan.time.unit}. End `report` before that."
        rare = [cause for cause in plan.causes if withheld[reached[0]][cause] >= OFTEN]
        if rare:
            partner = "each other or with a commoner cause" if len(rare) > 1 else "another cause"
            yield f"Merge {' and '.join(rare)} with {partner}, by listing their codes under one cause's name."
    else:
        yield "An arm has too few events, or too few who are followed long enough. Merge causes, or add sites."
    rough = worse_arm.interpolated.unstack()
    if between := [f"{time:g}" for time in plan.time.report if rough[time].min() >= 0.5]:
        yield f"Too few events fall near {', '.join(between)} {plan.time.unit}. Report fewer times, further apart."
    for name in plan.covariates:
        merged = sum(n for text, n in rehearsal.notes.items() if text.startswith(f"In {name}, "))
        if merged >= OFTEN * rehearsal.repeats:
            yield f"Choose yourself how to merge the rare levels of {name}, with `merge` beside its `levels`."


def summary(rehearsal: Rehearsal) -> str:
    """The cumulative incidences of the main analysis, what came up, and what to change."""
    table, lines = _incidences(rehearsal), [f"{rehearsal.repeats} rehearsals."]
    if not table.empty:
        own = table[table.arm != "ratio"]
        shown = own[["cause", "arm"]].assign(
            time=own.time.map("{:g}".format),
            **{name: own[basis].map(_share) for name, basis in zip(["exact", *BASES[1:]], BASES, strict=True)},
            interval=own.width.map(lambda width: "" if np.isnan(width) else f"± {50 * width:.1f} points"),
        )
        lines += [f"Cumulative incidence, {own.analysis.iloc[0]}:", shown.to_string(index=False), ""]
    lines += [f"In {n} of {rehearsal.repeats}: {text}" for text, n in rehearsal.notes.most_common(16)]
    advice = [f"Suggestion: {text}" for text in suggestions(rehearsal)]
    doubt = (
        "This is no promise. Partners who have fewer exposed patients or events than these rehearsals gave them can "
        "still cost you a value. Propose with --pause-at-gate to see the real answer before any sum is opened."
    )
    return "\n".join([*lines, *(advice or ["No change is suggested."]), doubt])
