"""A token bucket that may go into debt, for costs known only afterwards."""

import time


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
