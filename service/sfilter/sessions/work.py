"""A stretch of computing for one session: stopped when it has no use, and logged when long."""

import logging
import math
import time
from collections.abc import Callable

from sfilter.kernels.interruption import InterruptionError, current_check
from sfilter.sessions import cores

# Longer work is mostly in kernels, which run beside Python on any core.
_ROAM_AFTER = 0.003
_ASK_EVERY = 0.05
_BUSY_AFTER = 5.0
_BUSY_AGAIN_AFTER = 60.0

_log = logging.getLogger(__name__)


class Work:
    """Within this block, the estimator's checkpoints raise whatever `objection` returns.

    It is first asked after 50 ms, so an ordinary step pays only for reading the clock.
    """

    __slots__ = (
        "_ask_at",
        "_kind",
        "_log_at",
        "_objection",
        "_roam_at",
        "_session",
        "_started",
        "_token",
    )

    def __init__(
        self, session: str, kind: str, objection: Callable[[], InterruptionError | None]
    ) -> None:
        self._session = session
        self._kind = kind
        self._objection = objection

    def __enter__(self) -> None:
        self._started = now = time.monotonic()
        self._ask_at, self._log_at = now + _ASK_EVERY, now + _BUSY_AFTER
        self._roam_at = now + _ROAM_AFTER
        self._token = current_check.set(self._check)

    def __exit__(self, *_: object) -> None:
        current_check.reset(self._token)
        if self._roam_at == math.inf:
            cores.come_home()

    def _check(self) -> None:
        if (now := time.monotonic()) >= self._roam_at:
            self._roam_at = math.inf
            cores.roam()
        if now < self._ask_at:
            return
        details = {
            "session": self._session,
            "work": self._kind,
            "seconds": round(now - self._started, 1),
        }
        if error := self._objection():
            _log.info("work stopped", extra={**details, "cause": str(error)})
            raise error
        if now >= self._log_at:
            _log.info("session busy", extra=details)
            self._log_at = now + _BUSY_AGAIN_AFTER
        self._ask_at = time.monotonic() + _ASK_EVERY
