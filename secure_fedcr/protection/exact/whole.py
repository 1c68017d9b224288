"""The exact methods as one protection."""

from collections.abc import Sequence

from protocol import envelope, gates, post
from protocol.formats import LOG_FORMAT
from protocol.gates import Gate, gate_for
from secure_fedcr.errors import PlanError, UsageError
from secure_fedcr.method.exact import pooled
from secure_fedcr.method.exact.editions import EDITIONS
from secure_fedcr.method.exact.gating.gate import first_gate
from secure_fedcr.plan import Plan
from secure_fedcr.protection.exact import promise, sentences
from secure_fedcr.protection.exact.keeper import ExactKeeper
from secure_fedcr.protection.exact.view import ExactView
from secure_fedcr.protection.parts import Protection, Rehearsed
from secure_fedcr.result import Result
from secure_fedcr.rows import Rows


class Exact(Protection):
    view, keeper, promise, words = ExactView, ExactKeeper, promise, sentences

    def usual_roster(self, plan: Plan) -> int:
        return gates.committee(gates.degree(plan.privacy.colluding_sites))

    def quorum(self, plan: Plan, sites: int, log_format: int) -> int:
        """There is none. The keyed gate, unlike the shared one, is not run in batches, and so must fit a message."""
        if gate_for(log_format, sites, plan.privacy.colluding_sites) is Gate.KEYED:
            gate = first_gate(plan, EDITIONS[log_format])
            room = min(envelope.MAX_MESSAGE_BYTES, post.MAX_PARCEL_BYTES // sites)
            if 8 * len(gate.groups) * gate.thresholds.max() > room:
                remedy = "Use fewer levels, causes or sites, or a lower min_count."
                raise PlanError(f"The gate's messages would be too large. {remedy}")
        return 0

    def require_real_sites(self, plan: Plan, sites: int, lead: bool) -> None:
        if lead and gate_for(LOG_FORMAT, sites, plan.privacy.colluding_sites) is Gate.KEYED:
            raise UsageError(
                "With so few sites for its `colluding_sites`, this study would have the keyed gate, whose coordinator "
                'must not be a site. Add sites, change `colluding_sites`, use method = "noisy", or let another office '
                "propose."
            )
        if plan.analysis.method == "relay-as-published":
            raise PlanError('Real sites refuse "relay-as-published", because it leaks. Use "aggregate" or "relay".')

    def pooled(self, plan: Plan, sites: Sequence[Rows]) -> Result:
        return pooled.analyse(plan, sites)

    def rehearse(self, plan: Plan, rows: Rows, sizes: list[int], repeats: int | None) -> Rehearsed:
        from secure_fedcr.protection.exact import rehearsal

        done = rehearsal.rehearse(plan, rows, sizes, repeats)
        return Rehearsed(rehearsal.summary(done), done.table, {})
