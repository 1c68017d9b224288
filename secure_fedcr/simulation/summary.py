"""The simulation's tables and figures. Each `*_mc` column is the Monte Carlo standard error of the one before it."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from secure_fedcr.core.inference import Z
from secure_fedcr.simulation.networks import DIFFER, TESTS, VISITS
from secure_fedcr.simulation.scenarios import CAUSES, REPORT_DAYS, SCENARIOS
from secure_fedcr.simulation.study import METHODS

_COLOURS = ("#000000", "#0072B2", "#009E73", "#CC79A7", "#D55E00")  # by method, as the markers are
_MARKERS = "os^vD"


def _differences(records: pd.DataFrame) -> pd.DataFrame:
    """Each method's RMTL difference at the horizon, beside the pooled one of the same repeat."""
    last = records[(records.quantity == "rmtl") & (records.arm == "difference") & (records.time == REPORT_DAYS[-1])]
    keys = ["scenario", "hazard_ratio", "repeat", "cause"]
    both = last.merge(last[last.method == "pooled"][[*keys, "estimate", "se"]], on=keys, suffixes=("", "_pooled"))
    return both.assign(gap=(both.estimate - both.estimate_pooled) / both.se_pooled)


def _mean(name: str, values: Any) -> dict[str, float]:
    return {name: values.mean(), f"{name}_mc": values.std() / np.sqrt(len(values))}


def _performance(rows: pd.DataFrame) -> dict[str, float]:
    squared, pooled = (rows.estimate - rows.truth) ** 2, (rows.estimate_pooled - rows.truth) ** 2
    efficiency = pooled.mean() / squared.mean()
    return {
        "finished": len(rows),
        **_mean("bias_to_pooled_days", rows.estimate - rows.estimate_pooled),
        "median_gap_in_se": float(rows.gap.abs().median()),
        "p99_gap_in_se": float(np.quantile(rows.gap.abs(), 0.99)),
        "efficiency": efficiency,
        "efficiency_mc": _mean("", (pooled - efficiency * squared) / squared.mean())["_mc"],
        **_mean("rejected", rows.estimate.abs() > Z * rows.se),
        "rejected_by_pooled": (rows.estimate_pooled.abs() > Z * rows.se_pooled).mean(),  # in the same repeats
        **_mean("rejected_known_weights", rows.estimate.abs() > Z * rows.se_known_weights),
    }


def _coverage(rows: pd.DataFrame) -> dict[str, float]:
    """Intervals of one repeat are not independent, so the error is taken over repeats."""
    covered = (rows.lower <= rows.truth) & (rows.truth <= rows.upper)
    excess = (covered - covered.mean()).groupby([rows.scenario, rows.hazard_ratio, rows["repeat"]]).sum()
    return {"intervals": len(rows), "coverage": covered.mean(), "coverage_mc": np.sqrt((excess**2).sum()) / len(rows)}


def _table(rows: pd.DataFrame, keys: list[str], measure: Any) -> pd.DataFrame:
    return pd.DataFrame([dict(zip(keys, key, strict=True)) | measure(group) for key, group in rows.groupby(keys)])


def _dots(axes: Axes, table: pd.DataFrame, column: str) -> None:
    for shift, (method, colour, marker) in enumerate(zip(METHODS, _COLOURS, _MARKERS, strict=True)):
        rows = table[table.method == method]
        x = np.array([list(SCENARIOS).index(name) + 0.14 * (shift - 2) for name in rows.scenario])
        axes.errorbar(x, rows[column], Z * rows[f"{column}_mc"], fmt=marker, color=colour, label=method)


def _boxes(axes: Axes, rows: pd.DataFrame) -> None:
    for (name, method), group in rows[rows.method != "pooled"].groupby(["scenario", "method"]):
        x = list(SCENARIOS).index(str(name)) + 0.14 * (METHODS.index(str(method)) - 2)
        line = {"color": _COLOURS[METHODS.index(str(method))]}
        parts: dict[str, Any] = dict.fromkeys(("boxprops", "medianprops", "whiskerprops", "capprops"), line)
        axes.boxplot(group.estimate - group.estimate_pooled, positions=[x], widths=0.11, showfliers=False, **parts)


