"""The screens of the studies that a site has joined, and the stepping that goes on behind them."""

import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from werkzeug import Response

from protocol.mailbox import normalise, open_mailbox
from secure_fedcr.app.desk import Desk, Form, News, Screen, unquoted
from secure_fedcr.errors import Error, UsageError
from secure_fedcr.home import folder as homes
from secure_fedcr.home.policy import in_force
from secure_fedcr.network import progress, review
from secure_fedcr.network.ending import notice_aborts, send_abort
from secure_fedcr.network.step import Stepper, may_try_again, step_each
from secure_fedcr.network.stored import StoredStudy
from secure_fedcr.protection.noisy import account


def budget(home: Path) -> str:
    return account.of_home(home, in_force(home))


def _step(desk: Desk, study: str) -> News:
    """It holds the study for one step only, so that the commands can be used meanwhile."""
    folders, steppers, said = homes.find_roles(desk.home, study), list[Stepper](), list[str]()
    with ExitStack() as held:
        try:
            for folder in folders:
                held.enter_context(homes.locked(folder, wait=2))
        except UsageError as error:
            return News(str(error))
        try:
            steppers = [Stepper(StoredStudy(folder, desk.identity), said.append) for folder in folders]
            text = step_each(steppers, held.enter_context(open_mailbox(steppers[0].stored.state.mailbox)))
        except Exception as error:  # whatever it is, the page must show it, and the other studies must go on
            text = str(error) if isinstance(error, Error | OSError) else f"A fault in secure-fedcr: {error!r}"
            return News(text, fault=True, again=may_try_again(error, steppers))
        if not text:
            return News()
        stored, view = steppers[-1].stored, steppers[-1].stored.view
        text = "\n".join([*(line for line in dict.fromkeys(said) if not line.startswith(("Sent ", "Round "))), text])
        return News(text, (view.chain.round - 1, view.expected_rounds()), progress.if_silent(view), bool(stored.held))


def step_now(desk: Desk, study: str) -> str:
    """Gives the study's screen."""
    with desk.stepping:
        desk.news[study] = _step(desk, study)
    return f"study?id={study}"


def step_due(desk: Desk) -> None:
    for folder, state in homes.studies(desk.home).items():
        if not homes.is_over(folder, state) and desk.news.get(state.fingerprint, News()).again:
            step_now(desk, state.fingerprint)


def watch(desk: Desk) -> None:
    while True:
        with suppress(Error, OSError):  # every screen shows what is wrong with the home
            step_due(desk)
        time.sleep(desk.interval)


def _home(desk: Desk, _: Form) -> dict[str, Any]:
    found, choices = homes.studies(desk.home), desk.choices
    in_hand = choices.study and choices.study not in (state.fingerprint for state in found.values())
    listed = [(state, homes.is_over(folder, state)) for folder, state in reversed(found.items())]
    resume = choices.screen if in_hand else ""
    return {"name": desk.identity.name, "studies": listed, "resume": resume, "budget": budget(desk.home)}


def _folder(desk: Desk, form: Form) -> Path:
    return homes.find_roles(desk.home, form["id"])[-1]


def _study(desk: Desk, form: Form) -> dict[str, Any]:
    state = homes.load_state(folder := _folder(desk, form))
    found = {"state": state, "folder": folder, "over": homes.is_over(folder, state), "interval": desk.interval}
    return found | {"news": desk.news.get(state.fingerprint, News()), "ended": any(folder.glob("log/*-abort.json"))}


def _try_again(desk: Desk, form: Form) -> str:
    for folder in homes.find_roles(desk.home, form["id"]) if form.get("mailbox") else ():
        with homes.locked(folder, wait=30):
            StoredStudy(folder, desk.identity).update(mailbox=normalise(unquoted(form["mailbox"])))
    return step_now(desk, form["id"])


def _result(desk: Desk, form: Form) -> Response:
    path = _folder(desk, form) / form["screen"]
    return Response(path.read_bytes(), mimetype="text/html" if path.suffix == ".html" else "text/csv")


def _held(desk: Desk, form: Form) -> dict[str, Any] | str:
    stored = StoredStudy(_folder(desk, form), desk.identity)
    if stored.state.halted or not (held := stored.held):
        return f"study?id={stored.state.fingerprint}"
    sent, text = review.describe(stored, held)
    review.require_match(sent)
    return {"state": stored.state, "sent": sent, "text": text, "answer": held.id}


def _release(desk: Desk, form: Form) -> str:
    with homes.locked(folder := _folder(desk, form), wait=30):
        stored = StoredStudy(folder, desk.identity)
        if (held := stored.held) and held.id == form["answer"]:
            stored.release(held)
    return step_now(desk, form["id"])


def _withdraw(desk: Desk, form: Form) -> str:
    with homes.locked(folder := homes.find_roles(desk.home, form["id"])[0], wait=30):
        send_abort(StoredStudy(folder, desk.identity), form["reason"])
    notice_aborts(desk.home, desk.identity)  # a lead hospital's own site
    return f"study?id={form['id']}"


SCREENS: dict[tuple[str, str], Screen] = {
    ("GET", ""): _home,
    ("GET", "study"): _study,
    ("POST", "study"): _try_again,
    ("GET", "release"): _held,
    ("POST", "release"): _release,
    ("GET", "withdraw"): _study,
    ("POST", "withdraw"): _withdraw,
    **{("GET", name): _result for name in ("report.html", "audit.html", "estimates.csv")},
}
