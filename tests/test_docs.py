"""What the manual and the privacy rules say about the code must be so."""

import re
from pathlib import Path

import pytest

from audit.glossary import TERMS

ROOT = Path(__file__).parents[1]
PAGES = sorted(path.relative_to(ROOT).as_posix() for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def text(path):
    return path.read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["threat_model.md", "secure_fedcr/method/exact/precision.py"])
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


@pytest.mark.parametrize("page", PAGES)
def test_every_link_leads_to_a_file_and_a_heading(page):
    for target, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)(?:#([^)\s]+))?\)", text(ROOT / page)):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", text(path))
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_glossary_agrees_with_the_officers_pages():
    meanings = dict(re.findall(r"(?m)^\| ([a-z ]+) \| (.*) \|$", text(ROOT / "docs/glossary.md")))
    common = meanings.keys() & TERMS.keys()
    assert {"gate", "cell", "knot", "roster"} <= common
    assert [word for word in common if not meanings[word].startswith(TERMS[word])] == []
