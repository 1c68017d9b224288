"""The rule of subtraction, by which a site judges an exact study beside those in its ledger.

Two studies of nearly the same patients can be subtracted from each other, whatever each protects alone. So a further
study needs a recorded approval, unless it is an exact repeat, the earlier one ended before its gate, or identifiers
show that the files hold different patients. Where the difference is a group that failed a gate, or one that
`refusals.py` names, an approval is not enough.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from cryptography.hazmat.primitives import hashes, hmac

from audit.policy import Policy
from protocol import files
from protocol.envelope import Kind
from protocol.errors import Check, Error, UsageError
from protocol.record import digest
from secure_fedcr.errors import PrivacyConcern
from secure_fedcr.home.folder import load_state, locked, now, study_folder
from secure_fedcr.home.history import with_plan
from secure_fedcr.home.ledger import LEDGER, ExactEntry, Ledger, load, save
from secure_fedcr.method.exact import overlap
from secure_fedcr.method.exact.editions import EDITIONS
from secure_fedcr.method.exact.gating.gate import first_gate
from secure_fedcr.protection.exact import refusals
from secure_fedcr.protection.exact.view import ExactView
from secure_fedcr.protection.parts import Application

_TAG_BYTES = 8
_COMPARED = {
    "roster": "roster",
    "readers": "who coordinates or audits",
    "plan": "plan",
    "rows": "rows",
    "log_format": "its gate, which was another release's",
}
_TITLE_PAGE = {"name", "investigator", "purpose", "protocol", "cohort_dates", "retention", "contact"}
_KNOWN_SMALL = "which failed the gate and so is known to be small"


def _tag(key: bytes, identifier: str) -> bytes:
    state = hmac.HMAC(key, hashes.SHA256())
    state.update(identifier.casefold().lstrip("0").encode())
    return state.finalize()[:_TAG_BYTES]


def _tags(entry: ExactEntry) -> set[bytes]:
    return {entry.patients[i : i + _TAG_BYTES] for i in range(0, len(entry.patients), _TAG_BYTES)}


def _ended_untested(home: Path, entry: ExactEntry) -> bool:
    """Nothing about a patient has left this site in that study, and nothing will."""
    if not entry.has.ledger_follows_the_gate or entry.gate or entry.gate_unseen or entry.past_gate:
        return False
    with suppress(OSError, Error):
        return bool(load_state(study_folder(home, entry.study)).halted)
    return False


def _others(home: Path, ledger: Ledger, new: ExactEntry) -> list[ExactEntry]:
    """The other studies that may hold the same patients."""

    def disjoint(old: ExactEntry) -> bool:
        return bool(new.id_column) and new.id_column == old.id_column and _tags(old).isdisjoint(_tags(new))

    others = (old for old in ledger.entries if (old.study, old.rows) != (new.study, new.rows))
    return [old for old in others if not (disjoint(old) or _ended_untested(home, old))]


def _differences(old: ExactEntry, new: ExactEntry) -> list[str]:
    """Another plan codes the same file otherwise, so rows are compared only under one plan."""
    unknown = {"rows": old.plan != new.plan, "readers": not (old.readers and new.readers)}
    changed = (what for what in _COMPARED if not unknown.get(what) and getattr(old, what) != getattr(new, what))
    return [_COMPARED[what] for what in changed]


def _study(entry: ExactEntry) -> overlap.Study | None:
    """What the study opens, as far as this site knows its gate."""
    if not (plan := entry.proposed):
        return None
    edition, bits = EDITIONS[entry.log_format], entry.gate
    if entry.coarsened:
        bits = bits[len(first_gate(plan, edition).groups) :]
        plan, edition = entry.coarsened, edition._replace(first_marks=plan.time.marks)
    tested = first_gate(plan, edition).groups
    if plan.analysis.method != "aggregate" or len(bits) < len(tested):
        return overlap.foreseen(plan, edition)
    return overlap.planned(plan, dict(zip(tested, map(bool, bits), strict=False)), edition)


def _refusals(old: ExactEntry, new: ExactEntry) -> list[str]:
    """Why no approval will do, in sentences."""
    found = [refusals.ROSTER] if old.roster != new.roster else []
    if (earlier := _study(old)) and old.proposed and new.proposed:
        found += refusals.changed_patients(earlier, old.proposed, new.proposed)
    return found


def _subtraction(old: ExactEntry, new: ExactEntry) -> tuple[list[str], bool]:
    """What would subtract, in words, and whether that bars the study."""
    words, earlier = _refusals(old, new) if old.opened else [], _study(old)
    barred = bool(words)
    if old.rows != new.rows and old.plan == new.plan:
        words.append("The difference would be this site's patients who were added, removed or changed.")
    if old.gate_unseen:
        words.append("This site sent its part of that study's test of group sizes, and was never shown the outcome.")
    elif old.has.ledger_follows_the_gate and not old.gate:
        ending = f"`secure-fedcr abort --study {old.study[:12]}`"
        words.append(f"It has not reached its gate. If it is over, run {ending}, and no approval will be needed.")
    if not (earlier and old.proposed and new.proposed):
        return [*words, "Its plan is no longer here to compare with."], barred
    if old.proposed.time != new.proposed.time or old.log_format != new.log_format:
        words.append("It cut time differently. The two gates together could find the day of a single patient's event.")
    pieces = overlap.by_codes(earlier, overlap.foreseen(new.proposed, EDITIONS[new.log_format], earlier))
    for piece in pieces:
        how_small = _KNOWN_SMALL if piece.failed else "which may be a small group"
        words.append(f"The difference would be {piece.words}, {how_small}.")
    if not old.opened and old.gate:
        words.append("It opened no sum, but the two gates' answers could be set against each other.")
    words = words or ["No small group is known to follow, but both studies' sums can be set against each other."]
    return words, barred or (old.opened and any(piece.failed for piece in pieces))


def _entry(ledger: Ledger, view: ExactView, rows: str, ids: tuple[str, Sequence[str]]) -> ExactEntry:
    return ExactEntry(
        study=view.charter.fingerprint,
        name=view.plan.name,
        time=now(),
        plan=digest(view.plan.model_dump_json(exclude=_TITLE_PAGE).encode()),
        roster=digest(b"".join(sorted(card.encode() for card in view.charter.sites))),
        readers=digest(view.charter.coordinator.encode() + view.charter.auditor.encode()),
        rows=rows,
        id_column=ids[0],
        patients=b"".join(sorted(_tag(ledger.key, identifier) for identifier in ids[1])),
        log_format=view.chain.format,
        proposed=view.plan,
    )


def consider(home: Path, view: ExactView, application: Application) -> tuple[ExactEntry, str]:
    """The study's entry, and what it would subtract from earlier ones. Raises UsageError if it may not be joined."""
    data, policy, approval = application.data, application.policy, application.accepted
    if application.cohort:
        raise UsageError("--cohort names the budget that a noisy study spends. An exact study has none.")
    new = _entry(ledger := load(home), view, data.rows.digest(), (data.id_column, data.every_id))
    others = _others(home, ledger, new)
    settled = len({old.gate for old in others if old.gate and not _differences(old, new)}) <= 1
    risky = [
        with_plan(home, old, view.identity)
        for old in others
        if _differences(old, new) or old.gate_unseen or not settled
    ]
    lines, barred = ["This site has joined studies that may hold the same patients, and can be subtracted:"], False
    for old in risky:
        words, own = _subtraction(old, new)
        how = f"differs in {' and '.join(_differences(old, new))}" if _differences(old, new) else "this one repeats"
        lines += [f"  {old.name} ({old.time[:10]}), which {how}.", *(f"    {line}" for line in words)]
        barred |= own
    text = "\n".join(lines) if risky else ""
    if barred and not policy.allow_subtraction:
        raise UsageError(
            f"{text}\nThis site's policy refuses such a study, even with --accept-overlap. {refusals.NOISY} "
            "Tell the coordinator that, and say no with `secure-fedcr decline`."
        )
    if risky and not approval.strip():
        raise UsageError(
            f'{text}\nIf your privacy officer accepts that, join again with --accept-overlap "who approved it, and '
            "why\". The words stay in the ledger. The study's log will say that there was an overlap, and its verdict "
            f"will be review. {refusals.NOISY}"
        )
    accepted = {"overlaps": tuple(old.study for old in risky), "approval": approval, "told": tuple(lines[1:])}
    return new.model_copy(update=accepted) if risky else new, text


