"""Follow-up from a date for each event and one for last contact."""

import pandas as pd
import pytest
from pydantic import ValidationError

from secure_fedcr import Plan, run_pooled, run_study
from secure_fedcr.method.exact.coarsening import coarsen
from secure_fedcr.method.exact.overlap import comparable
from secure_fedcr.reading.mapping import SiteMapping
from secure_fedcr.reading.site_file import read_site
from tests.reading.test_reading import PLAN, make_plan, refused, values

CAUSES = {"relapse": ["local", "distant"], "death": ["died"]}
TABLE = pd.DataFrame(
    [
        ("2020-01-31", None, None, None),
        ("2020-01-31", "2020-01-21", "2020-01-11", "2020-01-31"),
        ("2020-01-21", "2020-01-21", None, "2020-01-21"),
        (None, None, None, "2020-01-06"),
        ("2020-01-04", None, None, "2020-01-08"),
    ],
    columns=["seen", "local", "distant", "died"],
).assign(start="2020-01-01", arm="drug", age=50)


def plan(order=("local", "distant", "died"), causes=CAUSES, **outcome):
    time = {"column": None, "start": "start", "end": "seen", "report": [25]}
    return make_plan(time, outcome={"tie_order": order, "causes": causes, **outcome}, covariates={})


def test_first_event_counts_and_the_plan_settles_ties():
    data = read_site(TABLE, plan())
    assert values(data)[:2] == ([26, 10, 20, 5, 7], [0, 1, 1, 2, 2])
    assert ["row 5: found '2020-01-08'; this is after 'seen'" in text for text in data.warnings] == [True]
    assert values(read_site(TABLE, plan(["died", "local", "distant"])))[1] == [0, 1, 2, 2, 2]


def test_mapping_renames_an_event_and_lists_its_stand_in():
    own = SiteMapping(columns={"died": "Tod"}, missing={"died": ["9999-12-31"]})
    table = TABLE.fillna({"died": "31.12.9999"}).rename(columns={"died": "Tod"})
    assert values(read_site(table, plan(), own)) == values(read_site(TABLE, plan()))
    assert not len(read_site(TABLE[:0], plan()).rows)


def test_faults_in_the_dates_are_named():
    with refused("column 'seen', row 1: the value is missing"):
        read_site(TABLE.assign(seen=None), plan())
    with refused("expected a date on or after that in 'start'"):
        read_site(TABLE.assign(local="2019-01-01"), plan())
    with refused("found 'yes'; expected a date"):
        read_site(TABLE.assign(local="yes"), plan())
    with refused("needs `start` and `end`"):
        read_site(TABLE, plan(), SiteMapping(time={"column": "age"}))


def test_faults_in_the_plan_are_named():
    with pytest.raises(ValidationError, match="must list each"):
        plan(["local", "died"])
    with pytest.raises(ValidationError, match="give either"):
        plan(column="status")
    with pytest.raises(ValidationError, match="needs `start`"):
        make_plan(outcome={"tie_order": ["died"], "causes": {"death": ["died"]}})


def test_plan_is_stored_coarsened_and_compared_like_any_other():
    assert "tie_order" not in PLAN.model_dump_json()
    assert Plan.model_validate_json(plan().model_dump_json()) == plan()
    merged = plan(causes={"any": ["local", "distant", "died"]})
    assert coarsen(plan(), merged).causes == (0, 0)
    assert comparable(plan(), merged) and not comparable(plan(), plan(["died"], {"death": ["died"]}))


def test_a_study_gives_the_pooled_incidence():
    site = pd.concat([TABLE[:4].assign(arm=arm) for arm in ("drug", "None")] * 30)
    for run in (run_pooled, run_study):
        found = run(plan(), [site.copy() for _ in range(3)]).estimates
        relapse = next(e for e in found if (e.cause, e.arm) == ("relapse", "exposed") and e.quantity != "rmtl")
        assert relapse.estimate == pytest.approx(0.5, abs=0.01)
