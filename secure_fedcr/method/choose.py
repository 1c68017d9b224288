"""The method that a plan names."""

from secure_fedcr.method.aggregate import aggregate
from secure_fedcr.method.relay import relay
from secure_fedcr.method.requests import Steps
from secure_fedcr.plan import Plan
from secure_fedcr.result import Result


def steps_of(plan: Plan, sites: int) -> Steps[Result]:
    return (aggregate if plan.analysis.method == "aggregate" else relay)(plan, sites)
