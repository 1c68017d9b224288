"""The officer's pages. Each is one self-contained file with no scripts, and users' text in it stays text."""

from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

from audit.report import AuditReport

if TYPE_CHECKING:
    import jinja2


class Sent(NamedTuple):
    """One of a site's own messages, with its numbers before masking."""

    name: str
    holds: str
    matches: bool
    numbers: Sequence[tuple[str, str]]  # what, and its values


@cache
def template(package: str, name: str) -> "jinja2.Template":
    """One of a package's templates. It may extend this package's base.html, and it escapes every value."""
    import jinja2

    loader = jinja2.ChoiceLoader([jinja2.PackageLoader(package), jinja2.PackageLoader("audit")])
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.get_template(name)


def audit_files(report: AuditReport) -> dict[str, bytes]:
    page = template("audit", "audit.html").render(report=report)
    return {"audit.html": page.encode(), "audit.json": report.model_dump_json(indent=1).encode()}


def site_page(study: str, site: str, sent: Sequence[Sent]) -> bytes:
    return template("audit", "site.html").render(study=study, site=site, sent=sent).encode()
