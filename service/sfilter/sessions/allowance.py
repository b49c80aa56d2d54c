"""A token bucket that may go into debt, for costs known only afterwards."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

QUIET_SHARE = 0.5
_BURST_SECONDS = 0.5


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


class SpareTime(Allowance):
    """CPU time for work that can wait: `busy_share` of a core while instruments work, else more."""

    def __init__(self, busy_share: float, is_busy: Callable[[], bool]) -> None:
        super().__init__(busy_share, _BURST_SECONDS)
        self._is_busy = is_busy

    @contextmanager
    def charging(self) -> Iterator[None]:
        started = time.thread_time()
        try:
            yield
        finally:
            price = 1.0 if self._is_busy() else self._rate / QUIET_SHARE
            self.spend(price * (time.thread_time() - started))
