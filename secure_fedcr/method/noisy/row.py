"""All that a row adds to any total. It follows from that row's own columns, the plan, and earlier noisy totals.

Every function here works on many rows at once, but entry by entry. Nothing here may look along a column: no mean, no
count, no list of the levels present. A `Model` holds only numbers that were made from noisy totals. Nor may any value
raise an error, since a site's silence would tell of it. So every look-up by a row's value is clipped.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from secure_fedcr.core.arrays import Array, Floats, Ints
from secure_fedcr.core.logistic import probability
from secure_fedcr.method.noisy import columns, queries
from secure_fedcr.method.noisy.blocks import NOWHERE, Addition, Key, squared_lengths
from secure_fedcr.method.noisy.schedule import Fit, Question, Schedule
from secure_fedcr.plan import Plan
from secure_fedcr.plan.lists import Kind
from secure_fedcr.rows import Events, Rows, Standing

# A residual r leaves room beside it for the curvature r(1 − r) times this, since r² + (3.3 r(1 − r))² is at most 1.
CURVATURE = 3.3
_NEARLY = 1e-9


class Model(NamedTuple):
    """How one site turns a row into a weight, under one fit."""

    slopes: Floats  # by (level, column), with the site's own intercept in the first. Supplied weights have none.
    factors: Floats  # by (level, arm): less than 1 where the arms are levelled, and 0 where the site is left out
    small: bool = False  # the site has the network's intercept


def from_score(plan: Plan, score: Floats, exposed: Array) -> Floats:
    """Where `max` binds in either arm, both are shrunk alike. To cut only the one would bring confounding back."""
    score = score.clip(_NEARLY, 1 - _NEARLY)
    target = {"all": np.ones(len(score)), "exposed": score}.get(plan.weights.target or "", score * (1 - score))
    kept: Floats = np.minimum(target, plan.weights.largest * np.minimum(score, 1 - score))
    return kept / np.where(exposed, score, 1 - score)


def level_of(question: Question, rows: Rows) -> Array:
    return (
        np.zeros(len(rows), np.intp)
        if question.subgroup is None
        else rows.covariates[question.subgroup].astype(np.intp)
    )


def groups_of(question: Question, rows: Rows) -> Array:
    """Each row's level and arm, as one number."""
    return np.where(rows.standings == Standing.COUNTED, 2 * level_of(question, rows) + rows.exposed, NOWHERE)


def offsets_of(edges: Sequence[int] | Ints) -> Floats:
    """By tick, how far it lies after the centre of its stretch."""
    widths = np.diff(edges)
    offsets: Floats = np.arange(edges[-1] + 1) - np.repeat(np.array(edges[1:]) - (widths - 1) / 2, widths)
    return offsets


def of_follow_up(
    place: int, question: Question, rows: Rows, group: Array, weight: Floats, left_out: Array
) -> Iterator[tuple[Key, Addition]]:
    """`left_out` is the cell, after the others, that counts a row which is in no group."""
    plan, endings, out = question.plan, question.endings, group == NOWHERE
    edges, marks, tick = plan.time.edges, plan.time.marks, rows.tick.clip(0, plan.horizon + 1)
    amount, beyond, ticks = weight / plan.weights.largest, tick > plan.horizon, np.arange(plan.horizon + 2)
    # The curves have a series of stretches for each group and outcome, and then one cell a group for those beyond.
    series, stretches = group * (endings - 1) + rows.outcome, len(edges) - 1
    cell = series * stretches + (np.searchsorted(edges, ticks) - 1)[tick]
    cell = np.where(beyond, question.groups * (endings - 1) * stretches + group, cell)
    yield ("curves", place), Addition(np.where(out, NOWHERE, cell), amount)
    if question.furthest:  # the offsets have a cell for each series and report time
        cell = np.where(out | beyond, NOWHERE, series * len(marks) + np.searchsorted(marks, ticks)[tick])
        yield ("offsets", place), Addition(cell, amount * np.append(offsets_of(edges) / question.furthest, 0)[tick])
    ending = group * endings + np.where(beyond, endings - 1, rows.outcome)
    yield ("squares", place), Addition(np.where(out, NOWHERE, ending), amount**2)
    yield ("counts", place), Addition(np.where(out, question.groups * endings + left_out, ending))


def of_kind(events: Events, span: range, kind: Kind) -> Array:
    """Which of a list's events are of this kind."""
    inside = (events.place >= span.start) & (events.place < span.stop)
    return inside & (events.tick <= 0 if kind == "prior events" else events.tick > 0)


def kept_share(events: Array, cap: int) -> Floats:
    """Of each of a row's `events`. It does not depend on the weight, or the arms would lose unequally."""
    return np.sqrt(cap / np.maximum(events, cap))


