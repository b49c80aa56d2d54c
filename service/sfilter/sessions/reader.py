"""Reading estimates for the metrics and the page, in time that the instruments can spare."""

import math
import threading
import time
from collections.abc import Callable, Container, Hashable, Mapping
from typing import Generic, NamedTuple, TypeVar

from sfilter.sessions.allowance import SpareTime

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")

_PAUSE_CHECK_SECONDS = 0.1


class Result(NamedTuple, Generic[Value]):
    """`made` is on the monotonic clock."""

    value: Value
    made: float


class RationedReader(Generic[Key, Value]):
    """A thread that does the queued reads in order, and keeps the latest result of each key.

    A read must handle its own errors. Any thread may call.
    """

    def __init__(self, name: str, spare: SpareTime) -> None:
        self.stopped = threading.Event()
        self._spare = spare
        self._changed = threading.Condition()
        # A read stays here until its result is in.
        self._queue: dict[Key, Callable[[], Value]] = {}
        self._expiry = math.inf
        self._results: dict[Key, Result[Value]] = {}
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self, seconds: float = 5.0) -> None:
        """Wait so long for a read that has begun."""
        with self._changed:
            self.stopped.set()
            self._changed.notify_all()
        if self._thread.is_alive():
            self._thread.join(seconds)

    def results(self) -> dict[Key, Result[Value]]:
        with self._changed:
            return dict(self._results)

    def result(self, key: Key, seconds: float = 0.0) -> Result[Value] | None:
        """The latest, after waiting up to so long for a queued read."""
        with self._changed:
            self._changed.wait_for(lambda: key not in self._queue, seconds)
            return self._results.get(key)

    def add(self, key: Key, read: Callable[[], Value]) -> bool:
        """Queue a read last. False if the key has one already."""
        with self._changed:
            self._changed.notify_all()
            return self._queue.setdefault(key, read) is read

    def plan(self, reads: Mapping[Key, Callable[[], Value]], seconds: float = math.inf) -> None:
        """Replace the queue. What has not begun within so long is not read."""
        with self._changed:
            self._queue, self._expiry = dict(reads), time.monotonic() + seconds
            self._changed.notify_all()

    def keep_only(self, keys: Container[Key]) -> None:
        with self._changed:
            self._queue = {key: read for key, read in self._queue.items() if key in keys}
            self._results = {key: each for key, each in self._results.items() if key in keys}

    def _work(self) -> None:
        while not self.stopped.is_set():
            if delay := self._spare.delay():
                self.stopped.wait(min(delay, _PAUSE_CHECK_SECONDS))
            elif queued := self._next():
                key, read = queued
                with self._spare.charging():
                    value = read()
                with self._changed:
                    self._results[key] = Result(value, time.monotonic())
                    self._queue.pop(key, None)
                    self._changed.notify_all()

    def _next(self) -> tuple[Key, Callable[[], Value]] | None:
        with self._changed:
            if self._queue and time.monotonic() < self._expiry:
                return next(iter(self._queue.items()))
            if not self.stopped.is_set():
                self._changed.wait()
            return None
