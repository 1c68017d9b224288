"""A list in the report and its files."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import secure_fedcr
from benchmarks.safety import LIST, Column, Study
from secure_fedcr import api
from secure_fedcr.report import outcomes, output
from secure_fedcr.study.brief import of_plan

ODD = "=<b>$x$</b>"
STUDY = Study(
    {"a": Column(0.1, 3, 1, 0), "never": Column(1e-9, 1, 1, 0)}, {f"c{i}": Column(0.1, 1, 1, 0) for i in range(11)}
)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    plan, rng = STUDY.plan(outcomes={ODD: "a", "never": "never"}), np.random.default_rng(0)
    done = api.play(plan, api.read_sites(plan, [STUDY.patients(rng, 4000) for _ in range(3)]))
    output.write_folder(folder := tmp_path_factory.mktemp("list"), done.files())
    return done.result, folder


def test_outcomes_are_variants_in_the_files_and_have_a_section_of_their_own(finished):
    result, folder = finished
    table, page = pd.read_csv(folder / "outcomes.csv"), (folder / "report.html").read_text("utf-8")
    assert list(table.columns[:7]) == ["variant", "outcome", "control", "log_ratio", "se", "q_value", "calibrated_p"]
    assert list(table.columns) == list(result.outcomes_frame().columns)
    assert table.outcome[0] == f"'{ODD}" and table.control.tolist() == [False] * 2 + [True] * 11
    for file in ("variants.csv", "variant_hazards.csv", "variant_curves.csv"):
        assert pd.read_csv(folder / file).groupby("variant").cause.first()[f"{LIST}: never"] == "never"
    assert ODD not in page and "for 1 of 2 outcomes" in page and f"{LIST}: never" not in page
    assert 'id="outcomes"' in page and 'id="calibration"' in page
    assert len(secure_fedcr.plot_variants(result, ax=Figure().subplots()).get_yticks()) == 2
    unknown = result.outcomes[1].model_copy(update={"basis": "withheld", "reason": "none"})
    assert f"Some values of “{LIST}” are withheld: none." in outcomes.withheld(
        result.but(outcomes=[result.outcomes[0], unknown, *result.outcomes[2:]])
    )
    assert "Schuemie" in outcomes.methods(result)[-1]
    with pytest.raises(secure_fedcr.UsageError, match="Give one of"):
        secure_fedcr.plot_outcomes(result, "another", ax=Figure().subplots())


def test_a_long_list_is_drawn_in_even_pages(finished):
    (shown,) = outcomes.lists(finished[0].model_copy(update={"outcomes": finished[0].outcomes[:1] * 110}))
    assert {name: len(page) for name, page in shown.pages.items()} == {
        "outcomes": 37,
        "outcomes_2": 37,
        "outcomes_3": 36,
    }


def test_the_audit_finds_a_changed_table_of_outcomes(finished):
    path = finished[1] / "outcomes.csv"
    honest = path.read_bytes()
    path.write_bytes(honest.replace(b"True", b"False", 1))
    report = secure_fedcr.audit_log(finished[1] / "log", finished[1] / "auditor.key")
    path.write_bytes(honest)
    assert report.verdict == "fail" and "outcomes.csv" in report.model_dump_json()


def test_the_brief_and_the_methods_paragraph_name_the_list(finished):
    result, folder = finished
    brief = of_plan(result.plan, (), api.DEFAULT)
    assert "2 outcomes" in brief.variants[LIST] and "11 negative controls" in brief.variants[LIST]
    assert any(f"the list “{LIST}”" in line for line in brief.promise.opened)
    assert "empirical null (Schuemie" in (folder / "report.html").read_text("utf-8").partition('id="methods"')[2]
