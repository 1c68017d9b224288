"""The officer's pages. Each is one self-contained file with no scripts, and users' text in it stays text."""

from collections.abc import Sequence
from typing import NamedTuple

from audit.report import AuditReport


class Sent(NamedTuple):
    """One of a site's own messages, with its numbers before masking."""

    name: str
    holds: str
    matches: bool
    numbers: Sequence[tuple[str, str]]  # what, and its values


def _render(template: str, **values: object) -> bytes:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("audit"), autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    return environment.get_template(template).render(values).encode()


def audit_files(report: AuditReport) -> dict[str, bytes]:
    return {"audit.html": _render("audit.html", report=report), "audit.json": report.model_dump_json(indent=1).encode()}


def site_page(study: str, site: str, sent: Sequence[Sent]) -> bytes:
    return _render("site.html", study=study, site=site, sent=sent)
