"""The plan: everything that sites would otherwise have to guess, fixed before anyone reads data."""

from secure_fedcr.plan.names import Code, Codes, Name, Number, Table, fold
from secure_fedcr.plan.tables import DAYS_IN, Analysis, Covariate, ExactMethod, LeftOut, Method, Privacy, Unit
from secure_fedcr.plan.whole import Plan

__all__ = [
    "DAYS_IN",
    "Analysis",
    "Code",
    "Codes",
    "Covariate",
    "ExactMethod",
    "LeftOut",
    "Method",
    "Name",
    "Number",
    "Plan",
    "Privacy",
    "Table",
    "Unit",
    "fold",
]
