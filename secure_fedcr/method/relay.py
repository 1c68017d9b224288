"""Algorithm 1 of Risk et al.: one pass over the sites for survival and the share at risk, and one for the causes.

`relay` puts its knots on the lattice, orders sites by size band, and joins the small ones in a last stage under
masks. `relay-as-published` does none of that, and leaks.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from audit.release import Content
from secure_fedcr.core import sequential, splines
from secure_fedcr.core.arrays import Floats
from secure_fedcr.core.incidence import Curves, Points, aalen_johansen, implied_mass, influence, just_before, points
from secure_fedcr.method import groups
from secure_fedcr.method.cells import arm_total_parts, arm_totals, read_arm_totals
from secure_fedcr.method.finish import Opened, finish
from secure_fedcr.method.gate import run_gate, time_groups
from secure_fedcr.method.hops import Running, Shape, State, Wire, run_pass
from secure_fedcr.method.layout import Layout, require_arms
from secure_fedcr.method.pilot import Pilot, targets
from secure_fedcr.method.propensity import fit_propensity
from secure_fedcr.method.requests import COVER, Part, Steps, SumRequest, Sums, counts, part
from secure_fedcr.method.route import Route, cannot_relay, find_route, is_safe
from secure_fedcr.method.terms import choose_terms, refuse_separation
from secure_fedcr.method.update import Pool, update_request
from secure_fedcr.method.weighting import GAP_MARGIN, Gap, Tally, Weighting, analyses, gap_of, tally
from secure_fedcr.plan import Plan
from secure_fedcr.result import ARMS, Analyses, AnalysisName, Note, Result
from secure_fedcr.rows import Rows

Key = tuple[AnalysisName, int]


class Overall(NamedTuple):
    """One arm in one analysis after the first pass."""

    events: Floats  # the incidence of any event
    exits: Floats  # the share whose follow-up has ended
    weight: float
    squares: float  # Σw²

    def curves(self, incidence: Floats) -> Curves:
        at_risk = np.maximum(just_before(1 - self.exits, 1), 0.5 / self.weight)
        return Curves(incidence, np.maximum(1 - self.events, sequential.LEAST_SURVIVAL), at_risk)


def _any_event(mass: Floats) -> Floats:
    return np.array([mass[0], mass[1:].sum(0)])


@dataclass(frozen=True, eq=False)
class _Relay:
    plan: Plan
    weighting: Weighting | None
    route: Route

    @cached_property
    def gaps(self) -> dict[Key, Gap]:
        return {(name, arm): gap_of(self.weighting, name, arm) for name in analyses(self.weighting) for arm in (0, 1)}

    @cached_property
    def bases(self) -> list[Floats]:
        return [splines.cubic_basis(joints) for joints in self.route.joints]

    def layout(self, arm: int) -> Layout:
        return Layout(arm, self.plan.time.marks, (self.route.knots[arm],) * (len(self.plan.causes) + 1))

    @cached_property
    def targets(self) -> list[list[tuple[list[int], Points]]]:
        return [list(targets(self.layout(arm)).values()) for arm in (0, 1)]

    def tallies(self, rows: Rows) -> dict[Key, Tally]:
        by_arm = [tally(self.plan, rows.in_arm(arm), self.weighting, arm, self.plan.horizon) for arm in (0, 1)]
        return {(name, arm): by_arm[arm][name] for name, arm in self.gaps}

    @cached_property
    def fit(self) -> list[Callable[[Sequence[Floats]], Floats]]:
        ticks = sequential.local_ticks(self.plan.horizon)
        return [splines.monotone_fitter(self.bases[arm], self.route.joints[arm], ticks) for arm in (0, 1)]

    def draw(self, arm: int, running: Running) -> Floats:
        return np.minimum(running.coefficients @ self.bases[arm].T, 1)

    def wire(self, curves: int, reach: list[Floats]) -> Wire:
        shapes = {key: Shape(curves, self.bases[key[1]].shape[1], reach[key[1]], gap) for key, gap in self.gaps.items()}
        return Wire(shapes, is_safe(self.plan))

    def move_overall(self, before: State | None, rows: Rows) -> State:
        state = {}
        for (name, arm), (mass, squares) in self.tallies(rows).items():
            last = before[name, arm] if before else Running(0, 0, np.zeros((2, self.bases[arm].shape[1])), np.zeros(1))
            (events, exits), weight = self.draw(arm, last), last.weight + mass.sum()
            exits = (last.weight * exits + mass.sum(0).cumsum()[:-1]) / weight
            if before:
                at_risk = Overall(events, exits, weight, 0).curves(events).at_risk
                events = sequential.advance(events, last.weight, mass, at_risk, 0, None)
            else:
                events = 1 - aalen_johansen(mass).survival
            patients = last.patients + int((rows.exposed == arm).sum())
            state[name, arm] = Running(patients, weight, self.fit[arm]([events, exits]), last.squares + squares.sum())
        return state

    def move_causes(self, overall: Mapping[Key, Overall], before: State | None, rows: Rows) -> State:
        state = {}
        for (name, arm), (mass, squares) in self.tallies(rows).items():
            if before:
                last = before[name, arm]
                previous, survival, at_risk = overall[name, arm].curves(self.draw(arm, last))
                moved = [sequential.advance(f, last.weight, mass, at_risk, k, survival) for k, f in enumerate(previous)]
            else:
                last, moved = Running(0, 0, np.zeros(0), np.zeros(1)), list(aalen_johansen(mass).incidence)
            patients = last.patients + int((rows.exposed == arm).sum())
            running = Running(patients, last.weight + mass.sum(), self.fit[arm](moved), last.squares)
            curves = overall[name, arm].curves(self.draw(arm, running))
            added = [influence(curves, causes).squares(squares, at) for causes, at in self.targets[arm]]
            state[name, arm] = running._replace(squares=last.squares + np.concatenate(added))
        return state

    def pool_overall(self, sites: int, start: Mapping[Key, Overall], left: list[int]) -> Steps[dict[Key, Overall]]:
        """The last stage's single step on both curves, at the knots. `left` is its patients by arm.

        Exits are not opened at the horizon, where few may remain. The last interval keeps the rate that it had.
        """
        parts: dict[Hashable, Part] = {}
        pool, causes = self.route.pool, range(1, len(self.plan.causes) + 1)
        at = [points(knots) for knots in self.route.knots]
        effects = {key: influence(own.curves(own.events[None]), [0]) for key, own in start.items()}
        for (name, arm), own in start.items():
            gap, knots, size = self.gaps[name, arm], self.route.knots[arm], np.array([left[arm]])
            everyone = groups.beyond(self.plan, arm, -1, pool)
            ended = own.exits[list(knots[:-1])]
            variances = effects[name, arm].squares(implied_mass(own.curves(own.events[None])), at[arm])
            for curve, variance, outcomes in (
                ("events", variances, causes),
                ("exits", ended * (1 - ended), [0, *causes]),
            ):
                opened = knots[: len(variance)]
                cuts = tuple(groups.during(arm, outcomes, -1, knot, pool) for knot in opened)
                about = {"groups": (*cuts, everyone), "arm": ARMS[arm], "curve": "all curves", "ticks": opened}
                error = np.sqrt(variance * size * own.squares / own.weight)
                parts[name, arm, curve] = part(
                    Content.UPDATE, f"{name}: {curve}", error, GAP_MARGIN * gap.weight, **about
                )
            if name == "weighted":
                parts |= arm_total_parts(everyone, arm, left[arm], gap)

        def measure(rows: Rows, site: int) -> Sums:
            sums: dict[Hashable, Floats] = {}
            counted = rows if site in pool else rows[:0]
            for (name, arm), (mass, squares) in self.tallies(counted).items():
                excess = mass.sum(0).cumsum()[:-1] - mass.sum() * start[name, arm].exits
                sums[name, arm, "events"] = effects[name, arm].sums(_any_event(mass), at[arm])
                sums[name, arm, "exits"] = excess[at[arm].ticks[:-1]]
                if name == "weighted":
                    sums |= arm_totals(arm, float((counted.exposed == arm).sum()), Tally(mass, squares))
            return sums

        sums = yield SumRequest("pool", sites, parts, measure)
        moved = {}
        for (name, arm), own in start.items():
            weight, squares = read_arm_totals(arm, left[arm], sums) if name == "weighted" else (left[arm], left[arm])
            ticks, total = at[arm].ticks, own.weight + weight
            events = splines.move_through(own.events, ticks, own.events[ticks] + sums[name, arm, "events"] / total)
            before = np.concatenate([[0], own.exits[ticks]])
            after = before[:-1] + np.concatenate([[0], sums[name, arm, "exits"] / total])
            last = 1 - (1 - after[-1]) * (1 - before[-1]) / max(1 - before[-2], 1e-9)
            exits = splines.move_through(own.exits, ticks, np.append(after[1:], last))
            moved[name, arm] = Overall(events, exits, total, own.squares + squares)
        return moved


def _count_arms(plan: Plan, sites: int) -> Steps[tuple[int, int]]:
    whole = counts("the size of each arm", tuple(groups.beyond(plan, arm, -1) for arm in (0, 1)))
    sums = yield SumRequest(
        "arms", sites, {0: whole}, lambda rows, _: {0: np.bincount(rows.exposed, minlength=2) * 1.0}
    )
    return int(sums[0][0]), int(sums[0][1])


def relay(plan: Plan, sites: int, wanted: Analyses) -> Steps[Result]:
    whole = [(-1, plan.horizon)]
    gate = yield from run_gate(plan, whole)
    require_arms(plan, gate)
    if is_safe(plan) and not all(gate[g] for arm in (0, 1) for g in time_groups(plan, arm, whole, [plan.horizon])):
        raise cannot_relay("an arm has too few of some cause, too few censored, or too few followed to the horizon")
    terms, notes = choose_terms(plan, gate)
    weighting = (yield from fit_propensity(plan, sites, gate, terms, wanted)) if terms else None
    patients = weighting.patients if weighting else (yield from _count_arms(plan, sites))
    refuse_separation(plan, gate, min(patients))
    route = yield from find_route(plan, sites)
    own = _Relay(plan, weighting, route)

    state = yield from run_pass("survival and at risk", route, own.wire(2, [np.ones(1)] * 2), own.move_overall)
    overall = {}
    for (name, arm), last in state.items():
        events, exits = own.draw(arm, last)
        overall[name, arm] = Overall(events, exits, last.weight, last.squares[0])
    left = [max(patients[arm] - state[analyses(weighting)[0], arm].patients, 1) for arm in (0, 1)]
    if route.pool:
        overall = yield from own.pool_overall(sites, overall, left)

    reach = [np.concatenate([at.reach for _, at in own.targets[arm]]) for arm in (0, 1)]
    wire = own.wire(len(plan.causes), reach)
    state = yield from run_pass("each cause", route, wire, lambda before, rows: own.move_causes(overall, before, rows))
    pilots = []
    for (name, arm), first_pass in overall.items():
        curves, gap = first_pass.curves(own.draw(arm, state[name, arm])), own.gaps[name, arm]
        noise = COVER[Content.HOP] * gap.weight * (len(route.alone) / 12) ** 0.5 * is_safe(plan)
        pilots.append(Pilot(name, own.layout(arm), curves, first_pass.weight, first_pass.squares, gap, noise))
    pool = Pool(route.pool, (left[0] / patients[0], left[1] / patients[1]))
    request = update_request(plan, sites, pilots, weighting, pool)
    sums = dict((yield request)) if request.parts else {}
    for pilot in pilots:
        key = (pilot.analysis, pilot.layout.arm)
        ends = np.cumsum([len(target.points.ticks) for target in pilot.targets.values()])
        for target, running in zip(pilot.targets, np.split(state[key].squares, ends[:-1]), strict=True):
            sums[*key, target, "variance"] = sums.get((*key, target, "variance"), 0) + running

    text = f"In the relay, {len(route.alone)} of {sites} sites stood alone and {len(route.pool)} were masked."
    if not is_safe(plan):
        text = "This is the relay as published. Its messages give away patients' times and small sites' sizes."
    return finish(
        plan,
        sites,
        pilots,
        weighting,
        Opened(sums, request.parts),
        [*notes, Note(topic="method", text=text)],
        lambda *_: "",
    )
