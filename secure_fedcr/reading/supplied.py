"""Scores and weights that a site's own tool has made, and the usual ways in which they are not what the plan means."""

from collections.abc import Iterator

import numpy as np

from secure_fedcr.plan import Plan
from secure_fedcr.reading.column import Column, Floats, Kind, Mask
from secure_fedcr.reading.doubts import ENOUGH_TO_JUDGE
from secure_fedcr.reading.numbers import RELATIVE_ERROR
from secure_fedcr.reading.wording import quote, row_list
from secure_fedcr.rows import Rows, Standing

ROUNDING = 1e-6  # of the largest value allowed: what a solver leaves of 0
_CLEARLY = 3  # standard errors
_ENOUGH_WEIGHTS = 30  # for the largest of them to say anything
_AS_WEIGHTS = "If the column holds weights, the plan must name it as `column` under [weights], and not as `score`."


def scores(column: Column, values: Floats) -> Floats:
    """Of a whole column, so that a plan cannot choose the rows that are judged."""
    values = _without_rounding(values, 1)
    known = ~np.isnan(values)
    if known.sum() >= ENOUGH_TO_JUDGE and not ((values > 0) & (values < 1)).any():
        column.refuse(
            known,
            "no value lies between 0 and 1, so these are not propensity scores. Export the probability of being "
            f"exposed, which MatchIt calls distance. {_AS_WEIGHTS}",
        )
        return values
    column.report(
        (values < 0) | (values > 1),
        "expected a number from 0 to 1, a propensity score. Export the probability of being exposed, and not its "
        f"log-odds. {_AS_WEIGHTS}",
    )
    return values


def weights(column: Column, values: Floats, largest: float) -> Floats:
    values = _without_rounding(values, largest)
    column.report(
        values < 0, "this weight is negative. Make the weights again by a method that keeps them at 0 or more."
    )
    column.report(
        values > largest,
        f"expected a number from 0 to {largest:g}, the plan's `max` under [weights]. Make the weights again with that "
        "limit, or ask for a higher one.",
        kind=Kind.BEYOND,
    )
    return np.minimum(values, largest)


def _without_rounding(values: Floats, largest: float) -> Floats:
    slack = ROUNDING * largest
    values = np.where((values < 0) & (values >= -slack), 0.0, values)
    return np.where((np.abs(values - largest) <= RELATIVE_ERROR * largest), largest, values)


def unmatched_advice(name: str) -> str:
    return (
        f'If these patients were not matched, their weight is 0: write 0 = ["", "NA"] under [codes.{name}] in the '
        "mapping file."
    )


def doubts(column: Column, rows: Rows, plan: Plan, lacking: Mask | None) -> Iterator[str]:
    """Warnings about one analysis's own rows, of which those in `lacking` have no value."""
    assert rows.supplied is not None
    used = rows.standings <= Standing.UNFOLLOWED
    values, exposed, title = rows.supplied[used], rows.exposed[used], f"column {quote(column.name)}"
    if plan.weights.column:
        if lacking is not None:
            advice = unmatched_advice(plan.weights.column)
            yield f"{title} has no weight in {lacking.sum():,} rows, which count as incomplete. {advice}"
        yield from (f"{title}: {text}" for text in _of_weights(values, exposed, plan.weights.largest))
        return
    if _apart(values, exposed) < -_CLEARLY:
        yield (
            f"{title} LOOKS LIKE THE SCORE OF THE OTHER ARM, which would weight the arms further apart: its mean is "
            f"{values[exposed].mean():.2f} among the exposed and {values[~exposed].mean():.2f} among the controls. "
            "Export the probability of being exposed (1 minus this), or check the arms' codes in the mapping file."
        )
    if (impossible := used & (rows.supplied == ~rows.exposed)).any():
        yield (
            f"{title}, {row_list(column.cells.index[impossible].tolist())}: the score is 0 for an exposed patient or 1 "
            "for a control, which says that their own arm was impossible. Each gets the largest weight. Make the "
            "scores again with a model that keeps them inside 0 and 1, such as a logistic regression."
        )


def _apart(values: Floats, exposed: Mask) -> float:
    """How far the mean of the exposed lies above the controls', in standard errors. It is 0 where an arm is small."""
    arms = values[exposed], values[~exposed]
    if min(map(len, arms)) < ENOUGH_TO_JUDGE:
        return 0
    error = np.sqrt(sum(arm.var(ddof=1) / len(arm) for arm in arms))
    return float((arms[0].mean() - arms[1].mean()) / max(error, ROUNDING))


def _like_scores(values: Floats, exposed: Mask) -> bool:
    """Scores add up to the number exposed. Overlap weights may too, but their totals in the two arms are alike.

    Those totals need differ only a little if the values also predict the exposure as scores do.
    """
    if not (values.min() > 0 and values.max() < 1 and _apart(values, exposed) > _CLEARLY):
        return False
    variance, centred, residual = values * (1 - values), values - values.mean(), exposed - values
    if abs(residual.sum()) > _CLEARLY * np.sqrt(variance.sum()) + 0.05 * exposed.sum():
        return False
    difference = abs(values[exposed].sum() - values[~exposed].sum())
    predicts = abs(residual @ centred) < _CLEARLY * np.sqrt(variance @ centred**2)
    return bool(difference > (0.001 * values.sum() if predicts else _CLEARLY * np.sqrt(values @ values)))


def _of_weights(values: Floats, exposed: Mask, largest: float) -> Iterator[str]:
    if len(values) < _ENOUGH_WEIGHTS:
        return
    if not (top := values.max()):
        yield "every weight is 0, so no patient here counts."
    elif top < largest / 10:
        yield (
            f"the largest weight is {top:.2g}, far below the plan's `max` of {largest:g}. The noise is sized for "
            "that, so it would drown these patients. If the weights were scaled to add up to 1, export them "
            "unscaled. Otherwise ask for a lower `max`."
        )
    elif _like_scores(values, exposed):
        yield (
            "these look like propensity scores, and not like weights: all lie between 0 and 1, and they add up to "
            "about the number exposed. If they are, the plan must name the column as `score` under [weights]."
        )
