"""The plan in one site's terms: which of its columns and codes stand for the plan's."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

from secure_fedcr.errors import DataError
from secure_fedcr.plan import Plan, Unit, fold
from secure_fedcr.reading.mapping import SiteMapping, codes_for
from secure_fedcr.reading.wording import quote

_FLAGS = {"1": "true", "0": "false", "true": "1", "false": "0"}


@dataclass(frozen=True)
class Rules:
    """What the study's protection asks of the reader."""

    keeps_every_row: bool  # each with its standing, and not only those that count
    cell_by_cell: bool  # no row may decide how another is read
    follow_up_apart: bool  # follow-up may reach no weight
    one_row_each: bool  # a repeat in any column that is named like an identifier is an error
    passes_over_few: bool  # no refusal may rest on the few rows that a plan selects


_NOISY = Rules(keeps_every_row=True, cell_by_cell=True, follow_up_apart=True, one_row_each=True, passes_over_few=True)
_EXACT = Rules(False, False, False, False, False)


@dataclass(frozen=True)
class Layout:
    rules: Rules
    times: tuple[str, ...]  # the site's column of durations, or its two columns of dates
    unit: Unit  # of the durations, or of the difference of the dates
    events: Mapping[str, int]  # the site's columns of events' dates, if any, in tie order: each one's cause in `Rows`
    names: Mapping[str, str]  # the site's name for each of the plan's other columns
    titles: Mapping[str, str]  # and for every column that the mapping's [missing] may name
    codes: Mapping[str, Mapping[str, int]]  # by the plan's column: what each of the site's codes is in `Rows`
    missing: Mapping[str, frozenset[str]]  # by the site's column: its own codes for a missing value, folded
    criteria: Mapping[str, tuple[str, dict[str, set[str]]]]  # by the plan's column: the site's, and each code's own
    answers: Mapping[str, frozenset[str]]  # by criterion: the site's codes to which the mapping gives any meaning
    worded: Mapping[str, Mapping[str, float]]  # by the site's column of numbers: the codes that stand for one, folded
    scale: Mapping[str, float]  # by the site's column of numbers
    numeric: tuple[str, ...]  # the site's columns of numbers
    wanted: tuple[str, ...]  # all the site's columns that are read
    listed: tuple[str, ...] = ()  # those of a list's outcomes, and then of its controls


def code_groups(plan: Plan) -> dict[str, Sequence[Sequence[str]]]:
    """By column of codes: the plan's codes for each value that it has in `Rows`."""
    own = plan.outcome
    outcome = {own.column: [() if own.flag else own.censored, *own.causes.values()]}
    outcome |= {own.flag: [own.censored, own.event]} if own.flag else {}
    return {
        **({} if plan.outcome.tie_order else outcome),
        plan.exposure.column: [plan.exposure.control, plan.exposure.exposed, plan.exposure.excluded],
        **{name: c.classes for name, c in plan.covariates.items() if c.levels},
    }


def number_columns(plan: Plan) -> list[str]:
    """The columns of numbers, other than follow-up."""
    ranged = [name for name, own in plan.criteria.items() if own.range and name != plan.time.column]
    supplied = [plan.weights.supplied] if plan.weights.supplied else []
    return [*(name for name, own in plan.covariates.items() if not own.levels), *supplied, *ranged]


