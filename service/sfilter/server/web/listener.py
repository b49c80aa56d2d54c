"""Accept HTTP connections within bounds on their number, rate and duration."""

import contextlib
import logging
import os
import socket
import socketserver
import ssl
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sfilter.sessions.allowance import Allowance

MAX_CONNECTIONS = 64
CONNECTIONS_PER_SECOND = 50
CONNECTION_BURST = 200
REQUEST_SECONDS = 10.0
RESPONSE_SECONDS = 30.0

_log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Connection:
    deadline: float
    answering: bool = False


class Listener(socketserver.ThreadingTCPServer):
    """One thread and one request for each connection."""

    daemon_threads = True
    request_queue_size = 128
    # On Windows this option would let two servers take the same port.
    allow_reuse_address = os.name == "posix"

    def __init__(
        self,
        host: str,
        port: int,
        handler: Callable[..., socketserver.BaseRequestHandler],
        ssl_context: ssl.SSLContext | None,
    ) -> None:
        found = socket.getaddrinfo(
            host or None, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE
        )
        # For a name with both kinds of address, take IPv4: every client tries it.
        self.address_family, _, _, _, address = min(found, key=lambda entry: entry[0])
        self._ssl_context = ssl_context
        self._pace = Allowance(CONNECTIONS_PER_SECOND, CONNECTION_BURST)
        self._lock = threading.Lock()
        self._open: dict[socket.socket, _Connection] = {}
        super().__init__(address, handler)  # type: ignore[arg-type]

    def get_request(self) -> tuple[socket.socket, Any]:
        # Callers past the rate wait in the kernel's queue, where they cost the loop nothing.
        time.sleep(self._pace.delay())
        self._pace.spend(1)
        connection, address = self.socket.accept()
        if self._ssl_context:
            # The handshake happens at the first read, in the connection's own thread.
            connection = self._ssl_context.wrap_socket(
                connection, server_side=True, do_handshake_on_connect=False
            )
        return connection, address

    def verify_request(self, request: Any, client_address: Any) -> bool:
        with self._lock:
            if len(self._open) >= MAX_CONNECTIONS:
                # The oldest silent peer gives way, so that idle ones cannot lock out a scrape.
                silent = next((c for c, state in self._open.items() if not state.answering), None)
                if silent is None:
                    return False
                self._cut(silent)
            self._open[request] = _Connection(time.monotonic() + REQUEST_SECONDS)
        return True

    def begin_answer(self, connection: socket.socket) -> None:
        """Note that the whole request has arrived."""
        with self._lock:
            if connection in self._open:
                self._open[connection] = _Connection(time.monotonic() + RESPONSE_SECONDS, True)

    def service_actions(self) -> None:
        # A socket timeout would restart with every byte that trickles in; a deadline does not.
        self._cut_overdue(time.monotonic())

    def shutdown_request(self, request: Any) -> None:
        with self._lock:
            self._open.pop(request, None)
        super().shutdown_request(request)

    def server_close(self) -> None:
        self._cut_overdue(float("inf"))
        super().server_close()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if isinstance(error := sys.exception(), OSError):
            _log.debug("an HTTP connection ended early: %s", error)
        else:
            _log.exception("an HTTP connection failed")

    def _cut_overdue(self, now: float) -> None:
        with self._lock:
            for connection in [c for c, state in self._open.items() if state.deadline < now]:
                self._cut(connection)

    def _cut(self, connection: socket.socket) -> None:
        del self._open[connection]
        # The plain method, as the TLS one would drop state that another thread is using.
        with contextlib.suppress(OSError):
            socket.socket.shutdown(connection, socket.SHUT_RDWR)
