"""Faults of real exports, each with the rows that it should give. Every input is built here."""

import re
import zipfile
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from secure_fedcr.errors import PlanError
from secure_fedcr.reading.mapping import SiteMapping
from secure_fedcr.reading.plan_file import load_plan
from secure_fedcr.reading.site_file import read_site
from tests.reading.test_reading import (
    CLEAN,
    DATES,
    DROP,
    EXPECTED,
    HEADER,
    PLAN,
    clean_frame,
    frame,
    make_plan,
    read,  # noqa: F401
    refused,
    values,
)

WORDED = make_plan(
    outcome={"column": "status", "censored": ["Alive", "Lost"], "causes": {"relapse": ["Relapse"]}},
    data={"missing": "drop"},
)
LABELS = {0: "Alive", 1: "Relapse", 8: "Not known", 9: "Lost"}


@pytest.fixture
def save(tmp_path):
    def save(table, suffix, **options):
        path = tmp_path / f"site.{suffix}"
        if suffix == "csv":
            table.to_csv(path, index=False)
        elif suffix in ("xlsx", "parquet"):
            pytest.importorskip("openpyxl" if suffix == "xlsx" else "pyarrow")
            (table.to_excel if suffix == "xlsx" else table.to_parquet)(path, index=False, **options)
        else:
            writer = "write_xport" if suffix == "xpt" else f"write_{suffix}"
            getattr(pytest.importorskip("pyreadstat"), writer)(table, str(path), **options)
        return path

    return save


def dated(start, end):
    return frame(**{"from": start, "to": end})


def ticks(source, plan=DROP, **mapping):
    return values(read_site(source, plan, SiteMapping(**mapping)))[0]


def warned(source, plan=DROP, **mapping):
    return " ".join(read_site(source, plan, SiteMapping(**mapping)).warnings)


def test_declared_code_is_not_lost_as_user_missing_in_spss(save):
    table = frame(time=[1, 2, 3, 4], status=[1, 9, 8, 0], age=[50, 50, 50, 99])
    path = save(table, "sav", variable_value_labels={"status": LABELS}, missing_ranges={"status": [8, 9], "age": [99]})
    assert values(read_site(path, WORDED))[:2] == ([1, 2], [1, 0])


def test_declared_text_is_not_lost_as_user_missing(save):
    path = save(frame(status=["Relapse", "Lost", "?"]), "sav", missing_ranges={"status": ["Lost", "?"]})
    assert values(read_site(path, WORDED))[1] == [1, 0]


def test_declared_code_is_not_lost_as_extended_missing_in_stata(save):
    labels = {"status": {1: "Relapse", "a": "Lost", "b": "Refused"}}
    table = frame(time=[1, 2, 3], status=[1, "a", "b"])
    path = save(table, "dta", variable_value_labels=labels, missing_user_values={"status": ["a", "b"]})
    assert values(read_site(path, WORDED))[:2] == ([1, 2], [1, 0])


@pytest.mark.parametrize("suffix", ["sav", "dta"])
@pytest.mark.parametrize("listed", [8, "not known"])
def test_missing_code_matches_value_or_label(save, suffix, listed):
    table = frame(time=[1, 2, 8], status=[1, 8, 0])
    path = save(table, suffix, variable_value_labels={"status": LABELS, "time": {8: "Not known"}})
    assert ticks(path, WORDED, missing={"status": [listed], "time": [listed]}) == [1]
    with refused("found '8' labelled 'Not known'"):
        read_site(path, WORDED)


def test_a_label_that_repeats_its_value_does_not_hide_the_others(save):
    path = save(frame(status=[0, 1, 2]), "sav", variable_value_labels={"status": {0: "0", 1: "1-2", 2: "3+"}})
    assert values(read_site(path, PLAN))[1] == [0, 1, 2]


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_numbers_kept_as_labels_are_the_numbers(save, suffix):
    labels = {"time": {1: "1", 2: "6", 3: "12.5"}, "age": {1: "40", 2: "65"}}
    got = values(read_site(save(frame(time=[1, 2, 3], age=[1, 2, 2]), suffix, variable_value_labels=labels), PLAN))
    assert (got[0], got[3]) == ([1, 6, 13], [40, 65, 65])
    with refused("found '4'; these have no label"):
        read_site(save(frame(time=[2, 4], age=1), suffix, variable_value_labels=labels), PLAN)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "dta", "xlsx"])
