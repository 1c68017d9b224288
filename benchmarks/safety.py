"""A made-up safety study: lists of rare outcomes and negative controls, in patients who share a frailty."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from secure_fedcr.core import hazards
from secure_fedcr.core.arrays import Array, Floats
from secure_fedcr.core.incidence import aalen_johansen, evaluate, points
from secure_fedcr.core.logistic import probability
from secure_fedcr.plan import Plan

LIST, HORIZON = "Adverse events", 365
CENSORING, DEATH = 0.4 / HORIZON, 0.06 / HORIZON  # a day
AGES = np.arange(40, 90)
RATIOS, SHAPES = (1, 1, 2, 1, 0.6), (1, 0.6, 1.4)  # the outcomes take these in turn. A shape under 1 crowds the start.


class Column(NamedTuple):
    risk: float  # by the horizon, for a typical control patient. As many have had it before the start.
    ratio: float
    shape: float
    hidden: float  # the log hazard ratio of an unmeasured confounder


class Truth(NamedTuple):
    """Of the patients whom overlap weights describe. Risks and days lost are by arm, at the horizon."""

    log_ratio: float
    risk: Floats
    lost: Floats


def _on_exposure(age: Array, female: Array) -> Floats:
    return -0.4 + 0.03 * (age - 65.0) + 0.3 * female


def _proneness(age: Array, female: Array) -> Floats:
    return np.exp(0.02 * (age - 65.0) + 0.2 * (female - 0.5))


@dataclass(frozen=True)
class Study:
    outcomes: dict[str, Column]
    controls: dict[str, Column]

    @classmethod
    def of(cls, outcomes: int = 40, controls: int = 100, confounded: np.random.Generator | None = None) -> "Study":
        """With risks from 0.1% to 2%. If it is `confounded`, each column draws its own effect of what is unmeasured."""

        def columns(prefix: str, count: int, ratios: tuple[float, ...]) -> dict[str, Column]:
            hidden = confounded.normal(0.6, 0.3, count) if confounded else np.zeros(count)
            return {
                f"{prefix}{i + 1}": Column(risk, ratios[i % len(ratios)], SHAPES[i % len(SHAPES)], hidden[i])
                for i, risk in enumerate(np.linspace(0.001, 0.02, count))
            }

        return cls(columns("outcome_", outcomes, RATIOS), columns("control_", controls, (1,)))

    def keys(self, **of_list: Any) -> dict[str, Any]:
        listed = {"outcomes": list(self.outcomes), "controls": list(self.controls)}
        return {
            "name": "A safety study",
            "time": {"column": "days", "unit": "days", "resolution": 1, "report": [90, HORIZON]},
            "outcome": {"column": "died", "censored": [0], "causes": {"death": [1]}},
            "exposure": {"column": "exposed", "exposed": [1], "control": [0]},
            "covariates": {"age": {"range": [18, 100], "usual": [42, 88]}, "female": {"levels": [0, 1]}},
            "analysis": {"method": "noisy"},
            "privacy": {"epsilon": 5},
            "variants": {LIST: listed | of_list},
        }

    def plan(self, **of_list: Any) -> Plan:
        return Plan.model_validate(self.keys(**of_list))

    def patients(self, rng: np.random.Generator, size: int) -> pd.DataFrame:
        """The frailty is a gamma of variance 1, which all of a patient's events share."""
        age, female, hidden = rng.choice(AGES, size), rng.integers(2, size=size), rng.integers(2, size=size) - 0.5
        confounded = any(own.hidden for own in self.outcomes.values())
        exposed = rng.random(size) < probability(_on_exposure(age, female) + 2 * confounded * hidden)
        prone = _proneness(age, female)
        death, censored = np.ceil(rng.exponential(1 / (DEATH * prone))), np.ceil(rng.exponential(1 / CENSORING, size))
        table = {"days": np.minimum(death, censored).astype(int), "died": (death <= censored) * 1}
        table |= {"exposed": exposed * 1, "age": age, "female": female}
        frailty = prone * rng.exponential(size=size)
        for name, own in (self.outcomes | self.controls).items():
            past = rng.exponential(size=size) / (frailty * own.risk * np.exp(own.hidden * hidden)) - 1
            day = np.ceil(HORIZON * (np.abs(past) / np.where(exposed, own.ratio, 1)) ** (1 / own.shape))
            table[name] = np.where(past < 0, -day, np.where(day <= 2 * HORIZON, day, np.nan))
        return pd.DataFrame(table)

    def truth(self, name: str) -> Truth:
        """From each arm's expected histogram, where nothing is unmeasured."""
        own, days = (self.outcomes | self.controls)[name], np.arange(HORIZON + 1)
        age, female = (grid.reshape(-1, 1) for grid in np.meshgrid(AGES, [0, 1]))
        score, prone = probability(_on_exposure(age, female)), _proneness(age, female)
        weight, followed = score * (1 - score), np.exp(-(CENSORING + DEATH * prone) * days)
        arms = []
        for ratio in (1, own.ratio):
            free = weight / (1 + prone * own.risk * (1 + ratio * (days / HORIZON) ** own.shape))
            died = free[:, 1:] * followed[:, :-1] * -np.expm1(-DEATH * prone)
            events, ended = -np.diff(free) * followed[:, :-1], -np.diff(followed) * free[:, 1:]
            mass = np.pad(np.sum([ended - died, events, died], 1), ((0, 0), (1, 1)))
            mass[0, -1] = free[:, -1] @ followed[:, -1]
            arms.append(mass)
        risk, lost = np.transpose(
            [evaluate(aalen_johansen(m).incidence[0], points([HORIZON], [HORIZON])) for m in arms]
        )
        return Truth(hazards.solve([hazards.risk_set(mass, 0, False) for mass in arms]) or 0, risk, lost)
