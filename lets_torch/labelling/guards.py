"""Who may talk to the page: other users of the machine may not, nor may other sites in the same browser."""

import re
import secrets

from flask import Flask, Response, abort, redirect, request
from flask.typing import ResponseReturnValue

# Any port, since an SSH tunnel may arrive from another one.
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src blob: data:; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
REPORT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'"


class Guard:
    """The `token` begins every path. A cookie would not do: browsers hand it to every port of the machine.

    The `ticket` leads to the token once. It is for the browser's command line, which other users can read.
    """

    def __init__(self) -> None:
        self.token, self.ticket = secrets.token_urlsafe(24), secrets.token_urlsafe(24)
        self._unused = [self.ticket]

    def protect(self, app: Flask) -> None:
        app.before_request(self._check)
        app.after_request(_with_headers)

    def _check(self) -> ResponseReturnValue | None:
        host = request.headers.get("Host", "")
        # Another site can point its own name at this machine, but the browser still sends that name.
        if not _LOOPBACK.fullmatch(host):
            abort(403, "This page answers only to 127.0.0.1 and localhost.")
        origin = request.headers.get("Origin")
        only_reads = request.method in ("GET", "HEAD")
        if origin != f"http://{host}" and not (only_reads and origin is None):
            abort(403, "This request did not come from the page itself.")
        given = request.path.removeprefix("/").partition("/")[0].encode()
        if secrets.compare_digest(given, self.token.encode()):
            return None
        if secrets.compare_digest(given, self.ticket.encode()) and self._use_ticket():
            return redirect(f"/{self.token}/")
        abort(403, "This address is incomplete or out of date. Open the one that lets-torch label printed last.")

    def _use_ticket(self) -> bool:
        """In one step, since two threads may try at once."""
        try:
            self._unused.pop()
        except IndexError:
            return False
        return True


def _with_headers(response: Response) -> Response:
    own_policy = response.headers.get("Content-Security-Policy")
    response.headers.update(_HEADERS)
    if own_policy:
        response.headers["Content-Security-Policy"] = own_policy
    return response