def _worded(name: str, codes: Mapping[str, Sequence[str]]) -> dict[str, float]:
    if strange := [number for number in codes if not re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", number)]:
        raise DataError(
            f"the plan's {quote(name)} is a number, so the keys under the mapping's [codes.{name}] must be numbers, as "
            f'in 90 = ["> 89"], and {quote(strange[0])} is none.'
        )
    return {fold(code): float(number) for number, own in codes.items() for code in own}


def lay_out(plans: Sequence[Plan], mapping: SiteMapping) -> list[Layout]:
    """One for each analysis, the main one first. A mapping may speak of any of them, and of other plans."""
    rules = _NOISY if plans[0].noisy else _EXACT
    listed = [(), *(tuple(variant.listed.values()) for variant in plans[0].variants.values())]
    layouts = [_lay_out(plan, own, plans[0], mapping, rules) for plan, own in zip(plans, listed, strict=False)]
    if rules.follow_up_apart:
        followed = {fold(title) for pair in zip(plans, layouts, strict=True) for title in follow_up_titles(*pair)}
        for title in (title for pair in zip(plans, layouts, strict=True) for title in baseline_titles(*pair)):
            if fold(title) in followed:
                raise DataError(
                    f"the mapping uses the column {quote(title)} for follow-up, and also to select or weight patients. "
                    "That would bias the answer. Give each its own column."
                )
    return layouts


def follow_up_titles(plan: Plan, layout: Layout) -> set[str]:
    """The site's columns that say what happened after the start."""
    return {layout.times[-1], *(layout.titles[name] for name in plan.outcome.columns), *layout.listed}


def baseline_titles(plan: Plan, layout: Layout) -> set[str]:
    """And those that select, divide or weight the patients."""
    return {layout.titles[name] for name in plan.baseline}


def _lay_out(plan: Plan, events: Sequence[str], main: Plan, mapping: SiteMapping, rules: Rules) -> Layout:
    groups, own = code_groups(plan), mapping.time
    causes = enumerate(plan.outcome.causes.values(), 1)
    cause_of = {fold(name): cause for cause, columns in causes for name in columns}
    listed = {name: criterion.keep or criterion.drop for name, criterion in plan.criteria.items()}
    renamed = {fold(planned): title for planned, title in mapping.columns.items()}
    own_times = tuple(name for name in (own.column, own.start, own.end) if name)
    if len(own_times) == len(main.time.columns):
        renamed |= zip(map(fold, main.time.columns), own_times, strict=True)
    names = {name: renamed.get(fold(name), name) for name in (*plan.columns, *events)}
    planned_times = tuple(names.pop(name) for name in plan.time.columns)
    times = own_times if own_times and plan.time.columns == main.time.columns else planned_times
    if own.unit and len(times) == 2 and plan is main:
        raise DataError("the plan's follow-up is two dates, so the mapping's [time] needs a `column` beside `unit`.")
    if plan.outcome.tie_order and len(times) == 1:
        raise DataError("the plan has a date for each event, so the mapping's [time] needs `start` and `end`.")
    wanted = (*times, *names.values(), *([mapping.id] if mapping.id else []))
    if twice := [name for name, count in Counter(map(fold, wanted)).items() if count > 1]:
        title = next(name for name in wanted if fold(name) == twice[0])
        raise DataError(f"the mapping uses the column {quote(title)} for two things. Give each its own column.")
    titles = {**{title: title for title in times}, **names}
    if len(times) == len(planned_times):
        titles |= zip(plan.time.columns, times, strict=True)
    by_name = {fold(name): title for name, title in titles.items()}
    analysed = {name: names[name] for name in plan.analysed if name in names and name not in plan.outcome.tie_order}
    numbers = [name for name in number_columns(plan) if name in names]
    factors = {fold(name): factor for name, factor in mapping.scale.items()}
    missing = {fold(name): frozenset(map(fold, codes)) for name, codes in mapping.missing.items()}
    numeric = [name for name in analysed if name not in groups] + numbers
    durations = (*times, *(names[name] for name in events)) if len(times) == 1 else ()
    if replaced := [name for name in listed if name not in titles]:
        raise DataError(
            f"the plan's [eligibility] needs the column {quote(replaced[0])}, which the mapping's [time] replaces."
        )
    return Layout(
        rules=rules,
        times=times,
        unit="days" if len(times) == 2 else own.unit or plan.time.unit,
        events={names[name]: cause_of[fold(name)] for name in plan.outcome.tie_order},
        names=analysed,
        titles=titles,
        codes={name: _codes(codes, codes_for(name, mapping)) for name, codes in groups.items()},
        missing={by_name[name]: codes for name, codes in missing.items() if name in by_name},
        criteria={
            name: (titles[name], {code: own_codes(code, codes_for(name, mapping)) for code in codes})
            for name, codes in listed.items()
        },
        answers={name: frozenset(map(fold, chain(*codes_for(name, mapping).values()))) for name in listed},
        worded={names[name]: _worded(name, codes_for(name, mapping)) for name in numbers if name not in groups},
        scale={names[name]: factors[fold(name)] for name in numbers if fold(name) in factors},
        numeric=(*durations, *dict.fromkeys(names[name] for name in numeric)),
        wanted=wanted,
        listed=tuple(names[name] for name in events),
    )


def own_codes(listed: str, own: Mapping[str, Sequence[str]]) -> set[str]:
    """The site's codes for one of the plan's, folded, by the same rule as `_codes`. TRUE is 1, and FALSE is 0."""
    taken = {fold(code) for target, codes in own.items() for code in (target, *codes)}
    found = {fold(code) for target, codes in own.items() if fold(target) == fold(listed) for code in codes}
    found |= {fold(listed)} - taken
    return found | ({_FLAGS[code] for code in found if code in _FLAGS} - taken)


def _codes(groups: Sequence[Sequence[str]], own: Mapping[str, Sequence[str]]) -> dict[str, int]:
    """A plan's code keeps its meaning only if the mapping neither replaces it nor uses it for something else."""
    planned = {code: index for index, codes in enumerate(groups) for code in codes}
    index_of = {fold(code): index for code, index in planned.items()}
    mapped = {code: index_of[fold(target)] for target in own if fold(target) in index_of for code in own[target]}
    taken = {fold(code) for target, codes in own.items() for code in (target, *codes)}
    return {code: index for code, index in planned.items() if fold(code) not in taken} | mapped
