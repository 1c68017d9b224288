"""What the manual and the privacy rules say about the code must be so."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def text(path):
    return path.read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["threat_model.md", "secure_fedcr/method/precision.py"])
def test_every_test_that_is_cited_exists(name):
    written = {test for path in ROOT.glob("tests/**/*.py") for test in re.findall(r"def (test_\w+)", text(path))}
    cited = set(re.findall(r"\btest_\w+\b(?!\.py)", text(ROOT / name)))
    assert cited and cited <= written


def test_the_map_names_every_package_and_no_file_that_is_gone():
    named = set(re.findall(r"`([\w/]+(?:/|\.py))`", text(ROOT / "CONTRIBUTING.md")))
    roots = [ROOT / folder for folder in ("secure_fedcr", "audit", "protocol", "tests")]
    present = [
        f"/{p.relative_to(ROOT).as_posix()}{'/' * p.is_dir()}" for root in roots for p in (root, *root.rglob("*"))
    ]
    assert [name for name in named if not any(path.endswith(f"/{name}") for path in present)] == []
    packages = {f"{path.parent.name}/" for path in roots[0].glob("*/__init__.py")}
    assert packages <= named
