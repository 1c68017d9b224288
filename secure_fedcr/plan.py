"""The plan: everything that sites would otherwise have to guess, fixed before anyone reads data."""

import math
import unicodedata
from collections.abc import Iterable
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from protocol.record import added, digest

MAX_CAUSES = 20
MAX_COVARIATES = 100
MAX_LEVELS = 300  # over all covariates together; a numeric covariate counts as two
MAX_REPORT_TIMES = 64
MAX_SUBGROUPS = 10
MAX_TICKS = 100_000
MAX_TABLES = 2_000_000  # (causes + 1)² × ticks, which the influence tables grow with
PATIENTS_PER_TIME_POINT = 10
NO_EVENT = "no event"

Unit = Literal["seconds", "minutes", "hours", "days", "weeks", "months", "years"]
Method = Literal["aggregate", "relay", "relay-as-published"]
LeftOut = Literal["ineligible", "incomplete", "at a site with one arm"]
DAYS_IN: dict[Unit, float] = {
    "seconds": 1 / 86400,
    "minutes": 1 / 1440,
    "hours": 1 / 24,
    "days": 1,
    "weeks": 7,
    "months": 365.25 / 12,
    "years": 365.25,
}
_INVISIBLE = dict.fromkeys(map(ord, "\0\xad\u200b\u200c\u200d\u200e\u200f\ufeff"))


def fold(code: str) -> str:
    """The form in which names and codes are compared: spacing and letter case aside, and 1.0 the same as 1."""
    text = " ".join(unicodedata.normalize("NFKC", code).translate(_INVISIBLE).split()).casefold()
    whole, point, zeros = text.replace(",", ".").partition(".")
    return whole if point and whole.lstrip("-").isdigit() and zeros in ("0", "00") else text


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, int | float) else value


def _printable(text: str) -> str:
    # Persian script and emoji need the zero-width joiners.
    if not fold(text) or not all(c.isprintable() or c in "\xa0\u202f\u3000\u200c\u200d" for c in text):
        raise ValueError("must be filled in, with visible text on one line")
    return text


def _refuse_repeats(what: str, names: Iterable[str]) -> None:
    seen = set()
    for name in names:
        if fold(name) in seen:
            raise ValueError(f"the {what} {name!r} is listed twice (letter case and spacing do not count)")
        seen.add(fold(name))


