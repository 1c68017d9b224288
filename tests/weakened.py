"""Builds with one protection taken out. A leak that they do not show proves nothing about the product."""

import re
from dataclasses import replace

import numpy as np

from audit.release import Content
from protocol import masks
from protocol.formats import FORMATS, LOG_FORMAT
from protocol.gates import keyed, shared
from secure_fedcr.core.incidence import points
from secure_fedcr.method.exact import aggregate, precision
from secure_fedcr.method.exact.curves import cells, pilot
from secure_fedcr.method.exact.editions import EDITIONS, Edition
from secure_fedcr.method.exact.gating import events, groups, lattice
from secure_fedcr.method.exact.hazards import models, regression
from secure_fedcr.method.exact.weights import propensity, terms
from secure_fedcr.method.noisy import blocks, columns, door, queries, row
from secure_fedcr.protection.exact.exchanges import gate as gate_exchanges
from secure_fedcr.protection.noisy import keeper, spending

CHOOSE = regression.choose_designs


def no_cover_for_minorities(monkeypatch):
    for content in precision.COVER:
        monkeypatch.setitem(precision.COVER, content, 0.0)


def no_rounding(monkeypatch):
    no_bins(monkeypatch)
    no_cover_for_minorities(monkeypatch)
    for content in (Content.WEIGHT, Content.PLACE, Content.UPDATE, Content.VARIANCE):
        monkeypatch.setitem(precision.FINENESS, content, 1e-8)


def updates_at_report_times(monkeypatch):
    def anywhere(knots, marks):
        return points(np.union1d(knots, marks), marks)

    monkeypatch.setattr(pilot, "open_points", anywhere)


