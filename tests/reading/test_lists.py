"""A list's keys in the plan, and its columns in a site's file."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.safety import LIST, Study
from secure_fedcr.errors import DataError
from secure_fedcr.home import pinned
from secure_fedcr.plan import Plan, list_wording
from secure_fedcr.plan.lists import MAX_OUTCOMES
from secure_fedcr.reading.draft_mapping import draft_mapping
from secure_fedcr.reading.mapping import SiteMapping
from secure_fedcr.reading.site_file import FewMisfits, read_site
from secure_fedcr.rows import Standing, concatenate

STUDY = Study.of(20, 10)
PLAN, TABLE = STUDY.plan(), STUDY.patients(np.random.default_rng(0), 600)


def dense(rows):
    """By row and column, the tick of each event, or −1."""
    events, found = rows.variants[0].events, np.full((len(rows), 30), -1)
    found[events.row, events.place] = events.tick
    return found


def expected(table):
    days = table.iloc[:, 5:]
    return days.where(days.le(table.days.clip(upper=365), axis=0)).clip(lower=0).fillna(-1).to_numpy()


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({"outcomes": []}, "`controls` goes with `outcomes`"),
        ({"outcomes": "a"}, "give a list of columns"),
        ({"outcomes": ["a", "A"]}, "listed twice"),
        ({"outcomes": {"a": "control_1"}}, "listed twice"),
        ({"outcomes": {"Death": "a"}}, "also a cause"),
        ({"outcomes": ["days"]}, "also gives follow-up"),
        ({"outcomes": ["age"]}, "selects or weights by 'age'"),
        ({"outcomes": ["a" * 190]}, "Shorten one"),
        ({"most": 0}, "greater than or equal to 1"),
        ({"outcomes": [f"o{i}" for i in range(MAX_OUTCOMES)]}, "the lists have 2,010 columns"),
        ({"outcomes": [None] * 100_000}, "these are 100,000, and a plan may list 2,000"),
    ],
)
def test_a_mistake_in_a_list_is_named(keys, fault):
    with pytest.raises(ValueError, match=fault):
        STUDY.plan(**keys)


def test_the_longest_list_is_accepted_and_is_named_in_a_few_words():
    plan = Study.of(MAX_OUTCOMES - 100, 100).plan()
    assert Plan.model_validate_json(plan.model_dump_json()) == plan and len(plan.every_plan()[1].columns) == 5
    assert "1,900 outcomes (outcome_1, " in (said := list_wording.contents(*plan.lists.values())) and len(said) < 200


def test_events_follow_their_rows_through_slices_samples_and_the_home(tmp_path):
    rows, sample = read_site(TABLE, PLAN).rows, np.random.default_rng(0).integers(600, size=900)
    assert np.array_equal(dense(rows), whole := expected(TABLE)) and (whole == 0).any() and (whole > 0).any()
    assert np.array_equal(dense(concatenate([rows[100:300], rows[:0], rows[sample]])), whole[np.r_[100:300, sample]])
    pinned.freeze(tmp_path, rows, b"s" * 32)
    assert np.array_equal(dense(pinned.frozen_rows(tmp_path, None, PLAN, b"s" * 32)), whole)
    assert pinned.whole_digest(rows) != pinned.whole_digest(read_site(TABLE.assign(outcome_3=1), PLAN).rows)


def test_dates_and_another_unit_give_the_same_events(tmp_path):
    times = ["days", *TABLE.columns[5:]]
    start = pd.Timestamp("2015-01-01") + pd.to_timedelta(np.arange(600), "D")
    dated = TABLE.assign(start=start, **{name: start + pd.to_timedelta(TABLE[name], "D") for name in times})
    dated.rename(columns={"outcome_20": "Colitis"}).to_csv(tmp_path / "site.csv", index=False, date_format="%d/%m/%Y")
    mapping = SiteMapping(time={"start": "start", "end": "days"}, columns={"outcome_20": "Colitis"})
    assert np.array_equal(dense(read_site(tmp_path / "site.csv", PLAN, mapping).rows), expected(TABLE))
    assert '"outcome_20" = ""' in draft_mapping(tmp_path / "site.csv", PLAN, SiteMapping(time=mapping.time))
    weeks = TABLE.assign(**{name: TABLE[name] / 7 for name in times})
    assert np.array_equal(dense(read_site(weeks, PLAN, SiteMapping(time={"unit": "weeks"})).rows), expected(TABLE))


def test_a_bad_cell_is_named_and_can_leave_its_row_out_of_the_list_alone():
    table, place = TABLE.astype({"control_2": object}), int((expected(TABLE) > 0).any(1).argmax())
    table.loc[place, "control_2"] = "yes"
    with pytest.raises(FewMisfits, match=f"control_2.*row {place + 1}.*yes"):
        read_site(table, PLAN)
    rows, whole = read_site(table, PLAN, leave_out=True).rows, expected(TABLE).copy()
    whole[place] = -1
    assert np.array_equal(dense(rows), whole)
    assert not rows.standing.any() and rows.variants[0].standing[place] == Standing.UNFOLLOWED
    with pytest.raises(DataError, match="for two things"):
        read_site(TABLE, PLAN, SiteMapping(columns={"outcome_1": "age"}))


def test_a_column_that_is_not_empty_for_no_event_is_doubted_until_the_mapping_says_so():
    table = TABLE.assign(outcome_1=TABLE.outcome_1.fillna(0), outcome_2=TABLE.outcome_2.fillna(TABLE.days))
    zeros, ends = read_site(table, PLAN).warnings
    assert LIST in zeros and "outcome_1" in zeros and "outcome_2" in ends and "just as follow-up ends" in ends
    assert len(read_site(table, PLAN, SiteMapping(missing={"outcome_1": ["0"]})).warnings) == 1
