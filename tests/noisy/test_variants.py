"""Variants, subgroups and the sites' own weights."""

import io
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import secure_fedcr as fedcr
from secure_fedcr import api
from secure_fedcr.method.noisy import door
from secure_fedcr.method.noisy.queries import queries_of
from secure_fedcr.protection.noisy.whole import Noisy
from secure_fedcr.report.figures import figure_files
from secure_fedcr.report.page import report_files
from secure_fedcr.result import by_name
from secure_fedcr.simulation import synthetic
from secure_fedcr.study.brief import of_plan
from secure_fedcr.words import figure
from tests.browser import need
from tests.noisy.plans import NOISY_TOML, noisy_plan, simulate, weights_of
from tests.studies import BINARY, NUMERIC, cohort, frame

COVARIATES = {"z": NUMERIC, "sex": BINARY}


def table(seed, size=700):
    rng = np.random.default_rng(seed)
    z, sex = rng.normal(size=size), rng.integers(2, size=size)
    first, second = cohort(seed, size, covariates=[z, sex], effects=[0.6, 0.3]), cohort(seed + 100, size)
    return frame(noisy_plan(COVARIATES), first).assign(
        later=second.tick,
        ending=np.array(["alive", "stroke", "dead"])[second.outcome],
        drug=rng.choice(["a", "b", "c"], size),
        age=rng.integers(20, 95, size),
        albumin=np.where(rng.random(size) < 0.2, np.nan, rng.normal(4, 0.4, size)),
        ps=1 / (1 + np.exp(-0.6 * z)),
        matched=(rng.random(size) < 0.6) * 1,
    )


TABLES = [table(seed) for seed in range(3)]
STROKE = {"column": "ending", "censored": ["alive"], "causes": {"stroke": ["stroke"], "death": ["dead"]}}
DRUGS = {"column": "drug", "exposed": ["a"], "control": ["b"], "excluded": ["c"]}
ALBUMIN = {"albumin": {"range": [1, 7], "missing": "keep", "spline": True}}
UNDER_80 = {"age": {"range": [18, 79]}}
# Each variant, and the plan that it should amount to.
VARIANTS = {
    "outcome": (
        {"time": {"column": "later"}, "outcome": STROKE},
        {"covariates": COVARIATES, "time": {"column": "later"}, "outcome": STROKE},
    ),
    "young": ({"eligibility": UNDER_80, "without": ["sex"]}, {"covariates": {"z": NUMERIC}, "eligibility": UNDER_80}),
    "arms": ({"exposure": DRUGS}, {"covariates": COVARIATES, "exposure": DRUGS}),
    "albumin": ({"covariates": ALBUMIN}, {"covariates": COVARIATES | ALBUMIN}),
    "complete": (
        {"covariates": {"albumin": {"range": [1, 7]}}, "data": {"missing": "drop"}},
        {"covariates": COVARIATES | {"albumin": {"range": [1, 7]}}, "data": {"missing": "drop"}},
    ),
    "score": ({"weights": {"score": "ps"}}, {"weights": {"score": "ps"}}),
    "all": (
        {"weights": {"target": "all", "max": 9}},
        {"covariates": COVARIATES, "weights": {"target": "all", "max": 9}},
    ),
    "crude": ({"weights": {"target": "none"}}, {}),
    "short": ({"time": {"report": [30]}}, {"covariates": COVARIATES, "report": [30]}),
}
HAZARDS = {"hazard_ratios": True}


