"""Who was in a noisy study: the cohort's figures, the baseline table, the balance and the spread of the scores."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from secure_fedcr.core.arrays import Floats, divide
from secure_fedcr.core.hazards import median_follow_up, person_time
from secure_fedcr.method.noisy.opened import CLEAR, Arm, Total
from secure_fedcr.method.noisy.sums import WAVES, Key
from secure_fedcr.plan import Plan
from secure_fedcr.plan.tables import MISSING_LEVEL
from secure_fedcr.result import ARMS, BOTH, AtRisk, Balance, Baseline, Figure, Note, Scores

REMOVED = "share of weight removed"
NOTABLE_REMOVAL = 0.1
SCORE_STEPS = 50
Totals = Callable[[Key], Total]


def _is_shown(plan: Plan, count: float, noise: float) -> bool:
    """Only for display: the noise is what protects a small count."""
    return not noise or round(count) >= plan.privacy.cap


def _count(plan: Plan, count: float, noise: float, **about: Any) -> Figure:
    if not _is_shown(plan, count, noise):
        return Figure(value=None, basis="withheld", note="few or none", noise=noise, **about)
    return Figure(value=round(count), basis="noisy" if noise else "exact", noise=noise, **about)


def _patients(arm: Arm) -> tuple[float, float]:
    return float(arm.counts.value.sum()), arm.counts.noise * math.sqrt(len(arm.counts.value))


def _weight(arm: Arm) -> tuple[float, float]:
    if not (blur := arm.blur):
        return float(arm.mass.sum()), 0
    noise = np.linalg.norm(blur.loadings(np.ones((1, *blur.raw.shape)), np.ones(1)))
    return float(blur.raw.sum() + blur.beyond), float(noise)


def _of_arm(plan: Plan, place: int, arm: Arm) -> Iterator[Figure]:
    (censored, *events, beyond), noise, name = arm.counts.value, arm.counts.noise, ARMS[place]
    yield _count(plan, *_patients(arm), item="patients", arm=name)
    for cause, count in zip(plan.causes, events, strict=True):
        yield _count(plan, count, noise, item="events", cause=cause, arm=name)
    yield _count(plan, censored, noise, item="censored", arm=name)
    yield _count(plan, beyond, noise, item="followed beyond the horizon", arm=name)
    if arm.reach < 0:
        return
    about: dict[str, Any] = {"arm": name, "basis": "noisy" if noise else "exact"}
    weighted, tick, median = (
        "by the weighted patients" * plan.weighted,
        plan.time.resolution,
        median_follow_up(arm.mass),
    )
    time = person_time(arm.mass) * tick * (max(_patients(arm)[0], 0) / arm.mass.sum() if plan.weighted else 1)
    yield Figure(item="person-time", value=time, note=weighted, **about)
    note = ", ".join(filter(None, ["or more" * (median is None), weighted]))
    yield Figure(item="median follow-up", value=(plan.horizon if median is None else median) * tick, note=note, **about)
    if plan.weighted:
        yield Figure(item="total weight", value=_weight(arm)[0], noise=_weight(arm)[1], **about)
        size = min(arm.mass.sum() ** 2 / arm.squares.sum(), max(_patients(arm)[0], 0))
        doubt = arm.squares_noise / arm.squares.sum()
        unclear = about | {"value": None, "basis": "withheld", "note": "lost in the noise"}
        fields = about | {"value": size, "noise": size * doubt} if CLEAR * doubt < 1 else unclear
        yield Figure(item="effective sample size", **fields)


def _removed(plan: Plan, arms: Sequence[Arm]) -> Figure | None:
    """Each arm's weights would add up to the number of patients whom the answer is about, had none been removed."""
    if plan.weights.target not in ("exposed", "all") or min(arm.reach for arm in arms) < 0:
        return None
    about = [_patients(arm) for arm in arms[plan.weights.target == "exposed" :]]
    patients, patients_noise = max(sum(n for n, _ in about), 1), math.hypot(*(noise for _, noise in about))
    kept, noise = sum(_weight(arm)[0] for arm in arms) / 2 / patients, _weight(arms[0])[1] / math.sqrt(2)
    value, noise = min(max(1 - kept, 0), 1), math.hypot(noise, kept * patients_noise) / patients
    return Figure(item=REMOVED, arm="both", value=value, basis="noisy" if noise else "exact", noise=noise)


