"""What a study promises and what that assumes, in a lay reader's words. Consent and the audit both quote these."""

from audit.exact.record import Gated
from audit.wording import NO_OUTSIDE_REVIEW, some_sites
from protocol.gates import Gate

_GATES = {
    Gate.SHARED: "The test has no key and no special reader, so a hospital that also coordinates or audits learns no "
    "more from it than any other site.",
    Gate.VETO: "A group passes only if every site has enough of it. A site that has too few learns whether the "
    "others have enough, but not how many. Coordinating or auditing tells it nothing more.",
    Gate.KEYED: "The coordinator and the auditor must be independent of every site. A site that had the key of either "
    "could read the counts behind the test, down to a single patient and the stretch of time in which their "
    "follow-up ended.",
}


def gate(study: Gated) -> str:
    """The blind test of group sizes that this study has, and what it assumes."""
    return _GATES[study.kind_of_gate]


def group_size(study: Gated) -> str:
    if not study.colluding_sites:
        return f"at least {study.min_count} patients, though a site that takes out its own may be left with a few"
    whose = some_sites(study.colluding_sites)
    return f"at least {study.min_count} patients, even with the patients of any {whose} taken out"


def assumptions(study: Gated) -> list[str]:
    """What no log can show."""
    together = f"No more than {study.colluding_sites} of the sites pool what they know."
    return [
        "The sites are real, separate institutions, and each patient is at one of them only.",
        together if study.colluding_sites > 1 else "No two sites pool what they know.",
        "Each site runs this software unchanged, on its true rows. One that cheats can have small counts opened.",
        *([gate(study)] if study.kind_of_gate is Gate.KEYED else []),
        NO_OUTSIDE_REVIEW,
    ]
