"""Figures from further processes, which load matplotlib while the study runs and draw while it is checked."""

import gc
from collections.abc import Callable, Generator
from functools import partial
from typing import TYPE_CHECKING

from secure_fedcr.workers import Worker

if TYPE_CHECKING:
    from secure_fedcr.result import Result

Figures = Callable[[], dict[str, bytes]]


def _assisting() -> Generator[dict[str, bytes], "Result", None]:
    from secure_fedcr.report.figures import figure_files

    yield figure_files((yield {}), half=1)


def painting() -> Generator[dict[str, bytes], "Result", None]:
    """A worker's job. It first draws something else, which loads the back ends and the fonts.

    Then it starts an assistant, which inherits all that, and draws half of the figures.
    """
    gc.disable()  # the process is short-lived
    from matplotlib.figure import Figure

    from secure_fedcr.report.figures import figure_files, save

    (figure := Figure((1, 1))).text(0, 0, "a", fontweight="bold")
    save([("first", figure)])
    with Worker(_assisting) as assistant:
        assistant.send(result := (yield {}))
        drawn = figure_files(result, half=0) | assistant.receive()
    yield drawn


def _draw(result: "Result") -> dict[str, bytes]:
    from secure_fedcr.report.figures import figure_files

    return figure_files(result)


def paint(result: "Result", painter: Worker | None = None) -> Figures:
    """Start on a result's figures, if there is a `painter`. What this gives waits for the files."""
    if not painter:
        return partial(_draw, result)
    painter.send(result)
    return painter.receive
