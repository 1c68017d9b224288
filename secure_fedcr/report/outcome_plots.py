"""A list's figures: the forest plot of its outcomes, and the calibration plot of its controls."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from secure_fedcr import words
from secure_fedcr.core.inference import Z
from secure_fedcr.errors import UsageError
from secure_fedcr.report import outcomes
from secure_fedcr.report.forest import draw_ratio, ratio_axis
from secure_fedcr.result import Result
from secure_fedcr.result.records import Listed

_PLAIN, _CALIBRATED = "#00426B", "#D55E00"
_LARGEST_ERROR = 1.5  # that the calibration plot shows


def chosen(result: Result, variant: str | None) -> outcomes.Shown:
    if not result.lists:
        raise UsageError("This result has no list of outcomes. Give a variant of a noisy plan `outcomes`.")
    if variant is not None and variant not in result.lists:
        raise UsageError(f"The plan has no list {variant!r}. Give one of {tuple(result.lists)}.")
    return next(own for own in outcomes.lists(result) if variant in (None, own.name))


def _label(result: Result, name: str) -> str:
    arms = " over ".join(map(result.variants[name].plan.label, ("exposed", "control")))
    return f"Hazard ratio, {words.plain(arms, 60, 1)}"


def _short(name: str) -> str:
    """Long names often differ only at their end."""
    return words.plain(name if len(name) <= 34 else f"{name[:21]}…{name[-12:]}", 34, 1)


def draw_outcomes(result: Result, shown: outcomes.Shown, page: Sequence[Listed], ax: Axes) -> Axes:
    """All the pages have one axis."""
    both = result.lists[shown.name].null is not None
    ends = ratio_axis(ax, [*shown.outcomes, *map(outcomes.calibrated, shown.outcomes)])
    for height, row in enumerate(page):
        if height % 2 == 0:
            ax.axhspan(height - 0.5, height + 0.5, color="#f2f4f7", lw=0, zorder=-1)
        draw_ratio(ax, row, height - (0.2 if both else 0), ends, _PLAIN, "o")
        draw_ratio(ax, outcomes.calibrated(row), height + 0.2, ends, _CALIBRATED, "s")
        for place, own, colour in [(1.02, row, _PLAIN), (1.5, outcomes.calibrated(row), _CALIBRATED)][: 1 + both]:
            text = words.ratio(own) if row.ratio or own is row else ""
            ax.text(place, height, text, c=colour, va="center", fontsize="small", transform=ax.get_yaxis_transform())
    if both:
        ax.plot([], [], "o-", color=_PLAIN, ms=4, label="As estimated")
        ax.plot([], [], "s-", color=_CALIBRATED, ms=4, label="Calibrated")
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    ax.set_yticks(range(len(page)), [_short(row.outcome) for row in page])
    ax.tick_params(axis="y", length=0, left=False)
    ax.set(xlabel=_label(result, shown.name), ylim=(len(page) - 0.5, -0.5))
    return ax


def draw_calibration(result: Result, shown: outcomes.Shown, ax: Axes) -> Axes:
    if not any(row.se for row in shown.controls):
        raise UsageError(f"The list {shown.name!r} has no negative control with a ratio, so there is nothing to plot.")
    given = [row for row in (*shown.controls, *shown.outcomes) if row.se and row.se <= _LARGEST_ERROR]
    top = 1.1 * max((row.se or 0 for row in given), default=1)
    errors = np.linspace(0, top, 100)
    ratio_axis(ax, given)
    ax.plot(
        np.exp(Z * np.r_[-errors[::-1], errors]), np.r_[errors[::-1], errors], "--", c="grey", lw=0.9, label="p = 0.05"
    )
    if null := result.lists[shown.name].null:
        limits = np.exp(null.mean + np.outer([-Z, Z], np.hypot(null.sd, errors)))
        ax.fill_betweenx(errors, *limits, color=_PLAIN, alpha=0.13, lw=0, label="95% of the null")
    for control, style in (
        (False, {"marker": "D", "mfc": "none", "c": _CALIBRATED}),
        (True, {"marker": "o", "c": _PLAIN}),
    ):
        points = np.reshape([(row.ratio or 1, row.se or 0) for row in given if row.control == control], (-1, 2))
        ax.plot(*points.T, ls="", ms=3.5, mew=0.7, label="Controls" if control else "Outcomes", **style)  # type: ignore[arg-type]
    ax.set(xlabel=_label(result, shown.name), ylabel="Standard error of its logarithm", ylim=(0, top))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, columnspacing=1.2)
    return ax
