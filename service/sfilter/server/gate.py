"""A bound on calls in progress, since each holds a thread.

Each kind of call has a gate of its own, so that one kind cannot use up another's threads.
"""

import math
import threading
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from sfilter_api.errors import SfilterError, UnavailableError

MAX_CALLS_PER_SESSION = 32
# What is left to a session once the gate is half full, so that crowds leave room for the rest.
_MAX_CALLS_PER_SESSION_WHEN_BUSY = 2


@dataclass(slots=True, eq=False)
class Ticket:
    """A call in progress. `stalled_since` is when it began to wait for its peer, if it does."""

    cancel: Callable[[], object]
    stalled_since: float = math.inf
    awaits_request: bool = False
    session: str = ""


class Gate:
    """When full, a call that has waited `patience` seconds for its peer gives up its place."""

    def __init__(self, capacity: int, patience: float, refusal: Callable[[], SfilterError]) -> None:
        self.capacity = capacity
        self._patience = patience
        self._refusal = refusal
        self._changed = threading.Condition()
        self._tickets: set[Ticket] = set()
        self._per_session = Counter[str]()

    def __len__(self) -> int:
        return len(self._tickets)

    def enter(self, ticket: Ticket) -> None:
        displaced = None
        with self._changed:
            if len(self._tickets) >= self.capacity:
                displaced = min(self._tickets, key=lambda other: other.stalled_since)
                if time.monotonic() - displaced.stalled_since < self._patience:
                    raise self._refusal()
                self.leave(displaced)
            self._tickets.add(ticket)
        if displaced:
            displaced.cancel()

    def claim(self, ticket: Ticket, session: str) -> None:
        """Count a call against the session that it turned out to be for."""
        with self._changed:
            # Only calls known to be at work count, so that a burst is not mistaken for a crowd.
            is_busy = 2 * self._per_session.total() >= self.capacity
            most = _MAX_CALLS_PER_SESSION_WHEN_BUSY if is_busy else MAX_CALLS_PER_SESSION
            if self._per_session[session] >= most:
                raise UnavailableError(f"too many calls are waiting for session {session!r:.140}")
            if ticket in self._tickets:
                ticket.session = session
                self._per_session[session] += 1

    def leave(self, ticket: Ticket) -> None:
        with self._changed:
            if ticket not in self._tickets:
                return
            self._tickets.remove(ticket)
            if ticket.session:
                self._per_session[ticket.session] -= 1
                if not self._per_session[ticket.session]:
                    del self._per_session[ticket.session]
            self._changed.notify_all()

    def drain(self, deadline: float) -> bool:
        """End the calls that only await a request, and wait for the others. True if all ended."""
        while True:
            with self._changed:
                if not self._tickets or time.monotonic() >= deadline:
                    return not self._tickets
                idle = [ticket for ticket in self._tickets if ticket.awaits_request]
            for ticket in idle:
                ticket.cancel()
            with self._changed:
                self._changed.wait_for(lambda: not self._tickets, timeout=0.05)
