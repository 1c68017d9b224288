"""One row for each patient, as far as a column of identifiers can show it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from secure_fedcr.plan import fold
from secure_fedcr.reading.column import MISSING, Column, Mask
from secure_fedcr.reading.mapping import SiteMapping
from secure_fedcr.reading.selection import Selection, in_any
from secure_fedcr.reading.sheet import is_identifier, text_of
from secure_fedcr.reading.source import SiteFile
from secure_fedcr.reading.wording import quote

_MATCHING = (
    "If a control has a row for each use, as after matching with replacement, keep one and give the number of uses in "
    "a column of weights (in MatchIt, match.data and not get_matches)."
)
_ONE_CRITERION = (
    "If the file has a row for each endpoint or visit, keep one under [eligibility] in the plan, such as "
    'PARAMCD = { keep = ["OS"] }.'
)
_IN_EVERY_ANALYSIS = "If it has a row for each endpoint or visit, every analysis must keep the same one."
_NO_ID = "the identifier is missing. Fill it in, or remove `id` from the mapping file."
_AS_TEXT = frozenset(form(code) for code in MISSING for form in (str.lower, str.upper, str.title)) | {"NaN", "NaT"}


class Identifiers(NamedTuple):
    column: str = ""
    every: tuple[str, ...] = ()  # of every row that has one
    lacking: Mask | None = None  # the rows that the mapping's `id` leaves empty
    unchecked: bool = True  # some row that is used could repeat a patient unseen


class _Ids(NamedTuple):
    distinct: tuple[str, ...]
    blank: Mask
    repeated: Mask  # among the rows that were asked about


def _ids(column: Column, rows: Mask, missing: frozenset[str]) -> _Ids:
    try:
        texts = list(map(str.strip, column.cells.tolist()))
    except TypeError:  # not all are text
        texts = column.each(text_of, np.object_).tolist()
    distinct, blank, repeated = set(texts), np.zeros(len(texts), bool), np.zeros(len(texts), bool)
    if len(distinct) == len(texts) and distinct.isdisjoint(missing):  # most files, and this is quick
        return _Ids(tuple(texts), blank, repeated)
    ids = pd.Series(texts, dtype=object)
    blank = ids.isin(missing).to_numpy()
    repeated[rows & ~blank] = ids[rows & ~blank].duplicated(keep=False).to_numpy()
    return _Ids(tuple(ids[~blank].unique()), blank, repeated)


def identify(file: SiteFile, analyses: Sequence[Selection], mapping: SiteMapping) -> Identifiers:
    """Repeats are looked for in all the analyses' rows together, since a patient's budget is for them all."""
    used, names = in_any(analyses), [analysis.name for analysis in analyses]
    strict = analyses[0].layout.rules.one_row_each
    advice = f"{_MATCHING} {_IN_EVERY_ANALYSIS if strict else _ONE_CRITERION}"
    if mapping.id:
        if not (column := file.columns.get(mapping.id)):
            return Identifiers()
        ids = _ids(column, used, frozenset({""}))
        for analysis in analyses if ids.blank.any() else ():
            with file.read_by([analysis.name]):
                column.report(ids.blank & analysis.eligible, _NO_ID, show=False)
        with file.read_by(names):
            column.refuse(ids.repeated, f"an identifier is repeated. Keep one row for each patient. {advice}")
        return Identifiers(mapping.id, ids.distinct, ids.blank, unchecked=False)

    found, passed = Identifiers(), set(map(fold, mapping.not_ids))
    passed |= set() if strict else set(map(fold, analyses[0].layout.wanted))
    for title, column in file.columns.items():
        if not is_identifier(title) or fold(title) in passed:
            continue
        ids = _ids(column, used, _AS_TEXT)
        if not strict:
            if ids.repeated.any():
                column.doubts.append(
                    f"column {quote(title)} looks like an identifier, and {column.cells[ids.repeated].nunique():,} of "
                    f"its values are repeated, but each row counts as a patient. {advice}"
                )
            continue
        with file.read_by(names):
            column.refuse(
                ids.repeated,
                f"this looks like an identifier and is repeated, but the privacy guarantee is for one row a patient. "
                f"{advice} If the column does not identify patients, name the one that does as `id` in the mapping "
                f"file, or write not_ids = [{quote(title)}] there.",
            )
        if (len(ids.distinct), len(title)) > (len(found.every), len(found.column)) and not ids.blank.all():
            found = Identifiers(title, ids.distinct, unchecked=bool((ids.blank & used).any()))
    return found
