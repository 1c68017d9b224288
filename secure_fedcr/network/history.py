"""The studies that a home folder has taken part in, for an officer who decides on another."""

from contextlib import suppress
from datetime import date
from pathlib import Path

from protocol.log import PROPOSAL
from secure_fedcr.errors import Error
from secure_fedcr.network import home as homes
from secure_fedcr.network import ledger


def earlier_studies(home: Path, but: str = "") -> list[str] | None:
    """Each in a few words. None if `home` is no home, and so cannot say."""
    if not (home / homes.KEY).exists():
        return None
    found, record = dict[str, str](), ledger.load(home)
    for own in (home / homes.COORDINATING, home):
        for folder, state in homes.studies(own).items():
            with suppress(OSError, Error):
                when = date.fromtimestamp((folder / "log" / PROPOSAL).stat().st_mtime)
                found[state.fingerprint] = f"“{state.name}” (proposed {when}{', and stopped' * bool(state.halted)})"
    for entry in record.entries:
        how = "exact totals were opened" if entry.opened else "exact, and no total was opened"
        found[entry.study] = f"“{entry.name}” ({entry.time[:10]}; {how})"
    for spent in record.spending:
        how = "its budget was returned" if spent.returned else f"with noise, ε = {spent.epsilon:g}"
        found[spent.study] = (
            f"“{spent.name}” ({spent.time[:10]}; {how}{spent.cohort and f', in the cohort {spent.cohort}'})"
        )
    return [words for study, words in found.items() if study != but]
