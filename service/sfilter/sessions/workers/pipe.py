"""Messages between a server and a worker: JSON, followed by any number of byte strings."""

import json
import struct
import threading
from collections.abc import Iterator, Sequence
from typing import IO, Any, NamedTuple

PULSE_SECONDS = 1.0
"""How often a worker that is ready says so."""

_HEADER = struct.Struct("<QQ")


class Message(NamedTuple):
    """A reply has the `number` of its request; 0 is for a message that needs none."""

    kind: str
    number: int
    body: Any
    attachments: Sequence[bytes] = ()


class Pipe:
    """Any thread may send, and one receives."""

    def __init__(self, incoming: IO[bytes], outgoing: IO[bytes]) -> None:
        self._incoming = incoming
        self._outgoing = outgoing
        self._sending = threading.Lock()

    def send(self, message: Message) -> None:
        """Raises `OSError` or `ValueError` once either end has closed."""
        kind, number, body, attachments = message
        sizes = list(map(len, attachments))
        text = json.dumps([kind, number, body, sizes]).encode()
        with self._sending:
            self._outgoing.writelines([_HEADER.pack(len(text), sum(sizes)) + text, *attachments])
            self._outgoing.flush()

    def __iter__(self) -> Iterator[Message]:
        """Until the other end closes. A message that was cut short is dropped."""
        read = self._incoming.read
        while len(header := read(_HEADER.size)) == _HEADER.size:
            length, attached = _HEADER.unpack(header)
            if len(text := read(length)) < length:
                return
            kind, number, body, sizes = json.loads(text)
            attachments = list(map(read, sizes))
            if sum(map(len, attachments)) < attached:
                return
            yield Message(kind, number, body, attachments)