def test_missing_number_is_found_in_single_precision(save, suffix):
    path = save(frame(time=np.float32([3, 999.9]).astype(float)), suffix)
    assert ticks(path, missing={"time": [999.9]}) == [3]
    assert "lists '999.8' as missing" in warned(path, missing={"time": [999.9, 999.8]})
    assert "as missing in" not in warned(path, missing={"time": [999.9]})


@pytest.mark.parametrize(
    ("start", "end", "stand_in", "listed"),
    [
        ("2020-01-01 00:00:00.000", "2020-01-25 00:00:00.000", "2099-12-31 00:00:00.000", "2099-12-31"),
        ("01/01/2020", "25/01/2020", "31/12/9999", "9999-12-31"),
        ("2020-01-01", "2020-01-25", "9999-12-31 23:59:59.999999", "31/12/9999"),
        ("01JAN2020", "25JAN2020", "01JAN1900", "1900-01-01"),
        (date(2020, 1, 1), date(2020, 1, 25), date(2099, 12, 31), "31.12.2099"),
    ],
)
def test_missing_date_is_found_in_any_spelling(start, end, stand_in, listed):
    data = read_site(dated(start, [end] * 5 + [stand_in]), DROP, SiteMapping(time=DATES, missing={"to": [listed]}))
    assert (values(data)[0], data.warnings) == ([24] * 5, ())


def test_stand_ins_that_are_not_listed_are_named():
    ends = ["2020-02-01", "2020-03-01"]
    assert "column 'to', row 3: found '2099-12-31'" in warned(dated("2020-01-01", [*ends, "2099-12-31"]), time=DATES)
    assert "found '73050'" in warned(dated(43000, [43100, 43200, 73050]), time=DATES)
    assert "column 'time', row 3: found '9999'" in warned(frame(time=[100, 900, 9999]))
    assert not warned(frame(time=[100, 900, 999]))


@pytest.mark.parametrize(
    ("start", "end"),
    [
        ("2021-10-09T22:00:00Z", "2021-11-08T23:00:00Z"),
        ("2021-10-09T23:00:00Z", "2021-11-09T00:00:00Z"),
        ("2021-10-10T00:00:00+02:00", "2021-11-09T00:00:00+01:00"),
        ("2021-10-10T00:00:00+02:00", "2021-11-09T23:30:00+01:00"),
        (datetime(2021, 10, 9, 22), datetime(2021, 11, 8, 23)),
        ("2021-03-01", "2021-03-31 14:30:00"),
        ("2021-03-01 23:59", "2021-03-31"),
        (44256, 44286.6),
    ],
)
def test_thirty_calendar_days_are_thirty(start, end):
    assert ticks(dated([start], [end]), time=DATES) == [30]


def test_times_of_day_count_where_both_columns_have_them():
    table = dated(["2021-03-01 08:00"], ["2021-03-02 09:00"])
    assert ticks(table, make_plan({"unit": "hours"}), time=DATES) == [25]
    assert ticks(dated(["2021-03-01 14:00"], ["2021-03-01"]), time=DATES) == [0]
    assert "calendar days" in warned(table.assign(to="2021-03-02"), make_plan({"unit": "hours"}), time=DATES)


def test_six_digit_dates_are_not_day_numbers():
    assert ticks(dated([50301, 991231], [60101, 105]), time=DATES, date_order="ymd") == [306, 5]
    assert ticks(dated([10305], [10106]), time=DATES, date_order="dmy") == [306]
    assert ticks(dated([43864], [43915]), time=DATES, date_order="ymd") == [51]
    assert "date_order" in warned(dated([50301], [60101]), time=DATES)
    with refused("Set date_order"):
        ticks(dated(range(50301, 50312), 60101), time=DATES)
    with refused("expected a date"):  # years and months
        ticks(dated([201003], [201105]), time=DATES, date_order="ymd")