def record(home: Path, view: ExactView, application: Application) -> ExactEntry:
    """Enter a study that `consider` allows."""
    save(home, ledger := load(home))  # so that its key is the one that tags the identifiers
    new = consider(home, view, application)[0]
    if not any((old.study, old.rows) == (new.study, new.rows) for old in ledger.entries):
        save(home, ledger.model_copy(update={"entries": (*ledger.entries, new)}))
    return new


def _objections(new: ExactEntry, old: ExactEntry, policy: Policy) -> Iterator[str]:
    if not (old.study in new.overlaps or _differences(old, new)):
        if not (old.gate.startswith(new.gate) or new.gate.startswith(old.gate)):
            yield (
                f"reports another outcome of the gate than in {old.name}, which this study repeats. Either another "
                "site's rows changed, or it is false. A new study would need --accept-overlap"
            )
        if old.gate and new.gate and old.coarsened != new.coarsened:
            yield f"goes on under another plan than {old.name}, which this study repeats, so the two would subtract"
        if new.gate_unseen and not new.gate and old.gate_unseen:
            yield f"asks for the gate again, though the outcome of the same gate in {old.name} was never shown"
    if new.past_gate and old.opened and not policy.allow_subtraction:
        for text in _refusals(old, new) if new.has.refuses_other_patients else ():
            yield f"leads to sums that would subtract from those of {old.name}. {text.rstrip('.')}"
        ours, theirs = _study(new), _study(old)
        for piece in overlap.by_codes(theirs, ours) if ours and theirs else ():
            if piece.failed:
                yield f"leads to sums whose difference from {old.name} would be {piece.words}, {_KNOWN_SMALL}"


