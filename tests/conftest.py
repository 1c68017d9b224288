import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

from secure_fedcr import cli

pytest_plugins = ["tests.browser", "tests.servers"]

_common = {"deadline": None, "derandomize": True, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=12, **_common)
settings.register_profile("long", max_examples=300, **_common)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture
def command(capsys):
    """Run the command line in this process. Gives the exit status and everything printed."""

    def run(*arguments):
        status = cli.run([str(argument) for argument in arguments])
        return status, "".join(capsys.readouterr())

    return run
