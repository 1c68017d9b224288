"""Figures from a second process, which loads matplotlib while the study runs and draws while it is checked."""

import gc
from collections.abc import Callable, Generator
from functools import partial
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from secure_fedcr.result import Result
    from secure_fedcr.workers import Worker

Figures = Callable[[], dict[str, bytes]]


def painting() -> Generator[dict[str, bytes], "Result", None]:
    """A worker's job. It first draws something else, which loads the back ends and the fonts."""
    gc.disable()  # the process is short-lived
    from matplotlib.figure import Figure

    from secure_fedcr.report.figures import figure_files, save

    (figure := Figure((1, 1))).text(0, 0, "a", fontweight="bold")
    save([("first", figure)])
    yield figure_files((yield {}))


def _draw(result: "Result") -> dict[str, bytes]:
    from secure_fedcr.report.figures import figure_files

    return figure_files(result)


def paint(result: "Result", painter: "Worker | None" = None) -> Figures:
    """Start on a result's figures, if there is a `painter`. What this gives waits for the files."""
    if not painter:
        return partial(_draw, result)
    painter.send(result)
    return painter.receive