def of_list(question: Question, kind: Kind, rows: Rows, weight: Floats) -> Iterator[tuple[str, Addition]]:
    """How each of a list's histograms differs from the common one: by an event, and by the ending that it replaces."""
    plan, listing, events = question.plan, question.listing, rows.events
    assert listing and events
    span, edges, marks = listing.spans[kind], plan.time.list_edges, plan.time.marks
    chosen = of_kind(events, span, kind) & ((rows.standings == Standing.COUNTED) & (weight > 0))[events.row]
    row, tick = events.row[chosen], events.tick[chosen].clip(0, plan.horizon)
    per_row, own = np.bincount(row, minlength=len(rows)), weight / plan.weights.largest
    kept = kept_share(per_row, listing.cap(kind))
    pair, amount = 2 * (events.place[chosen].astype(np.intp) - span.start) + rows.exposed[row], (own * kept)[row]
    stretches, ways, end = len(edges) - 1, question.endings - 1, rows.tick[row].clip(0)
    ending = (pair * ways + rows.outcome[row]) * stretches + np.searchsorted(edges, end) - 1
    ending = np.where(end > plan.horizon, 2 * len(span) * ways * stretches + pair, ending)
    yield "endings", Addition(ending, amount, row=row)
    yield "lost", Addition(rows.exposed * 1, own * per_row * (1 - kept) / (queries.most_lost(listing, kind) or 1))
    yield "events", Addition(pair * stretches + np.searchsorted(edges, tick) - 1, amount, row=row)
    offset = offsets_of(edges)[tick] / (question.furthest_in_list or 1)
    yield "event offsets", Addition(pair * len(marks) + np.searchsorted(marks, tick), amount * offset, row=row)
    yield "event squares", Addition(pair, amount * own[row], row=row)
    yield "event counts", Addition(pair, kept[row], row=row)


_LEFT_OUT = {
    Standing.INELIGIBLE: 0,
    Standing.INCOMPLETE: 1,
    Standing.UNFOLLOWED: 1,
    Standing.PRIOR: 2,
    Standing.COUNTED: 3,
}