def _figure(name: str, rows: Sequence[tuple[str, pd.DataFrame, str, float | None]]) -> dict[str, bytes]:
    """Each row of panels is (label, data, column, reference line). Without a column, it shows distances to pooled."""
    figure = Figure((9, 6.5), layout="constrained")
    for panels, (label, table, column, reference) in zip(figure.subplots(2, 2), rows, strict=True):
        for axes, cause in zip(panels, CAUSES, strict=True):
            of_cause = table[table.cause == cause]
            _dots(axes, of_cause, column) if column else _boxes(axes, of_cause)
            if reference is not None:
                axes.axhline(reference, color="grey", linewidth=0.8, zorder=0)
            axes.set(title=cause.capitalize(), ylabel=label, xlabel="Scenario", xlim=(-0.5, 2.5))
            axes.set_xticks(range(len(SCENARIOS)), list(SCENARIOS))
    figure.legend(*figure.axes[-1].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    saved = {}
    for ending in ("svg", "png", "pdf"):
        figure.savefig(buffer := io.BytesIO(), format=ending, dpi=130)
        saved[f"{name}.{ending}"] = buffer.getvalue()
    return saved


def _text(sections: dict[str, pd.DataFrame]) -> bytes:
    texts = (f"{title}\n{table.round(4).to_string(index=False)}\n\n" for title, table in sections.items())
    return "".join(texts).encode()


def _rejections(rejected: Any) -> dict[str, float]:
    return {"finished": len(rejected), **_mean("rejected", rejected)}


def _beyond_the_paper(records: pd.DataFrame) -> dict[str, bytes]:
    last = records[(records.quantity == "rmtl") & (records.arm == "difference") & (records.time == records.time.max())]
    tests = _table(last, ["scenario", "cause", "method"], lambda rows: _rejections(rows.estimate.abs() > Z * rows.se))
    covered = _table(records, ["scenario", "method", "quantity", "basis"], _coverage)
    sections = {"Type I error of the RMTL difference at 25 months": tests, "Coverage in those scenarios": covered}
    return {"summary.txt": _text(sections), "type-one-error.csv": tests.to_csv(index=False).encode()}


def _every_test(records: pd.DataFrame) -> dict[str, bytes]:
    table = _table(records, ["test", "model", "cause"], lambda rows: _rejections(rows.p < 0.05))
    return {"summary.txt": _text({"Type I error of each test": table}), "tests.csv": table.to_csv(index=False).encode()}


def files(records: pd.DataFrame) -> dict[str, bytes]:
    makers = {_papers: list(SCENARIOS), _beyond_the_paper: [DIFFER, VISITS], _every_test: [TESTS]}
    parts = [make(rows) for make, names in makers.items() if len(rows := records[records.scenario.isin(names)])]
    every = {name: data for part in parts for name, data in part.items()}
    return every | {"summary.txt": b"".join(part["summary.txt"] for part in parts)}


def _papers(records: pd.DataFrame) -> dict[str, bytes]:
    gaps = _differences(records)
    detail = _table(gaps, ["method", "cause", "scenario", "hazard_ratio"], _performance)
    merged = _table(gaps, ["method", "cause", "scenario"], _performance)
    accuracy = _table(gaps, ["method"], _performance).iloc[:, :8]
    tests = _table(gaps, ["hazard_ratio", "cause", "method"], _performance).filter(regex="hazard|cause|method|rejected")
    sections = {
        "RMTL difference at 25 months, against the pooled analysis": accuracy,
        "Share of 5% tests that reject: type I error at hazard ratio 1, and power above it": tests,
        "Coverage of the true values by 95% intervals": _table(records, ["method", "quantity", "basis"], _coverage),
    }
    by_scenario = _table(records, ["method", "quantity", "basis", "scenario"], _coverage)
    distance = ("Distance to pooled, in days", gaps, "", 0)
    efficiency = ("Relative efficiency", merged, "efficiency", 1)
    type_one_error = ("Type I error", detail[detail.hazard_ratio == 1], "rejected", 0.05)
    power = ("Power at hazard ratio 1.2", detail[detail.hazard_ratio == 1.2], "rejected", None)
    return {
        "summary.txt": _text(sections),
        "performance.csv": detail.to_csv(index=False).encode(),
        "coverage.csv": by_scenario.to_csv(index=False).encode(),
        **_figure("figure-2", [distance, efficiency]),
        **_figure("figure-3", [type_one_error, power]),
    }
