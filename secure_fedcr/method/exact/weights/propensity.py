"""The propensity rounds: Newton's method on masked sums, which gives the pooled logistic fit."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Generic, NamedTuple

import numpy as np

from audit.release import Group
from secure_fedcr.core import logistic
from secure_fedcr.core.arrays import Bools, Floats
from secure_fedcr.core.logistic import Model
from secure_fedcr.errors import StudyStopped
from secure_fedcr.method.exact import precision
from secure_fedcr.method.exact.gating import groups
from secure_fedcr.method.exact.gating.gate import Gate
from secure_fedcr.method.exact.requests import Part, Steps, SumRequest, T, counts, part
from secure_fedcr.method.exact.weights.sites import sums_at
from secure_fedcr.method.exact.weights.terms import (
    Pairs,
    Term,
    choose_pairs,
    collinearity,
    level_groups,
    owners,
    separation,
)
from secure_fedcr.method.exact.weights.weighting import Weighting, column_sensitivity, with_site_intercept
from secure_fedcr.plan import Plan
from secure_fedcr.result.records import Analyses
from secure_fedcr.rows import Rows

MOST_ROUNDS = 12
MOST_ZOOMS = 4  # rounds in which a column may still be too narrow, within its declared range, to measure
LONGEST_STEP = 2.5  # in log-odds, between two levels or across one standard deviation


class NewtonSums(NamedTuple, Generic[T]):
    gradient: T
    hessian: T  # the opened entries of its upper triangle
    arm_sizes: T | None  # in the first round only
    site_spread: T | None  # Σu² over patients, in the rounds that solve for each site's intercept u


NewtonRequest = SumRequest[NewtonSums[Part], NewtonSums[Floats]]


class _Derivatives(NamedTuple):
    """What one round opened, in the basis of `model`."""

    model: Model
    gradient: Floats
    hessian: Floats
    gradient_noise: Floats  # the standard deviation of the rounding error
    diagonal_noise: Floats  # likewise, of the Hessian's diagonal


def arm_sizes(plan: Plan) -> Part:
    return counts("the size of each arm", tuple(groups.beyond(plan, arm, -1) for arm in (0, 1)))


def count_arms(rows: Rows) -> Floats:
    return np.bincount(rows.exposed, minlength=2) * 1.0


def _class_counts(plan: Plan, terms: Sequence[Term], sums: NewtonSums[Floats]) -> dict[Group, int]:
    """Each class's patients in each arm. The first round gives them: every p is ½, and every such column is ±1.

    For a numeric covariate they are right only if it is really a flag.
    """
    if sums.arm_sizes is None:
        return {}
    total, difference = 4 * sums.hessian[1 : len(sums.gradient)], 2 * sums.gradient[1:]
    found, owner = dict[Group, int](), owners(terms)
    for arm, size in enumerate(sums.arm_sizes):
        with_class = np.rint((size + (total + (2 * arm - 1) * difference) / 2) / 2)
        for term in (term for term in terms if term.discrete):
            of_term = with_class[[other is term for other in owner]]
            # A flag's column is 1 at the high end, which is its first "level": off the low end.
            sizes = [size - of_term.sum(), *of_term] if term.levels else [of_term[0], size - of_term[0]]
            found |= dict(zip(level_groups(plan, [term], [arm]), map(int, sizes), strict=True))
    return found


def _class_sizes(plan: Plan, terms: Sequence[Term], found: dict[Group, int]) -> dict[tuple[str, str], list[int]]:
    return {
        (term.name, label): [found[groups.with_level(plan, term.covariate, held, arm)] for arm in (0, 1)]
        for term in terms
        for label, held in zip(term.labels(), term.classes, strict=True)
        if term.levels
    }


def _request(
    plan: Plan,
    sites: int,
    terms: Sequence[Term],
    pairs: Pairs,
    model: Model,
    information: float,
    patients: int,
    by_site: bool,
) -> NewtonRequest:
    """`information` is the last Σp(1 − p). `patients` is 0 in the first round, which counts them."""
    columns, upper, margins = column_sensitivity(terms, model), np.triu(pairs.opened), level_groups(plan, terms)
    rare_effect = precision.rare_pair_effect(model.coefficients, columns, ~pairs.opened)
    gradient = precision.gradient(information, columns, rare_effect)
    hessian = precision.hessian(information, patients, columns, rare_effect, upper)
    arms = level_groups(plan, ())
    parts = NewtonSums(
        part(gradient, "the model's gradient", groups=margins),
        part(hessian, "the model's Hessian", groups=margins + pairs.groups),
        None if patients else arm_sizes(plan),
        part(precision.site_spread(patients), "how far the sites differ", groups=arms) if by_site else None,
    )

    def measure(rows: Rows, _: int) -> NewtonSums[Floats]:
        common = sums_at(terms, model, rows)
        if not by_site:
            return NewtonSums(common.gradient, common.hessian[upper], count_arms(rows), None)
        site_model = with_site_intercept(terms, model, rows)
        at_site, intercept = sums_at(terms, site_model, rows), site_model.coefficients[0] - model.coefficients[0]
        return NewtonSums(
            precision.without_site_means(common.gradient, at_site.gradient),
            precision.without_site_means(common.hessian, at_site.profiled_hessian())[upper],
            None,
            precision.own_site_spread(intercept, len(rows)),
        )

    return SumRequest("propensity", sites, parts, measure, np.concatenate(model), partial(_class_counts, plan, terms))


def _read(parts: NewtonSums[Part], sums: NewtonSums[Floats], pairs: Pairs, model: Model) -> _Derivatives:
    upper, noise = np.zeros((2, *pairs.opened.shape))
    upper[np.triu(pairs.opened)] = sums.hessian
    noise[np.triu(pairs.opened)] = parts.hessian.noise
    gradient, hessian = sums.gradient.copy(), upper + np.triu(upper, 1).T
    if sums.site_spread is not None:
        # The slopes' sums are within sites. With the overall means put back, one Newton step moves the slopes by those
        # sums alone, and keeps the common intercept where the model without the sites' fits the share exposed.
        mean = hessian[0, 1:] / hessian[0, 0]
        gradient[1:] += mean * gradient[0]
        hessian[1:, 1:] += np.outer(mean, hessian[0, 1:])
    return _Derivatives(model, gradient, logistic.impute(hessian, pairs.opened), parts.gradient.noise, np.diag(noise))


def _site_spread(parts: NewtonSums[Part], sums: NewtonSums[Floats], patients: int) -> float:
    """The root mean square of the sites' intercepts, with the rounding error added so that it is not understated."""
    if parts.site_spread is None or sums.site_spread is None:
        return 0.0
    return float(np.sqrt((max(sums.site_spread[0], 0) + parts.site_spread.noise[0]) / patients))