def cohort(plan: Plan, arms: Sequence[Arm], left_out: Total | None) -> tuple[list[Figure], list[Note]]:
    rows, notes = [row for place, arm in enumerate(arms) for row in _of_arm(plan, place, arm)], []
    if removed := _removed(plan, arms):
        rows.append(removed)
        if removed.value and removed.value > max(NOTABLE_REMOVAL, 2 * removed.noise):
            whom = "all patients" if plan.weights.target == "all" else "all the exposed"
            text = (
                f"About {removed.value:.0%} of the weight was removed, where it passed max = {plan.weights.largest:g} "
                f"or one arm outweighed the other at a site. So the result is not about {whom}, but about those of "
                "them whom the other arm can match. A higher `max` removes less, and adds noise."
            )
            notes.append(Note(topic="covariate", text=text))
    possible = {"ineligible": plan.criteria, "incomplete": plan.data.missing == "drop"}
    for why, count in zip(possible, left_out.value if left_out else (), strict=False):
        if left_out and possible[why]:
            rows.append(_count(plan, count, left_out.noise, item=f"left out: {why}", arm="both"))
    return rows, notes


def at_risk(plan: Plan, arms: Sequence[Arm]) -> Iterator[AtRisk]:
    for place, arm in enumerate(arms):
        for time, tick in [(0.0, -1), *zip(plan.time.report, plan.time.marks, strict=True)]:
            count = float(arm.followed[tick + 1])
            shown = not arm.blur or (max(tick, 0) <= arm.reach and _is_shown(plan, count, 1))
            yield AtRisk(arm=ARMS[place], time=time, patients=round(count) if shown else None, weighted=plan.weighted)


class _Means(NamedTuple):
    """By (column, arm)."""

    value: Floats
    noise: Floats


def _shares(cells: Total) -> _Means:
    counts = np.maximum(cells.value.reshape(-1, 2), 0)
    whole = np.maximum(counts.sum(0), cells.noise)
    share = divide(counts, whole)
    return _Means(share, divide(cells.noise * np.sqrt((1 - share) ** 2 + (len(counts) - 1) * share**2), whole))


def _mean(places: Total, among: Total) -> _Means:
    """`among` begins with those who have a value."""
    whole = np.maximum(among.value[None, :2], among.noise)
    mean = divide(places.value[None], whole).clip(-1, 1)
    return _Means(mean, divide(np.hypot(places.noise, mean * among.noise), whole))


def _compared(name: str, levels: Sequence[str], means: Sequence[_Means], variance: _Means) -> list[Balance]:
    """`means` are before weighting and, if there is any, after it."""
    spread = np.maximum(*variance).mean(1)
    scale, too_high = np.sqrt(spread), divide(np.hypot(*variance.noise.T), 2 * spread)
    doubt = (1 - np.minimum(too_high, 0.75)) ** -0.5 - 1  # how much larger that would make a difference, as a share
    differences = [divide(own.value[:, 1] - own.value[:, 0], scale) for own in means]
    return [
        Balance(
            analysis=analysis,
            covariate=name,
            level=level,
            exposed=own.value[i, 1],
            control=own.value[i, 0],
            standardised_difference=difference[i],
            noise=np.hypot(divide(np.hypot(*own.noise.T), scale), difference * doubt)[i],
        )
        for i, level in enumerate(levels)
        for analysis, own, difference in zip(BOTH, means, differences, strict=False)
    ]


def _row(balance: Sequence[Balance], level: str, arm: int, **numbers: Any) -> Baseline:
    own = [row for row in balance if row.level == level]
    before, after = own[0], own[-1]
    return Baseline(
        covariate=before.covariate,
        level=level,
        arm=ARMS[arm],
        difference_before=before.standardised_difference,
        difference_after=after.standardised_difference,
        noise_before=before.noise,
        noise_after=after.noise,
        basis="withheld" if numbers["mean"] is None else "noisy" if numbers["noise"] else "exact",
        **numbers,
    )


