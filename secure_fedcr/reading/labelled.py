"""SAS, Stata and SPSS files, whose columns have value labels, user-missing values and display formats."""

import codecs
import math
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

from secure_fedcr.reading import sheet
from secure_fedcr.reading.delimited import CODE_PAGE_HINT
from secure_fedcr.reading.sheet import Sheet, Wanted

# Only its display format says that a number is a date, and pyreadstat knows some of them. These count days:
_DATES = re.compile(
    r"%-?t?d.*|(?:DATE|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM)[BCDNPS]?|[BE]8601DA|IS8601DA|MONYY|YYMON|JULIAN"
    r"|WEEKDAT[EX]|WORDDAT[EX]|NLDATE[LMSW]?|EURDF(?:DD|DE|MY|WDX|WKX))[\d.]*"
)
# And these count seconds, or Stata's milliseconds, even where they show only the day:
_MOMENTS = re.compile(
    r"%-?t[cC].*|(?:DATETIME|DATEAMPM|DTDATE|DTMONYY|DTWKDATX|MDYAMPM|[BE]8601D[NTXZ]|IS8601D[NTZ]"
    r"|NLDATM(?:AP|DT|[LMSW])?|EURDFDT)[\d.]*"
)
_DAY_OF = re.compile(r"DT[A-Z]|[BE]8601DN|IS8601DN|NLDATMDT")


def _from_seconds(value: float) -> datetime | None:
    return None if math.isnan(value) else datetime(1960, 1, 1) + timedelta(seconds=value)


def read_labelled(
    pyreadstat: Any, kind: str, path: Path, wanted: Wanted, numeric: Collection[str], encoding: str | None
) -> Sheet:
    def read(name: str | None) -> Sheet:
        return _read(partial(getattr(pyreadstat, f"read_{kind}"), str(path), encoding=name), kind, wanted, numeric)

    if encoding:
        with suppress(pyreadstat.ReadstatError):
            return read(encoding)
        return read(codecs.lookup(encoding).name.replace("_", "-"))  # iconv lacks some of Python's names
    try:
        return read(None)
    except UnicodeDecodeError:  # a transport file does not say its encoding
        return replace(read("cp1252"), hint=CODE_PAGE_HINT)


def _read(read: Any, kind: str, wanted: Wanted, numeric: Collection[str]) -> Sheet:
    _, about = read(metadataonly=True)
    header = about.column_names
    sheet.check_size(about.number_rows or 0, len(header))
    places, problems = sheet.locate(header, wanted)
    names = {name: header[place] for name, place in places.items()}
    shown = [text for text in about.original_variable_types.values() if text and kind != "sav"]
    read = partial(
        read,
        usecols=list(names.values()),
        extra_date_formats=list(filter(_DATES.fullmatch, shown)),
        extra_datetime_formats=list(filter(_MOMENTS.fullmatch, shown)),
    )
    # pyreadstat takes some of SAS's datetimes that show only their day for dates, so those are converted here.
    formats = about.original_variable_types
    seconds = [own for own in names.values() if kind in ("xport", "sas7bdat") and _DAY_OF.match(formats[own] or "")]
    others = [own for own in names.values() if own not in seconds]
    frame, about = read(usecols=others, disable_datetime_conversion=bool(seconds) and not others)
    if seconds:
        raw = read(usecols=seconds, disable_datetime_conversion=True)[0]
        frame = frame.assign(**{own: [_from_seconds(value) for value in raw[own]] for own in seconds})
    labels = {name: about.variable_value_labels.get(own, {}) for name, own in names.items()}
    marked = {}
    gaps = [name for name, own in names.items() if name not in numeric and frame[own].hasnans]
    if kind != "xport" and (gaps := [n for n in gaps if not any(isinstance(v, date) for v in frame[names[n]])]):
        # A user-missing value may be one of the plan's codes, so it is put back, and marked.
        whole, about = read(usecols=[names[name] for name in gaps], user_missing=True)
        for name, own in ((name, names[name]) for name in gaps):
            hidden = set(whole[own][frame[own].isna()].dropna())
            dotted = {value: f".{value}" for value in hidden if kind != "sav"}  # Stata's .a is not the code "a"
            frame[own] = whole[own].map(lambda value, dotted=dotted: dotted.get(value, value))
            labels[name] = {dotted.get(v, v): label for v, label in about.variable_value_labels.get(own, {}).items()}
            marked[name] = {dotted.get(value, value) for value in hidden}
    return replace(sheet.from_frame(frame, list(places)), problems=problems, labels=labels, user_missing=marked)
