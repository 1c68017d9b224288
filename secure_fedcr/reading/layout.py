"""The plan in one site's terms: which of its columns and codes stand for the plan's."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from secure_fedcr.errors import DataError
from secure_fedcr.plan import Plan, Unit, fold
from secure_fedcr.reading.mapping import SiteMapping
from secure_fedcr.reading.wording import did_you_mean, quote, quoted


@dataclass(frozen=True)
class Layout:
    times: tuple[str, ...]  # the site's column of durations, or its two columns of dates
    unit: Unit  # of the durations, or of the difference of the dates
    events: Mapping[str, int]  # the site's columns of events' dates, if any, in tie order: each one's cause in `Rows`
    names: Mapping[str, str]  # the site's name for each of the plan's other columns
    codes: Mapping[str, Mapping[str, int]]  # by the plan's column: what each of the site's codes is in `Rows`
    missing: Mapping[str, frozenset[str]]  # by the site's column: its own codes for a missing value, folded
    criteria: Mapping[str, tuple[str, set[str]]]  # by the plan's column: the site's, and its listed codes, folded
    numeric: tuple[str, ...]  # the site's columns of numbers
    wanted: tuple[str, ...]  # all the site's columns that are read


def lay_out(plan: Plan, mapping: SiteMapping) -> Layout:
    groups: dict[str, Sequence[Sequence[str]]] = {
        plan.outcome.column: [plan.outcome.censored, *plan.outcome.causes.values()],
        plan.exposure.column: [plan.exposure.control, plan.exposure.exposed, plan.exposure.excluded],
        **{name: c.classes for name, c in plan.covariates.items() if c.levels},
    }
    dated = groups.pop(plan.outcome.column) if plan.outcome.tie_order else ()
    cause_of = {fold(name): cause for cause, columns in enumerate(dated) for name in columns}
    _refuse_strangers(mapping.columns, plan.columns, "[columns]")
    listed = {name: own.keep or own.drop for name, own in plan.criteria.items()}
    _refuse_strangers(mapping.codes, [*groups, *(name for name in listed if listed[name])], "[codes]")
    renamed = {fold(planned): own for planned, own in mapping.columns.items()}
    recoded = {fold(planned): own for planned, own in mapping.codes.items()}
    names = {name: renamed.get(fold(name), name) for name in plan.columns}
    planned_times = tuple(names.pop(name) for name in (plan.time.column, plan.time.start, plan.time.end) if name)
    own = mapping.time
    times = tuple(name for name in (own.column, own.start, own.end) if name) or planned_times
    if own.unit and len(times) == 2:
        raise DataError("the plan's follow-up is two dates, so the mapping's [time] needs a `column` beside `unit`.")
    if dated and len(times) == 1:
        raise DataError("the plan has a date for each event, so the mapping's [time] needs `start` and `end`.")
    wanted = (*times, *names.values(), *([mapping.id] if mapping.id else []))
    if twice := [name for name in wanted if sum(fold(name) == fold(other) for other in wanted) > 1]:
        raise DataError(f"the mapping uses the column {quote(twice[0])} for two things. Give each its own column.")
    own_names = {**{title: title for title in times}, **names}
    if len(times) == len(planned_times):
        own_names |= zip(planned_times, times, strict=True)
    _refuse_strangers(mapping.missing, own_names, "[missing]")
    titles = {fold(name): title for name, title in own_names.items()}
    analysed = {
        name: title for name, title in names.items() if name in plan.analysed and name not in plan.outcome.tie_order
    }
    numeric = [name for name in analysed if name not in groups] + [
        name for name in names if name in listed and not listed[name]
    ]
    return Layout(
        times=times,
        unit="days" if len(times) == 2 else own.unit or plan.time.unit,
        events={names[name]: cause_of[fold(name)] for name in plan.outcome.tie_order},
        names=analysed,
        codes={name: _codes(name, codes, recoded.get(fold(name), {})) for name, codes in groups.items()},
        missing={titles[fold(name)]: frozenset(map(fold, codes)) for name, codes in mapping.missing.items()},
        criteria={
            name: (_title(name, own_names), _own_codes(codes, recoded.get(fold(name), {})))
            for name, codes in listed.items()
        },
        numeric=(*(times if len(times) == 1 else ()), *dict.fromkeys(names[name] for name in numeric)),
        wanted=wanted,
    )


def _title(name: str, own_names: Mapping[str, str]) -> str:
    if name not in own_names:
        raise DataError(
            f"the plan's [eligibility] needs the column {quote(name)}, which the mapping's [time] replaces."
        )
    return own_names[name]


def _own_codes(listed: Sequence[str], own: Mapping[str, Sequence[str]]) -> set[str]:
    """The site's codes for some of the plan's, by the same rule as `_codes`."""
    planned, taken = set(map(fold, listed)), {fold(code) for target, codes in own.items() for code in (target, *codes)}
    return (planned - taken) | {
        fold(code) for target, codes in own.items() if fold(target) in planned for code in codes
    }


def _codes(column: str, groups: Sequence[Sequence[str]], own: Mapping[str, Sequence[str]]) -> dict[str, int]:
    """A plan's code keeps its meaning only if the mapping neither replaces it nor uses it for something else."""
    planned = {code: index for index, codes in enumerate(groups) for code in codes}
    _refuse_strangers(own, planned, f"[codes.{column}]")
    index_of = {fold(code): index for code, index in planned.items()}
    mapped = {code: index_of[fold(target)] for target, codes in own.items() for code in codes}
    taken = {fold(code) for code in (*own, *mapped)}
    return {code: index for code, index in planned.items() if fold(code) not in taken} | mapped


def _refuse_strangers(keys: Iterable[str], known: Iterable[str], table: str) -> None:
    folded = set(map(fold, known))
    for key in keys:
        if fold(key) not in folded:
            raise DataError(
                f"the mapping's {table} has the key {quote(key)}, but its keys must be the plan's: {quoted(known, 30)}."
                f"{did_you_mean(key, known)} The site's own spelling goes after the equals sign."
            )
