"""What a study publishes. Every number follows from opened sums (or, for `pooled`, from all the rows)."""

from typing import TYPE_CHECKING, Literal

from secure_fedcr.plan import Method, Plan, Table

if TYPE_CHECKING:
    import pandas as pd

AnalysisName = Literal["unweighted", "weighted"]
Analyses = tuple[AnalysisName, ...]
Quantity = Literal["cif", "rmtl", "survival", "rmst"]
Arm = Literal["exposed", "control", "difference", "ratio"]
Basis = Literal["updated", "interpolated", "withheld", "pooled"]
Topic = Literal["withheld", "interpolated", "covariate", "precision", "method"]
BOTH: Analyses = ("unweighted", "weighted")
ARMS: tuple[Arm, Arm] = ("control", "exposed")  # indexed by the exposure, 0 or 1


class Estimate(Table):
    """One row of estimates.csv. A difference is exposed minus control, and a ratio exposed over control."""

    analysis: AnalysisName
    quantity: Quantity
    cause: str  # empty for survival and rmst
    arm: Arm
    time: float
    estimate: float | None = None
    se: float | None = None
    se_known_weights: float | None = None
    lower: float | None = None
    upper: float | None = None
    p_value: float | None = None
    basis: Basis
    reason: str = ""  # why a row is withheld


class Curve(Table):
    """A curve with its pointwise 95% band. It ends where its arm is cut, and is absent if it is withheld."""

    analysis: AnalysisName
    quantity: Literal["cif", "survival"]
    cause: str
    arm: Literal["exposed", "control", "difference"]
    time: tuple[float, ...]
    estimate: tuple[float, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]


class AtRisk(Table):
    """People, never weights: all of an arm at time 0, and those followed beyond each report time, approximately."""

    arm: Arm
    time: float
    patients: int
    at_most: bool = False  # the censored had no cells of their own, so they are still counted


class Balance(Table):
    """A covariate's mean in each arm (for a level, its share), and their standardised difference."""

    analysis: AnalysisName
    covariate: str
    level: str  # empty for a numeric covariate
    exposed: float
    control: float
    standardised_difference: float


class Note(Table):
    """Something a reader must know. Notes on a `covariate` change what was adjusted for and are shown first."""

    topic: Topic
    text: str


class Result(Table):
    """A study's result, as saved in result.json."""

    format: Literal[1] = 1
    plan: Plan
    method: Method | Literal["pooled"]
    sites: int
    fingerprint: str = ""  # empty for `pooled`
    rounds: int = 0
    estimates: tuple[Estimate, ...]
    curves: tuple[Curve, ...]
    at_risk: tuple[AtRisk, ...]
    balance: tuple[Balance, ...]
    notes: tuple[Note, ...]

    def estimates_frame(self) -> "pd.DataFrame":
        """The rows of estimates.csv. Withheld numbers are NaN."""
        numbers = ("estimate", "se", "se_known_weights", "lower", "upper", "p_value")
        return _frame(self.estimates, Estimate).astype(dict.fromkeys(numbers, float))

    def curves_frame(self) -> "pd.DataFrame":
        """The curves, one row for each curve and time."""
        numbers = ["time", "estimate", "lower", "upper"]
        return _frame(self.curves, Curve).explode(numbers, ignore_index=True).astype(dict.fromkeys(numbers, float))

    def balance_frame(self) -> "pd.DataFrame":
        """Covariate balance before and after weighting."""
        return _frame(self.balance, Balance)


def _frame(records: tuple[Table, ...], model: type[Table]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame([dict(record) for record in records], columns=list(model.model_fields))