def same_tables(ours, theirs):
    for name in ("estimates", "curves", "hazards", "periods"):
        both = (getattr(own, f"{name}_frame")().drop(columns="analysis") for own in (ours, theirs))
        both = (own.drop(columns=["chi_square", "p_chi_square"]) if name == "hazards" else own for own in both)
        pd.testing.assert_frame_equal(*both, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:.*which were dropped")
def test_each_variant_equals_the_same_plan_run_alone():
    plan = noisy_plan(COVARIATES, analysis=HAZARDS, variants={name: own for name, (own, _) in VARIANTS.items()})
    result = fedcr.run_pooled(plan, TABLES)
    for name, (_, alone) in VARIANTS.items():
        same_tables(result.variants[name], fedcr.run_pooled(noisy_plan(analysis=HAZARDS, **alone), TABLES))
    same_tables(result, fedcr.run_pooled(noisy_plan(COVARIATES, analysis=HAZARDS), TABLES))
    assert len({own.estimates[2].estimate for own in result.variants.values()}) == len(VARIANTS)
    assert list(result.variants_frame()) == ["variant", *result.estimates_frame()]


def test_matching_weights_equal_the_unweighted_analysis_of_the_matched_rows():
    weighted = fedcr.run_pooled(
        noisy_plan(analysis=HAZARDS, weights={"column": "matched", "max": 1, "by_site": False}), TABLES
    )
    same_tables(weighted, fedcr.run_pooled(noisy_plan(analysis=HAZARDS), [own.query("matched == 1") for own in TABLES]))


def test_a_level_has_a_fit_of_its_own():
    plan = noisy_plan(COVARIATES, analysis=HAZARDS | {"subgroups": ["sex"]})
    alone = noisy_plan({"z": NUMERIC}, analysis=HAZARDS, eligibility={"sex": {"keep": [1]}})
    result = fedcr.run_pooled(plan, TABLES)
    same_tables(result.variants["sex: 1"], fedcr.run_pooled(alone, TABLES))
    assert result.subgroups[1].ratio == result.variants["sex: 1"].hazards[0].ratio


def test_the_plan_alone_says_which_variants_share_the_main_model():
    everybody = {"eligibility": {"age": {"range": [0, 200]}}}
    variants = {name: VARIANTS[name][0] for name in ("outcome", "all", "short", "young", "arms", "crude")}
    main, *fits = queries_of(noisy_plan(COVARIATES, variants=variants | {"everybody": everybody})).fit_of
    assert fits[:3] == [main] * 3 and [fit and fit.base for fit in fits[3:]] == [main, None, None, main]


@pytest.mark.filterwarnings("ignore:.*which were dropped")
@pytest.mark.parametrize("model", [{"rounds": 8}, {"rounds": 8, "by_site": False}, {"model": "site"}])
def test_with_next_to_no_noise_each_variant_and_level_has_the_pooled_result(model):
    variants = {name: own for name, (own, _) in VARIANTS.items()}
    plan = noisy_plan(COVARIATES, weights=model, analysis={"subgroups": ["sex"]}, variants=variants)
    sites = list(api.read_sites(plan, TABLES).values())
    ours, exact = simulate(plan, sites, None).variants_frame(), Noisy().pooled(plan, sites).variants_frame()
    assert ((ours.estimate - exact.estimate).abs() / exact.se).max() < 0.15


def test_the_audit_lists_the_counts_that_the_result_gives():
    """It works them out apart, to be quick."""
    variants = {"Stroke": {"outcome": STROKE}, "Unadjusted": {"weights": {"target": "none"}}}
    plan = noisy_plan(COVARIATES, analysis={"subgroups": ["sex"]}, variants=variants)
    finished = api.play(plan, api.read_sites(plan, TABLES))
    given = [
        (name, figure(own.plan, row) or "too few to show")
        for name, own in by_name(finished.result).items()
        for row in own.cohort
        if row.noise
    ]
    assert len(given) == len(finished.report.counts) and len({name for name, _ in given}) == 5
    for (name, patients), listed in zip(given, finished.report.counts, strict=True):
        assert listed.group.startswith(name) and listed.patients == patients


@pytest.mark.filterwarnings("ignore:.*which were dropped")
def test_the_door_gives_the_same_totals_however_many_rows_it_takes_at_once(monkeypatch):
    plan = noisy_plan(COVARIATES, variants={name: own for name, (own, _) in VARIANTS.items()})
    sites = list(api.read_sites(plan, TABLES).values())
    whole = simulate(plan, sites)
    monkeypatch.setattr(door, "AT_ONCE", 256)
    assert simulate(plan, sites) == whole


def test_a_spline_and_an_indicator_remove_what_a_line_would_leave():
    rng = np.random.default_rng(0)
    x, lacking = rng.normal(size=6000), rng.random(6000) < 0.2
    exposed = rng.random(6000) < 1 / (1 + np.exp(1 - np.where(lacking, 1.5, 0.6 * x**2)))
    rows = pd.DataFrame({"time": 5, "status": 1, "arm": exposed * 1, "x": np.where(lacking, np.nan, x)})

    def imbalance(spline):
        plan = noisy_plan({"x": {"range": [-6, 6], "missing": "keep", "spline": spline}})
        (weight,) = weights_of(plan, list(api.read_sites(plan, [rows], warn=str).values()))
        return [abs(np.sum(weight * own * (2 * exposed - 1))) / weight.sum() for own in (x**2 * ~lacking, lacking)]

    (by_line, _), (by_spline, of_lacking) = imbalance(False), imbalance(True)
    assert by_line > 0.2 and by_spline < by_line / 20 and of_lacking < 0.01


def test_the_tests_of_interaction_and_of_equal_ratios_find_what_is_there():
    rng = np.random.default_rng(0)
    sex, exposed = rng.integers(2, size=(2, 6000))
    plan = noisy_plan({"sex": BINARY}, analysis=HAZARDS | {"subgroups": ["sex"]})

    def p_values(early, late):
        first, second = (np.ceil(rng.exponential(400 / own**exposed)) for own in (early, late))
        rows = pd.DataFrame(
            {"time": np.where(first > 100, 100 + second, first), "status": 1, "arm": exposed, "sex": sex}
        )
        result = simulate(plan, list(api.read_sites(plan, [rows[:3000], rows[3000:]]).values()))
        return result.subgroups[0].p_interaction < 0.01, result.periods[0].p_equal < 0.01

    assert [p_values(1.5, 1.5), p_values(1.0 + sex, 1.0 + sex), p_values(2, 1)] == [(0, 0), (1, 0), (0, 1)]


@pytest.mark.filterwarnings("ignore:.*no row is eligible")
@pytest.mark.parametrize("run", [fedcr.run_pooled, fedcr.run_study])
def test_what_cannot_be_estimated_stops_nothing_else(run):
    variants = {"nobody": {"eligibility": {"age": {"range": [200, 300]}}}, "young": VARIANTS["young"][0]}
    covariates = COVARIATES | {"drug": {"levels": ["a", "b", "c", "never"]}}
    plan = noisy_plan(covariates, epsilon=30, analysis=HAZARDS | {"subgroups": ["drug"]}, variants=variants)
    result = run(plan, [TABLES[0].query("drug != 'b'"), *TABLES[1:]])
    given = result.variants_frame().groupby("variant").estimate.count()
    assert given["young"] == given["drug: b"] == 48 and result.subgroups[0].p_interaction
    # Noise alone passes for patients about one time in three hundred.
    assert given["nobody"] < 48 and given["drug: never"] < 48


def test_a_bad_value_is_reported_once_with_the_variants_that_read_it():
    merged = {"outcome": STROKE | {"causes": {"either": ["dead", "stroke"]}}}
    plan = noisy_plan(variants={"one": {"outcome": STROKE}, "two": merged, "three": {}})
    spoiled = TABLES[0].assign(ending=["lost", *TABLES[0].ending[1:]])
    with pytest.raises(fedcr.DataError) as raised:
        fedcr.run_pooled(plan, [spoiled])
    assert str(raised.value).count("'lost'") == 1 and str(raised.value).partition("\n")[0].endswith(
        "It is read by 'one', 'two'."
    )


def test_a_value_that_no_analysis_uses_is_not_checked():
    spoiled = TABLES[0].assign(albumin=np.where(TABLES[0].age > 79, 99, 4))
    assert fedcr.run_pooled(noisy_plan(variants={"v": {"eligibility": UNDER_80, "covariates": ALBUMIN}}), [spoiled])
    with pytest.raises(fedcr.DataError, match="from 1 to 7"):
        fedcr.run_pooled(noisy_plan(variants={"v": {"covariates": ALBUMIN}}), [spoiled])


@pytest.mark.parametrize(
    ("given", "words"),
    [({"column": "age", "max": 50}, "0 to 50, the plan's `max`"), ({"score": "z"}, "a propensity score")],
)
def test_a_supplied_number_out_of_range_is_an_error(given, words):
    with pytest.raises(fedcr.DataError, match=words):
        fedcr.run_pooled(noisy_plan(weights=given), TABLES)


def test_a_mapping_serves_every_variant_and_cannot_weight_by_follow_up():
    plan = noisy_plan(variants={"stroke": VARIANTS["outcome"][0], "young": {"eligibility": UNDER_80}})
    own = TABLES[0].rename(columns={"later": "Tage"}).replace({"ending": {"dead": "tot"}})
    mapping = {"columns": {"later": "Tage"}, "codes": {"ending": {"dead": ["tot"]}}}
    assert fedcr.run_pooled(plan, {"a": own}, mapping={"a": mapping}) == fedcr.run_pooled(plan, TABLES[:1])
    with pytest.raises(fedcr.DataError, match="'Tage' for follow-up, and also to select"):
        fedcr.run_pooled(plan, {"a": own}, mapping={"a": {"columns": {"later": "Tage", "age": "Tage"}}})


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("epsilon = 5", "", "needs `epsilon` under [privacy]"),
        ('method = "noisy"', "", '`epsilon` goes with method = "noisy"'),
        ('"noisy"', '"noisy"\nregression = true', "cannot do `regression`"),
        ('"noisy"', '"noisy"\nmax_weight = 5', "give `max` under [weights]"),
        ("= 5", "= 5\nmin_sites = 2", "at least `colluding_sites` + 2"),
        ("= 5", '= 5\n[weights]\ntarget = "all"', "needs `max`"),
        ("= 5", '= 5\n[weights]\ncolumn = "w"', "for matching, max = 1"),
        ("= 5", "= 5\n[weights]\nmax = 20", "overlap weights are at most 1"),
        ("= 5", "= 5\n[eligibility]\ntime = { range = [30, 900] }", "'time', which is follow-up in the main"),
        (
            "= 5",
            '= 5\n[covariates]\nt = { range = [0, 9] }\n[variants.v]\ntime.column = "t"\nwithout = ["t"]',
            "the main analysis selects or weights by 't', which is follow-up in the variant 'v'",
        ),
        ("= 5", '= 5\n[variants.v]\nwithout = ["age"]', "`without` names 'age'"),
        ("= 5", '= 5\n[variants.v]\ntime.colum = "t"', "`variants.v.time.colum`: unknown key. Did you mean 'column'?"),
        ("= 5", "= 5\n[variants.v]\nepsilon = 1", "belongs under [privacy]"),
        ("= 5", '= 5\n[variants.v]\nweights.target = "all"', '`variants.v.weights`: target = "all" needs `max`'),
        ("= 5", "= 5\n[variants.v]\n[variants.V]", "'V' is listed twice"),
        ("= 5", "= 5" + "".join(f"\n[variants.v{i}]" for i in range(501)), "expected at most 500"),
        (
            "= 5",
            "= 5" + "".join(f"\n[variants.v{i}]\ntime = {{ report = [9000], stretches = 9000 }}" for i in range(10)),
            "the limit is 500,000",
        ),
    ],
    ids=lambda text: text[:30],
)
def test_a_plan_that_cannot_be_run_is_refused_with_the_remedy(tmp_path, old, new, words):
    (tmp_path / "plan.toml").write_text(NOISY_TOML.replace(old, new))
    with pytest.raises(fedcr.PlanError, match=re.escape(words)):
        fedcr.load_plan(tmp_path / "plan.toml")