def _levels(plan: Plan, name: str, totals: Totals) -> tuple[list[Balance], list[Baseline]]:
    """Of a number, those who lack it are a level."""
    counts, levels = totals(("patients", name)), plan.covariates[name].categories or ("", MISSING_LEVEL)
    means = [_shares(totals((kind, name))) for kind in ("patients", "weights")[: 1 + plan.weighted]]
    variance = _Means(means[0].value * (1 - means[0].value), np.abs(1 - 2 * means[0].value) * means[0].noise)
    balance, rows = [row for row in _compared(name, levels, means, variance) if row.level], []
    for i, arm in ((i, arm) for i, level in enumerate(levels) for arm in (1, 0) if level):
        shown = _is_shown(plan, count := counts.value[2 * i + arm], counts.noise)
        numbers = {"patients": round(count) if shown else None, "mean": means[0].value[i, arm] if shown else None}
        rows.append(_row(balance, levels[i], arm, sd=None, noise=counts.noise, **numbers))
    return balance, rows


def _number(plan: Plan, name: str, totals: Totals) -> tuple[list[Balance], list[Baseline]]:
    low, high = plan.covariates[name].ends or (-1, 1)
    own, half = [name] * bool(plan.covariates[name].missing), (high - low) / 2
    among, squared = totals(("patients", *own)), totals(("squared places", name))
    means = [_mean(totals(("places", name)), among)]
    means += [_mean(totals(("weighted places", name)), totals(("weights", *own)))] if plan.weighted else []
    squares, patients = _mean(squared, among), among.value[:2]
    variance = (squares.value + 1) / 2 - means[0].value ** 2
    unclear = np.hypot(squares.noise / 2, 2 * means[0].value * means[0].noise)
    in_units = [_Means(low + half * (mean.value + 1), half * mean.noise) for mean in means]
    balance, rows = _compared(name, [""], in_units, _Means(half**2 * variance, half**2 * unclear)), []
    for arm in (1, 0):
        shown = patients[arm] > CLEAR * among.noise and _is_shown(plan, patients[arm], among.noise)
        sd = half * math.sqrt(max(variance[0, arm], 0) * patients[arm] / max(patients[arm] - 1, 1)) if shown else None
        sd = sd if not among.noise or variance[0, arm] > 2 * unclear[0, arm] else None
        mean, noise = (field[0, arm] for field in in_units[0])
        rows.append(_row(balance, "", arm, patients=None, mean=mean if shown else None, sd=sd, noise=noise))
    return balance, rows


def baseline(plan: Plan, totals: Totals) -> dict[str, Any]:
    """A result's `balance` and `baseline`."""
    found = []
    for name, covariate in plan.covariates.items():
        found += [] if covariate.categories else [_number(plan, name, totals)]
        found += [_levels(plan, name, totals)] if covariate.categories or covariate.missing else []
    balance = tuple(row for own, _ in found for row in own)
    return {"balance": balance, "baseline": tuple(row for _, own in found for row in own)}


def scores(totals: Totals, arms: Sequence[Arm]) -> Iterator[Scores]:
    """A cosine series, damped by Jackson's factors so that it does not ring or, but for noise, go below 0."""
    k, angle = np.arange(1, WAVES + 1), np.pi / (WAVES + 2)
    damping = ((WAVES + 2 - k) * np.cos(k * angle) + np.sin(k * angle) / np.tan(angle)) / (WAVES + 2)
    waves = 2 * damping * np.cos(np.pi * np.outer(np.linspace(0, 1, SCORE_STEPS + 1), k))
    values, noise = np.array([totals(("scores", int(i))).value for i in k]), totals(("scores", 1)).noise
    for place, arm in enumerate(arms):
        if (patients := _patients(arm)[0]) > CLEAR * noise:
            density, blurred = np.maximum(1 + waves @ values[:, place] / patients, 0), np.linalg.norm(waves, axis=1)
            yield Scores(arm=ARMS[place], density=density.tolist(), noise=(blurred * noise / patients).tolist())
