"""Who was in a noisy study: each arm's patients, events and follow-up, and those who were left out."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from secure_fedcr.core.hazards import median_follow_up, person_time
from secure_fedcr.method.noisy.arms import Arm
from secure_fedcr.method.noisy.opened import CLEAR, Total
from secure_fedcr.method.noisy.queries import LEFT_OUT
from secure_fedcr.method.noisy.schedule import Question
from secure_fedcr.plan import DAYS_IN, Plan
from secure_fedcr.result.records import ARMS, RATE, AtRisk, Figure, Note

REMOVED = "share of weight removed"
NOTABLE_REMOVAL = 0.1


def is_shown(plan: Plan, count: float, noise: float) -> bool:
    """Only for display: the noise is what protects a small count."""
    return not noise or round(count) >= plan.privacy.cap


def counted(plan: Plan, count: float, noise: float, **about: Any) -> Figure:
    if not is_shown(plan, count, noise):
        return Figure(value=None, basis="withheld", note="few or none", noise=noise, **about)
    return Figure(value=round(count), basis="noisy" if noise else "exact", noise=noise, **about)


def patients_in(arm: Arm) -> tuple[float, float]:
    return float(arm.counts.value.sum()), arm.counts.noise * math.sqrt(len(arm.counts.value))


def _weight(arm: Arm) -> tuple[float, float]:
    if not (blur := arm.blur):
        return float(arm.mass.sum()), 0
    value, noise = blur.whole
    return float(value), noise


def _of_arm(plan: Plan, place: int, arm: Arm) -> Iterator[Figure]:
    (censored, *events, beyond), noise, name = arm.counts.value, arm.counts.noise, ARMS[place]
    yield counted(plan, *patients_in(arm), item="patients", arm=name)
    for cause, count in zip(plan.causes, events, strict=True):
        yield counted(plan, count, noise, item="events", cause=cause, arm=name)
    yield counted(plan, censored, noise, item="censored", arm=name)
    yield counted(plan, beyond, noise, item="followed beyond the horizon", arm=name)
    if arm.reach < 0:
        return
    about: dict[str, Any] = {"arm": name, "basis": "noisy" if noise else "exact"}
    weighted = "by the weighted patients" if plan.weighted else ""
    tick, median = plan.time.resolution, median_follow_up(arm.mass)
    time = person_time(arm.mass) * tick * (max(patients_in(arm)[0], 0) / arm.mass.sum() if plan.weighted else 1)
    scaled = "weighted, and scaled to the number of patients" if plan.weighted else ""
    yield Figure(item="person-time", value=time, note=scaled, **about)
    note = ", ".join(filter(None, ["or more" if median is None else "", weighted]))
    yield Figure(item="median follow-up", value=(plan.horizon if median is None else median) * tick, note=note, **about)
    if plan.weighted:
        yield Figure(item="total weight", value=_weight(arm)[0], noise=_weight(arm)[1], **about)
        size = min(arm.mass.sum() ** 2 / arm.squares.sum(), max(patients_in(arm)[0], 0))
        doubt = arm.squares_noise / arm.squares.sum()
        unclear = about | {"value": None, "basis": "withheld", "note": "lost in the noise"}
        fields = about | {"value": size, "noise": size * doubt} if CLEAR * doubt < 1 else unclear
        yield Figure(item="effective sample size", **fields)


def _removed(plan: Plan, arms: Sequence[Arm], unweighted: Total | None) -> Figure | None:
    """Each arm's weights would add up to the number of patients whom the answer is about, had none been removed."""
    if plan.weights.target not in ("exposed", "all") or min(arm.reach for arm in arms) < 0:
        return None
    first = int(plan.weights.target == "exposed")
    about = [patients_in(arm) for arm in arms[first:]]
    about += [(count, unweighted.noise) for count in unweighted.value[first:]] if unweighted else []
    patients, patients_noise = max(sum(n for n, _ in about), 1), math.hypot(*(noise for _, noise in about))
    kept, noise = sum(_weight(arm)[0] for arm in arms) / 2 / patients, _weight(arms[0])[1] / math.sqrt(2)
    value, noise = min(max(1 - kept, 0), 1), math.hypot(noise, kept * patients_noise) / patients
    return Figure(item=REMOVED, arm="both", value=value, basis="noisy" if noise else "exact", noise=noise)


