"""One row for each patient, and the few rows that do not fit a noisy plan."""

import numpy as np
import pytest

from secure_fedcr.reading.mapping import SiteMapping
from secure_fedcr.reading.site_file import FewMisfits, read_site
from secure_fedcr.rows import Standing
from tests.reading.test_meanings import NOISY, plan_of, table
from tests.reading.test_one_more_row import saved
from tests.reading.test_reading import refused
from tests.studies import PLAN_TOML

AGE = PLAN_TOML + "[covariates]\nage = { range = [18, 90] }\n"
PLAIN = plan_of(PLAN_TOML + NOISY)
VISITS = PLAN_TOML + "[eligibility]\nvisit = { keep = [0] }\n" + NOISY


def stopped(rows, plan, message, **mapping):
    with refused(message) as caught:
        read_site(rows, plan, SiteMapping(**mapping), leave_out=True)
    assert not isinstance(caught.value, FewMisfits)


@pytest.mark.parametrize(("title", "mapping"), [("who", {"id": "who"}), ("personSeqId", {}), ("Patient-Nr.", {})])
def test_a_patient_has_one_row_over_all_analyses(title, mapping):
    rows = table(24, visit=range(12)).assign(**{title: np.arange(24) // 12})
    data = read_site(rows, plan_of(VISITS), SiteMapping(**mapping))
    assert (data.id_column, data.every_id, data.one_row_unchecked) == (title, ("0", "1"), False)
    for variant in ('without = ["visit"]', "eligibility.visit = { keep = [1] }"):
        stopped(rows, plan_of(VISITS + "[variants.v]\n" + variant), "is repeated", **mapping)


def test_every_column_named_like_an_identifier_is_checked_unless_the_mapping_says():
    rows = table(id=[1, 2, 3], patient_id=range(40))
    stopped(rows, PLAIN, "matching with replacement")
    for mapping in ({"id": "patient_id"}, {"not_ids": ["ID"]}):
        assert read_site(rows, PLAIN, SiteMapping(**mapping)).id_column == "patient_id"
    stopped(rows, plan_of(PLAN_TOML + "[eligibility]\nid = { range = [0, 9] }\n" + NOISY), "not_ids = ['id']")
    exact = read_site(rows, plan_of(PLAN_TOML))
    assert "matching with replacement" in exact.warnings[0] and (exact.id_column, exact.every_id) == ("", ())


def test_identifiers_are_checked_in_a_long_file_too(tmp_path):
    stopped(saved(tmp_path, table(100_002, mrn=range(100_001))), PLAIN, "rows 2, 100003")


def test_without_identifiers_one_row_a_patient_is_unchecked():
    for rows in (table(), table(mrn=[*range(38), "NA", None]), table(site_id=[1])):
        data = read_site(rows, PLAIN)
        assert data.one_row_unchecked and not data.warnings


@pytest.mark.parametrize(("size", "most"), [(3, 1), (12, 6), (500, 10), (2000, 20)])
def test_few_is_counted_against_the_whole_file(size, most):
    def rows(misfits):
        return table(size, age=[99] * misfits + [50] * (size - misfits))

    with pytest.raises(FewMisfits, match="expected a number from 18 to 90") as caught:
        read_site(rows(most), plan_of(AGE + NOISY))
    assert caught.value.rows == most
    assert read_site(rows(most), plan_of(AGE + NOISY), leave_out=True).rows.covariates[0][0] == 90
    stopped(rows(most + 1), plan_of(AGE + NOISY), "from 18 to 90")
    stopped(rows(1), plan_of(AGE), "from 18 to 90")


def test_a_row_is_left_out_only_of_the_analyses_that_read_its_bad_cell():
    variants = """[variants]
    plain = { without = ["age"] }
    matched = { weights = { column = "w", max = 2 }, time = { column = "days" } }
    """
    rows = table(age=[50], w=[1], days=[5], mrn=range(40)).astype(object)
    for place, (title, value) in enumerate([("age", "old"), ("time", -1), ("status", 7), ("w", 9), ("mrn", None)]):
        rows.loc[place, title] = value
    data = read_site(rows, plan_of(AGE + NOISY + variants), SiteMapping(id="mrn"), leave_out=True)
    out, lost, counted = Standing.INCOMPLETE, Standing.UNFOLLOWED, Standing.COUNTED
    assert [own.standing[:6].tolist() for own in (data.rows, *data.rows.variants)] == [
        [out, lost, lost, counted, out, counted],
        [counted, lost, lost, counted, out, counted],
        [out, counted, lost, counted, out, counted],
    ]
    assert data.rows.variants[1].supplied[3] == 2
    assert "column 'age', row 1: found 'old'; left out, in the main analysis, 'matched'." in data.misfits
    assert "column 'w', row 4: found '9'; held at the end of the range, in 'matched'." in data.misfits


@pytest.mark.parametrize("last", [0, 11])
@pytest.mark.parametrize(
    "probe",
    [
        "covariates.z = { range = [0, 1] }",
        "covariates.z = { levels = [0, 1] }",
        "covariates.gap = { range = [0, 9] }",
        "weights = { score = 'z' }",
        "weights = { column = 'gap', max = 1 }",
        "eligibility.gap = { drop = [5] }",
        "outcome = { column = 'gap', censored = [0], causes = { a = [1] } }",
    ],
)
def test_no_probe_of_selected_patients_stops_a_site_that_leaves_rows_out(probe, last):
    """Among twelve, the plan drops incomplete rows, and hopes for a refusal that depends on the first."""
    data = "data.missing = 'drop'\n" if last else ""
    plan = plan_of(PLAN_TOML + NOISY + f"[variants.v]\neligibility.number = {{ range = [0, {last}] }}\n{data}{probe}")
    for z, gap in ((0, 1), (7, None)):
        rows = table(100, number=range(100), z=[z, *[0.0] * 50, *[0.5] * 49], gap=[gap, *[None] * 11, *[0] * 88])
        assert len(read_site(rows, plan, leave_out=True).rows) == 100


def test_a_doubt_about_a_whole_column_is_not_passed_over(tmp_path):
    path = saved(tmp_path, table(100, age=["18,500", *[50] * 99]), sep=";")
    stopped(path, plan_of(AGE + NOISY), "Set decimal")
    stopped(path, plan_of(AGE + "[eligibility]\narm = { keep = [1] }\n" + NOISY), "Set decimal")
    stopped(table(status=[None, 1, 2]), plan_of(PLAN_TOML + '[data]\nmissing = "drop"\n' + NOISY), "had no event")
