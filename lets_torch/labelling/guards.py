"""Who may talk to the page: other users of the machine may not, nor may other sites in the same browser."""

import re
import secrets

from flask import Flask, Response, abort, redirect, request
from flask.typing import ResponseReturnValue

_SECRET_BYTES = 24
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
        self.token = secrets.token_urlsafe(_SECRET_BYTES)
        self.ticket = secrets.token_urlsafe(_SECRET_BYTES)
        self._unused = [self.ticket]

    def protect(self, app: Flask) -> None:
        """Check every request to `app`, and add the security headers to every response."""
        app.before_request(self._check)
        app.after_request(_with_headers)

    def _check(self) -> ResponseReturnValue | None:
        """Return None to let the request through, or a redirection for the ticket. Refuse all else."""
        host = request.headers.get("Host", "")
        # Another site can point its own name at this machine, but the browser still sends that name.
        if not _LOOPBACK.fullmatch(host):
            abort(403, "This page answers only to 127.0.0.1 and localhost.")
        origin = request.headers.get("Origin")
        is_from_the_page = origin == f"http://{host}"
        # A browser names no origin when it opens an address, or when the page reads from its own.
        is_plain_read = origin is None and request.method in ("GET", "HEAD")
        if not (is_from_the_page or is_plain_read):
            abort(403, "This request did not come from the page itself.")
        given = request.path.removeprefix("/").partition("/")[0].encode()
        if secrets.compare_digest(given, self.token.encode()):
            return None
        if secrets.compare_digest(given, self.ticket.encode()) and self._use_ticket():
            return redirect(f"/{self.token}/")
        abort(403, "This address is incomplete or out of date. Open the one that lets-torch label printed last.")

    def _use_ticket(self) -> bool:
        """Return whether the ticket was still unused. It is spent in one step, since two threads may try at once."""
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
