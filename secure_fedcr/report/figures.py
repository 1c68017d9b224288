"""The figures. Arms differ in colour, lightness and line, so they survive colour blindness and greyscale."""

import io
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import compress, cycle, pairwise
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from secure_fedcr.core.arrays import Floats
from secure_fedcr.errors import UsageError
from secure_fedcr.report import outcome_plots, outcomes
from secure_fedcr.report.balance import draw_balance, draw_variant_balance, with_own_balance
from secure_fedcr.report.fonts import with_fonts_for
from secure_fedcr.report.forest import draw_forest, draw_variants, forest_lines
from secure_fedcr.result import Result, unlisted
from secure_fedcr.result.records import AnalysisName, Curve, Listed
from secure_fedcr.words import main_analysis, plain, readable, title

_LINES = {"exposed": ("#D55E00", "-"), "control": ("#00426B", "--"), "difference": ("#222222", "-")}
_STYLE = {"font.size": 9, "svg.fonttype": "none", "svg.hashsalt": "0", "pdf.fonttype": 3, "text.usetex": False}
_STYLE |= {"text.hinting": "no_hinting"}  # which is slow, and of no use at this resolution
MOST_RISK_COLUMNS = 6
CLOSE_KNOTS = 0.1  # of the horizon


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _lettered(result: Result, ax: Axes) -> Axes:
    return with_fonts_for(result.plan.model_dump_json(), ax)  # every name in a figure is from the plan


def _curves(result: Result, cause: str | None, analysis: AnalysisName | None) -> dict[str, Curve]:
    if cause is not None and cause not in result.plan.causes:
        raise UsageError(f"The plan has no cause {cause!r}. Give one of {result.plan.causes}, or None for any event.")
    wanted = (analysis or main_analysis(result), cause or "")
    return {curve.arm: curve for curve in result.curves if (curve.analysis, curve.cause) == wanted}


def _risk_times(result: Result) -> list[float]:
    """0 and the report times, as far as their labels do not collide."""
    times = [result.plan.time.report[-1]]
    for time in reversed(result.plan.time.report):
        if min(times[-1] - time, time) > times[0] / (MOST_RISK_COLUMNS + 2):
            times.append(time)
    return [0, *reversed(times)]


def _ticks(result: Result) -> list[float]:
    """The times that have numbers at risk, and round ones in the gaps between them."""
    (unit, factor), times = readable(result.plan), _risk_times(result)
    steps = [1, 1.2, 2.4, 3, 6, 10] if unit in ("months", "hours") else [1, 2, 5, 10]
    regular = MaxNLocator(6, steps=steps, integer=True).tick_values(0, times[-1] * factor)
    further = (time / factor for time in regular if 0 < time / factor < times[-1])
    return sorted([*times, *(time for time in further if min(abs(time - own) for own in times) > times[-1] / 9)])


def _line(ax: Axes, curve: Curve, values: Floats, horizon: float, **style: Any) -> None:
    """Solid between knots that lie close together, and dashed across a longer stretch. Each knot has a mark."""
    time, knots = np.array(curve.time), np.flatnonzero(np.array(curve.basis) == "updated")
    ax.plot(time, values, ls=(0, (2.5, 1.5)), lw=1.1, c=style["c"])
    close = np.full(len(time), np.nan)
    for start, end in pairwise([0, *knots]):
        if time[end] - time[start] <= CLOSE_KNOTS * horizon:
            close[start : end + 1] = values[start : end + 1]
    ax.plot(time, close, "-", lw=1.5, c=style["c"])
    ax.plot(time[knots], values[knots], ls="", ms=2.8, clip_on=False, **style)


def _draw(ax: Axes, result: Result, cause: str | None, curves: list[Curve], label: str) -> None:
    steps = result.method == "pooled"
    for curve in curves:
        values = 100 * np.array([curve.estimate, curve.lower, curve.upper])
        if curve.quantity == "survival":  # drawn as the incidence of any event
            values = (0 if curve.arm == "difference" else 100) - values
        colour, line = _LINES[curve.arm]
        ax.fill_between(
            curve.time, values[1], values[2], color=colour, alpha=0.17, lw=0, step="post" if steps else None
        )
        name = title(plain(result.plan.label(curve.arm), 30, 1))
        if curve.basis:
            marker = {"marker": "s", "mfc": "white", "mew": 0.8} if curve.arm == "control" else {"marker": "o"}
            _line(ax, curve, values[0], result.plan.time.report[-1], c=colour, label=name, **marker)
        else:
            ax.plot(curve.time, values[0], line, c=colour, label=name, ds="steps-post" if steps else "default")
    ax.set_title(plain(cause or "Any event"), loc="left", fontsize="medium", fontweight="bold", y=1)
    unit, factor = readable(result.plan)
    ax.set(xlabel=unit.title(), ylabel=label, xlim=(0, result.plan.time.report[-1]))
    ax.set_xticks(times := _ticks(result), [f"{time if factor == 1 else round(time * factor, 1):g}" for time in times])
    ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))


