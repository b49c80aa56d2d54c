"""A real web server over sessions that the test holds, and a plain HTTP client for it."""

import http.client
import json
import time
from contextlib import contextmanager

from sfilter.server.web import WebServer
from sfilter.server.web.source import SessionLog, SessionRow, SessionView
from sfilter_api.errors import NotFoundError


class HeldSessions(dict):
    """Plot sources by name."""

    views = 0

    def rows(self):
        return [
            SessionRow(name, name, str(count), each.spec.label, each.spec.model, count, count)
            for name, each in list(self.items())
            for count in [len(each.history())]
        ]

    def view(self, name):
        self.views += 1
        return self.peek(name)

    def peek(self, name):
        if name not in self:
            raise NotFoundError(f"no session {name!r}")
        source = self[name]
        return SessionView(name, str(len(source.history())), source.spec, source, source.history)

    def log(self, name):
        view = self.peek(name)
        return SessionLog(name, view.spec.to_dict(), len(self[name].history()), view.history)

    def is_busy(self):
        return False


@contextmanager
def web_server(sessions=None, *, token=None, **options):
    options.setdefault("metrics", lambda: (b"up 1\n", "text/plain"))
    server = WebServer(
        "127.0.0.1",
        0,
        sessions=HeldSessions() if sessions is None else sessions,
        authorize=lambda given: token is None or given == token,
        **options,
    )
    server.start()
    try:
        yield server
    finally:
        server.stop()


def fetch(port, target, headers=None, method="GET", context=None):
    """The response, with its bytes as `.body`."""
    if context:
        connection = http.client.HTTPSConnection("127.0.0.1", port, timeout=20, context=context)
    else:
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=20)
    try:
        connection.request(method, target, headers=headers or {})
        response = connection.getresponse()
        response.body = response.read()
        return response
    finally:
        connection.close()


def document(port, target, until=lambda found: True):
    """Ask as the page does, until the JSON is as wanted."""
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:
        response = fetch(port, target)
        assert response.status in (200, 202), response.body
        if response.status == 200 and until(found := json.loads(response.body)):
            return found
        time.sleep(0.1)
    raise AssertionError(f"{target} never became as wanted")
