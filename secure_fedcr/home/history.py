"""The studies that a home folder has taken part in, for an officer who decides on another."""

from contextlib import suppress
from datetime import date
from pathlib import Path

from protocol import envelope
from protocol.identity import Identity
from protocol.log import PROPOSAL
from secure_fedcr.errors import Error
from secure_fedcr.home import folder as homes
from secure_fedcr.home import ledger, policy, proposals
from secure_fedcr.home.ledger import ExactEntry
from secure_fedcr.rounds.channel import Channel


def with_plan(home: Path, entry: ExactEntry, identity: Identity) -> ExactEntry:
    """An entry of the first release gets its plan from the study's own log, if that is still there."""
    with suppress(OSError, Error):
        proposal = envelope.parse((homes.study_folder(home, entry.study) / "log" / PROPOSAL).read_bytes())
        return entry.model_copy(update={"proposed": entry.proposed or Channel(proposal, identity).plan})
    return entry


def earlier_studies(home: Path, but: str = "") -> list[str] | None:
    """Each in a few words. None if `home` is no home, and so cannot say."""
    if not (home / homes.KEY).exists():
        return None
    found, record = dict[str, str](), ledger.load(home)
    for own in (home / homes.COORDINATING, home):
        for folder, state in homes.studies(own).items():
            with suppress(OSError, Error):
                when = date.fromtimestamp((folder / "log" / PROPOSAL).stat().st_mtime)
                stopped = ", and stopped" if state.halted else ""
                found[state.fingerprint] = f"“{state.name}” (proposed {when}{stopped})"
    for entry in record.entries:
        how = "exact totals were opened" if entry.opened else "exact, and no total was opened"
        found[entry.study] = f"“{entry.name}” ({entry.time[:10]}; {how})"
    for spent in record.spending:
        how = "it ended early" if spent.returned else f"with noise, ε = {spent.epsilon:g}"
        cohort = f", in the cohort {spent.cohort}" if spent.cohort else ""
        found[spent.study] = f"“{spent.name}” ({spent.time[:10]}; {how}{cohort})"
    return [words for study, words in found.items() if study != but]


def for_the_officer(home: Path, but: str = "") -> list[str]:
    """What the site's own officer should know, and no other hospital."""
    lines = [*map(str, policy.loosenings(home))]
    for one in (one for one in proposals.load(home) if one.approval):
        lines.append(f"On {one.time[:10]} “{one.name}” was let through after several had failed: “{one.approval}”.")
    if tried := proposals.fruitless(home, but):
        lines.append(
            f"The proposal {'; '.join(map(str, tried))}. Which proposals a hospital joins can tell the coordinator "
            "about one patient, so ask why there is another."
        )
    return lines
