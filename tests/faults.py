"""Errors of systems that cannot be had here, injected into the calls that would raise them."""

import math
import os
import stat


def failing(monkeypatch, call, code, times=math.inf, under=""):
    """`os.<call>` fails so many times, for paths that begin with `under`. Gives the list of those that have failed."""
    real, struck = getattr(os, call), []

    def fail(path, *arguments, **options):
        if len(struck) < times and str(path).startswith(str(under)):
            struck.append(path)
            raise OSError(code, os.strerror(code))
        return real(path, *arguments, **options)

    monkeypatch.setattr(os, call, fail)
    return struck


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)
