"""One more row may make a reader take another way through a file. The other rows must come out the same."""

import pandas as pd
import pytest

from secure_fedcr.reading import delimited
from secure_fedcr.reading.site_file import read_site
from tests.noisy.plans import noisy_plan

PLAN = noisy_plan({"age": {"range": [0, 100]}}, data={"missing": "drop"}, variants={"list": {"outcomes": ["a", "b"]}})
CELLS = ["TRUE", "false", "tRuE", "T", "+5", "05", "5.", ".5", "5e0", "5E+1", "5d0", "0x10", "1_0", "-0", " 5", "5 "]
CELLS += [
    "inf",
    "-Infinity",
    "nan",
    "-NaN",
    "NA",
    "None",
    "1e999",
    "1e-999",
    "\uff15",
    "0.1000000000000000055511",
    "5f",
]


def coded(path, cell, column, further):
    """The first hundred rows, of which five have `cell` in that column."""
    rows = [{"time": 50 + i, "status": i % 3, "arm": i // 3 % 2, "age": 40, "a": None, "b": None} for i in range(101)]
    for row in rows[:5]:
        row[column] = cell
    table = pd.DataFrame([*rows[:100], *([rows[100] | further] if further else [])], dtype=object)
    table.to_excel(path, index=False) if path.suffix == ".xlsx" else table.to_csv(path, index=False)
    own = read_site(path, PLAN, leave_out=True).rows.variants[0]
    events = own.events.tick[own.events.row < 100]
    return repr([own.standings[:100].tolist(), own.covariates[0][:100].tolist(), events.tolist()])


def moves_others(path, cell):
    furthers = (None, {"a": 30}, {"age": ">89"})
    return any(len({coded(path, cell, column, further) for further in furthers}) > 1 for column in ("a", "age"))


@pytest.mark.parametrize("cell", CELLS)
def test_a_cell_is_read_alike_whatever_one_more_row_holds(tmp_path, cell):
    assert not moves_others(tmp_path / "site.csv", cell)


@pytest.mark.parametrize("cell", [True, False, "5"])
def test_so_is_a_spreadsheets(tmp_path, cell):
    assert not moves_others(tmp_path / "site.xlsx", cell)


def test_without_the_guard_a_column_of_flags_is_read_as_days(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_has_flags", lambda _: False)
    assert moves_others(tmp_path / "site.csv", "TRUE")


@pytest.mark.parametrize("flag", [b"True", b"FALSE"])
def test_a_flag_is_found_wherever_the_file_is_cut_into_pieces(flag, monkeypatch):
    monkeypatch.setattr(delimited, "_PIECE", 8)
    for before in range(20):
        assert delimited._has_flags(b"1" * before + flag)
        assert not delimited._has_flags(b"1" * before + flag[:-1])


def test_long_names_that_begin_alike_are_two_variants():
    plan = noisy_plan(variants={"long " * 20 + end: {} for end in "ab"})
    table = pd.DataFrame({"time": [5, 6], "status": [0, 1], "arm": [0, 1]})
    assert len(read_site(table, plan).rows.variants) == 2
