"""A site's own column names, codes and file settings. A mapping never leaves the site."""

from datetime import date
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from protocol.record import added
from secure_fedcr.errors import DataError
from secure_fedcr.plan import Code, Codes, Name, Number, Table, Unit, fold
from secure_fedcr.reading.toml_file import read_toml, validate

DateOrder = Literal["dmy", "mdy", "ymd"]


def _known_encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise ValueError(f'{name!r} is not a known encoding; common ones are "utf-8" and "cp1252"') from None
    return name


def _one_character(text: str) -> str:
    if len(text) != 1 or not text.isascii() or text.isalnum() or text in '"\r\n\0':
        raise ValueError('must be one punctuation mark, such as ";", or "\\t" for a tab')
    return text


def _one_meaning(codes: dict[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
    meaning: dict[str, str] = {}
    for planned, own in codes.items():
        for code in own:
            if meaning.setdefault(fold(code), planned) != planned:
                raise ValueError(f"the code {code!r} stands for both {meaning[fold(code)]!r} and {planned!r}")
    return codes


class SiteTime(Table):
    """The site's follow-up, where it differs from the plan's: a `column`, its `unit`, or `start` and `end` dates."""

    column: Name | None = None
    unit: Unit | None = None
    start: Name | None = None
    end: Name | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.start) != bool(self.end) or (self.start and (self.column or self.unit)):
            raise ValueError("give either a duration's `column` and `unit`, or both `start` and `end` (dates)")
        return self


class SiteMapping(Table):
    """How one site's file differs from the plan. The keys within its tables are the plan's."""

    format: Literal[1] = 1
    id: Name | None = None
    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = None
    separator: Annotated[str, AfterValidator(_one_character)] | None = None
    decimal: Literal[".", ","] | None = None
    date_order: DateOrder | None = None
    sheet: Code | None = None
    header_row: int | None = Field(default=None, ge=1, le=1000, strict=True)
    time: SiteTime = SiteTime()
    columns: dict[Name, Name] = Field(default_factory=dict)
    codes: dict[Name, Annotated[dict[Code, Codes], AfterValidator(_one_meaning)]] = Field(default_factory=dict)
    missing: dict[Name, Codes] = Field(default_factory=dict)
    scale: dict[Name, Annotated[Number, Field(gt=0)]] = added({})  # multiplies the site's numbers into the plan's unit
    six_digit_dates: bool | None = added(None, strict=True)  # 050301, or 50301, is a date and no day number
    day_zero: date | None = added(None)  # of day numbers
    not_ids: tuple[Name, ...] = added((), max_length=100)  # columns that are only named like a patient's identifier

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.six_digit_dates and not self.date_order:
            raise ValueError('`six_digit_dates` needs `date_order` too, such as date_order = "ymd"')
        if self.six_digit_dates and self.day_zero:
            raise ValueError("short numbers are either `six_digit_dates` or days from `day_zero`. Remove one of those")
        return self


def missing_for(name: str, mapping: SiteMapping) -> list[str]:
    """The site's further codes for a missing value, in one of the plan's columns."""
    return [code for key, own in mapping.missing.items() if fold(key) == fold(name) for code in own]


def codes_for(name: str, mapping: SiteMapping) -> dict[str, tuple[str, ...]]:
    """In one of the plan's columns: the site's codes for each of the plan's."""
    return {fold(key): own for key, own in mapping.codes.items()}.get(fold(name), {})


def load_mapping(path: str | Path) -> SiteMapping:
    """Read and check a site's mapping file. A `DataError` lists its mistakes."""
    return validate(SiteMapping, read_toml(path, DataError), path, DataError)
