"""A plan for the analyst to finish, drafted from one file without copying any one patient's value."""

import json
import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from secure_fedcr.errors import DataError
from secure_fedcr.plan import Privacy, fold
from secure_fedcr.reading.column import Column, Kind
from secure_fedcr.reading.formats import read_sheet
from secure_fedcr.reading.mapping import SiteMapping, codes_for
from secure_fedcr.reading.notation import Notation
from secure_fedcr.reading.numbers import parse_number, read_numbers
from secure_fedcr.reading.sheet import Sheet, is_identifier, text_of
from secure_fedcr.reading.usual import Scale, scale_of

_MOST_CODES = 12
_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d+|\d+[-/ ]?[A-Za-z]{3,9}[-/ ]?\d{2,4}|[A-Za-z]{3,9}\.? \d+, \d{4}")
_IDENTIFYING = re.compile(r"(^|[\W_])(id|mrn|ssn|nhs|zip|dob|phone)($|[\W_])|name|birth|postcode|address|initials")
_TIME = r"time|follow|^fu|surv|duration|days|weeks|months|years|^aval$"
_OUTCOME = r"status|event|outcome|cause|cnsr|censor"
_EXPOSURE = r"^arm|expos|treat|trt|group|therapy"

_TEMPLATE = """\
# A draft plan. Fill in each empty value and check each column's name, then try it with `secure-fedcr check`.
# The codes listed are those that at least {min_count} rows share. Add any rarer ones, and those of other sites.
name = "My study"
# investigator = "who leads it"  # this and the purpose go on the page for the IRB
# purpose = "why, in a sentence or two"

[time]
{time}
unit = {unit}  # seconds, minutes, hours, days, weeks, months or years
resolution = 1  # follow-up is rounded up to a multiple of this, so keep it fine: 1 for days, 0.001 for years
report = []  # the times to report at, such as [365, 730]; the last is the horizon

[outcome]
column = {outcome}{outcome_codes}
censored = []  # the codes that mean no event

[outcome.causes]
# One line for each competing cause, with its codes, such as: relapse = ["1"]

[exposure]
column = {exposure}{exposure_codes}
exposed = []
control = []

[covariates]
# Remove the # from those to adjust for. Take each range from clinical knowledge, never from the data.
# Add `ordered = true` to levels that have an order, such as stages, so that a rare one joins its neighbour.
# Give a laboratory value its `unit`, such as unit = "g/dL". Add missing = "keep" to make missing values a level.
{scales}{covariates}
[eligibility]
# Keep only some rows, by any column, such as: age = {{ range = [18, 80] }} or endpoint = {{ keep = ["OS"] }}

[data]
missing = "stop"  # or "drop", to leave out rows with a missing value

{method}"""

_SCALES = """\
# `usual` is where most patients lie, and sets a number's scale in the weights' model; `log` suits a skewed number.
# Each `usual` below is this file's 5th to 95th percentile, coarsely rounded. EVERY PARTY WILL SEE IT, so change any
# that should not leave this site. Each `range` is only a wide guess from it: put in the values that are possible.
"""

_EXACT = """\
[analysis]
adjust_for_site = true  # compare the arms within each site; a site that lacks an arm is then not counted
hazard_ratios = true  # cause-specific and subdistribution, with the log-rank and Gray tests
regression = true  # Cox and Fine-Gray models with every covariate
# subgroups = ["sex"]  # covariates with levels, within which to give the exposure's hazard ratio

[privacy]
min_count = {min_count}  # no sum over fewer patients is opened
colluding_sites = {colluding_sites}  # even if this many sites subtract their own
"""

_NOISY = """\
[analysis]
method = "noisy"
hazard_ratios = true  # cause-specific and subdistribution, overall and between report times
# subgroups = ["sex"]  # covariates with levels, each of which gets curves of its own

[weights]
target = "overlap"  # the patients who could have been in either arm. It needs the least noise.
# For the exposed patients, write target = "exposed" and max = {exposed:g}.
# For everybody, write target = "all" and max = {all:g}. `secure-fedcr rehearse` tries other values of max.

[privacy]
epsilon = 5  # the budget that this study spends. The default policy allows three such studies of a cohort.
# min_sites = 3  # the coordinator may go on once this many sites have joined
min_count = {min_count}  # no smaller count is shown
colluding_sites = {colluding_sites}  # the noise is enough even if this many sites take their part of it out

# Each further analysis is this plan with some keys changed. They share the one budget.
# [variants."Under 80"]
# eligibility = {{ age = {{ range = [18, 79] }} }}
"""


@dataclass(frozen=True)
class _Profile:
    """All that a draft may say about a column."""

    name: str
    numeric: bool
    dates: bool
    codes: tuple[str, ...]
    rarest: float = 0.1  # the share of the rarest of those codes
    scale: Scale | None = None  # of a number, for a noisy plan