@pytest.mark.filterwarnings("ignore:.*no row has the code")
def test_sixteen_variants_of_the_demo_cost_little_width():
    keys = tomllib.loads(synthetic.PLAN) | {"analysis": {"method": "noisy", "share": 1}, "privacy": {"epsilon": 8}}
    changes = [{"without": [name]} for name in keys["covariates"]]
    changes += [{"eligibility": {"age": {"range": ends}}} for ends in ([18, 79], [50, 100], [40, 85], [18, 69])]
    changes += [{"eligibility": {"drug": {"drop": [drug]}}} for drug in ("PD-L1", "CTLA-4")]
    changes += [{"outcome": {"causes": {"any": ["irae", "death"]}}}, {"time": {"report": [90, 365]}}]
    changes += [{"weights": {"target": "exposed", "max": 1}}, {"weights": {"target": "all", "max": 20}}]
    changes += [{"covariates": {"age": {"range": [18, 100], "spline": True}}}, {"without": ["age", "sex"]}]
    plan = fedcr.Plan.model_validate(keys | {"variants": {f"v{i}": own for i, own in enumerate(changes)}})
    sites = list(api.read_sites(plan, synthetic.demo()[1]).values())
    ours, exact = simulate(plan, sites).variants_frame(), Noisy().pooled(plan, sites).variants_frame()
    wider = ((ours.upper - ours.lower) / (exact.upper - exact.lower)).groupby(ours.arm).median()
    print(f"\nMedian width over pooled's: {wider.round(2).to_dict()}")
    assert len(changes) == 16 and wider["difference"] <= 1.45