def _at_intercept(newton: _Derivatives, share: float) -> _Derivatives:
    """The first round has p = ½ for all. The same sums give the derivatives at p = share, a better start."""
    coefficients = np.zeros(len(newton.gradient))
    coefficients[0] = np.log(share / (1 - share))
    factor = 4 * share * (1 - share)
    gradient = newton.gradient + (2 - 4 * share) * newton.hessian[0]
    model = newton.model._replace(coefficients=coefficients)
    return _Derivatives(model, gradient, newton.hessian * factor, newton.gradient_noise, newton.diagonal_noise * factor)


def _standardised(newton: _Derivatives, owner: Sequence[Term]) -> tuple[_Derivatives, Bools]:
    """The same derivatives, with columns of mean 0 and variance 1, and which columns were too narrow to measure yet."""
    model, hessian = newton.model, newton.hessian.copy()
    mean, noise = hessian[0, 1:] / hessian[0, 0], newton.diagonal_noise[1:] / hessian[0, 0]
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
    return newton._replace(model=moved, gradient=change @ newton.gradient, hessian=hessian), narrow


def _refuse_repeats(plan: Plan, terms: Sequence[Term], pairs: Pairs, first: _Derivatives, n: int) -> None:
    """Stop if the first round shows that one covariate is another over again."""
    owner = owners(terms)
    covariate = np.array([term.covariate for term in owner])
    mean = first.hessian[0, 1:] / first.hessian[0, 0]
    covariance = first.hessian[1:, 1:] / first.hessian[0, 0] - np.outer(mean, mean)
    variances = np.abs(np.outer(np.diag(covariance), np.diag(covariance)))
    # Copies have equal diagonal entries, while the entry between them is rounded to a step of its own.
    slack = 6 * first.diagonal_noise.max() / first.hessian[0, 0]
    copies = (np.abs(covariance) > np.sqrt(variances) - slack) & (np.sqrt(variances) > 500 * slack)
    same_sums = (first.gradient[1:] == first.gradient[1:, None]) & (mean == mean[:, None])
    copies |= same_sums & (covariance**2 > 0.9 * variances)
    for i, j in np.argwhere(copies & (covariate < covariate[:, None])):
        raise collinearity(owner[i].name, repr(owner[j].name))

    def class_sizes(term: Term) -> Floats:
        shares = (mean[covariate == term.covariate] + 1) / 2
        sizes: Floats = np.sort([*shares, 1 - shares.sum()]) * n
        return sizes

    for one, other in pairs.lookalikes if n > 20 * plan.privacy.threshold else ():
        if np.allclose(class_sizes(one), class_sizes(other), rtol=0, atol=0.5):
            raise collinearity(other.name, repr(one.name))