def record_gate(home: Path, view: ExactView, policy: Policy) -> None:
    """Enter how far the gate has got, before this site answers. Raises ProtocolError if it must not go on.

    A gate counts from when the site sends its share, since the coordinator can read it and show nobody.
    """
    with locked(home, wait=30):
        ledger = files.load(home / LEDGER, Ledger, "a site's ledger")
        ours = [entry for entry in ledger.entries if entry.study == view.charter.fingerprint]
        for entry in ours:
            seen = {"gate": view.gate_bits, "coarsened": view.coarsening and view.coarsening.plan, "gate_unseen": False}
            shown = entry.model_copy(update=seen)
            at_gate = view.kind in (Kind.GATE, Kind.COMMITTEE)
            past_gate = entry.past_gate or bool(view.disclosure.releases)
            new = shown.model_copy(update={"gate_unseen": at_gate, "past_gate": past_gate})
            if new == entry:
                continue
            others = [with_plan(home, old, view.identity) for old in _others(home, ledger, new) if old not in ours]
            problem = next((text for old in others for text in _objections(new, old, policy)), "")
            kept = shown if problem else new  # what the site was shown counts, even if it then answers no more
            ledger = ledger.model_copy(update={"entries": tuple(kept if e == entry else e for e in ledger.entries)})
            save(home, ledger)
            if problem:
                text = f"{problem}. {refusals.NOISY.rstrip('.')}"
                raise PrivacyConcern(Check.GATE, text, view.disclosure.coordinator, "A bundle")