Name = Annotated[str, Field(max_length=200), AfterValidator(_printable)]
Code = Annotated[Name, BeforeValidator(_as_text)]
Codes = Annotated[tuple[Code, ...], Field(min_length=1, max_length=1000)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Time(Table):
    """Follow-up, as one `column` of durations or as `start` and `end` columns of dates."""

    column: Name | None = None
    start: Name | None = None
    end: Name | None = None
    unit: Unit
    resolution: Positive
    report: tuple[Positive, ...] = Field(min_length=1, max_length=MAX_REPORT_TIMES)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (bool(self.column), bool(self.start), bool(self.end)) not in ((True, False, False), (False, True, True)):
            raise ValueError("give either `column` (a duration) or both `start` and `end` (dates)")
        if max(self.report) / self.resolution > MAX_TICKS:
            raise ValueError(f"the horizon is more than {MAX_TICKS:,} times `resolution`; use a coarser resolution")
        for time, tick in zip(self.report, self.marks, strict=True):
            if not math.isclose(tick * self.resolution, time, rel_tol=1e-6):
                raise ValueError(
                    f"the report time {time:g} is not a whole multiple of `resolution` ({self.resolution:g}); "
                    f"the nearest is {max(tick, 1) * self.resolution:g}"
                )
        if any(a >= b for a, b in pairwise(self.marks)):
            raise ValueError("`report` must list times in increasing order, each once")
        return self

    @property
    def marks(self) -> tuple[int, ...]:
        """The report times as ticks. The last is the horizon."""
        return tuple(round(time / self.resolution) for time in self.report)


class Outcome(Table):
    """A `column` of codes; or, with `tie_order`, causes that each list columns of dates in place of codes."""

    column: Name
    censored: tuple[Code, ...] = Field(max_length=1000)
    causes: dict[Name, Codes] = Field(min_length=1, max_length=MAX_CAUSES)
    tie_order: tuple[Name, ...] = added((), max_length=MAX_COVARIATES)  # of events on one day, the first here counts

    @model_validator(mode="before")
    @classmethod
    def _name_first_event(cls, given: Any) -> Any:
        """The first event is as a column that each site derives, so that ledgers can compare it between studies."""
        if not (isinstance(given, dict) and isinstance(dates := given.get("tie_order"), list | tuple) and dates):
            return given
        name = f"first of {', '.join(map(str, dates))}"
        name = name if len(name) <= 200 else f"{name[:180]} {digest(name.encode())[:16]}"
        if given.get("column", name) != name or given.get("censored", [NO_EVENT]) not in ([NO_EVENT], (NO_EVENT,)):
            raise ValueError("give either `column` and `censored` (codes) or `tie_order` (columns of dates)")
        return given | {"column": name, "censored": (NO_EVENT,)}

    @model_validator(mode="after")
    def _check(self) -> Self:
        listed = [code for codes in self.causes.values() for code in codes]
        _refuse_repeats("code", [*self.censored, *listed])
        _refuse_repeats("cause", self.causes)
        if self.tie_order and sorted(map(fold, self.tie_order)) != sorted(map(fold, listed)):
            raise ValueError(f"`tie_order` must list each of the causes' columns of dates once: {', '.join(listed)}")
        return self

    @property
    def columns(self) -> tuple[str, ...]:
        """Those that are read."""
        return self.tie_order or (self.column,)


class Exposure(Table):
    column: Name
    exposed: Codes
    control: Codes
    excluded: tuple[Code, ...] = added((), max_length=1000)  # patients who are in neither arm, and are left out
    exposed_label: Name | None = added(None)
    control_label: Name | None = added(None)

    @model_validator(mode="after")
    def _check(self) -> Self:
        _refuse_repeats("code", self.exposed + self.control + self.excluded)
        return self


class Covariate(Table):
    """Numeric, with the `range` of allowed values, or categorical, with its `levels`."""

    range: tuple[Number, Number] | None = None
    levels: tuple[Code, ...] = ()
    merge: tuple[Codes, ...] = added(())  # each list of levels is analysed as one
    ordered: bool = added(False, strict=True)  # a rare level then joins its neighbour
    label: Name | None = added(None)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.range) == bool(self.levels):
            raise ValueError("give either `range = [lowest, highest]` or `levels = [...]`")
        if self.range and not -1e15 <= self.range[0] < self.range[1] <= 1e15:
            raise ValueError("`range` must be [lowest, highest], the lowest first, both within ±1e15")
        if self.ordered and self.range:
            raise ValueError("`ordered` goes with `levels`; a `range` is in order already")
        if len(self.levels) == 1:
            raise ValueError("`levels` needs at least two levels")
        _refuse_repeats("level", self.levels)
        _refuse_repeats("merged level", (level for levels in self.merge for level in levels))
        if unknown := [level for own in self.merge for level in own if fold(level) not in map(fold, self.levels)]:
            raise ValueError(f"`merge` names {unknown[0]!r}, which is not among the `levels`")
        if len(self.classes) == 1:
            raise ValueError("`merge` leaves a single level; remove the covariate instead")
        return self

    @property
    def classes(self) -> tuple[tuple[str, ...], ...]:
        """The levels that are analysed as one, in the order of the first of each."""
        holder = {fold(level): fold(levels[0]) for levels in self.merge for level in levels}
        found: dict[str, tuple[str, ...]] = {}
        for level in self.levels:
            key = holder.get(fold(level), fold(level))
            found[key] = (*found.get(key, ()), level)
        return tuple(found.values())

    @property
    def categories(self) -> tuple[str, ...]:
        """The name of each class. A patient's coded value is an index into these."""
        return tuple(" or ".join(levels) for levels in self.classes)


class Criterion(Table):
    """Eligible rows have a number in the `range`, or one of the codes in `keep`, or none of those in `drop`."""

    range: tuple[Number, Number] | None = None
    keep: tuple[Code, ...] = Field(default=(), max_length=1000)
    drop: tuple[Code, ...] = Field(default=(), max_length=1000)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(map(bool, (self.range, self.keep, self.drop))) != 1:
            raise ValueError("give one of `range = [lowest, highest]`, `keep = [...]` and `drop = [...]`")
        if self.range and self.range[0] > self.range[1]:
            raise ValueError("`range` must be [lowest, highest], the lowest first")
        return self

    def __str__(self) -> str:
        if self.range:
            return f"from {self.range[0]:g} to {self.range[1]:g}"
        return " or ".join(self.keep) or f"not {' or '.join(self.drop)}"


