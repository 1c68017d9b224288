"""The default method: the paper's influence-function update with all sites as one step."""

from secure_fedcr.method.curves.cells import open_cells
from secure_fedcr.method.curves.finish import Opened, finish
from secure_fedcr.method.curves.update import update_request
from secure_fedcr.method.editions import Edition
from secure_fedcr.method.estimates import ANY
from secure_fedcr.method.gating.gate import first_gate
from secure_fedcr.method.gating.layout import lay_out, layout_notes
from secure_fedcr.method.requests import Steps
from secure_fedcr.method.weights.propensity import fit_propensity, fit_sites_alone
from secure_fedcr.method.weights.terms import choose_terms, refuse_separation
from secure_fedcr.plan import Plan
from secure_fedcr.result import ARMS, Analyses, Result


def aggregate(plan: Plan, sites: int, wanted: Analyses, edition: Edition) -> Steps[Result]:
    gate = yield from first_gate(plan, edition).ask()
    layouts = lay_out(plan, gate, edition)
    terms, notes = choose_terms(plan, gate)
    weighting = None
    if terms:
        weighting = yield from fit_propensity(plan, sites, gate, terms, wanted)
    elif plan.analysis.adjust_for_site:
        weighting = yield from fit_sites_alone(plan, sites, wanted)
    pilots = yield from open_cells(plan, sites, [layout for layout in layouts if layout.causes], weighting)
    refuse_separation(plan, gate, min(pilot.total for pilot in pilots))
    request = update_request(plan, sites, pilots, weighting)
    sums = yield from request.ask()

    def reason(arm: int, target: int, tick: int) -> str:
        if tick not in layouts[arm].marks:
            return f"too few in the {ARMS[arm]} arm are followed beyond this time"
        if target == ANY and any(layouts[arm].hidden):
            return f"it would give away a withheld cause in the {ARMS[arm]} arm"
        return f"too few events in the {ARMS[arm]} arm" if target != ANY and target not in layouts[arm].causes else ""

    notes += [note for layout in layouts for note in layout_notes(plan, layout)]
    return finish(plan, sites, edition.corrected, pilots, weighting, Opened(sums, request.parts), notes, reason)
