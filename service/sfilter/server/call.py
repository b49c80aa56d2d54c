"""One call in progress."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from google.protobuf.message import DecodeError

from sfilter.server.access import Right
from sfilter.server.gate import Gate, Ticket
from sfilter_api.errors import InvalidInputError


@dataclass(frozen=True, slots=True)
class Route:
    """How one RPC is served. `method` labels its metrics."""

    method: str
    handler: Any
    gate: Gate
    needs: Right
    is_loop: bool = False


class Call:
    """The requests of one call, read so that its gate can tell when the peer has stalled."""

    def __init__(
        self, route: Route, stream: Iterator[bytes], context: Any, check_open: Callable[[], None]
    ) -> None:
        self.route = route
        self.ticket = Ticket(context.cancel)
        self.started = time.monotonic()
        self.session = ""
        self._stream = stream
        self._check_open = check_open

    def argument(self) -> Any:
        requests = self._requests()
        if self.route.handler.request_streaming:
            return requests
        if (request := next(requests, None)) is None:
            raise InvalidInputError("", "the call carried no request")
        if self.session:
            self.route.gate.claim(self.ticket, self.session)
        return request

    def _requests(self) -> Iterator[Any]:
        ticket, parse = self.ticket, self.route.handler.request_deserializer
        while True:
            if self.route.is_loop:
                self._check_open()
            ticket.stalled_since, ticket.awaits_request = time.monotonic(), True
            encoded = next(self._stream, None)
            ticket.stalled_since, ticket.awaits_request = math.inf, False
            # A drain may just have seen this call waiting, and cancel it: commit nothing then.
            if self.route.needs:
                self._check_open()
            if encoded is None:
                return
            if self.route.is_loop:
                self.started = time.monotonic()
            try:
                request = parse(encoded)
            except DecodeError:
                raise InvalidInputError(
                    "", "the request is malformed or nested too deeply"
                ) from None
            self.session = getattr(request, "session", "")
            yield request
