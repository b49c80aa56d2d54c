"""A TCP relay on loopback that breaks a connection at a chosen message."""

import select
import socket
import threading
from contextlib import suppress
from socketserver import BaseRequestHandler, ThreadingTCPServer


class Relay(ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, target_port):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.port = self.server_address[1]
        self.target_port = target_port
        self.trap = None
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def break_at(self, marker, how, meanwhile=lambda: None):
        """At the next request holding `marker`: "lose request", "lose answer" or "go silent"."""
        self.trap = (marker, how, meanwhile)

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Connection(BaseRequestHandler):
    def handle(self):
        client = self.request
        address = ("127.0.0.1", self.server.target_port)
        with suppress(OSError), socket.create_connection(address) as target:
            while True:
                source = select.select([client, target], [], [])[0][0]
                if not (message := source.recv(1 << 16)):
                    return
                trap = self.server.trap
                if source is client and trap and trap[0] in message:
                    self.server.trap = None
                    self._spring(target, message, *trap[1:])
                    return
                (target if source is client else client).sendall(message)

    def _spring(self, target, message, how, meanwhile):
        if how != "lose request":
            target.sendall(message)
            target.recv(1 << 16)
        if how == "go silent":
            self.request.recv(1)
        meanwhile()