def of_arms(plan: Plan, arms: Sequence[Arm], unweighted: Total | None = None) -> tuple[list[Figure], list[Note]]:
    """`unweighted` has each arm's patients who are in the target, but got no weight."""
    rows, notes = [row for place, arm in enumerate(arms) for row in _of_arm(plan, place, arm)], []
    if removed := _removed(plan, arms, unweighted):
        rows.append(removed)
        if removed.value and removed.value > max(NOTABLE_REMOVAL, 2 * removed.noise):
            whom = "all patients" if plan.weights.target == "all" else "all the exposed"
            text = (
                f"About {removed.value:.0%} of the weight was removed, where it passed max = {plan.weights.largest:g} "
                f"or one arm outweighed the other at a site. So the result is not about {whom}, but about those of "
                "them whom the other arm can match. A higher `max` removes less, and adds noise."
            )
            notes.append(Note(topic="covariate", text=text))
    return rows, notes


def events(plan: Plan, arms: Sequence[Arm]) -> Iterator[Figure]:
    """Of the first cause."""
    for name, arm in zip(ARMS, arms, strict=True):
        yield counted(plan, arm.counts.value[1], arm.counts.noise, item="events", cause=plan.causes[0], arm=name)


def rates(plan: Plan, arms: Sequence[Arm]) -> Iterator[Figure]:
    """Of each event, for 100 years of follow-up. Both are weighted, so their ratio is near the hazard ratio."""
    for place, arm in ((place, arm) for place, arm in enumerate(arms) if arm.reach > 0):
        years = person_time(arm.mass) * plan.time.resolution * DAYS_IN[plan.time.unit] / DAYS_IN["years"]
        for cause, name in enumerate(plan.causes, 1):
            about: dict[str, Any] = {"item": RATE, "cause": name, "arm": ARMS[place]}
            if years > 0 and is_shown(plan, arm.counts.value[cause], arm.counts.noise):
                rate = 100 * arm.mass[cause, :-1].sum() / years
                yield Figure(
                    value=rate,
                    basis="noisy" if arm.blur else "exact",
                    note="weighted" if plan.weighted else "",
                    **about,
                )
            else:
                yield Figure(value=None, basis="withheld", note="few or none", **about)


def left_out(plan: Plan, counts: Total) -> Iterator[Figure]:
    """`counts` are by `LEFT_OUT`. Those without a weight were not matched, or are at a site that lacks an arm."""
    dropped = plan.data.event_before_start == "drop"
    for why, count, possible in zip(
        LEFT_OUT, counts.value, (plan.criteria, plan.data.missing == "drop", dropped), strict=False
    ):
        if possible or count > (CLEAR + 1) * counts.noise:
            yield counted(plan, count, counts.noise, item=f"left out: {why}", arm="both")
    if plan.weights.column or counts.value[-2:].sum() > (CLEAR + 1) * counts.noise:
        for arm, count in zip(ARMS, counts.value[-2:], strict=True):
            yield counted(plan, count, counts.noise, item=f"left out: {LEFT_OUT[-1]}", arm=arm)


def table(question: Question, arms: Sequence[Arm], counts: Total) -> tuple[list[Figure], list[Note]]:
    """Of one analysis, or one level of it. Its `counts` end with those left out, who belong to no level."""
    plan, whole = question.plan, question.subgroup is None
    figures, notes = of_arms(plan, arms, counts.at(slice(-2, None)) if whole else None)
    figures += rates(plan, arms)
    if whole:
        figures += left_out(plan, counts.at(slice(-len(LEFT_OUT), None)))
    return figures, notes


def at_risk(plan: Plan, arms: Sequence[Arm]) -> Iterator[AtRisk]:
    for place, arm in enumerate(arms):
        for time, tick in [(0.0, -1), *zip(plan.time.report, plan.time.marks, strict=True)]:
            count = float(arm.followed[tick + 1])
            shown = not arm.blur or (max(tick, 0) <= arm.reach and is_shown(plan, count, 1))
            yield AtRisk(arm=ARMS[place], time=time, patients=round(count) if shown else None, weighted=plan.weighted)
