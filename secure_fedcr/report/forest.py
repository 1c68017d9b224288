"""The forest plots: of the exposure's hazard ratios, and of a study's variants."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from secure_fedcr import words
from secure_fedcr.errors import UsageError
from secure_fedcr.plan.wording import variant_name
from secure_fedcr.report import variants
from secure_fedcr.result import Result
from secure_fedcr.result.records import MAIN, MODELS, Ratio

_FURTHEST = 20  # an interval that goes this far from 1 is cut off, and ends in an arrow
_MARKS = {"cause-specific": ("#00426B", "o", -0.2), "subdistribution": ("#D55E00", "s", 0.2)}


def forest_lines(result: Result) -> dict[tuple[str, str], dict[str, Ratio]]:
    """By (cause, what it is adjusted for or restricted to), the ratio from each kind of model."""
    named: list[tuple[str, str, str, Ratio]] = [(r.cause, r.analysis.capitalize(), r.model, r) for r in result.hazards]
    plan = result.plan
    named += [(row.cause, "Regression", row.model, row) for row in result.regression if row.term == "exposed"]
    named += [
        (r.cause, words.with_level(plan.label(r.covariate), plan.level_label(r.covariate, r.level), 38), r.model, r)
        for r in result.subgroups
    ]
    lines: dict[tuple[str, str], dict[str, Ratio]] = {}
    for cause, name, model, row in sorted(named, key=lambda one: result.plan.causes.index(one[0])):
        lines.setdefault((cause, name), {})[model] = row
    return lines


def _beside(ax: Axes, text: str, height: float, colour: str, size: str) -> None:
    place = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points", "va": "center"}
    ax.annotate(text, (1, height), (6, 0), fontsize=size, color=colour, **place)  # type: ignore[arg-type]


def ratio_axis(ax: Axes, rows: Iterable[Ratio]) -> tuple[float, float]:
    """A logarithmic axis that holds every ratio, and those limits that would not squeeze the rest. Gives its ends."""
    given = [row for row in rows if row.ratio]
    limits = [x for row in given for x in (row.lower, row.upper) if x and 1 / _FURTHEST < x < _FURTHEST]
    shown = np.clip([1, *limits, *(row.ratio or 1 for row in given)], 1e-3, 1e3)
    room = max(shown.max() / shown.min(), 1.5) ** 0.06
    low, high = float(shown.min() / room), float(shown.max() * room)
    ax.set(xscale="log", xlim=(low, high))
    steps = (1, 1.2, 1.5, 2, 3, 5, 7) if high / low < 8 else (1, 2, 5) if high / low < 200 else (1,)
    ax.xaxis.set_major_locator(LogLocator(subs=steps))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.axvline(1, color="grey", linewidth=0.8, zorder=0)
    return low, high


def draw_ratio(ax: Axes, row: Ratio, height: float, ends: tuple[float, float], colour: str, marker: str) -> None:
    if row.ratio and row.lower is not None and row.upper:
        ax.plot(np.clip([row.lower, row.upper], *ends), [height] * 2, color=colour, lw=1.1)
        ax.plot(row.ratio, height, marker, color=colour, ms=4)
        for end, arrow, cut in ((ends[0], "<", row.lower < ends[0]), (ends[1], ">", row.upper > ends[1])):
            if cut:
                ax.plot(end, height, arrow, color=colour, ms=4, clip_on=False)


def draw_variants(result: Result, ax: Axes) -> Axes:
    if not result.variants:
        raise UsageError("This result has no variants. Add [variants] or `subgroups` to a noisy plan.")
    lines, labels = [own[0] for own in variants.lines(result).values()], []
    alike = len({(line.cause, line.when) for line in lines}) == 1
    for height, (name, line) in enumerate(zip((MAIN, *result.variants), lines, strict=True)):
        row, colour = line.risk["difference"], "#00426B" if height else "#D55E00"
        if row.estimate is not None and row.lower is not None and row.upper is not None:
            ax.plot([100 * row.lower, 100 * row.upper], [height] * 2, color=colour, lw=1.2)
            ax.plot(100 * row.estimate, height, "s" if height else "D", color=colour, ms=4.5)
            if not height:
                ax.axvline(100 * row.estimate, color=colour, linewidth=0.7, linestyle=":", zorder=0)
        _beside(ax, words.interval(row, 100), height, colour, "medium")
        about = "" if alike else f"\n{words.plain(f'({line.cause}, by {line.when})', 48, 1)}"
        labels.append(words.plain(variant_name(result.plan, name), 48, 2 if alike else 1) + about)
    ax.axvline(0, color="grey", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(labels)), labels, linespacing=0.95)
    ax.tick_params(axis="y", length=0, left=False)
    ax.set(xlabel="Difference in risk, exposed − control (points)", ylim=(len(labels) - 0.4, -0.6))
    heading = f"{words.title(lines[0].cause)}, by {lines[0].when}" if alike else "Each analysis's first event"
    ax.set_title(words.plain(heading, 60, 1), fontsize="medium", y=1)
    return ax


def draw_forest(result: Result, ax: Axes) -> Axes:
    if not (lines := forest_lines(result)):
        raise UsageError("This result has no hazard ratios. Set hazard_ratios, regression or subgroups in the plan.")
    labels, kinds = list[tuple[str, bool]](), MODELS[: len(result.plan.causes)]
    ends = ratio_axis(ax, (row for by_model in lines.values() for row in by_model.values()))
    for (cause, name), by_model in lines.items():
        labels += [(name, False)] if (cause, True) in labels else [(cause, True), (name, False)]
        for model in kinds:
            if not (row := by_model.get(model)):  # the two models merged other levels
                continue
            colour, marker, shift = _MARKS[model]
            height = len(labels) - 1 + shift * (len(kinds) - 1)
            draw_ratio(ax, row, height, ends, colour, marker)
            _beside(ax, words.ratio(row) + (" §" if row.ratio and row.reason else ""), height, colour, "medium")
    for model in kinds:
        ax.plot([], [], _MARKS[model][1] + "-", color=_MARKS[model][0], ms=4, label=model.capitalize())
    ax.set_yticks(range(len(labels)), [words.plain(text, 36, 1) if cause else text for text, cause in labels])
    for tick, (_, heading) in zip(ax.get_yticklabels(), labels, strict=True):
        tick.set_fontweight("bold" if heading else "normal")
    arms = words.plain(" over ".join(result.plan.label(arm) for arm in ("exposed", "control")), 60, 1)
    ax.set(xlabel=f"Hazard ratio, {arms}", ylim=(len(labels) - 0.4, -0.6))
    ax.tick_params(axis="y", length=0, left=False)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax
