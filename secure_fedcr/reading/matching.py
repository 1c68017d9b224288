"""A file's columns and codes beside a plan's, for a person to match from lists. It all stays at the site."""

import difflib
from collections.abc import Mapping
from typing import NamedTuple

from secure_fedcr.plan import Plan, fold, shown
from secure_fedcr.reading.column import Column, code_of
from secure_fedcr.reading.draft import count_codes
from secure_fedcr.reading.draft_mapping import plan_codes
from secure_fedcr.reading.layout import lay_out, own_codes
from secure_fedcr.reading.mapping import SiteMapping, codes_for, missing_for
from secure_fedcr.reading.sheet import Sheet, text_of

MOST_CODES = 100


class Wanted(NamedTuple):
    """One of the plan's columns."""

    label: str
    codes: dict[str, str]  # each with its meaning; none for a number or a date
    selects: bool  # it only selects patients, so its other codes need no meaning


class Found(NamedTuple):
    """One of the file's codes."""

    text: str
    rows: int
    planned: str | None  # the plan's code for it, by the mapping
    missing: bool
    guess: str | None


def wanted(plan: Plan) -> dict[str, Wanted]:
    """By name, every column that some analysis reads."""
    found, plans = dict[str, Wanted](), plan.every_plan()
    for own, layout in zip(plans, lay_out(plans, SiteMapping()), strict=True):
        for name in layout.wanted:
            coded = name in layout.codes or (name in layout.criteria and layout.criteria[name][1])
            meanings = plan_codes(own, name) if coded else {}
            codes = {code: _in_words(own, name, code, why) for code, why in meanings.items()}
            first = found.get(name, Wanted(own.label(name), {}, True))
            found[name] = Wanted(first.label, codes | first.codes, first.selects and name not in layout.codes)
    return found


def _in_words(plan: Plan, name: str, code: str, meaning: str) -> str:
    label = plan.label(meaning) if name == plan.exposure.column else plan.level_label(name, shown(code))
    return ": ".join(dict.fromkeys(filter(None, (shown(code), meaning, label))))


def title_of(name: str, sheet: Sheet, mapping: SiteMapping) -> str:
    """The file's column for one of the plan's, or nothing."""
    own = {fold(planned): title for planned, title in mapping.columns.items()}.get(fold(name), name)
    return next((str(title) for title in sheet.frame.columns if fold(title) == fold(own)), "")


def guess_title(name: str, column: Wanted, spare: Mapping[str, Mapping[str, int]]) -> str:
    """Among the `spare` columns, given with their codes: the only one with the plan's codes, or one of a like name."""
    words = {fold(code) for code in column.codes if not code.isdigit()}
    alike = [title for title, codes in spare.items() if 2 * len(words & set(map(fold, codes))) > len(codes)]
    titles = {fold(title): title for title in spare}
    near = [one for own in (name, column.label) for one in difflib.get_close_matches(fold(own), titles, 1, 0.65)]
    return alike[0] if len(alike) == 1 else titles[near[0]] if near else ""


def codes_in(sheet: Sheet, title: str, name: str, wanted: Wanted, mapping: SiteMapping) -> list[Found]:
    """The commonest first. Only a word's beginning is guessed at, and never what a number stands for."""
    column, found = Column.of(sheet, title, frozenset(), []), []
    given = codes_for(name, mapping)
    missing = set(map(fold, missing_for(name, mapping)))
    meaning = {own: code for code in wanted.codes for own in own_codes(code, given)}
    values = {text_of(label): value for value, label in column.labels.items()}
    for text, rows in count_codes(column).most_common(MOST_CODES):
        known = code_of(text, meaning) or code_of(values.get(text, text), meaning)
        begun = [code for code in wanted.codes if text.isalpha() and fold(code).startswith(fold(text))]
        guess = begun[0] if len(begun) == 1 else None
        found.append(Found(text, rows, meaning[known] if known else None, bool(code_of(text, missing)), guess))
    return found


def is_settled(column: Wanted, found: list[Found]) -> bool:
    """Whether a person has nothing to add."""
    if column.selects and {one.planned for one in found} >= column.codes.keys():
        return True
    return all(one.planned is not None or one.missing for one in found)