def plot_incidence(
    result: Result, cause: str | None = None, *, analysis: AnalysisName | None = None, ax: Axes | None = None
) -> Axes:
    """A cause's cumulative incidence by arm, with 95% bands and numbers at risk. No `cause` means any event.

    `analysis` is the weighted one by default, if there is one.
    """
    curves = _curves(result, cause, analysis)
    if not (arms := [curves[arm] for arm in ("exposed", "control") if arm in curves]):
        raise UsageError(f"This result has no such curve of {cause or 'any event'}. Its notes say what was withheld.")
    _draw(ax := _axes(ax), result, cause, arms, "Cumulative incidence (%)")
    early = (
        1 - low if own.quantity == "survival" else high
        for own in arms
        for time, low, high in zip(own.time, own.lower, own.upper, strict=True)
        if time < 0.8 * result.plan.time.report[-1]
    )
    ax.set_ylim(0, max(ax.get_ylim()[1], 100 * max(early, default=0) / 0.78))  # the legend lies above those bands
    alone = None if len(arms) == 2 else "The other arm is withheld"
    ax.legend(loc="upper left", frameon=False, title=alone, markerscale=1.8, handletextpad=0.4)
    for place, arm in enumerate(("exposed", "control")):
        rows = (row for row in result.at_risk if row.arm == arm and row.patients is not None)
        at_risk = {row.time: f"{'≤' if row.at_most else ''}{row.patients:,}" for row in rows}
        below = partial(ax.annotate, xycoords=("data", "axes fraction"), textcoords="offset points", fontsize="small")
        heading = "weight at risk" if any(row.weighted for row in result.at_risk) else "at risk"
        name, down = title(plain(result.plan.label(arm), 34, 1)), -43 - 23 * place
        below(f"{name}, {heading}", (0, 0), (-14, down), color=_LINES[arm][0], annotation_clip=False)
        for time in _risk_times(result):
            below(at_risk.get(time, "–"), (time, 0), (0, down - 10), ha="center", annotation_clip=False)
    return _lettered(result, ax)


def plot_difference(
    result: Result, cause: str | None = None, *, analysis: AnalysisName | None = None, ax: Axes | None = None
) -> Axes:
    """The difference in cumulative incidence over time, exposed minus control, with its 95% band."""
    if not (curve := _curves(result, cause, analysis).get("difference")):
        raise UsageError(
            f"This result has no such difference in {cause or 'any event'}. Its notes say what was withheld."
        )
    _draw(ax := _axes(ax), result, cause, [curve], "Exposed − control (points)")
    ax.axhline(0, color="grey", linewidth=0.8)
    return _lettered(result, ax)


def plot_balance(result: Result, *, ax: Axes | None = None) -> Axes:
    """Each covariate's standardised difference between the arms, before and after weighting."""
    if not result.balance:
        raise UsageError("This result has no covariates, so there is no balance to plot.")
    return _lettered(result, draw_balance(result, _axes(ax)))


def plot_hazards(result: Result, *, ax: Axes | None = None) -> Axes:
    """A forest plot of the exposure's hazard ratios: unweighted, weighted, by regression, and within subgroups."""
    return _lettered(result, draw_forest(result, _axes(ax)))


def plot_variants(result: Result, *, ax: Axes | None = None) -> Axes:
    """A forest plot of the main analysis and every variant: the difference in the risk of each one's first cause."""
    return _lettered(result, draw_variants(unlisted(result), _axes(ax)))


def plot_outcomes(result: Result, variant: str | None = None, *, ax: Axes | None = None) -> Axes:
    """A forest plot of a list's hazard ratios, plain and calibrated. No `variant` means the first list."""
    shown = outcome_plots.chosen(result, variant)
    return _page_of_outcomes(result, shown, shown.outcomes, ax)


def _page_of_outcomes(result: Result, shown: outcomes.Shown, page: list[Listed], ax: Axes | None) -> Axes:
    return _lettered(result, outcome_plots.draw_outcomes(result, shown, page, _axes(ax)))


def plot_calibration(result: Result, variant: str | None = None, *, ax: Axes | None = None) -> Axes:
    """A list's negative controls and outcomes against their standard errors, with the empirical null."""
    return _lettered(result, outcome_plots.draw_calibration(result, outcome_plots.chosen(result, variant), _axes(ax)))


def plot_scores(result: Result, *, ax: Axes | None = None) -> Axes:
    """How far the arms' propensity scores overlap, in a noisy study. The bands span two of the noise's deviations."""
    if not result.scores:
        raise UsageError("This result has no scores to plot. That takes a noisy plan with covariates or a `score`.")
    ax = _axes(ax)
    for own in reversed(result.scores):
        (colour, line), score, density = _LINES[own.arm], np.linspace(0, 1, len(own.density)), np.array(own.density)
        ax.fill_between(score, *(density + np.outer([-2, 2], own.noise)), color=colour, alpha=0.17, lw=0)
        ax.plot(score, density, line, c=colour, label=title(plain(result.plan.label(own.arm), 30, 1)))
    ax.set(xlabel="Propensity score", ylabel="Density", xlim=(0, 1), ylim=(0, None))
    ax.legend(frameon=False)
    return _lettered(result, ax)


