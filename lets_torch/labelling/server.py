"""The page's server, which listens on loopback alone, and its routes.

Each change is answered with the study's new state, and each refusal with its reason.
"""

import math
import socket
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from pathlib import Path
from threading import Lock
from typing import Any

from flask import Flask, Response, abort, request
from flask.typing import ResponseReturnValue
from werkzeug.exceptions import HTTPException
from werkzeug.serving import WSGIRequestHandler, make_server

from ..io.images.display import Window
from ..study.study import Study
from .exhibits import Exhibits
from .guards import REPORT_POLICY, Guard
from .session import LabellingSession, Outdated

_HOST = "127.0.0.1"
_USUAL_PORT = 8642
# A request holds one typed label at most.
_MOST_BYTES = 2**16
# Python would ask the Windows registry, which may call a script plain text. The browser would then refuse to run it.
_FILE_TYPES = {"page.html": "text/html", "page.css": "text/css", "page.js": "text/javascript"}
# An error gets the status of the first of these that it is an instance of.
_STATUSES: dict[type[Exception], int] = {Outdated: 409, LookupError: 404, ValueError: 422, OSError: 500}


class _QuietHandler(WSGIRequestHandler):
    def log(self, *_: Any) -> None:
        """A log of requests would repeat the token."""


class Server:
    """The labelling page of one study. It listens from the start, and answers while `serve` runs.

    `ticket_url` leads to `url`, once. `images` names the folder of images, if it has moved.
    """

    def __init__(
        self, study: Study, *, port: int | None = None, images: Path | None = None, show_ids: bool = False
    ) -> None:
        session = LabellingSession(study, show_ids=show_ids)
        exhibits = Exhibits(study, images)
        guard = Guard()
        app = _make_app(_Views(session, exhibits), guard)
        # Werkzeug copies this socket. Left to bind its own, it would print and exit if the port is taken.
        with _listen(port) as listener:
            self.port: int = listener.getsockname()[1]
            self._http = make_server(
                _HOST, self.port, app, threaded=True, request_handler=_QuietHandler, fd=listener.fileno()
            )
        self.notes = exhibits.notes
        self.url = f"http://{_HOST}:{self.port}/{guard.token}/"
        self.ticket_url = f"http://{_HOST}:{self.port}/{guard.ticket}"

    def serve(self) -> None:
        """Answer requests until Ctrl-C, or until another thread calls `stop`."""
        self._http.serve_forever(poll_interval=0.05)

    def stop(self) -> None:
        self._http.shutdown()


def _listen(port: int | None) -> socket.socket:
    """Return a socket on `port`. By default it is the same each time, so that an SSH tunnel can stay, if it is free."""
    try:
        return socket.create_server((_HOST, _USUAL_PORT if port is None else port))
    except OSError as error:
        if port is None:
            return socket.create_server((_HOST, 0))
        raise OSError(f"Cannot listen on port {port}: {error.strerror}. Choose another --port.") from error


class _Views:
    """The answer to each kind of request."""

    def __init__(self, session: LabellingSession, exhibits: Exhibits) -> None:
        self._session = session
        self._exhibits = exhibits

    def page(self) -> Response:
        return self.static("page.html")

    def static(self, name: str) -> Response:
        if name not in _FILE_TYPES:
            abort(404)
        content = (files(__package__) / "static" / name).read_bytes()
        return Response(content, mimetype=_FILE_TYPES[name])

    def state(self, wanted: int | None = None) -> dict[str, Any]:
        state = self._session.state(wanted)
        state |= {"images": self._exhibits.are_images, "notes": self._exhibits.notes}
        if self._exhibits.are_images and state["position"] is not None:
            row = self._session.row_at(state["position"])
            state["stack"] = self._exhibits.stack(row)
            state["captions"] = self._exhibits.captions(row)
        return state

    def row(self, position: int) -> ResponseReturnValue:
        """Return a row's cells, or one image of its subject. The window of a deep image goes in two headers."""
        row = self._session.row_at(position)
        if not self._exhibits.are_images:
            return self._exhibits.fields(row)
        place = request.args.get("slice", type=int)
        image, window = self._exhibits.image(row, place, window=_asked_window(), is_whole="whole" in request.args)
        headers = {"Window-Level": str(window.level), "Window-Width": str(window.width)} if window else {}
        return Response(image, mimetype="image/png", headers=headers)

    def report(self) -> Response:
        return Response(self._session.report(), headers={"Content-Security-Policy": REPORT_POLICY})

    def choose(self) -> dict[str, Any]:
        self._session.choose(_field("position", int), _field("value", str))
        return self.state()

    def enter(self) -> dict[str, Any]:
        self._session.enter(_field("position", int), _field("text", str))
        return self.state()

    def skip(self) -> dict[str, Any]:
        self._session.skip(_field("position", int))
        return self.state()

    def undo(self) -> dict[str, Any]:
        position = self._session.undo(_field("revision", int))
        return self.state(position)

    def confirm(self) -> dict[str, Any]:
        self._session.confirm(_field("revision", int))
        return self.state()


def _make_app(views: _Views, guard: Guard) -> Flask:
    app = Flask(__package__, static_folder=None)
    app.config["MAX_CONTENT_LENGTH"] = _MOST_BYTES
    app.register_error_handler(Exception, _refusal)
    guard.protect(app)
    routes: list[tuple[str, str, Callable[..., ResponseReturnValue]]] = [
        ("GET", "", views.page),
        ("GET", "static/<name>", views.static),
        ("GET", "state", views.state),
        ("GET", "rows/<int:position>", views.row),
        ("GET", "report", views.report),
        ("POST", "choose", views.choose),
        ("POST", "enter", views.enter),
        ("POST", "skip", views.skip),
        ("POST", "undo", views.undo),
        ("POST", "confirm", views.confirm),
    ]
    # Models, plots and decoders are not made for several threads.
    lock = Lock()

    def one_at_a_time(view: Callable[..., ResponseReturnValue], **arguments: Any) -> ResponseReturnValue:
        with lock:
            return view(**arguments)

    for method, path, view in routes:
        app.add_url_rule(f"/{guard.token}/{path}", view.__name__, partial(one_at_a_time, view), methods=[method])
    return app


def _field(name: str, kind: type) -> Any:
    """Return a field of the request's JSON object, or refuse the request unless it is of exactly this type."""
    body = request.get_json()
    if not isinstance(body, dict) or type(body.get(name)) is not kind:
        abort(400, f"The request needs {name!r}, of the type {kind.__name__}.")
    return body[name]


def _asked_window() -> Window | None:
    """Return the window in the request's query, or None if it has none."""
    if "level" not in request.args and "width" not in request.args:
        return None
    level = request.args.get("level", math.nan, type=float)
    width = request.args.get("width", math.nan, type=float)
    if not (math.isfinite(level) and 0 < width < math.inf):
        abort(400, "A window needs a level and a positive width.")
    return Window(level, width)


def _refusal(error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return Response(error.description, error.code, mimetype="text/plain")
    for kind, status in _STATUSES.items():
        if isinstance(error, kind):
            return Response(str(error), status, mimetype="text/plain")
    return Response(f"{type(error).__name__}: {error}", 500, mimetype="text/plain")
