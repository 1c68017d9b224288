"""report.html: one self-contained page with no scripts, in which users' text stays text."""

import base64
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import PurePath
from typing import TypeVar

from audit.page import template
from secure_fedcr import words
from secure_fedcr.plan import wording
from secure_fedcr.protection import protection_of
from secure_fedcr.report import outcomes, summary, variants
from secure_fedcr.report.background import Figures
from secure_fedcr.report.tables import csv_files
from secure_fedcr.result import Result, unlisted
from secure_fedcr.result.records import MAIN, Estimate

T = TypeVar("T")
_TEMPLATES = ("report.html", "base.html", "paper.html", "variants.html", "outcomes.html")


def _tables(result: Result) -> dict[tuple[str, bool], list[dict[str, Estimate]]]:
    """By (analysis, restricted means rather than probabilities): one row of arms for each cause and time."""
    lines: dict[tuple[str, bool], dict[tuple[str, float], dict[str, Estimate]]] = {}
    for row in result.estimates:
        table = lines.setdefault((row.analysis, row.quantity in ("rmtl", "rmst")), {})
        table.setdefault((row.cause, row.time), {})[row.arm] = row
    return {key: list(table.values()) for key, table in lines.items()}


def _grouped(rows: Iterable[T], *keys: str) -> dict[tuple[str, ...], list[T]]:
    """In the order in which each first comes, but for those that share the first key, which are kept together."""
    found: dict[tuple[str, ...], list[T]] = {}
    for row in rows:
        found.setdefault(tuple(getattr(row, key) for key in keys), []).append(row)
    firsts = [key[0] for key in found]
    return dict(sorted(found.items(), key=lambda item: firsts.index(item[0][0])))


def report_files(
    result: Result, verdict: str | None, figures: Figures, warnings: Sequence[str] = (), earlier: str = ""
) -> dict[str, bytes]:
    """The report, its tables and its figures, by path. A pooled result has no audit, so no verdict.

    The reader's `warnings` may quote a site's file, so they go into the page and nowhere else.
    """
    page, *_ = (template("secure_fedcr.report", name) for name in _TEMPLATES)  # compiled while the figures are drawn
    tables = csv_files(result)
    drawn = figures()  # last, since another process may still be at work on them
    html = page.render(
        result=unlisted(result),
        listed=result,
        outcomes=outcomes,
        plan=result.plan,
        verdict=verdict,
        warnings=warnings,
        earlier=earlier,
        words=words,
        wording=wording,
        summary=summary,
        said=defaultdict(str, protection_of(result.plan).words.captions(result)),
        variants=variants,
        MAIN=MAIN,
        grouped=_grouped,
        tables=_tables(result),
        images={PurePath(name).stem: base64.b64encode(svg).decode() for name, svg in drawn.items() if "svg" in name},
    )
    return drawn | {"report.html": html.encode()} | tables
