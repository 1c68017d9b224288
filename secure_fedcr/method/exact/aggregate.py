"""The default method: the paper's influence-function update with all sites as one step."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from secure_fedcr.core.arrays import Floats
from secure_fedcr.core.incidence import implied_mass
from secure_fedcr.method.estimates import ANY
from secure_fedcr.method.exact import cohort, old
from secure_fedcr.method.exact.curves import cells
from secure_fedcr.method.exact.curves.finish import Finish
from secure_fedcr.method.exact.curves.pilot import Pilot
from secure_fedcr.method.exact.curves.update import update_request
from secure_fedcr.method.exact.editions import Edition
from secure_fedcr.method.exact.gating.gate import Gate
from secure_fedcr.method.exact.gating.layout import ArmLayout, lay_out, layout_notes
from secure_fedcr.method.exact.hazards import exposure
from secure_fedcr.method.exact.hazards.regression import Regression
from secure_fedcr.method.exact.hazards.rows import model_rows, row_of
from secure_fedcr.method.exact.requests import Steps, Tables, ask_both, each_through
from secure_fedcr.method.exact.weights.propensity import fit_propensity, fit_sites_alone
from secure_fedcr.method.exact.weights.terms import choose_terms, refuse_separation
from secure_fedcr.plan import LeftOut, Plan
from secure_fedcr.result.records import ARMS, Analyses


def aggregate(plan: Plan, sites: int, wanted: Analyses, edition: Edition, gate: Gate) -> Steps[Tables]:
    layouts = lay_out(plan, gate, edition)
    terms, notes = choose_terms(plan, gate)
    notes += [note for layout in layouts for note in layout_notes(plan, layout)]
    regression, has = Regression(plan, sites, gate, terms, edition), edition.has

    def curves() -> Steps[Tables]:
        """The propensity rounds, the cells round and the update round."""
        weighting = None
        if terms:
            weighting = yield from fit_propensity(plan, sites, gate, terms, wanted, regression.know_scales)
        elif plan.analysis.adjust_for_site:
            weighting = yield from fit_sites_alone(plan, sites, wanted)

        arms = [layout for layout in layouts if layout.causes]
        asked = cells.cells_request(plan, sites, arms, weighting)
        counts, left_out = yield from ask_both(asked, cohort.left_out_request(plan, sites, gate, has.rounds_left_out))
        pilots = [pilot for layout in arms for pilot in cells.pilots(layout, weighting, asked.parts, counts)]
        refuse_separation(plan, gate, min(pilot.total for pilot in pilots))
        regression.rates = _rates(pilots)

        update = update_request(plan, sites, pilots, weighting)
        starts = exposure.starts(plan, layouts, pilots) if plan.analysis.hazard_ratios else []
        ratios = exposure.hazard_request(plan, sites, starts, weighting)
        sums, ratio_sums = yield from ask_both(update, ratios)

        finish = old.finish_of(has)(plan, has, pilots, weighting, sums, update.parts)
        tables = finish.tables(notes, partial(_why_withheld, layouts))
        if has.describes:
            tables |= _who_was_in_it(finish, tables, left_out)
        if plan.analysis.hazard_ratios:
            tables["hazards"] = exposure.hazard_ratios(plan, layouts, starts, ratios.parts, ratio_sums, weighting)
        return tables

    tables = yield from each_through(curves(), regression.alongside)
    fits = yield from regression.fits()
    return tables | model_rows(plan, regression.designs, fits, "updated", row_of if has.names_contrasts else old.row_of)


def _why_withheld(layouts: Sequence[ArmLayout], arm: int, target: int, tick: int) -> str:
    if tick not in layouts[arm].marks:
        return f"too few in the {ARMS[arm]} arm are followed beyond this time"
    if target == ANY and any(layouts[arm].hidden):
        return f"it would give away a withheld cause in the {ARMS[arm]} arm"
    return f"too few events in the {ARMS[arm]} arm" if target != ANY and target not in layouts[arm].causes else ""


def _rates(pilots: Sequence[Pilot]) -> dict[int, float]:
    """Each cause's events a patient, in the arm where it is commoner."""
    return {
        cause: max(float(implied_mass(pilot.curves)[cause + 1].sum()) for pilot in pilots)
        for cause in {cause for pilot in pilots for cause in pilot.layout.causes}
    }


def _who_was_in_it(finish: Finish, curves: Tables, left_out: dict[LeftOut, Floats]) -> Tables:
    weighting, has, arms = finish.weighting, finish.has, list[cohort.ArmTotals | None]([None, None])
    for pilot in finish.pilots:  # the weighted one comes last
        effective = pilot.total**2 / pilot.squares if pilot.analysis == "weighted" else None
        arms[pilot.layout.arm] = cohort.ArmTotals(pilot.patients, pilot.layout.hidden, effective)
    numbers = {why: float(count[0]) for why, count in left_out.items()}
    figures = cohort.figures(finish.plan, arms, numbers, exact=False, rounded=has.rounds_left_out)
    tables = {"format": max(curves["format"], 2), "cohort": figures}
    if weighting and weighting.terms:
        deviations, scale = weighting.deviations(finish.sums.balance), weighting.model.scale
        errors = np.sqrt(np.diag(np.linalg.inv(weighting.hessian)))[1:] / scale
        tables["baseline"] = cohort.baseline(curves["balance"], deviations, weighting.class_sizes, exact=False)
        log_odds = weighting.model.coefficients[1:] / scale
        tables["odds_ratios"] = cohort.odds_ratios(weighting.terms, log_odds, errors, "updated", has.names_contrasts)
    return tables
