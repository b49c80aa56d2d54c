"""Group commit: callers that arrive while the disk is busy share its next transaction."""

import threading
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

from sfilter.storage.base import StoreUnavailableError

Item = TypeVar("Item")


class _Waiter(Generic[Item]):
    __slots__ = ("error", "is_done", "item", "woken")

    def __init__(self, item: Item) -> None:
        self.item = item
        self.is_done = False
        self.error: BaseException | None = None
        self.woken = threading.Lock()
        self.woken.acquire()


class Commits(Generic[Item]):
    """`write` commits items, all or none. One caller at a time runs it for all who are waiting.

    Nobody waits for company, so a lone caller loses no time.
    """

    def __init__(self, write: Callable[[Sequence[Item]], None]) -> None:
        self._write = write
        self._lock = threading.Lock()
        # The first is writing, or is about to.
        self._waiting: list[_Waiter[Item]] = []

    def commit(self, item: Item) -> None:
        waiter = _Waiter(item)
        with self._lock:
            self._waiting.append(waiter)
            is_first = len(self._waiting) == 1
        if not is_first:
            waiter.woken.acquire()
        if not waiter.is_done:
            self._lead()
        if waiter.error:
            raise waiter.error

    def _lead(self) -> None:
        batch = self._waiting[:]
        try:
            self._settle(batch)
        finally:
            with self._lock:
                del self._waiting[: len(batch)]
                following = self._waiting[:1]
            for waiter in following + batch[1:]:
                waiter.woken.release()

    def _settle(self, batch: Sequence[_Waiter[Item]]) -> None:
        try:
            self._write([waiter.item for waiter in batch])
        except BaseException as error:
            if len(batch) > 1 and not isinstance(error, StoreUnavailableError):
                # One caller's fault must not fail the others.
                for waiter in batch:
                    self._settle([waiter])
                return
            for waiter in batch:
                waiter.error = error
        for waiter in batch:
            waiter.is_done = True
