"""The web server's life, its routes and who may use them."""

import errno
import ipaddress
import logging
import ssl
import threading
from collections.abc import Callable
from email.message import Message
from functools import partial
from http import HTTPStatus
from importlib.resources import files
from pathlib import PurePath
from urllib.parse import parse_qs, urlsplit

from sfilter.server.web import documents
from sfilter.server.web.calibrations import Table, calibration_list
from sfilter.server.web.download import Downloads
from sfilter.server.web.feed import Feed, reply_or_error
from sfilter.server.web.handler import Answer, Handler
from sfilter.server.web.listener import Listener
from sfilter.server.web.listing import session_list
from sfilter.server.web.reply import Reply, error_reply, etag_of, json_reply
from sfilter.server.web.source import SessionSource
from sfilter.server.web.survey import Survey
from sfilter_api.errors import SfilterError

_CONTENT_TYPES = {
    ".css": "text/css; charset=utf-8",
    ".html": "text/html; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
}
_ARGUMENTS = {
    "/api/sessions": ("search", "sort", "page"),
    "/api/calibrations": ("search", "page"),
    "/api/session": ("name",),
    "/api/rows": ("name", "cursor"),
}
_MAX_ARGUMENT_LENGTH = 1024

_log = logging.getLogger(__name__)


class WebServer:
    """Serves `/metrics` and the page. The port is taken at once; 0 picks a free one.

    `metrics` gives a body and its content type. `authorize` gets the bearer token, or None, of
    each request for data; the page's own files hold no data and need no token.
    """

    def __init__(
        self,
        host: str,
        port: int,
        *,
        sessions: SessionSource,
        metrics: Callable[[], tuple[bytes, str]],
        authorize: Callable[[str | None], bool],
        calibrations: Table = tuple,
        ssl_context: ssl.SSLContext | None = None,
    ) -> None:
        self._host = host.strip("[]").lower()
        self._metrics = metrics
        self._authorize = authorize
        self._files = _page_files()
        self._feed = Feed()
        self._survey = Survey(sessions)
        self._downloads = Downloads(sessions)
        self._documents: dict[str, Callable[..., Reply]] = {
            "/api/sessions": partial(session_list, sessions, self._survey),
            "/api/calibrations": partial(calibration_list, calibrations),
            "/api/session": partial(documents.session, sessions),
        }
        try:
            self._listener = Listener(self._host, port, partial(Handler, self._answer), ssl_context)
        except (OSError, UnicodeError) as error:
            in_use = isinstance(error, OSError) and error.errno == errno.EADDRINUSE
            cause = "the port is in use; stop what holds it or choose another" if in_use else error
            raise SfilterError(f"--http: cannot listen on {host}:{port}: {cause}") from None
        self._on_loopback = _is_loopback(str(self._listener.server_address[0]))
        self._thread = threading.Thread(
            target=self._listener.serve_forever, args=(0.1,), name="sfilter-http", daemon=True
        )

    @property
    def port(self) -> int:
        return self._listener.server_address[1]

    def start(self) -> None:
        self._feed.reader.start()
        self._survey.reader.start()
        self._thread.start()

    def stop(self) -> None:
        """Free the port and end open connections. Harmless before `start`, or twice."""
        if self._thread.is_alive():
            self._listener.shutdown()
        self._listener.server_close()
        self._feed.reader.stop()
        self._survey.reader.stop()

    def _answer(self, target: str, headers: Message) -> Answer:
        if not self._is_own_name(headers.get("Host", "")):
            message = "this server listens on loopback; call it localhost, or by its address"
            return error_reply(HTTPStatus.MISDIRECTED_REQUEST, message), {}
        path, _, query = target.partition("?")
        if path in self._files:
            return self._files[path], {"Cache-Control": "no-cache"}
        if path != "/metrics" and path not in _ARGUMENTS:
            return error_reply(HTTPStatus.NOT_FOUND, "no such page"), {}
        scheme, _, token = headers.get("Authorization", "").partition(" ")
        if not self._authorize(token.strip() if scheme.lower() == "bearer" else None):
            message = "send a valid token in the header 'Authorization: Bearer TOKEN'"
            challenge = {"WWW-Authenticate": 'Bearer realm="sfilter"'}
            return error_reply(HTTPStatus.UNAUTHORIZED, message), challenge
        return (self._scrape(), {}) if path == "/metrics" else self._document(path, query)

    def _is_own_name(self, host_header: str) -> bool:
        # A foreign site can point its own name at 127.0.0.1 and so read a loopback server.
        if not self._on_loopback:
            return True
        try:
            name = urlsplit(f"//{host_header}").hostname or ""
        except ValueError:
            return False
        return name in ("localhost", self._host) or _is_loopback(name)

    def _scrape(self) -> Reply:
        try:
            return Reply(*self._metrics())
        except Exception:
            _log.exception("the metrics could not be collected")
            return error_reply(HTTPStatus.INTERNAL_SERVER_ERROR, "the server's log gives the cause")

    def _document(self, path: str, query: str) -> Answer:
        given = parse_qs(query)
        arguments = [given.get(key, [""])[0] for key in _ARGUMENTS[path]]
        for key, argument in zip(_ARGUMENTS[path], arguments, strict=True):
            # Text that is pasted into a search may hold a tab or a no-break space.
            is_plain = key == "search" or argument.isprintable()
            if len(argument) > _MAX_ARGUMENT_LENGTH or not is_plain:
                return error_reply(HTTPStatus.BAD_REQUEST, f"{key}: too long, or not text"), {}
        if path == "/api/rows":
            return reply_or_error(partial(self._downloads.part, *arguments)), {}
        found = self._feed.get((path, *arguments), partial(self._documents[path], *arguments))
        if found is None:
            return json_reply({}, HTTPStatus.ACCEPTED), {"Retry-After": "1"}
        reply, age = found
        return reply, {"Age": str(int(age))}


def _is_loopback(address: str) -> bool:
    try:
        return ipaddress.ip_address(address).is_loopback
    except ValueError:
        return False


def _page_files() -> dict[str, Reply]:
    """Every file is read now, so that no request ever names a path on disk."""
    replies = {}
    for file in files(__package__).joinpath("static").iterdir():
        if content_type := _CONTENT_TYPES.get(PurePath(file.name).suffix):
            body = file.read_bytes()
            path = "/" if file.name == "index.html" else f"/{file.name}"
            replies[path] = Reply(body, content_type, etag=etag_of(body))
    return replies
