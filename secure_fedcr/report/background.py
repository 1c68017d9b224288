"""Figures from a second process, which loads matplotlib while the study runs and draws while it is checked."""

import gc
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from secure_fedcr.result import Result

Figures = Callable[[], dict[str, bytes]]
Painter = Callable[["Result"], Figures]  # starts on a result; what it gives waits for the files


def _load() -> None:
    """Draw something, which loads the back ends and the fonts."""
    gc.disable()  # the process is short-lived
    from matplotlib.figure import Figure

    from secure_fedcr.report.figures import save

    (figure := Figure((1, 1))).subplots().set_title("a", fontweight="bold")
    save([("first", figure)])


def _draw(result: "Result") -> dict[str, bytes]:
    from secure_fedcr.report.figures import figure_files

    return figure_files(result)


def in_this_process(result: "Result") -> Figures:
    return partial(_draw, result)


@contextmanager
def second_process() -> Iterator[Painter]:
    """For the command line only: spawning a process would run a user's script again."""
    with ProcessPoolExecutor(1, get_context("spawn")) as worker:
        worker.submit(_load)
        yield lambda result: worker.submit(_draw, result).result