@pytest.mark.parametrize(
    ("suffix", "shown", "day"),
    [
        ("dta", "%tdDD/NN/CCYY", 1),
        ("dta", "%tcCCYY-NN-DD", 86_400_000),
        ("xpt", "E8601DN10.", 86400),
        ("xpt", "DDMMYYP10.", 1),
    ],
)
def test_dates_in_any_display_format(save, suffix, shown, day):
    table = dated([date(2021, 3, 1)], [22440.0 * day]).rename(columns={"from": "start"})
    assert ticks(save(table, suffix, variable_format={"to": shown}), time={"start": "start", "end": "to"}) == [100]


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "xpt"])
def test_a_row_for_each_endpoint_is_noticed(save, suffix):
    path = save(frame(USUBJID=["a", "b"] * 2, PARAMCD=["OS", "OS", "PFS", "PFS"], time=[1, 2, 3, 4]), suffix)
    assert "'USUBJID' looks like an identifier, and 2 of its values are repeated" in warned(path)
    one = make_plan(eligibility={"PARAMCD": {"keep": ["PFS"]}})
    assert (ticks(path, one), warned(path, one)) == ([3, 4], "")


@pytest.mark.parametrize("encoding", [None, "latin-1"])
def test_windows_text_in_a_transport_file(save, encoding):
    path = save(clean_frame().assign(other=1), "xpt", column_labels={"other": "Patient#s age"})
    path.write_bytes(path.read_bytes().replace(b"Patient#s", b"Patient\x92s"))
    assert values(read_site(path, PLAN, SiteMapping(encoding=encoding))) == EXPECTED


def test_frame_from_pandas_read_sas(save):
    table = pd.read_sas(save(clean_frame(), "xpt", file_format_version=5), encoding=None)
    assert values(read_site(table, PLAN)) == EXPECTED


def test_codes_with_decimals(save):
    assert values(read_site(frame(status=["1.000", "0.0000", "2,000"]), PLAN))[1] == [1, 0, 2]
    path = save(frame(status=[Decimal("1.000000000"), Decimal("0.000000000")]), "parquet")
    assert values(read_site(path, PLAN))[1] == [1, 0]
    with refused("found '1.000'"):
        read_site(
            frame(status=["1.000"]), make_plan(outcome={"column": "status", "censored": [1], "causes": {"a": [1000]}})
        )


def test_spark_s_last_day_does_not_wrap_round(save):
    table = dated(np.array(["2020-01-01"] * 2, "M8[us]"), np.array(["2020-01-25", "9999-12-31"], "M8[us]"))
    path = save(table, "parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    assert ticks(path, time=DATES, missing={"to": ["9999-12-31"]}) == [24]


def test_arrow_table_and_what_is_no_table():
    assert values(read_site(pytest.importorskip("pyarrow").table(clean_frame()), PLAN)) == EXPECTED
    with refused("a list cannot be read"):
        read_site([1], PLAN)


def test_r_s_row_names(read):  # noqa: F811
    text = '"time" "status" "arm" "age"\n"7" 5 1 "drug" 50\n"9" 6 0 "None" 60\n'
    assert values(read(text.replace(" ", "\t"))) == ([5, 6], [1, 0], [True, False], [50, 60])
    with refused("give that column a name"):  # unquoted, the extra field could be anywhere
        read(text.replace(" ", ",").replace('"', ""))


def test_database_client_s_rule_and_count(read):  # noqa: F811
    ruled = CLEAN.replace(HEADER, HEADER + "----,------,---,---\n")
    assert values(read(ruled + "\n(4 rows affected)\n\nCompletion time: 2024-01-05T10:00\n")) == EXPECTED
    assert values(read(ruled.replace("-,", "-+").replace(",", " | ") + "(4 rows)\n")) == EXPECTED
    with refused("counts 5 rows, but 4 are there"):
        read(ruled + "\n(5 rows affected)\n")
    with refused("no row of column names"):
        read(CLEAN.removeprefix(HEADER))


def test_strict_workbook_is_named(save, tmp_path):
    with zipfile.ZipFile(save(clean_frame(), "xlsx")) as old, zipfile.ZipFile(tmp_path / "strict.xlsx", "w") as new:
        for name in old.namelist():
            usual = rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006"
            new.writestr(name, re.sub(usual, rb"purl.oclc.org/ooxml/\1", old.read(name)))
    with refused("Strict Open XML"):
        read_site(tmp_path / "strict.xlsx", PLAN)


def test_plan_in_shift_jis_is_not_blamed_on_a_backslash(tmp_path):
    (tmp_path / "plan.toml").write_bytes('name = "表ガ"\n'.encode("cp932"))
    with pytest.raises(PlanError, match="not UTF-8"):
        load_plan(tmp_path / "plan.toml")
