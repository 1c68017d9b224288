"""The figures of balance. A line through a point spans twice its noise, so one that misses the band is no accident."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from secure_fedcr import words
from secure_fedcr.plan.wording import variant_name
from secure_fedcr.result import Result, by_name
from secure_fedcr.result.records import IMBALANCE, MAIN, Balance, unbalanced

_BEFORE, _AFTER, _CLEAR = "#00426B", "#D55E00", "#B3141F"


def _points(ax: Axes, rows: Sequence[Balance], heights: Sequence[float], colour: str, **style: object) -> None:
    values = np.array([row.standardised_difference for row in rows], float)
    if any(noise := [2 * row.noise for row in rows]):
        ax.errorbar(values, heights, xerr=noise, fmt="none", ecolor=colour, elinewidth=0.7, zorder=1)
    ax.plot(values, heights, ls="", color=colour, **style)  # type: ignore[arg-type]


def _frame(ax: Axes, labels: Sequence[str]) -> None:
    ax.axvspan(-IMBALANCE, IMBALANCE, color="#eeeeee", zorder=0)
    ax.axvline(0, color="grey", linewidth=0.8, zorder=1)
    ax.set_yticks(range(len(labels)), labels)
    ax.set(xlabel="Standardised difference, exposed − control", ylim=(len(labels) - 0.4, -0.6))
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))


def draw_balance(result: Result, ax: Axes) -> Axes:
    plan, apart = result.plan, 0.14 if any(row.noise for row in result.balance) else 0
    for analysis, marker, face, colour, shift in (
        ("unweighted", "o", "white", _BEFORE, -apart),
        ("weighted", "D", _AFTER, _AFTER, apart),
    ):
        if own := [row for row in result.balance if row.analysis == analysis]:
            rows, heights = own, [place + shift for place in range(len(own))]
            _points(ax, rows, heights, colour, marker=marker, mfc=face, ms=4.5, label=analysis.title())
            for height in (height for row, height in zip(rows, heights, strict=True) if row.reason):
                where = ax.get_yaxis_transform()
                ax.text(0.99, height, "withheld", transform=where, ha="right", va="center", size="x-small", c=colour)
    _frame(
        ax,
        [words.with_level(plan.label(row.covariate), words.level(plan, row.covariate, row.level), 40) for row in rows],
    )
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax


def with_own_balance(result: Result) -> dict[str, list[Balance]]:
    """By name, the weighted rows of each analysis whose balance can be shown, unless only the main one is."""
    found = {name: [row for row in own.balance if row.analysis == "weighted"] for name, own in by_name(result).items()}
    shown = {name: rows for name, rows in found.items() if not all(row.reason for row in rows)}
    return shown if shown.keys() & result.variants.keys() else {}


def draw_variant_balance(result: Result, ax: Axes) -> Axes:
    """One band for each analysis, with a point for each covariate or level. Those that clearly differ are named."""
    weighed, results, points = with_own_balance(result), by_name(result), list[tuple[Balance, float]]()
    for place, (name, rows) in enumerate(weighed.items()):
        points += zip(rows, place + np.linspace(-0.36, 0.36, len(rows) + 2)[1:-1], strict=True)
        left, hidden = unbalanced(rows), sum(bool(row.reason) for row in rows)
        named = words.plain(", ".join(map(results[name].plan.label, left)), 22, 2)
        said = named or (f"{hidden} of {len(rows)} withheld" if hidden else "")
        ax.text(1.02, place, said, transform=ax.get_yaxis_transform(), va="center", c=_CLEAR if left else "#525a66")
    for clear, colour, marker in ((False, _BEFORE, "o"), (True, _CLEAR, "D")):
        chosen = [(row, height) for row, height in points if bool(unbalanced([row])) == clear]
        _points(ax, [row for row, _ in chosen], [height for _, height in chosen], colour, marker=marker, ms=2.5)
    ax.hlines(np.arange(len(weighed)) + 0.5, 0, 1, "#dddddd", lw=0.5, zorder=0, transform=ax.get_yaxis_transform())
    _frame(ax, [words.plain(variant_name(result.plan, name) or MAIN, 44) for name in weighed])
    ax.tick_params(axis="y", length=0, left=False)
    return ax