def draft_plan(path: str | Path, mapping: SiteMapping | None = None, *, noisy: bool = False) -> str:
    """Commented TOML. What the codes mean is left for the analyst to say, so it does not load until edited."""
    mapping = mapping or SiteMapping()
    try:
        sheet = read_sheet(Path(path), None, (), mapping)
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    if any(_DATE.match(name) or _is_number(name) for name in sheet.frame.columns):
        raise DataError(
            f"{path}: the row of column names holds a number or a date, so it may be a patient's. "
            "Give every column a name, or set `header_row` in the mapping file."
        )
    spare = list(_profiles(sheet, mapping, noisy))

    def take(pattern: str, candidates: list[_Profile]) -> _Profile:
        found = next((p for p in candidates if re.search(pattern, fold(p.name))), _Profile("", False, False, ()))
        spare[:] = [profile for profile in spare if profile is not found]
        return found

    duration = take(_TIME, [profile for profile in spare if profile.numeric])
    dates = [as_toml(profile.name) for profile in spare if profile.dates]
    time = f"column = {as_toml(duration.name)}  # follow-up; or give `start` and `end`, two columns of dates"
    if not duration.name and len(dates) >= 2:
        time = f"start = {dates[0]}  # columns of dates: {', '.join(dates)}\nend = {dates[-1]}"
    outcome, exposure = (take(pattern, [p for p in spare if not p.dates]) for pattern in (_OUTCOME, _EXPOSURE))
    return _TEMPLATE.format(
        time=time,
        unit=as_toml(mapping.time.unit or ""),
        outcome=as_toml(outcome.name),
        outcome_codes=f"  # its codes: {as_toml(outcome.codes)}" if outcome.codes else "",
        exposure=as_toml(exposure.name),
        exposure_codes=f"  # its codes: {as_toml(exposure.codes)}" if exposure.codes else "",
        scales=_SCALES if any(profile.scale for profile in spare) else "",
        covariates="".join(_covariate(profile) for profile in spare if not profile.dates),
        method=(_NOISY if noisy else _EXACT).format(**Privacy().model_dump(), **_maxima(exposure.rarest)),
        min_count=Privacy().min_count,
    )


def _maxima(rarest: float) -> dict[str, int]:
    """Round numbers, from the smaller arm's share. Either arm may turn out to be the exposed one."""
    return {"exposed": 1 if rarest < 0.15 else 3, "all": next((n for n in (5, 10, 20, 30, 50) if n * rarest >= 2), 100)}


def _profiles(sheet: Sheet, mapping: SiteMapping, with_scales: bool) -> Iterator[_Profile]:
    planned = {fold(own): name for name, own in mapping.columns.items()}
    missing = {fold(name): frozenset(map(fold, codes)) for name, codes in mapping.missing.items()}
    factors = {fold(name): factor for name, factor in mapping.scale.items()}
    notation = Notation(decimal=mapping.decimal, usual_decimal=sheet.usual_decimal)
    for title in sheet.frame.columns:
        if fold(title) == fold(mapping.id or "") or _IDENTIFYING.search(fold(title)) or is_identifier(title):
            continue
        name = planned.get(fold(title), title)
        counts = count_codes(column := Column.of(sheet, title, missing.get(fold(name), frozenset()), []))
        dates = sum(bool(_DATE.match(text)) for text in counts) > len(counts) / 2
        numeric = not dates and sum(map(_is_number, counts)) > len(counts) / 2
        common = _common_codes(counts)
        rarest = min((counts[code] / counts.total() for code in common), default=0.1)
        codes, scale = tuple(codes_for(name, mapping)) or common, None
        if with_scales and numeric and not codes:
            values = read_numbers(column, notation)[0] * factors.get(fold(name), 1)
            in_doubt = any(fault.kind is Kind.COLUMN for fault in column.faults)
            scale = None if in_doubt else scale_of(values, Privacy().min_count)
        yield _Profile(name, numeric, dates, codes, rarest, scale)


def count_codes(column: Column) -> Counter[str]:
    """Rows by value, under one spelling of each."""
    labels, rows = column.labels, column.counts()
    counts: Counter[str] = Counter()
    spelling: dict[str, str] = {}
    for place in np.argsort(-rows)[:1000]:
        value = column.distinct[place]
        if rows[place] and not column.is_missing(value):
            text = text_of(labels.get(value, value))
            counts[spelling.setdefault(fold(text), text)] += int(rows[place])
    return counts


def _common_codes(counts: Counter[str]) -> tuple[str, ...]:
    """The codes that many rows share, if the column is clearly categorical: a few words, or a few single digits."""
    common = sorted(text for text, count in counts.items() if count >= Privacy().min_count)
    numbers = [fold(text) for text in counts if _is_number(text)]
    categorical = (
        len(counts) <= _MOST_CODES
        and sum(counts[text] for text in common) >= 0.8 * counts.total()
        and len(numbers) <= 5
        and all(len(number) == 1 for number in numbers)
        and not any(len(text) > 60 or _DATE.match(text) or re.search(r"\d{4}", text) for text in common)
    )
    return tuple(common) if categorical else ()


def _covariate(profile: _Profile) -> str:
    key = profile.name if re.fullmatch(r"[\w-]+", profile.name, re.ASCII) else as_toml(profile.name)
    if scale := profile.scale:
        ends, usual = (f"[{low:.12g}, {high:.12g}]" for low, high in (scale.range, scale.usual))
        return f"# {key} = {{ range = {ends}, usual = {usual}{', log = true' if scale.log else ''} }}\n"
    if profile.numeric and not profile.codes:
        return f"# {key} = {{ range = [lowest, highest] }}\n"
    if not profile.codes:
        return f"# {key} has too few common codes to list. To adjust for it, give its `levels` yourself.\n"
    return f"# {key} = {{ levels = {as_toml(profile.codes)} }}\n"


def _is_number(text: str) -> bool:
    return not all(math.isnan(parse_number(text, mark)) for mark in ".,")


def as_toml(value: str | tuple[str, ...]) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(as_toml, value))}]"
    return json.dumps("".join(filter(str.isprintable, " ".join(value.split()))), ensure_ascii=False)
