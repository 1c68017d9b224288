import pytest

from secure_fedcr.report import figures
from tests.parties import Network


@pytest.fixture
def network(tmp_path, command):
    return Network(tmp_path, command)


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    """Drawing them is most of the time that a finished study takes here."""
    monkeypatch.setattr(figures, "figure_files", lambda _: {})
