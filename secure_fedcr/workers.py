"""Work in a second process. For the command line only: starting one would run a user's script again."""

import multiprocessing
import signal
import sys
import traceback
from collections.abc import Callable, Generator
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Self

from secure_fedcr.errors import UsageError

Job = Callable[[], Generator[Any, Any, None]]


def _can_fork() -> bool:
    """Forking saves the imports, but is safe only on Linux, and only while there is one thread."""
    threads = Path("/proc/self/task")
    return sys.platform == "linux" and threads.is_dir() and len(list(threads.iterdir())) == 1


def _serve(job: Job, ours: Connection, theirs: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears Ctrl-C too, and ends this process
    theirs.close()
    with suppress(EOFError, ConnectionError):  # the parent is gone
        try:
            next(steps := job())
            while True:
                ours.send(steps.send(ours.recv()))
        except Exception as error:
            error.add_note(traceback.format_exc())
            ours.send(error)


class Worker:
    """A generator in a process of its own. It runs at once as far as its first `yield`, and then to each next one.

    Use it in a `with` block, which ends the process. If the parent is killed, it ends when it next needs the pipe.
    """

    def __init__(self, job: Job) -> None:
        context = multiprocessing.get_context("fork") if _can_fork() else multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(job, far_end, self._pipe))
        self._process.start()
        far_end.close()

    def send(self, value: object) -> None:
        """Let the job go on with `value`, without waiting for it."""
        with suppress(ConnectionError):  # `receive` says why
            self._pipe.send(value)

    def receive(self) -> Any:
        """What the job yields after the last `send`. Its errors are raised here."""
        try:
            value = self._pipe.recv()
        except (EOFError, ConnectionError):
            raise UsageError(
                "A second process ended early, perhaps for lack of memory. Free some, and run again."
            ) from None
        if isinstance(value, Exception):
            raise value
        return value

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.join()
        self._pipe.close()