NAMES = ["=HYPERLINK(1)", "<script>alert(1)</script>", "../../outside", '$x_1$ "quoted"']


@pytest.mark.parametrize("count", [1, 50])
def test_the_report_holds_every_variant_and_their_names_stay_text(page, tmp_path, count):
    names = [*NAMES, *(f"A rather long name for sensitivity analysis number {i}" for i in range(46))][:count]
    plan = noisy_plan(epsilon=50, analysis=HAZARDS, variants={name: {} for name in names})
    result = simulate(plan, list(api.read_sites(plan, TABLES).values()))
    files = report_files(result, "pass", lambda: figure_files(result))
    assert all(re.fullmatch(r"(figures/)?[a-z_]+\.[a-z]+", name) for name in files)
    assert pd.read_csv(io.BytesIO(files["variants.csv"])).variant[0] == "'=HYPERLINK(1)"
    (tmp_path / "report.html").write_bytes(files["report.html"])
    page.goto((tmp_path / "report.html").as_uri())
    assert page.locator("script").count() == 0 and b"<script" not in files["figures/variants.svg"]
    assert page.locator("section.variant h3").all_inner_texts() == names
    assert page.locator("section.variant polyline").count() == 4 * count
    texts = (
        page.inner_text("#variants-table"),
        page.inner_text("#methods"),
        " ".join(of_plan(plan, (), api.DEFAULT).promise.opened),
    )
    assert all(name in text for name in names for text in texts)
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_check_and_rehearse_speak_of_each_analysis(command, tmp_path):
    TABLES[0].assign(time=-(-TABLES[0].time // 50) * 50).to_csv(tmp_path / "site.csv", index=False)
    variants = (
        '[variants.Everybody]\nweights = { target = "all", max = 2 }\n[variants.Old]\neligibility.age.range = [80, 99]'
    )
    (tmp_path / "plan.toml").write_text(f"{NOISY_TOML}[covariates]\nz.range = [-6, 6]\n{variants}")
    status, said = command("check", tmp_path / "plan.toml", tmp_path / "site.csv")
    assert (
        status == 0 and f"Old: {(TABLES[0].age >= 80).sum()} patients" in said and "follow-up ends in bunches" in said
    )
    assert re.search(r"Everybody: .* SD after weighting \(z\); `max` removes [1-9]\d%", said)
    status, said = command(
        "rehearse", tmp_path / "plan.toml", tmp_path / "site.csv", "--sizes", "9000,9000", "--repeats", 2
    )
    assert status == 0 and "without noise" in said and "try max = 3" in said and "visits = [50.0, 150.0]" in said


def test_a_drafted_noisy_plan_loads_once_it_is_filled_in(command, tmp_path):
    TABLES[0].to_csv(tmp_path / "site.csv", index=False)
    keys = tomllib.loads(command("draft", tmp_path / "site.csv", "--method", "noisy")[1])
    filled = {name: own for name, own in tomllib.loads(NOISY_TOML).items() if name in ("time", "outcome", "exposure")}
    assert fedcr.Plan.model_validate(keys | filled).weights.target == "overlap"


@pytest.mark.slow
def test_the_r_example_matches_within_sites_and_plots_the_result(tmp_path):
    script, folder = Path(__file__).parents[2] / "examples/matching.R", str(Path(sys.executable).parent)
    command = [need("Rscript", shutil.which("Rscript")), script, shutil.which("secure-fedcr", path=folder)]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    result = fedcr.load_result(tmp_path / "matched-study/results")
    assert (
        result.plan.weights.column and result.variants and (tmp_path / "matched-study/curves.png").stat().st_size > 5000
    )
    assert max(abs(row.standardised_difference) for row in result.balance if row.analysis == "unweighted") > 0.5