class Patients:
    """Some of a site's rows under its models. Columns and scores that several analyses share are made once."""

    def __init__(self, schedule: Schedule, rows: Rows, models: Mapping[Fit, Model]) -> None:
        self.schedule, self.rows, self.models = schedule, rows, models
        self._made: dict[Any, Any] = {}

    def design(self, fit: Fit) -> tuple[Floats, Floats]:
        """The columns, and how much each row counts in the fit."""
        rows, covariates = fit.question.rows_of(self.rows), fit.question.plan.covariates
        values = dict(zip(covariates, rows.covariates, strict=True))
        if (key := tuple((id(values[name]), covariate) for name, covariate in fit.terms.items())) not in self._made:
            for (name, covariate), term in zip(fit.terms.items(), key, strict=True):
                if term not in self._made:
                    self._made[term] = columns.columns(covariate, values[name])
            design = np.vstack([np.full(len(rows), columns.CONSTANT), *(self._made[term] for term in key)])
            self._made[key] = design, fit.length**2 / np.maximum(squared_lengths(design), fit.length**2)
        found: tuple[Floats, Floats] = self._made[key]
        return found

    def scores(self, fit: Fit) -> Floats:
        """Each row's chance of being exposed."""
        if fit not in self._made:
            slopes = self.models[fit].slopes.T
            by_row = slopes if fit.levels == 1 else slopes.take(level_of(fit.question, self.rows), 1, mode="clip")
            log_odds = np.zeros(len(self.rows))
            for slope, column in zip(by_row, self.design(fit)[0], strict=True):
                log_odds += slope * column
            self._made[fit] = probability(log_odds)
        scores: Floats = self._made[fit]
        return scores

    def weights(self, place: int) -> Floats:
        """Under one analysis."""
        question, fit = self.schedule.questions[place], self.schedule.fit_of[place]
        plan, rows = question.plan, question.rows_of(self.rows)
        if plan.weights.supplied and rows.supplied is not None:
            weight = rows.supplied if plan.weights.column else from_score(plan, rows.supplied, rows.exposed)
        else:
            weight = from_score(plan, self.scores(fit), rows.exposed) if fit else np.ones(len(rows))
        if not fit:
            return weight
        factors = self.models[fit].factors.ravel()
        weighted: Floats = weight * factors.take(2 * level_of(fit.question, rows) + rows.exposed, mode="clip")
        return weighted

    def fitted(self, fit: Fit) -> Array:
        """Each row's level, if it is in the fit. One that lacks follow-up is, so that follow-up reaches no weight."""
        rows = fit.question.rows_of(self.rows)
        return np.where(rows.standings <= Standing.UNFOLLOWED, level_of(fit.question, rows), NOWHERE)

    def to_fit(self, kind: object, fit: Fit) -> Addition:
        """For one block of a site's own total, or of the model's."""
        cell, exposed = self.fitted(fit), fit.question.rows_of(self.rows).exposed
        arm = np.where(cell == NOWHERE, NOWHERE, exposed)
        if kind == "supplied":
            return Addition(arm, self.weights(fit.place) / fit.question.plan.weights.largest)
        design, trust = self.design(fit)
        if kind == "arms":
            return Addition(arm, trust)
        score = self.scores(fit)
        residual, curvature = trust * (exposed - score), CURVATURE * trust * score * (1 - score)
        if kind == "residuals":
            return Addition(cell, np.array([residual, curvature]))
        return Addition(cell, design * (residual / fit.length), design * (np.sqrt(curvature) / fit.length))

    def described(self, plan: Plan, rows: Rows, held: bool) -> tuple[Floats, Floats]:
        """For the baseline table and the balance."""
        key = held, *zip(map(id, rows.covariates), plan.covariates.values(), strict=True)
        if key not in self._made:
            self._made[key] = _baseline(plan, rows, held)
        found: tuple[Floats, Floats] = self._made[key]
        return found

    def to_sums(self, place: int, blocks: Mapping[Key, object], held: bool = True) -> Iterator[tuple[Key, Addition]]:
        """For one analysis's blocks. A row without weight is in no curve, and is counted apart."""
        question, weight = self.schedule.questions[place], self.weights(place)
        rows, fit = question.rows_of(self.rows), self.schedule.fit_of[place]
        group = groups_of(question, rows)
        reasons = np.array([_LEFT_OUT[standing] for standing in Standing])
        left_out = reasons.take(rows.standings, mode="clip") + ((group != NOWHERE) & rows.exposed)
        yield from of_follow_up(place, question, rows, np.where(weight > 0, group, NOWHERE), weight, left_out)
        arm = np.where(group == NOWHERE, NOWHERE, rows.exposed)
        if ("scores", place) in blocks:
            score = self.scores(fit) if fit and not fit.supplied else rows.supplied
            assert score is not None
            bins = np.searchsorted(np.linspace(0, 1, queries.SCORE_BINS + 1)[1:-1], score)
            yield ("scores", place), Addition(np.where(arm == NOWHERE, NOWHERE, arm * queries.SCORE_BINS + bins))
        if ("small sites", place) in blocks and fit:
            yield ("small sites", place), Addition(np.where((arm != NOWHERE) & self.models[fit].small, 0, NOWHERE))
        if ("plain", place) in blocks or ("weighted", place) in blocks:
            plain, squares = self.described(question.plan, rows, held)
            weighted, sign = plain * (weight / question.plan.weights.largest), 2.0 * rows.exposed - 1
            gap_and_sum = np.vstack([weighted * (sign * queries.GAP**0.5), weighted * (1 - queries.GAP) ** 0.5])
            found = {"plain": Addition(arm, plain), "spread": Addition(arm, squares)}
            found["weighted"] = Addition(group // 2, gap_and_sum)
            yield from (((kind, place), addition) for kind, addition in found.items() if (kind, place) in blocks)

    def to_list(self, place: int, blocks: Mapping[Key, object]) -> Iterator[tuple[Key, Addition]]:
        """For the further blocks of an analysis that lists outcomes."""
        question = self.schedule.questions[place]
        for kind in question.listing.spans if question.listing else ():
            found = of_list(question, kind, question.rows_of(self.rows), self.weights(place))
            yield from (((name, place, kind), addition) for name, addition in found if (name, place, kind) in blocks)


def _baseline(plan: Plan, rows: Rows, held: bool) -> tuple[Floats, Floats]:
    """The model's columns without splines, and the numbers' squares. Only the numbers are ever `held` to a length."""
    furthest = columns.FURTHEST if held else np.inf
    terms = [
        columns.columns(*term, False, furthest) for term in zip(plan.covariates.values(), rows.covariates, strict=True)
    ]
    numbers = [term[0] for term, covariate in zip(terms, plan.covariates.values(), strict=True) if covariate.ends]
    places = np.reshape(numbers, (len(numbers), len(rows)))
    if held and numbers:
        shorter = 1 / np.maximum(np.sqrt(squared_lengths(places)) / queries.numbers_length(plan), 1)
        for number in numbers:
            number *= shorter
    plain = np.vstack([np.full(len(rows), columns.CONSTANT), *terms]) / queries.baseline_length(plan)
    return plain, (places**2 - np.array(queries.usual_squares(plan))[:, None]) / max(queries.spread_length(plan), 0.5)
