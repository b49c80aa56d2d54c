"""A token bucket that may go into debt, for costs known only afterwards."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")

QUIET_SHARE = 0.5
_QUIET_BURST_SECONDS = 5.0
_TURN_SECONDS = 0.0002


class Allowance:
    """Earns `rate` a second, up to `burst`. For use by one thread."""

    def __init__(self, rate: float, burst: float) -> None:
        self._rate = rate
        self._burst_seconds = burst / rate
        self._paid_off_at = float("-inf")

    def spend(self, amount: float) -> None:
        earliest = time.monotonic() - self._burst_seconds
        self._paid_off_at = max(self._paid_off_at, earliest) + amount / self._rate

    def delay(self) -> float:
        """Seconds until there is something to spend."""
        return max(0.0, self._paid_off_at - time.monotonic())


class SpareTime:
    """CPU time for work that can wait: `busy_share` of a core while instruments work, else more.

    Each has its own account, so that a debt from busy times does not waste a pause. No piece of
    work is charged more than `most_seconds`.
    """

    def __init__(
        self,
        busy_share: float,
        is_busy: Callable[[], bool],
        *,
        burst: float = 0.5,
        most_seconds: float = math.inf,
    ) -> None:
        self._busy = Allowance(busy_share, burst)
        self._most_seconds = most_seconds
        self._quiet = Allowance(QUIET_SHARE, _QUIET_BURST_SECONDS)
        self._is_busy = is_busy

    def delay(self) -> float:
        """Seconds until there is something to spend, unless instruments start or stop meanwhile."""
        return self._account().delay()

    @contextmanager
    def charging(self) -> Iterator[None]:
        started = time.thread_time()
        try:
            yield
        finally:
            self._account().spend(min(time.thread_time() - started, self._most_seconds))

    def _account(self) -> Allowance:
        return self._busy if self._is_busy() else self._quiet


def giving_way(items: Iterable[Item]) -> Iterator[Item]:
    """For a long loop in Python: a step needs the GIL many times, and would wait long for each."""
    began = time.monotonic()
    for item in items:
        yield item
        if time.monotonic() - began > _TURN_SECONDS:
            time.sleep(_TURN_SECONDS)
            began = time.monotonic()
