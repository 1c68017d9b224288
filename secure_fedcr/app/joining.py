"""The screens from a site's name to its approval, but for those that match its file to the plan."""

import os
import string
from pathlib import Path
from typing import Any

from werkzeug import Response

from audit.decision import Decision
from protocol import files
from protocol.mailbox import normalise
from secure_fedcr.app import studies
from secure_fedcr.app.desk import Desk, Form, Screen, unquoted
from secure_fedcr.errors import UsageError
from secure_fedcr.home import folder as homes
from secure_fedcr.network import consent, enrol, joining

_TABLES = {".csv", ".tsv", ".txt", ".xlsx", ".xls", ".parquet", ".sas7bdat", ".xpt", ".dta", ".sav", ".zsav"}


def _offer(desk: Desk) -> joining.Offer:
    if not (choices := desk.choices).study:
        raise UsageError("No proposal is in hand. Begin again from the first page.")
    return joining.offer(desk.home, desk.identity, choices.mailbox, choices.study)


def _decision(desk: Desk) -> Decision | None:
    path = unquoted(desk.words.get("decision", ""))
    return files.load(Path(path), Decision, "a signed decision") if path else None


def admitted(desk: Desk) -> joining.Offer:
    """The proposal in hand, once the site's file may be read for it."""
    joining.admit(offer := _offer(desk), _decision(desk), desk.words.get("officer-agreed", ""))
    return offer


def _make_keys(desk: Desk, form: Form) -> str:
    homes.create_identity(desk.home, homes.new_identity(form["name"]), "")
    return "card"


def _card_file(desk: Desk, _: Form) -> Response:
    return Response((desk.home / homes.CARD).read_bytes(), mimetype="application/octet-stream")


def _take_mailbox(desk: Desk, form: Form) -> str:
    desk.words.clear()
    return desk.go("proposal", mailbox=normalise(unquoted(form["mailbox"])), study="")


def _proposal(desk: Desk, form: Form) -> dict[str, Any]:
    offer = joining.offer(desk.home, desk.identity, desk.choices.mailbox, desk.words.get("study", ""))
    if homes.study_folder(desk.home, offer.view.charter.fingerprint) in homes.studies(desk.home):
        raise UsageError(f"You have answered “{offer.view.plan.name}”, and the mailbox holds no newer proposal.")
    desk.go("proposal", study=offer.view.charter.fingerprint)
    terms = [(label, text) for label, text in consent.terms(offer.view) if label != "Fingerprint"]
    return {"offer": offer, "terms": terms, "budget": studies.budget(desk.home)}


def _browse(desk: Desk, form: Form) -> dict[str, Any]:
    admitted(desk)
    last = Path(desk.choices.file)
    folder = Path(form.get("in") or (last.parent if last.is_file() else Path.home()))
    drives = [Path(f"{letter}:/") for letter in string.ascii_uppercase] if files.WINDOWS else []
    try:
        with os.scandir(folder) as found:
            entries = sorted((one for one in found if one.name[0] not in ".~$"), key=lambda one: one.name.casefold())
    except OSError as error:
        entries, desk.problem = [], f"This folder cannot be opened: {error.strerror}."
    return {
        "folder": folder,
        "last": last if last.is_file() else None,
        "places": dict.fromkeys([Path.home(), Path.cwd(), *filter(os.path.isdir, drives)]),
        "folders": [one for one in entries if os.path.isdir(one)],  # noqa: PTH112  (Path.is_dir may raise)
        "tables": [one for one in entries if Path(one).suffix.lower() in _TABLES],
    }


def _take_file(desk: Desk, form: Form) -> str:
    if not (path := Path(unquoted(form["file"])).expanduser()).is_file():
        raise UsageError(f"There is no file {path}. Choose one from the list.")
    return desk.go("columns", file=str(path.resolve()))


def _take_words(desk: Desk, form: Form) -> str:
    """What an error asked for: an option of `join`, or a setting of the mapping."""
    desk.words |= {key[2:]: text for key, text in form.items() if key.startswith("--")}
    if settings := {key.strip("`"): text.strip() or None for key, text in form.items() if key.startswith("`")}:
        desk.amend_mapping(**settings)
    return desk.choices.screen or "./"


def _check(desk: Desk, _: Form) -> dict[str, Any]:
    desk.go("check")
    words = {key.replace("-", "_"): desk.words.get(key, "") for key in ("accept-overlap", "cohort", "officer-agreed")}
    file = Path(desk.choices.file)
    desk.examined = joining.examine(_offer(desk), file, desk.mapping, decision=_decision(desk), **words)
    return {"examined": desk.examined, "refusing_tells": joining.REFUSING_TELLS}


def _asking(desk: Desk) -> dict[str, Any]:
    return {"examined": desk.examined, "typed": desk.words.pop("fingerprint", "")}


def _join(desk: Desk, form: Form) -> str:
    if not (examined := desk.examined):
        return "check" if desk.choices.study else "./"
    charter = examined.offer.view.charter
    if not charter.matches(form["fingerprint"]):
        desk.words["fingerprint"] = form["fingerprint"]  # so that one slip does not cost all of it
        raise UsageError(
            "That is not this proposal's fingerprint, so nothing was sent. Give at least its first 32 characters. If "
            "you have, telephone the coordinator: the proposal in the mailbox may not be theirs."
        )
    joining.join(examined, leave_out=examined.misfitting)
    desk.go("", study="")
    return studies.step_now(desk, charter.fingerprint)


def _decline(desk: Desk, form: Form) -> str:
    mailbox = desk.choices.mailbox
    proposal, view = enrol.find_proposal(desk.home, desk.identity, mailbox, form["study"])
    enrol.decline(desk.home, proposal, view, mailbox)
    desk.go("", study="")
    return f"study?id={view.charter.fingerprint}"


SCREENS: dict[tuple[str, str], Screen] = {
    ("GET", "name"): lambda desk, _: "card" if (desk.home / homes.KEY).exists() else {},
    ("POST", "name"): _make_keys,
    ("GET", "card"): lambda desk, _: {"card": desk.identity.card, "home": desk.home},
    ("GET", homes.CARD): _card_file,
    ("GET", "mailbox"): lambda desk, _: {"mailbox": desk.choices.mailbox},
    ("POST", "mailbox"): _take_mailbox,
    ("GET", "proposal"): _proposal,
    ("GET", "brief"): lambda desk, _: Response(_offer(desk).brief.read_bytes(), mimetype="text/html"),
    ("GET", "file"): _browse,
    ("POST", "file"): _take_file,
    ("GET", "words"): lambda desk, _: desk.choices.screen or "./",
    ("POST", "words"): _take_words,
    ("GET", "check"): _check,
    ("GET", "join"): lambda desk, _: _asking(desk) if desk.examined else "check",
    ("POST", "join"): _join,
    ("GET", "decline"): lambda desk, _: {"view": _offer(desk).view},
    ("POST", "decline"): _decline,
}
