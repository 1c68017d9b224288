"""How well the weights did their work: the model's odds ratios, and what a reader must be told about its noise."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from secure_fedcr.method import ratios
from secure_fedcr.method.noisy import columns
from secure_fedcr.method.noisy.arms import Arm
from secure_fedcr.method.noisy.cohort import patients_in
from secure_fedcr.method.noisy.newton import Estimate
from secure_fedcr.method.noisy.opened import CLEAR, Total
from secure_fedcr.method.noisy.queries import Queries
from secure_fedcr.method.noisy.schedule import Fit
from secure_fedcr.plan import MISSING_LEVEL, Plan
from secure_fedcr.result.records import DOUBLING, Basis, OddsRatio

# Taking the weights as known allows for the imbalance that chance leaves in a trial. These are in units of that.
MOST_NOISE = 1.5  # as a variance
MOST_LEFT = 1.0  # of the way to the fit's end, as a standard deviation
NOTABLE_SHARE = 0.1  # of the patients


def odds_ratios(fit: Fit, estimate: Estimate, basis: Basis) -> Iterator[OddsRatio]:
    """A level against the first, and a number for one unit or for a doubling. A spline has none."""
    spread, noise = estimate.used
    covariance = (inverse := np.linalg.pinv(spread, hermitian=True)) + noise**2 * inverse @ inverse
    for name, covariate in fit.terms.items():
        span, corners = fit.spans[name], columns.contrasts(len(covariate.categories))
        wanted = {level: corners[:, i] - corners[:, 0] for i, level in enumerate(covariate.categories) if i}
        if covariate.ends:
            (_, step, log), unit = columns.axis(covariate), np.eye(columns.width(covariate))
            wanted = (
                {} if covariate.spline else {DOUBLING: unit[0] * math.log(2) / step} if log else {"": unit[0] / step}
            )
            wanted |= {MISSING_LEVEL: unit[-1]} if covariate.missing else {}
        for level, contrast in wanted.items():
            log_ratio = float(contrast @ estimate.slopes[1:][span])
            variance = float(contrast @ covariance[span, span] @ contrast)
            yield OddsRatio(term=name, level=level, **ratios.ratio_fields(log_ratio, max(variance, 0) ** 0.5, basis))


def noise_in(estimate: Estimate, corrected: bool = False) -> float:
    """The variance of the imbalance that the noise leaves, or with `corrected` could hide, over that of chance."""
    spread, noise = estimate.used
    return (
        float(noise**2 * (len(spread) if corrected else estimate.kept.sum()) / np.trace(spread)) if len(spread) else 0
    )


def noise_at_sites(queries: Queries, fit: Fit, arms: Sequence[Arm], sites: int) -> float:
    """The same, roughly, where each site has fitted alone. Their models do not leave them."""
    query, (control, exposed) = queries.model(queries.steps, sites), (max(patients_in(arm)[0], 1) for arm in arms)
    noise = query.scale * fit.length / query.blocks["newton", fit.place].unit
    return sites * noise**2 / (0.13 * control * exposed / (control + exposed)) if fit.terms else 0


def allowances(plan: Plan, arms: Sequence[Arm], noise: float) -> list[float]:
    """By arm, for its own interval. The weights carry the other arm's chance mixture of covariates into it."""
    chance = np.array([arm.squares.sum() / arm.mass.sum() ** 2 for arm in arms])
    moved = chance[::-1] / chance.sum()  # how much of a gap between the arms each one closes
    moved = {"exposed": np.array([1.0, 0]), "all": moved[::-1]}.get(plan.weights.target or "", moved)
    common = 0 if plan.weights.target == "all" else moved[::-1] ** 2 @ chance
    found: list[float] = ((np.maximum(common - chance, 0) + moved**2 * noise * chance.sum()) / chance).tolist()
    return found


def _left_to_go(estimate: Estimate) -> float:
    """How long the next step would have been, in standard errors, if the steps go on shrinking as they did."""
    *earlier, last = estimate.moves
    return last * (min(last / max(earlier[-1], 1e-9), 0.5) if earlier else min(0.1 + 0.3 * estimate.last_step, 1))


def of_model(plan: Plan, fit: Fit, estimate: Estimate) -> Iterator[str]:
    if _left_to_go(estimate) > MOST_LEFT:
        yield (
            "The propensity model's last step was still large, so some confounding may remain, and the intervals may "
            f"not cover. In a further study, ask for more `rounds` under [weights] than {plan.weights.rounds or 3}."
        )
    spread, noise = estimate.used
    for name, covariate in fit.terms.items():
        variance = np.diag(spread)[fit.spans[name]][0]
        narrow = covariate.ends and not (covariate.usual or covariate.spline) and variance < 0.03 * estimate.information
        if narrow and not fit.borrows[name] and noise**2 > 3 * MOST_NOISE * variance:
            yield (
                f"The values of {plan.label(name)} fill so little of its `range` that the noise left it all but "
                "unadjusted, and the intervals may not cover. Give it `usual`, and log = true if it is skewed."
            )


def of_noise(plan: Plan, fit: Fit, noise: float) -> Iterator[str]:
    if noise > MOST_NOISE:
        key = "a larger `share` for this analysis" if fit.place else "a larger `part` under [weights]"
        if plan.weights.model == "site":
            key = 'model = "network" under [weights]'
        yield (
            f"The noise in the propensity model leaves about {math.sqrt(noise):.1f} times the imbalance that chance "
            "would leave in a randomised trial of this size, so the intervals may be too narrow. Fewer "
            f"covariates would help, or {key}."
        )


def of_sites(plan: Plan, patients: float, unweighted: Total, small: Total | None) -> Iterator[str]:
    """`patients` have a weight, and `unweighted` has each arm's others."""
    lost = float(unweighted.value.sum())
    whole = max(patients + lost, 1)
    if not plan.weights.column and lost > max(NOTABLE_SHARE / 2 * whole, CLEAR * math.sqrt(2) * unweighted.noise):
        yield (
            f"About {min(lost / whole, 1):.0%} of the patients got no weight, because their site has none or too few "
            "in one arm. The result is about the other sites. With by_site = false under [weights] everybody counts, "
            "but differences between the sites are not adjusted for."
        )
    if small and (count := small.value.item()) > max(NOTABLE_SHARE * whole, CLEAR * small.noise):
        yield (
            f"About {min(count / whole, 1):.0%} of the patients are at sites too small for an intercept of their own. "
            "Differences between those sites are not adjusted for, so the intervals may not cover."
        )
