"""The officer's pages. Each is one self-contained file with no scripts, and users' text in it stays text."""

from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

from audit.glossary import terms_in
from audit.noisy.assurance import NOT_COVERED
from audit.policy import PLANS_OWN
from audit.report import AuditReport
from audit.rules import Verdict
from audit.wording import independence

if TYPE_CHECKING:
    import jinja2


class Sent(NamedTuple):
    """One of a site's own messages, with its numbers before masking."""

    name: str
    holds: str
    matches: bool
    summary: Sequence[str]
    numbers: Sequence[tuple[str, str]]  # what, and its values


class SiteAudit(NamedTuple):
    sent: Sequence[Sent]
    title: str  # of what the protection has the site work out besides
    text: str
    verdict: Verdict
    listed: Sequence[str] | None = ()  # what the text leads up to; None if that could not be worked out

    @property
    def matches(self) -> bool:
        return all(message.matches for message in self.sent) and self.verdict is not Verdict.FAIL


@cache
def _environment(package: str) -> "jinja2.Environment":
    import jinja2

    loader = jinja2.ChoiceLoader([jinja2.PackageLoader(package), jinja2.PackageLoader("audit")])
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.globals["terms_in"] = terms_in
    return environment


def template(package: str, name: str) -> "jinja2.Template":
    """One of a package's templates. It may extend this package's base.html, and it escapes every value."""
    return _environment(package).get_template(name)


def audit_files(report: AuditReport) -> dict[str, bytes]:
    page = template("audit", "noisy.html" if report.noisy else "exact.html")
    html = page.render(report=report, not_covered=NOT_COVERED, independence=independence, plans_own=PLANS_OWN)
    return {"audit.html": html.encode(), "audit.json": report.model_dump_json(indent=1).encode()}


def site_page(study: str, site: str, own: SiteAudit, numbers: bool = False) -> bytes:
    return template("audit", "site.html").render(study=study, site=site, own=own, numbers=numbers).encode()
