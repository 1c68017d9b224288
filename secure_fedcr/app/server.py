"""The server. It listens on loopback, and answers only a request that has its secret, its host and its origin."""

import re
import secrets
import threading
import webbrowser
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from werkzeug import Request, Response
from werkzeug.serving import ThreadedWSGIServer, WSGIRequestHandler
from werkzeug.utils import redirect

from audit.page import template
from protocol import files
from protocol.identity import Identity
from secure_fedcr.app import joining, matching, studies
from secure_fedcr.app.desk import Desk
from secure_fedcr.errors import Error
from secure_fedcr.home.folder import KEY

_SCREENS = joining.SCREENS | matching.SCREENS | studies.SCREENS
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'self'; frame-ancestors 'none'; "
        "base-uri 'none'"
    ),
    "Referrer-Policy": "same-origin",  # under "no-referrer", a browser would hide the origin of our own forms
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
}
_REWORDED = {
    "`secure-fedcr decline`": "“Decline”",
    "`secure-fedcr release`": "the button below",
    "`secure-fedcr budget`": "The first page",
    "as `id` in a mapping": "on the screen of columns",
    "than it is censored": "than it says “no event”",
    "the covariate '": "the patient characteristic '",
}


def _on_page(text: str) -> str:
    """A message that was worded for the terminal."""
    return re.sub("|".join(_REWORDED), lambda found: _REWORDED[found[0]], text)


def _page(desk: Desk, screen: str, values: dict[str, Any]) -> Response:
    problem, desk.problem = desk.problem, ""
    page = template("secure_fedcr.app", f"{screen or 'home'}.html")
    return Response(page.render(values, screen=screen, problem=problem, on_page=_on_page), mimetype="text/html")


def _answer(desk: Desk, request: Request, path: str) -> Response:
    study, _, screen = path.rpartition("/")  # a study's files lie together, since they link to each other
    if not (handle := _SCREENS.get((request.method, screen))):
        return Response("There is no such page.", 404)
    if screen != "name" and not (desk.home / KEY).exists():
        return redirect("name", 303)
    try:
        found = handle(desk, {"id": study, **request.values.to_dict(), "screen": screen})
    except (Error, OSError) as error:
        if request.method != "POST":
            return _page(desk, "stop", {"text": str(error), "at": screen})
        desk.problem, found = str(error), request.url
    if isinstance(found, str):
        return redirect(found, 303)
    return found if isinstance(found, Response) else _page(desk, screen, found)


def _is_to_us(request: Request, host: str) -> bool:
    """A web site can point its own name at this machine, and the browser then lets it read the answers."""
    return request.headers.get("Host") == host


def _is_from_us(request: Request, host: str) -> bool:
    """Any web site can make a browser post a form here."""
    return request.headers.get("Origin") in (None, f"http://{host}")


def _is_secret(given: str, secret: str) -> bool:
    return secrets.compare_digest(given.encode(), secret.encode())


def application(desk: Desk, host: str, secret: str) -> Any:
    """The secret is in every path, and not in a cookie, which a browser would send to this machine's other ports."""
    one_at_a_time = threading.Lock()

    @Request.application
    def respond(request: Request) -> Response:
        given, slash, path = request.path[1:].partition("/")
        if not (_is_to_us(request, host) and _is_from_us(request, host) and _is_secret(given, secret)):
            response = Response("Open the whole address that secure-fedcr printed when it last started.", 403)
        else:
            with one_at_a_time:
                response = _answer(desk, request, path) if slash else redirect(f"{secret}/", 303)
        response.headers.update(_HEADERS)
        return response

    return respond


class _Server(ThreadedWSGIServer):
    allow_reuse_address = False  # on Windows, that would let another account take over the port


class _Quiet(WSGIRequestHandler):
    def log(self, type: str, message: str, *args: Any) -> None:
        """Every address holds the secret."""


def serve(home: Path, identity: Identity | None, interval: float, say: Callable[[str], None], *, browser: bool) -> None:
    """Serve the page, and step the home's studies, until interrupted."""
    desk, secret = Desk(home, identity, interval), secrets.token_urlsafe(24)
    with _Server("127.0.0.1", 0, Response(), _Quiet) as server, suppress(KeyboardInterrupt):
        host = f"127.0.0.1:{server.port}"
        server.app, address = application(desk, host, secret), f"http://{host}/{secret}/"
        say(f"Your page is at {address}\nKeep that address to yourself, and this window open while a study runs.")
        say("To stop, close this window or press Ctrl+C. Nothing is lost.")
        threading.Thread(target=studies.watch, args=(desk,), daemon=True).start()
        if browser:  # through a private file, since other accounts can read a browser's command line
            home.mkdir(mode=0o700, parents=True, exist_ok=True)
            door, text = home.resolve() / "app.html", f'<meta http-equiv="refresh" content="0; url={address}">'
            files.write_durably(door, text.encode(), private=True)
            threading.Thread(target=webbrowser.open, args=(door.as_uri(),), daemon=True).start()
        server.serve_forever()
