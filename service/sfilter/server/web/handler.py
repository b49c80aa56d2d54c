"""Read one request and write its reply, with the headers that confine the page."""

from collections.abc import Callable
from email.message import Message
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

from sfilter.server.web.listener import Listener
from sfilter.server.web.reply import Reply, error_reply

# A reply and the headers that are particular to it.
Answer = tuple[Reply, dict[str, str]]

_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'; trusted-types 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class Handler(BaseHTTPRequestHandler):
    server: Listener
    disable_nagle_algorithm = True
    # With the library's default, the refusal of a garbled request would have no status line.
    default_request_version = "HTTP/1.0"

    def __init__(self, answer: Callable[[str, Message], Answer], *connection: Any) -> None:
        self._answer = answer
        super().__init__(*connection)

    def do_GET(self) -> None:
        self.server.begin_answer(self.connection)
        self._send(*self._answer(self.path, self.headers))

    do_HEAD = do_GET

    def send_error(self, code: int, message: str | None = None, explain: str | None = None) -> None:
        """The library's refusals, without its echo of the request."""
        status = HTTPStatus(code)
        if status is HTTPStatus.NOT_IMPLEMENTED:
            refusal = error_reply(HTTPStatus.METHOD_NOT_ALLOWED, "this port is read-only")
            self._send(refusal, {"Allow": "GET, HEAD"})
        else:
            self._send(error_reply(status, status.phrase), {})

    def log_message(self, format: str, *args: Any) -> None:
        """No access log: each open page asks once a second."""

    def version_string(self) -> str:
        return "sfilter"

    def _send(self, reply: Reply, headers: dict[str, str]) -> None:
        unchanged = bool(reply.etag) and self.headers.get("If-None-Match") == reply.etag
        self.send_response(HTTPStatus.NOT_MODIFIED if unchanged else reply.status)
        headers = _HEADERS | headers | ({"ETag": reply.etag} if reply.etag else {})
        if not unchanged:
            headers |= {"Content-Type": reply.content_type, "Content-Length": str(len(reply.body))}
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if not unchanged and self.command != "HEAD":
            self.wfile.write(reply.body)
