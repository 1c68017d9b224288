"""A plan, from its TOML file."""

from pathlib import Path

from secure_fedcr.errors import PlanError
from secure_fedcr.plan import Plan
from secure_fedcr.reading.toml_file import read_toml, validate


def load_plan(path: str | Path) -> Plan:
    """Read and check a plan. A `PlanError` lists its mistakes."""
    document = read_toml(path, PlanError)
    if not document:
        raise PlanError(f"{path}: the plan is empty. It needs a name, [time], [outcome] and [exposure].")
    return validate(Plan, document, path, PlanError)
