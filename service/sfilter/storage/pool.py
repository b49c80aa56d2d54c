"""Database connections, opened on demand and kept for the next caller."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from queue import Empty, SimpleQueue
from typing import Generic, Protocol, TypeVar

from sfilter.storage.base import StoreBusyError, StoreUnavailableError
from sfilter.storage.database import WAIT_SECONDS


class _Closable(Protocol):
    def close(self) -> None: ...


Connection = TypeVar("Connection", bound=_Closable)


class Pool(Generic[Connection]):
    """The caller connects, not a background thread that backs off.

    So an outage fails at once with its cause, and the first call after it succeeds.
    """

    def __init__(
        self,
        connect: Callable[[], Connection],
        reusable: Callable[[Connection], bool],
        size: int,
        exhausted: type[StoreUnavailableError] = StoreBusyError,
    ) -> None:
        self._exhausted = exhausted
        self._connect = connect
        self._reusable = reusable
        # As a semaphore, but without the Python that one runs at every commit.
        self._slots = SimpleQueue[None]()
        for _ in range(size):
            self._slots.put(None)
        self._lock = threading.Lock()
        # Each with when it came back. The latest is lent first, so that spare ones stay unused.
        self._idle: list[tuple[float, Connection]] = []
        self._closed = False

    @contextmanager
    def borrow(self) -> Iterator[Connection]:
        try:
            self._slots.get(timeout=WAIT_SECONDS)
        except Empty:
            raise self._exhausted(f"the store stayed busy for {WAIT_SECONDS:g} s") from None
        try:
            connection = self._take_idle() or self._take_new()
            try:
                yield connection
            finally:
                self._put_back(connection)
        finally:
            self._slots.put(None)

    def close_idle(self, seconds: float = -math.inf) -> None:
        """Those that have not been used for so long."""
        since = time.monotonic() - seconds
        with self._lock:
            unused = [connection for returned, connection in self._idle if returned < since]
            del self._idle[: len(unused)]
        for connection in unused:
            connection.close()

    def close(self) -> None:
        """Connections in use are closed as they come back."""
        self._closed = True
        self.close_idle()

    def _take_idle(self) -> Connection | None:
        with self._lock:
            if self._closed:
                raise StoreUnavailableError("the store is closed")
            return self._idle.pop()[1] if self._idle else None

    def _take_new(self) -> Connection:
        try:
            return self._connect()
        except StoreUnavailableError:
            # The database or its pooler may just be full, and one of ours free by now.
            if connection := self._take_idle():
                return connection
            raise

    def _put_back(self, connection: Connection) -> None:
        with self._lock:
            if not self._closed and self._reusable(connection):
                self._idle.append((time.monotonic(), connection))
                return
        connection.close()
