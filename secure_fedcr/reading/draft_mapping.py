"""A mapping for a site to finish. It quotes the site's codes, and never says what one of them means."""

import difflib
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from secure_fedcr.errors import DataError
from secure_fedcr.plan import Plan, fold
from secure_fedcr.reading.column import Column, code_of
from secure_fedcr.reading.draft import as_toml, count_codes
from secure_fedcr.reading.formats import read_sheet
from secure_fedcr.reading.layout import Layout, lay_out
from secure_fedcr.reading.mapping import SiteMapping, codes_for
from secure_fedcr.reading.toml_file import read_toml, validate

_MOST_CODES = 30
_FEW_CODES = 12  # a column with more values is not guessed to be one of codes
_OPENING = """\
# A draft mapping. It quotes the site's file, so keep it at the site. The plan's word is on the left, and yours on the
# right. Fill in each empty value, and delete the line of a code that you lack. Once the columns are named, drafting
# again lists their codes too."""


def draft_mapping(path: str | Path, plan: Plan, mapping: SiteMapping) -> str:
    """Commented TOML that keeps what `mapping` says. It does not load until every difference is settled."""
    plans = plan.every_plan()
    try:
        layouts, sheet = lay_out(plans, mapping), read_sheet(Path(path), None, (), mapping)
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    titles = {fold(title): title for title in sheet.frame.columns}
    wanted = {fold(title) for layout in layouts for title in layout.wanted}
    spare = {name: title for name, title in titles.items() if name not in wanted}
    renamed = {fold(name): own for name, own in mapping.columns.items()}
    tables = {"time", "columns", "codes", "missing", "scale"}
    settings = mapping.model_dump(mode="json", exclude_defaults=True, exclude=tables)
    lines = [_OPENING, *_pairs(settings), "", "[time]  # if yours differs: `column` and `unit`, or `start` and `end`"]
    lines += [*_pairs(mapping.time.model_dump(exclude_defaults=True)), "", "[columns]"]
    lines += [f"# Your columns that are not yet used: {as_toml(tuple(spare.values()))}"] if spare else []
    codes = []
    readers: dict[str, tuple[Plan, Layout]] = {}  # by column: the first analysis that reads it
    events = [(), *(variant.listed.values() for variant in plan.variants.values())]
    for reading, layout, more in zip(plans, layouts, events, strict=True):
        readers |= {name: (reading, layout) for name in (*reading.columns, *more) if name not in readers}
    for name, (reading, layout) in readers.items():
        own = renamed.get(fold(name), name)
        title = titles.get(fold(own))
        if not title and own in layout.wanted:
            near = difflib.get_close_matches(fold(name), spare, n=3, cutoff=0.65)
            near = [one for one in near if name not in layout.codes or sheet.frame[spare[one]].nunique() <= _FEW_CODES]
            title = spare[near[0]] if near else None
            lines.append(f'{as_toml(name)} = ""' + (f"  # perhaps {as_toml(title)}" if title else ""))
        elif own != name:
            lines.append(f"{as_toml(name)} = {as_toml(own)}")
        given, strange = codes_for(name, mapping), []
        if title and name in layout.codes:
            column = Column.of(sheet, title, layout.missing.get(own, frozenset()), [])
            strange = _strange_codes(column, set(map(fold, layout.codes[name])))
        elif title and name in reading.eligibility and (listed := layout.criteria[name][1]):
            column = Column.of(sheet, title, layout.missing.get(own, frozenset()), [])
            if not all(column.has(each).any() for each in listed.values()):
                strange = _strange_codes(column, set[str]().union(*listed.values()))
        if given or strange:
            codes += ["", f"[codes.{as_toml(name)}]", *_pairs(given)]
        if title and strange:
            codes.append(f"# Your codes to place, here or under [missing]: {as_toml(tuple(strange[:_MOST_CODES]))}")
            codes += [f"# and {len(strange) - _MOST_CODES:,} or more others"] if strange[_MOST_CODES:] else []
            seen = set(map(fold, count_codes(column)))
            for code, meaning in plan_codes(reading, name).items():
                if fold(code) not in map(fold, given):
                    comment = f"  # {meaning}" if meaning else ""
                    codes.append(f"{as_toml(code)} = {as_toml((code,) if fold(code) in seen else ())}{comment}")
    read = set(map(fold, readers))  # the rest is kept for other plans
    lines += _pairs({name: own for name, own in mapping.columns.items() if fold(name) not in read})
    for name in (name for name in mapping.codes if fold(name) not in read):
        codes += ["", f"[codes.{as_toml(name)}]", *_pairs(mapping.codes[name])]
    scale = ["", "[scale]", *_pairs(mapping.scale)] if mapping.scale else []
    return "\n".join([*lines, *codes, *scale, "", "[missing]", *_pairs(mapping.missing), ""])


def load_draft(path: Path) -> SiteMapping:
    """What has been filled in so far."""
    return validate(SiteMapping, _filled(read_toml(path, DataError)), path, DataError)


def _filled(table: dict[str, Any]) -> dict[str, Any]:
    return {key: _filled(own) if isinstance(own, dict) else own for key, own in table.items() if own not in ("", [])}


def _pairs(table: Mapping[str, object]) -> Iterator[str]:
    return (f"{as_toml(key)} = {json.dumps(value, ensure_ascii=False)}" for key, value in table.items())


def _strange_codes(column: Column, known: set[str]) -> list[str]:
    """Commonest first, and by its label where a value has one."""
    fitting = {fold(label) for value, label in column.labels.items() if code_of(value, known)}
    known = known | ({"true", "false"} if known == {"0", "1"} else set())
    return [text for text in count_codes(column) if not code_of(text, known | fitting)]


def plan_codes(plan: Plan, name: str) -> dict[str, str]:
    """The plan's codes in a column, each with what it means where that needs saying."""
    groups: Sequence[tuple[str, Sequence[str]]]
    if name == plan.outcome.column:
        groups = [("no event", () if plan.outcome.flag else plan.outcome.censored), *plan.outcome.causes.items()]
    elif name == plan.exposure.column:
        groups = [(arm, getattr(plan.exposure, arm)) for arm in ("exposed", "control", "excluded")]
    elif name == plan.outcome.flag:
        groups = [("no event", plan.outcome.censored), ("an event", plan.outcome.event)]
    elif not (name in plan.covariates and plan.covariates[name].levels):
        groups = [("eligible", plan.eligibility[name].keep), ("left out", plan.eligibility[name].drop)]
    else:
        return dict.fromkeys(plan.covariates[name].levels, "")
    return {code: meaning for meaning, codes in groups for code in codes}
