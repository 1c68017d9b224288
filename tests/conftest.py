import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import gc
from functools import partial

import pytest
from hypothesis import HealthCheck, Phase, settings

from secure_fedcr import cli
from secure_fedcr.study import party

gc.set_threshold(100_000)  # the default spends a tenth of the tests' time on collecting
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of a hundred child processes compiles the project again
pytest_plugins = ["tests.browser", "tests.servers"]

_common = {"deadline": None, "derandomize": True, "database": None, "suppress_health_check": list(HealthCheck)}
# Shrinking a failed study takes minutes, so only the long profile does it.
settings.register_profile("quick", max_examples=12, phases=[Phase.explicit, Phase.generate], **_common)
settings.register_profile("long", max_examples=300, **_common)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture
def format_1(monkeypatch):
    """The coordinator proposes as the first release did, so the study has the keyed gate."""
    monkeypatch.setattr(party, "propose", partial(party.propose, log_format=1))


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing them is most of the time that finishing a small study takes."""
    monkeypatch.setattr("secure_fedcr.report.figures.figure_files", lambda _: {})


@pytest.fixture
def command(capsys):
    """Run the command line in this process. Gives the exit status and everything printed."""

    def run(*arguments):
        status = cli.run([str(argument) for argument in arguments])
        return status, "".join(capsys.readouterr())

    return run
