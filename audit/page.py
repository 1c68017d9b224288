"""The officer's pages. Each is one self-contained file with no scripts, and users' text in it stays text."""

from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

from audit.glossary import terms_in
from audit.noise import NOT_COVERED, departure
from audit.report import AuditReport

if TYPE_CHECKING:
    import jinja2


class Sent(NamedTuple):
    """One of a site's own messages, with its numbers before masking."""

    name: str
    holds: str
    matches: bool
    summary: Sequence[str]
    numbers: Sequence[tuple[str, str]]  # what, and its values


class OwnNoise(NamedTuple):
    """The difference between a site's stored sums and those that its file gives."""

    variance: float  # over what the plan fixes
    slots: int
    budget: str  # what the ledger says of the study

    @property
    def as_planned(self) -> bool:
        return not departure(self.variance, self.slots)

    def __str__(self) -> str:
        return (
            f"The site's {self.slots:,} numbers differ from its file's sums by {self.variance**0.5:.2f} times the "
            f"noise that the plan asks of it, which is {'right' if self.as_planned else 'WRONG'}. {self.budget}"
        )


class SiteAudit(NamedTuple):
    sent: Sequence[Sent]
    fixed: Sequence[str] | None  # groups whose small count at the other sites follows exactly; None if that is unknown
    min_count: int
    keyed: bool
    noise: "OwnNoise | None" = None
    contradicted: bool = False

    @property
    def matches(self) -> bool:
        return all(message.matches for message in self.sent) and (not self.noise or self.noise.as_planned)

    @property
    def deduction(self) -> str:
        """What this site can work out about the others, in words."""
        if self.fixed is None and not self.contradicted:
            return (
                "Whether a small count of the other sites' patients follows could not be worked out: the search failed "
                "or ran out of time. That is no sign of a fault. To search for longer, give site-audit more --seconds."
            )
        if self.fixed is None:
            return (
                "The blind test's answers contradict the opened counts, so what follows from them could not be worked "
                "out. A party has misreported. Tell the auditor."
            )
        which = f"count from 1 to {self.min_count - 1} of the other sites' patients follows exactly"
        source = "from the blind test's answers, the opened counts and this site's own rows"
        if not self.fixed:
            but = " With the coordinator's or the auditor's key, though, this site could read them all." * self.keyed
            return f"No {which} {source}.{but}"
        return f"A {which} {source}. Treat it as known to this site, and tell the auditor. It is that of:"


@cache
def template(package: str, name: str) -> "jinja2.Template":
    """One of a package's templates. It may extend this package's base.html, and it escapes every value."""
    import jinja2

    loader = jinja2.ChoiceLoader([jinja2.PackageLoader(package), jinja2.PackageLoader("audit")])
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.globals["terms_in"] = terms_in
    return environment.get_template(name)


def audit_files(report: AuditReport) -> dict[str, bytes]:
    page = template("audit", "audit.html").render(report=report, not_covered=NOT_COVERED)
    return {"audit.html": page.encode(), "audit.json": report.model_dump_json(indent=1).encode()}


def site_page(study: str, site: str, own: SiteAudit, numbers: bool = False) -> bytes:
    return template("audit", "site.html").render(study=study, site=site, own=own, numbers=numbers).encode()
