"""The whole plan, with the checks that span its tables."""

import json
from functools import lru_cache
from typing import Any, Literal, Self

from pydantic import Field, ValidationError, model_validator

from protocol.record import added
from secure_fedcr.plan.follow_up import MAX_CAUSES, Outcome, Time
from secure_fedcr.plan.lists import MAX_OUTCOMES, TOO_MANY, outcome_name
from secure_fedcr.plan.names import Name, Table, fold, refuse_repeats
from secure_fedcr.plan.tables import (
    MAX_COVARIATES,
    Analysis,
    Covariate,
    Criterion,
    Data,
    Exposure,
    LeftOut,
    Privacy,
    Weights,
)
from secure_fedcr.plan.variants import Variant, alone, applied

MAX_LEVELS = 300  # over all covariates together; a numeric covariate counts as two
MAX_TABLES = 2_000_000  # (causes + 1)² × ticks, which the influence tables grow with
MAX_VARIANTS = 500  # with the levels of subgroups
MAX_CURVE_VALUES = 500_000  # in a noisy study's message: 2 × (causes + 1) × stretches for each analysis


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
    weights: Weights = added(Weights())
    variants: dict[Name, Variant] = added({}, max_length=MAX_VARIANTS)
    investigator: Name | None = added(None)
    purpose: str | None = added(None, max_length=1000)
    protocol: Name | None = added(None)  # its number. This and the next three go on the page for the IRB.
    cohort_dates: Name | None = added(None)
    retention: str | None = added(None, max_length=1000)
    contact: Name | None = added(None)

    @model_validator(mode="after")
    def _check(self) -> Self:
        refuse_repeats("column", self.analysed)
        refuse_repeats("column", self.columns)
        if self.outcome.tie_order and not self.time.start:
            raise ValueError("with dates of events, [time] needs `start`, and `end` for the date of last contact")
        if self.time.censor_at_end and not self.outcome.tie_order:
            raise ValueError(
                "`censor_at_end` goes with dates of events, which `tie_order` lists under [outcome]. With a column of "
                "codes, follow-up ends where [time] says already, so remove that key"
            )
        if self.exposure.excluded and self.exposure.column in self.eligibility:
            raise ValueError("give `excluded` under [exposure], or that column under [eligibility], but not both")
        for name in self.analysis.subgroups:
            if not (name in self.covariates and self.covariates[name].categories):
                raise ValueError(f"the subgroup {name!r} must be under [covariates], with `levels` or `cuts`")
        if sum(len(covariate.every_level) or 2 for covariate in self.covariates.values()) > MAX_LEVELS:
            raise ValueError(f"the covariates have more than {MAX_LEVELS} levels together; merge or remove some")
        if self.horizon > (most := MAX_TABLES // (len(self.causes) + 1) ** 2):
            raise ValueError(f"with this many causes the horizon may be {most:,} ticks; use a coarser `resolution`")
        if self.noisy:
            self._check_noisy()
        elif kept := [name for name, own in self.covariates.items() if own.missing and own.ends]:
            raise ValueError(
                f'in an exact study `missing = "keep"` makes a level, so the number {kept[0]!r} needs `cuts` too, such '
                'as cuts = [50, 65]. Only method = "noisy" keeps a missing number as a number'
            )
        elif wanted := [name for name, given in self._noisy_keys().items() if given]:
            raise ValueError(f'{wanted[0]} goes with method = "noisy" under [analysis]. Set that, or remove it')
        return self

    def _noisy_keys(self) -> dict[str, object]:
        return {
            "`epsilon`": self.privacy.epsilon,
            "`min_sites`": self.privacy.min_sites,
            "`share`": self.analysis.share,
            "[weights]": self.weights != Weights(),
            "[variants]": self.variants,
            "`stretches`": self.time.stretches,
            "`visits`": self.time.visits,
            "`spline`": any(covariate.spline for covariate in self.covariates.values()),
            "`usual`": any(covariate.usual for covariate in self.covariates.values()),
            "`log`": any(covariate.log for covariate in self.covariates.values()),
        }

    def _check_by_site(self) -> None:
        if self.weights.by_site:
            return
        if self.analysis.adjust_for_site:
            raise ValueError(
                "by_site = false under [weights] contradicts adjust_for_site = true under [analysis]. Remove "
                "`adjust_for_site`: a noisy study's weights compare the arms within each site unless `by_site` is false"
            )
        if not (self.covariates or self.weights.supplied or self.weights.target == "none"):
            raise ValueError(
                "with by_site = false and no covariates, `score` or `column`, there is nothing to adjust for. Give one "
                'of those, or by_site = true, or target = "none" for an unadjusted analysis'
            )

    def _check_noisy(self) -> None:
        if not self.privacy.epsilon:
            raise ValueError(
                'the method "noisy" needs `epsilon` under [privacy], the budget that the study spends. Try '
                "epsilon = 5: the default policy allows three such studies of a cohort"
            )
        if self.weights.target == "none" and self.analysis.adjust_for_site:
            raise ValueError('`adjust_for_site` needs weights. Remove it, or target = "none" under [weights]')
        self._check_by_site()
        levels = [level for name in self.analysis.subgroups for level in self.levels_of(name)]
        if len(outcomes := self.outcome_names) > MAX_OUTCOMES:
            raise ValueError(f"the lists have {len(outcomes):,} columns, and {TOO_MANY}")
        refuse_repeats("variant or subgroup", [*self.variants, *levels, *outcomes])
        if len(self.variants) + len(levels) > MAX_VARIANTS:
            raise ValueError(f"there are more than {MAX_VARIANTS} variants and subgroups' levels; remove some")
        variants = self.variant_plans()
        analysed = [*[self] * (1 + len(levels)), *variants.values()]
        values = sum(2 * (len(own.causes) + 1) * (len(own.time.edges) - 1) for own in analysed)
        for name, listed in self.lists.items():
            variants[name]._check_list(listed)
            stretches = len(variants[name].time.list_edges) - 1
            values += 2 * len(listed.listed) * (2 * len(variants[name].causes) + 3) * stretches
        if values > MAX_CURVE_VALUES:
            raise ValueError(
                f"the curves would take {values:,} values in a site's message, and the limit is {MAX_CURVE_VALUES:,}. "
                "Ask for fewer `stretches`, `visits`, variants, outcomes or subgroups"
            )
        plans = {"the main analysis": self} | {f"the variant {name!r}": own for name, own in variants.items()}
        events = {column: f"the variant {name!r}" for name, own in self.lists.items() for column in own.listed.values()}
        refuse_repeats("column", dict.fromkeys(column for own in plans.values() for column in own.columns) | events)
        followed = {fold(column): where for where, own in plans.items() for column in own.follow_up}
        followed |= {fold(column): where for column, where in events.items()}
        for where, own in plans.items():
            if late := [column for column in own.baseline if fold(column) in followed]:
                raise ValueError(
                    f"{where} selects or weights by {late[0]!r}, which is follow-up in {followed[fold(late[0])]}. "
                    "That would bias the answer. Use a column that is known at the start"
                )

    def _check_list(self, own: Variant) -> None:
        """Of the list's own plan. Each of its outcomes will be one cause more."""
        where, longest = f"in the variant {self.name!r}", max(own.listed, key=len)
        if taken := [name for name in own.listed if fold(name) in map(fold, self.causes)]:
            raise ValueError(
                f"{where}, {taken[0]!r} is in the list and is also a cause that ends follow-up. Remove or rename one"
            )
        read = {fold(column) for column in (*self.time.columns, *self.outcome.columns)}
        if twice := [column for column in own.listed.values() if fold(column) in read]:
            raise ValueError(f"{where}, the column {twice[0]!r} is in the list and also gives follow-up. Remove one")
        if len(outcome_name(self.name, longest)) > 200:
            raise ValueError(f"{where}, its name and {longest!r} have over 198 characters together. Shorten one")
        if len(self.causes) >= MAX_CAUSES or self.horizon > MAX_TABLES // (len(self.causes) + 2) ** 2:
            raise ValueError(f"{where}, an outcome would be one cause too many. Merge some, or coarsen `resolution`")

    def outcome_plan(self, name: str, column: str) -> "Plan":
        """From a list's own plan, that of one outcome's result. Its codes only number the causes."""
        causes: dict[str, tuple[str, ...]] = {cause: (str(code),) for code, cause in enumerate((name, *self.causes), 1)}
        outcome = Outcome(column=column, censored=("0",), causes=causes)
        time = self.time.model_copy(update={"censor_at_end": False})
        analysis = self.analysis.model_copy(update={"hazard_ratios": True})
        changed = {"name": outcome_name(self.name, name), "outcome": outcome, "time": time, "analysis": analysis}
        return self.model_copy(update=changed)

    @property
    def lists(self) -> dict[str, Variant]:
        """The variants that list outcomes. `columns` leaves out what they list, since that may be hundreds."""
        return {name: own for name, own in self.variants.items() if own.outcomes}

    @property
    def outcome_names(self) -> list[str]:
        """Of all the lists' outcomes and controls, as variants."""
        return [outcome_name(name, outcome) for name, own in self.lists.items() for outcome in own.listed]

    def variant_plans(self) -> dict[str, "Plan"]:
        """Each variant as an ordinary plan."""
        return dict(_variant_plans(self.model_dump_json())) if self.variants else {}

    def every_plan(self) -> list["Plan"]:
        """This one, and then its variants."""
        return [self, *self.variant_plans().values()]

    def main_plan(self) -> "Plan":
        """Without the variants and subgroups."""
        return Plan.model_validate(alone(self.model_dump(exclude={"variants"})))

    def levels_of(self, subgroup: str) -> tuple[str, ...]:
        """The names that a subgroup's levels have as variants."""
        return tuple(f"{subgroup}: {level}" for level in self.covariates[subgroup].categories)

    @property
    def noisy(self) -> bool:
        return self.analysis.method == "noisy"

    @property
    def follow_up(self) -> tuple[str, ...]:
        """The columns that say what happened after the start."""
        return (*(name for name in (self.time.column, self.time.end) if name), *self.outcome.columns)

    @property
    def baseline(self) -> tuple[str, ...]:
        """The columns that select, divide or weight the patients."""
        supplied = [self.weights.supplied] if self.weights.supplied else []
        return tuple(dict.fromkeys([self.exposure.column, *self.covariates, *supplied, *self.eligibility]))

    @property
    def criteria(self) -> dict[str, Criterion]:
        """By column, all that makes a row eligible."""
        excluded = self.exposure.excluded
        return self.eligibility | ({self.exposure.column: Criterion(drop=excluded)} if excluded else {})

    @property
    def reasons_to_leave_out(self) -> tuple[LeftOut, ...]:
        """Those whose numbers are counted. That opens more, so a plan without these newer keys has none."""
        analysis = self.analysis
        selects = self.criteria or self.data.event_before_start == "drop"
        asked = bool(selects or analysis.hazard_ratios or analysis.regression or analysis.subgroups)
        possible: dict[LeftOut, object] = {
            "ineligible": selects,
            "incomplete": self.data.missing == "drop",
            "at a site with one arm": analysis.adjust_for_site,
        }
        return tuple(why for why, can in possible.items() if can and asked and analysis.method == "aggregate")

    def label(self, name: str) -> str:
        """Of an arm, a covariate, a criterion, or the column of follow-up or of the outcome, for people."""
        labels = {"exposed": self.exposure.exposed_label, "control": self.exposure.control_label}
        labels |= {self.time.columns[-1]: self.time.label, self.outcome.column: self.outcome.label}
        own = (table[name].label for table in (self.covariates, self.eligibility) if name in table)
        return next(filter(None, own), None if name in self.covariates else labels.get(name)) or name

    def level_label(self, name: str, category: str) -> str:
        """Of one of a covariate's `categories`, for people."""
        return self.covariates[name].level_label(category) if name in self.covariates else category

    @property
    def columns(self) -> tuple[str, ...]:
        """All that the main analysis reads."""
        return tuple(dict.fromkeys([*self.analysed, *self.eligibility]))

    @property
    def analysed(self) -> tuple[str, ...]:
        supplied = [self.weights.supplied] if self.weights.supplied else []
        return (*self.time.columns, *self.outcome.columns, self.exposure.column, *self.covariates, *supplied)

    @property
    def weighted(self) -> bool:
        """Whether there is a weighted analysis. An exact study gives the unweighted one beside it."""
        asked = bool(self.covariates) or self.analysis.adjust_for_site or self.weights.asked
        return asked and self.weights.target != "none"

    @property
    def by_site(self) -> bool:
        """Whether the weights compare the arms within each site."""
        return self.analysis.adjust_for_site or (self.noisy and self.weighted and self.weights.by_site)

    @property
    def causes(self) -> tuple[str, ...]:
        return tuple(self.outcome.causes)

    @property
    def horizon(self) -> int:
        return round(self.time.report[-1] / self.time.resolution)


@lru_cache(4)
def _variant_plans(plan: str) -> dict[str, Plan]:
    """Every party, reader and page asks for them, so they are checked once."""
    keys, plans, faults = json.loads(plan), {}, list[Any]()
    for name, variant in keys.pop("variants").items():
        try:
            plans[name] = Plan.model_validate(applied(keys, name, Variant.model_validate(variant)))
        except ValidationError as error:
            faults += [fault | {"loc": ("variants", name, *fault["loc"])} for fault in error.errors()]
    if faults:
        raise ValidationError.from_exception_data("Plan", faults)
    return plans