class Privacy(Table):
    min_count: int = Field(default=11, ge=1, le=100, strict=True)
    colluding_sites: int = Field(default=1, ge=0, le=10, strict=True)

    @property
    def cap(self) -> int:
        """The most that one site counts toward a group: `min_count`, raised if a cell could hold under ten."""
        return max(self.min_count, math.ceil(PATIENTS_PER_TIME_POINT / (self.colluding_sites + 1)))

    @property
    def threshold(self) -> int:
        """The capped total at which a group passes the gate."""
        return (self.colluding_sites + 1) * self.cap


class Analysis(Table):
    method: Method = "aggregate"
    max_weight: Number = Field(default=20, ge=1, le=1000)
    adjust_for_site: bool = added(False, strict=True)
    hazard_ratios: bool = added(False, strict=True)
    regression: bool = added(False, strict=True)
    subgroups: tuple[Name, ...] = added((), max_length=MAX_SUBGROUPS)

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("adjust_for_site", "hazard_ratios", "regression", "subgroups"):
            if getattr(self, key) and self.method != "aggregate":
                raise ValueError(f'the method "{self.method}" cannot do `{key}`; use "aggregate", or remove that key')
        _refuse_repeats("subgroup", self.subgroups)
        return self


class Data(Table):
    missing: Literal["stop", "drop"] = "stop"


class Plan(Table):
    """A study's plan. `load_plan` reads one from a TOML file."""

    format: Literal[1] = 1
    name: Name
    time: Time
    outcome: Outcome
    exposure: Exposure
    covariates: dict[Name, Covariate] = Field(default_factory=dict, max_length=MAX_COVARIATES)
    data: Data = Data()
    privacy: Privacy = Privacy()
    analysis: Analysis = Analysis()
    eligibility: dict[Name, Criterion] = added({}, max_length=MAX_COVARIATES)

    @model_validator(mode="after")
    def _check(self) -> Self:
        _refuse_repeats("column", self.analysed)
        _refuse_repeats("column", dict.fromkeys([*self.analysed, *self.eligibility]))
        if self.outcome.tie_order and not self.time.start:
            raise ValueError("with dates of events, [time] needs `start`, and `end` for the date of last contact")
        if self.exposure.excluded and self.exposure.column in self.eligibility:
            raise ValueError("give `excluded` under [exposure], or that column under [eligibility], but not both")
        for name in self.analysis.subgroups:
            if not (name in self.covariates and self.covariates[name].levels):
                raise ValueError(f"the subgroup {name!r} must be under [covariates], with `levels`")
        if sum(len(covariate.levels) or 2 for covariate in self.covariates.values()) > MAX_LEVELS:
            raise ValueError(f"the covariates have more than {MAX_LEVELS} levels together; merge or remove some")
        if self.horizon > (most := MAX_TABLES // (len(self.causes) + 1) ** 2):
            raise ValueError(f"with this many causes the horizon may be {most:,} ticks; use a coarser `resolution`")
        return self

    @property
    def criteria(self) -> dict[str, Criterion]:
        """By column, all that makes a row eligible."""
        excluded = self.exposure.excluded
        return self.eligibility | ({self.exposure.column: Criterion(drop=excluded)} if excluded else {})

    @property
    def reasons_to_leave_out(self) -> tuple[LeftOut, ...]:
        """Those whose numbers are counted. That opens more, so a plan without these newer keys has none."""
        analysis = self.analysis
        asked = bool(self.criteria or analysis.hazard_ratios or analysis.regression or analysis.subgroups)
        possible: dict[LeftOut, object] = {
            "ineligible": self.criteria,
            "incomplete": self.data.missing == "drop",
            "at a site with one arm": analysis.adjust_for_site,
        }
        return tuple(why for why, can in possible.items() if can and asked and analysis.method == "aggregate")

    def label(self, name: str) -> str:
        """Of an arm or a covariate, for people."""
        arms = {"exposed": self.exposure.exposed_label, "control": self.exposure.control_label}
        return (self.covariates[name].label if name in self.covariates else arms.get(name)) or name

    @property
    def columns(self) -> tuple[str, ...]:
        """All that are read."""
        return tuple(dict.fromkeys([*self.analysed, *self.eligibility]))

    @property
    def analysed(self) -> tuple[str, ...]:
        times = [name for name in (self.time.column, self.time.start, self.time.end) if name]
        return (*times, *self.outcome.columns, self.exposure.column, *self.covariates)

    @property
    def weighted(self) -> bool:
        """Whether there is a weighted analysis beside the unweighted one."""
        return bool(self.covariates) or self.analysis.adjust_for_site

    @property
    def causes(self) -> tuple[str, ...]:
        return tuple(self.outcome.causes)

    @property
    def horizon(self) -> int:
        return round(self.time.report[-1] / self.time.resolution)