class _Panels(NamedTuple):
    """Up to three panels a row. Sizes and the left and bottom margins are in inches: a fixed layout draws fastest."""

    draws: Sequence[Callable[..., Axes]]
    size: tuple[float, float]
    margins: tuple[float, float]
    right: float = 0.25

    @property
    def area(self) -> float:
        return len(self.draws) * self.size[0] * self.size[1]

    def figure(self) -> Figure:
        draws, size, (left, bottom), right = self
        columns = 2 if len(draws) == 4 else min(len(draws), 3)
        rows = -(-len(draws) // columns)
        figure = Figure((size[0] * columns, size[1] * rows))
        for i, draw in enumerate(draws):
            x, y = i % columns + left / size[0], rows - 1 - i // columns + bottom / size[1]
            width, height = 1 - (left + right) / size[0], 1 - (bottom + 0.45) / size[1]
            ax = draw(ax=figure.add_axes((x / columns, y / rows, width / columns, height / rows)))
            ax.xaxis.set_label_coords(0.5, -0.28 / size[1] / height)
            ax.yaxis.set_label_coords(-0.47 / size[0] / width, 0.5)
        return figure


def _plot_variant_balance(result: Result, ax: Axes) -> Axes:
    return _lettered(result, draw_variant_balance(result, _axes(ax)))


def _figures(result: Result) -> Iterator[tuple[str, _Panels]]:
    causes = [*result.plan.causes, None][: None if len(result.plan.causes) > 1 else 1]
    present = {cause: _curves(result, cause, None) for cause in causes}
    if shown := [partial(plot_incidence, result, cause) for cause in causes if present[cause]]:
        yield "incidence", _Panels(shown, (max(3.3, 6 / len(shown)), 3.8), (0.75, 1.2))
    if shown := [partial(plot_difference, result, cause) for cause in causes if "difference" in present[cause]]:
        yield "difference", _Panels(shown, (max(3.3, 6 / len(shown)), 2.8), (0.75, 0.5))
    if lines := len(forest_lines(result)):
        height = 1.1 + (0.42 if len(result.plan.causes) > 1 else 0.28) * (lines + len(result.plan.causes))
        yield "forest", _Panels([partial(plot_hazards, result)], (7.5, height), (2.7, 0.5), right=1.6)
    if lines := sum(row.analysis == "unweighted" for row in result.balance):
        yield "balance", _Panels([partial(plot_balance, result)], (7, 1.3 + 0.22 * lines), (2.9, 0.5))
    if weighed := with_own_balance(result):
        height = 1.2 + len(weighed) * min(0.3 + 0.025 * max(map(len, weighed.values())), 0.8)
        yield "variant_balance", _Panels([partial(_plot_variant_balance, result)], (7.5, height), (2.9, 0.5), right=1.4)
    if result.scores:
        yield "scores", _Panels([partial(plot_scores, result)], (6, 2.7), (0.9, 0.5))
    if result.variants:
        height = 1.3 + 0.34 * (len(result.variants) + 1)
        yield "variants", _Panels([partial(plot_variants, result)], (8, height), (3.1, 0.5), right=1.5)


def _of_lists(result: Result) -> Iterator[tuple[str, _Panels]]:
    for shown in outcomes.lists(result):
        for name, page in shown.pages.items():
            size, right = (8, 1.1 + 0.19 * len(page)), 2.7 if result.lists[shown.name].null else 1.5
            yield name, _Panels([partial(_page_of_outcomes, result, shown, page)], size, (2.5, 0.5), right)
        if any(row.se for row in shown.controls):
            yield shown.calibration, _Panels([partial(plot_calibration, result, shown.name)], (6.5, 3.8), (0.75, 0.5))


def save(figures: Iterable[tuple[str, Figure]]) -> dict[str, bytes]:
    saved = {}
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the SVG keeps such letters as text
        for name, figure in figures:
            for ending in ("svg", "png", "pdf"):
                options = {"pil_kwargs": {"compress_level": 1}} if ending == "png" else {}
                figure.savefig(buffer := io.BytesIO(), format=ending, dpi=200, **options)  # type: ignore[arg-type]
                saved[f"figures/{name}.{ending}"] = buffer.getvalue()
    return saved


def figure_files(result: Result, half: int | None = None) -> dict[str, bytes]:
    """All of them, or the `half` 0 or 1. Time goes with area, so the halves take turns from the largest down."""
    chosen = sorted([*_figures(unlisted(result)), *_of_lists(result)], key=lambda named: -named[1].area)
    if half is not None:
        chosen = list(compress(chosen, (turn == half for turn in cycle((0, 1, 1, 0)))))
    return save((name, panels.figure()) for name, panels in chosen)  # lazily, so they are made under the style too