def cells_without_the_gate(monkeypatch):
    honest = lattice.knots
    monkeypatch.setattr(
        lattice, "knots", lambda marks, end, _, axis: honest(marks, end, lambda a, b: b - a > end // 12, axis)
    )


def knots_off_the_lattice(monkeypatch):
    honest = lattice.knots
    monkeypatch.setattr(lattice, "knots", lambda *a: (*(knot + 1 for knot in honest(*a)[:-1]), *honest(*a)[-1:]))


def whole_hessian(monkeypatch):
    class AllPassed(dict):
        def __missing__(self, group):
            return True

    monkeypatch.setattr(
        propensity, "choose_pairs", lambda plan, _, chosen: terms.choose_pairs(plan, AllPassed(), chosen)
    )


def every_level_kept(monkeypatch):
    def keep(plan, gate):
        return terms.choose_terms(plan, dict.fromkeys(gate, True))

    monkeypatch.setattr(aggregate, "choose_terms", keep)


def no_masks(monkeypatch):
    monkeypatch.setattr(masks.Masker, "total", lambda self, draw: np.zeros(1, np.int64))


def masks_not_bound_to_the_pair(monkeypatch):
    monkeypatch.setattr(masks.Masker, "purpose", lambda self, _: self.context)


def one_stream_for_both_directions(monkeypatch):
    honest = masks.Masker.with_site

    def with_site(self, other, purpose):
        return honest(self, other, re.sub(r"^gate/deal/\d+/\d+", "gate/deal", purpose))

    monkeypatch.setattr(masks.Masker, "with_site", with_site)


def no_masks_on_the_second_sum(monkeypatch):
    honest = shared._masked

    def masked(values, modulus, masker):
        alone = replace(masker, exchange_keys=[])
        return honest(values, modulus, alone if masker.context == "second" else masker)

    monkeypatch.setattr(shared, "_masked", masked)


def tables_used_twice(monkeypatch):
    monkeypatch.setattr(gate_exchanges, "_pads", lambda site, _: site.stream("gate/pads"))


def masks_not_bound_to_the_head(monkeypatch):
    honest = masks.Masker.purpose
    monkeypatch.setattr(masks.Masker, "purpose", lambda self, other: honest(self, other).rpartition("/")[0])


def profiled_sums_as_they_are(monkeypatch):
    """The common intercept's entries are of order 1, so they must be opened finely to be of any use."""
    monkeypatch.setattr(precision, "without_site_means", lambda _, profiled: profiled)
    monkeypatch.setitem(precision.FINENESS, Content.MODEL, 1e-4)


def no_cover_for_sites(monkeypatch):
    monkeypatch.setattr(propensity, "_site_spread", lambda *_: 0.0)


def regression_on_every_level(monkeypatch):
    monkeypatch.setattr(
        regression, "choose_designs", lambda plan, gate, terms: CHOOSE(plan, dict.fromkeys(gate, True), terms)
    )


def no_bins(monkeypatch):
    monkeypatch.setitem(EDITIONS, LOG_FORMAT, Edition(FORMATS[LOG_FORMAT]._replace(bins=False)))


def subdistribution_whatever_competes(monkeypatch):
    monkeypatch.setattr(models, "_enough_compete", lambda *_: True)


def sites_with_one_level_count_in_full(monkeypatch):
    def counted(plan, rows, honest=events._counted):
        return ((group, groups.members(plan, group, rows).sum()) for group, _ in honest(plan, rows))

    monkeypatch.setattr(events, "_counted", counted)


def withheld_outcomes_in_no_cell(monkeypatch):
    monkeypatch.setattr(cells, "_fold", lambda layout, mass: mass)


def no_margin(monkeypatch):
    monkeypatch.setitem(EDITIONS, LOG_FORMAT, Edition(FORMATS[LOG_FORMAT]._replace(margin=0)))


def overlapping_windows(monkeypatch):
    monkeypatch.setitem(EDITIONS, LOG_FORMAT, Edition(FORMATS[LOG_FORMAT]._replace(end_windows=True)))


def gate_without_blinding(monkeypatch):
    monkeypatch.setattr(keyed.Test, "_draw", lambda self, *_: np.zeros(self._shape, np.int64))


def half_the_noise(monkeypatch):
    honest = door.Query.scale.fget
    monkeypatch.setattr(door.Query, "scale", property(lambda query: honest(query) / 2**0.5))


def noise_that_forgets_the_colluders(monkeypatch):
    monkeypatch.setattr(queries.Queries, "_sharers", lambda _, sites: sites)


def a_bound_for_one_slot_of_a_series(monkeypatch):
    """As if a row added to its own stretch only, and not to the later ones."""
    monkeypatch.setattr(blocks.Cells, "bound", property(lambda block: (blocks.FULL * blocks.kernel(block)[0]) ** 2))
    monkeypatch.setattr(door.Query, "bound", property(lambda query: sum(one.bound for one in query.blocks.values())))
    monkeypatch.setattr(row, "from_score", lambda plan, score, _: np.ones(len(score)))


def numbers_centred_on_the_sites_mean(monkeypatch):
    honest = columns.Axis.place

    def place(axis, values):
        places = honest(axis, values)
        return places - np.nansum(places) / max(len(places), 1)

    monkeypatch.setattr(columns.Axis, "place", place)


def an_exact_intercept(monkeypatch):
    """The scores are scaled to add up to the site's true number of exposed patients."""
    honest = row.Patients.scores

    def scores(patients, fit):
        own = honest(patients, fit)
        return own * patients.rows.exposed.sum() / own.sum()

    monkeypatch.setattr(row.Patients, "scores", scores)


def long_rows_count_in_full(monkeypatch):
    honest = row.Patients.design
    monkeypatch.setattr(row.Patients, "design", lambda own, fit: (honest(own, fit)[0], np.ones(len(own.rows))))


def curvature_not_clipped(monkeypatch):
    """The door measures the gradient, and lets the curvature through."""
    honest = blocks.Vectors.encode

    def encode(block, rows):
        if not block.products:
            return honest(block, rows)
        gradient = honest(block, rows._replace(root=0 * rows.root))
        return gradient + 100**2 * honest(block, rows._replace(amount=0 * rows.amount, root=rows.root / 100))

    monkeypatch.setattr(blocks.Vectors, "encode", encode)


def parts_that_pass_the_budget(monkeypatch):
    monkeypatch.setattr(
        queries.Queries, "_own_blocks", lambda own, step: [(("arms", 0), blocks.Cells(1, 2))] * (step == 1)
    )


def lost_totals_drawn_again(monkeypatch):
    """Only the ledger is asked, and it lets a round that was not sent be drawn again."""

    def book(books, query):
        spending.book(books.home, books.view.charter.fingerprint, books.view.chain.round, query.name, query.given)

    monkeypatch.setattr(keeper.StoredBooks, "book", book)
