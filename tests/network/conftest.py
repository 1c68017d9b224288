import pytest

from tests.parties import Network


@pytest.fixture
def network(tmp_path, command):
    return Network(tmp_path, command)


@pytest.fixture(autouse=True)
def _no_waiting(no_figures, monkeypatch):
    """None of these tests looks at a figure, or can tell whether a write has reached the disk."""
    monkeypatch.setattr("os.fsync", lambda _: None)