def count_patients(plan: Plan, sites: int) -> Steps[tuple[int, int]]:
    sizes = yield from SumRequest("arms", sites, arm_sizes(plan), lambda rows, _: count_arms(rows)).ask()
    return int(sizes[0]), int(sizes[1])


def fit_sites_alone(plan: Plan, sites: int, wanted: Analyses) -> Steps[Weighting]:
    """With no covariate, the common intercept follows from the arms' sizes. One round says how far sites differ."""
    patients = yield from count_patients(plan, sites)
    model = Model(np.zeros(0), np.zeros(0), np.log([patients[1] / patients[0]]))
    information = patients[0] * patients[1] / sum(patients)
    request = _request(plan, sites, (), choose_pairs(plan, {}, ()), model, information, sum(patients), by_site=True)
    spread = _site_spread(request.parts, (yield from request.ask()), sum(patients))
    return Weighting(plan, (), model, np.array([[information]]), patients, wanted, False, spread, sites)


def fit_propensity(
    plan: Plan,
    sites: int,
    gate: Gate,
    terms: Sequence[Term],
    wanted: Analyses,
    on_scaled: Callable[[Sequence[Term], Floats], None] = lambda *_: None,
) -> Steps[Weighting]:
    """The first round scales a column by its declared range. Later ones use its deviation, as `on_scaled` hears."""
    pairs, owner = choose_pairs(plan, gate, terms), owners(terms)
    low, high = np.array([term.ends for term in owner], dtype=float).T
    model = Model((low + high) / 2, (high - low) / 2, np.zeros(len(owner) + 1))
    rare_pair = not pairs.opened.all()
    information, patients, scaled = plan.privacy.threshold / 2, (0, 0), False
    history: list[tuple[Floats, Floats]] = []
    for number in range(1, MOST_ROUNDS + 1):
        by_site = scaled and plan.analysis.adjust_for_site  # scaling needs the moments over all sites
        request = _request(plan, sites, terms, pairs, model, information, sum(patients), by_site)
        sums = yield from request.ask()
        newton = _read(request.parts, sums, pairs, model)
        if sums.arm_sizes is not None:
            patients = (int(sums.arm_sizes[0]), int(sums.arm_sizes[1]))
            class_sizes = _class_sizes(plan, terms, request.implied(sums))
            _refuse_repeats(plan, terms, pairs, newton, sum(patients))
            newton = _at_intercept(newton, patients[1] / sum(patients))
        information, trusted = newton.hessian[0, 0], scaled
        if precision.fit_rests_on_few(information, plan.privacy.cap):
            break
        if not scaled:
            newton, narrow = _standardised(newton, owner)
            scaled, history = not narrow.any(), []
            if scaled:
                on_scaled(owner, newton.model.scale)
            elif number > MOST_ZOOMS:
                raise StudyStopped(
                    f"The covariate {owner[narrow.argmax()].name!r} hardly varies within its declared range. "
                    "Narrow its range in the plan, or remove it."
                )
        model = newton.model
        if not scaled and rare_pair:
            continue  # once the coefficients move, a rare pair makes the sums too coarse to measure a narrow column
        if by_site or not plan.analysis.adjust_for_site:
            history.append((model.coefficients, newton.gradient))
        floor = float(np.median(newton.diagonal_noise)) if trusted else 0.02 * information
        hessian = logistic.positive_definite(newton.hessian, floor)
        noise = float(np.diag(np.linalg.inv(hessian)) @ newton.gradient_noise**2)  # in squared standard errors
        if rare_pair:
            hessian = logistic.learn_curvature(hessian, history, 1 + 20 * noise)
        step = np.linalg.solve(hessian, newton.gradient)
        longest = np.abs(step * column_sensitivity(terms, model)).max()
        model = model._replace(coefficients=model.coefficients + step * LONGEST_STEP / max(longest, LONGEST_STEP))
        # What is left after the last step is as small as the Hessian is good. A fit that only rounding keeps
        # from settling is given more room with each round past the usual five.
        tolerance = (0.02 if rare_pair else 0.25) + noise * 5 * max(number - 4, 1)
        if trusted and step @ newton.gradient < tolerance:
            spread = _site_spread(request.parts, sums, sum(patients))
            return Weighting(
                plan, tuple(terms), model, hessian, patients, wanted, rare_pair, spread, sites, class_sizes
            )
    name, largest = owner[np.abs(model.coefficients[1:]).argmax()].name, np.abs(model.coefficients[1:]).max()
    if largest < LONGEST_STEP and rare_pair and not precision.fit_rests_on_few(information, plan.privacy.cap):
        raise StudyStopped(
            f"The weights did not settle. That happens where {name!r} nearly repeats another covariate, so that their "
            "rare combination cannot be opened. Remove one of the two, or make them one covariate."
        )
    raise separation(name)
