"""The propensity rounds: Newton's method on masked sums, which gives the pooled logistic fit."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from audit.release import Content
from secure_fedcr.core import logistic
from secure_fedcr.core.arrays import Bools, Floats
from secure_fedcr.core.logistic import Model
from secure_fedcr.errors import StudyStopped
from secure_fedcr.method import groups
from secure_fedcr.method.gate import Gate
from secure_fedcr.method.requests import Part, Steps, SumRequest, Sums, add_chunks, counts, part
from secure_fedcr.method.terms import (
    Pairs,
    Term,
    choose_pairs,
    collinearity,
    level_groups,
    owners,
    raw_columns,
    separation,
)
from secure_fedcr.method.weighting import Weighting, column_reach
from secure_fedcr.plan import Plan
from secure_fedcr.result import Analyses
from secure_fedcr.rows import Rows

MOST_ROUNDS = 12
LOOKS = 8  # set by the reconstruction tests
MOST_ZOOMS = 4  # rounds in which a column may still be too narrow, within its declared range, to measure
LONGEST_STEP = 2.5  # in log-odds, between two levels or across one standard deviation


@dataclass(frozen=True, eq=False)
class _Slope:
    """What one round opened, in the basis of `model`."""

    model: Model
    gradient: Floats
    hessian: Floats
    gradient_noise: Floats  # the standard deviation of the rounding error
    diagonal_noise: Floats  # likewise, of the Hessian's diagonal


def _request(
    plan: Plan, sites: int, terms: Sequence[Term], pairs: Pairs, model: Model, mass: float, n: int
) -> SumRequest:
    """`mass` is the last Σp(1 − p), and `n` the number of patients: 0 in the first round, which counts them."""
    reach, spread = column_reach(terms, model), mass / n if n else 0.25
    upper = np.triu(pairs.opened)
    # One patient's worth on the second moments hides a rare value of an ordinal covariate.
    worth = spread * np.outer(reach, reach) * (1 + np.eye(len(reach)))
    worth[0] = 0
    # A rare pair of levels shows as far as one level changes p beside the other: by at most a quarter of its
    # coefficient, and p(1 − p) by a tenth. Every sum of every round is another look at it.
    effect = np.abs(model.coefficients * reach)[~pairs.opened.all(0)].max(initial=0)
    slip = LOOKS * min(effect / 4, 1) * reach
    worth = np.maximum(worth, 2.5 * LOOKS * min(effect / 10, 0.25) * np.outer(reach, reach))
    margins = level_groups(plan, terms)
    parts: dict[Hashable, Part] = {
        "gradient": part(Content.MODEL, "the model's gradient", np.full(len(reach), mass**0.5), slip, groups=margins),
        "hessian": part(
            Content.MODEL,
            "the model's Hessian",
            np.full(upper.sum(), (mass * spread) ** 0.5),
            worth[upper],
            groups=margins + pairs.groups,
        ),
    }
    if not n:
        parts["arms"] = counts("the size of each arm", tuple(groups.beyond(plan, arm, -1) for arm in (0, 1)))

    def measure(chunk: Rows) -> Sums:
        design = model.design(raw_columns(terms, chunk))
        gradient, hessian = logistic.newton_sums(design, chunk.exposed, model.coefficients)
        return {"gradient": gradient, "hessian": hessian[upper], "arms": np.bincount(chunk.exposed, minlength=2) * 1.0}

    return SumRequest("propensity", sites, parts, lambda rows, _: add_chunks(rows, measure), np.concatenate(model))


def _read(request: SumRequest, sums: Sums, pairs: Pairs, model: Model) -> _Slope:
    upper, noise = np.zeros((2, *pairs.opened.shape))
    upper[np.triu(pairs.opened)], noise[np.triu(pairs.opened)] = sums["hessian"], request.parts["hessian"].noise
    hessian = logistic.impute(upper + np.triu(upper, 1).T, pairs.opened)
    return _Slope(model, sums["gradient"], hessian, request.parts["gradient"].noise, np.diag(noise))


def _at_intercept(slope: _Slope, share: float) -> _Slope:
    """The first round has p = ½ for all. The same sums give the slope at p = share, a better start."""
    coefficients = np.zeros(len(slope.gradient))
    coefficients[0] = np.log(share / (1 - share))
    factor = 4 * share * (1 - share)
    gradient = slope.gradient + (2 - 4 * share) * slope.hessian[0]
    model = slope.model._replace(coefficients=coefficients)
    return _Slope(model, gradient, slope.hessian * factor, slope.gradient_noise, slope.diagonal_noise * factor)


def _standardised(slope: _Slope, owner: Sequence[Term]) -> tuple[_Slope, Bools]:
    """The same slope with columns of mean 0 and variance 1, and which columns were too narrow to measure yet."""
    model, hessian = slope.model, slope.hessian.copy()
    mean, noise = hessian[0, 1:] / hessian[0, 0], slope.diagonal_noise[1:] / hessian[0, 0]
    low, high = (np.transpose([term.ends for term in owner]) - model.centre) / model.scale
    discrete = np.array([term.discrete for term in owner])  # two values, so the mean gives the variance
    two_valued = np.maximum((mean - low) * (high - mean), (high - low) ** 2 / (4 * hessian[0, 0]))
    variance = np.where(discrete, two_valued, np.diag(hessian)[1:] / hessian[0, 0] - mean**2)
    narrow = ~discrete & (variance < 5 * noise)
    spread = np.sqrt(np.where(narrow, np.abs(variance) + 2 * noise, variance))
    change = np.diag([1, *(1 / spread)])
    change[1:, 0] = -mean / spread
    hessian = change @ hessian @ change.T
    doubtful = np.concatenate([[False], narrow])
    hessian[doubtful] = hessian[:, doubtful] = 0
    np.fill_diagonal(hessian, hessian[0, 0])
    coefficients = np.linalg.solve(change.T, model.coefficients)
    moved = Model(model.centre + mean * model.scale, model.scale * spread, coefficients)
    return _Slope(moved, change @ slope.gradient, hessian, slope.gradient_noise, slope.diagonal_noise), narrow


def _refuse_repeats(plan: Plan, terms: Sequence[Term], pairs: Pairs, first: _Slope, n: int) -> None:
    """Stop if the first round shows that one covariate is another over again."""
    owner = owners(terms)
    covariate = np.array([term.covariate for term in owner])
    mean = first.hessian[0, 1:] / first.hessian[0, 0]
    covariance = first.hessian[1:, 1:] / first.hessian[0, 0] - np.outer(mean, mean)
    variances = np.abs(np.outer(np.diag(covariance), np.diag(covariance)))
    # Copies have equal diagonal entries, while the entry between them is rounded to a step of its own.
    slack = 6 * first.diagonal_noise.max() / first.hessian[0, 0]
    copies = (np.abs(covariance) > np.sqrt(variances) - slack) & (np.sqrt(variances) > 500 * slack)
    copies |= (
        (first.gradient[1:] == first.gradient[1:, None]) & (mean == mean[:, None]) & (covariance**2 > 0.9 * variances)
    )
    for i, j in np.argwhere(copies & (covariate < covariate[:, None])):
        raise collinearity(owner[i].name, repr(owner[j].name))

    def class_sizes(term: Term) -> Floats:
        shares = (mean[covariate == term.covariate] + 1) / 2
        return np.sort([*shares, 1 - shares.sum()]) * n

    for one, other in pairs.lookalikes if n > 20 * plan.privacy.threshold else ():
        if np.allclose(class_sizes(one), class_sizes(other), rtol=0, atol=0.5):
            raise collinearity(other.name, repr(one.name))


def fit_propensity(plan: Plan, sites: int, gate: Gate, terms: Sequence[Term], wanted: Analyses) -> Steps[Weighting]:
    """The first round scales each column by its declared range. Later ones scale it by what was measured."""
    pairs, owner = choose_pairs(plan, gate, terms), owners(terms)
    low, high = np.array([term.ends for term in owner], dtype=float).T
    model = Model((low + high) / 2, (high - low) / 2, np.zeros(len(owner) + 1))
    mass, patients, scaled = plan.privacy.threshold / 2, (0, 0), False
    history: list[tuple[Floats, Floats]] = []
    for number in range(1, MOST_ROUNDS + 1):
        request = _request(plan, sites, terms, pairs, model, mass, sum(patients))
        sums = yield request
        slope = _read(request, sums, pairs, model)
        if number == 1:
            patients = (int(sums["arms"][0]), int(sums["arms"][1]))
            _refuse_repeats(plan, terms, pairs, slope, sum(patients))
            slope = _at_intercept(slope, patients[1] / sum(patients))
        mass, trusted = slope.hessian[0, 0], scaled
        if mass < plan.privacy.cap / 4:  # the next sums would rest on a handful of patients
            break
        if not scaled:
            slope, narrow = _standardised(slope, owner)
            scaled, history = not narrow.any(), []
            if not scaled and number > MOST_ZOOMS:
                raise StudyStopped(
                    f"The covariate {owner[narrow.argmax()].name!r} hardly varies within its declared range. "
                    "Narrow its range in the plan, or remove it."
                )
        model = slope.model
        if not scaled and not pairs.opened.all():
            continue  # once the coefficients move, a rare pair makes the sums too coarse to measure a narrow column
        history.append((model.coefficients, slope.gradient))
        hessian = logistic.positive_definite(
            slope.hessian, float(np.median(slope.diagonal_noise)) if trusted else 0.02 * mass
        )
        noise = float(np.diag(np.linalg.inv(hessian)) @ slope.gradient_noise**2)  # in squared standard errors
        if not pairs.opened.all():
            hessian = logistic.learn_curvature(hessian, history, 1 + 20 * noise)
        step = np.linalg.solve(hessian, slope.gradient)
        longest = np.abs(step * column_reach(terms, model)).max()
        model = model._replace(coefficients=model.coefficients + step * LONGEST_STEP / max(longest, LONGEST_STEP))
        # What is left after the last step is as small as the Hessian is good. A fit that only rounding keeps
        # from settling is given more room with each round past the usual five.
        tolerance = (0.25 if pairs.opened.all() else 0.02) + noise * 5 * max(number - 4, 1)
        if trusted and step @ slope.gradient < tolerance:
            return Weighting(plan, tuple(terms), model, hessian, patients, wanted, not pairs.opened.all())
    raise separation(owner[np.abs(model.coefficients[1:]).argmax()].name)
