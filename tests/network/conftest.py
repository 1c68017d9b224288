import pytest

from tests.parties import Network


@pytest.fixture
def network(tmp_path, command):
    return Network(tmp_path, command)


@pytest.fixture(autouse=True)
def _no_figures(no_figures):
    """None of these tests looks at one."""
