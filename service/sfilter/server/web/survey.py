"""Work out the list's answers, one session at a time, and only while someone looks at the list."""

import logging
import time
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from sfilter.kernels.interruption import InterruptionError, current_check
from sfilter.server.web.brief import Brief
from sfilter.server.web.source import SessionRow, SessionSource
from sfilter.server.web.worker import Worker
from sfilter.sessions.allowance import SpareTime
from sfilter_api.errors import SfilterError

BUSY_SHARE = 0.03
MAX_CPU_SECONDS = 2.0
RETRY_SECONDS = 30.0
WANTED_SECONDS = 10.0
_PAUSE_CHECK_SECONDS = 0.1

_log = logging.getLogger(__name__)


class _Finding(NamedTuple):
    brief: Brief
    made: float


class Survey(Worker):
    """The latest brief of each session, by uid. It has its own thread, so no list waits for it."""

    def __init__(self, sessions: SessionSource) -> None:
        super().__init__("sfilter-survey")
        self._sessions = sessions
        self._findings: dict[str, _Finding] = {}
        self._queues: tuple[deque[SessionRow], ...] = ()
        self._wanted_at = float("-inf")
        self._turn = 0

    def briefs(self) -> dict[str, Brief]:
        with self._changed:
            return {uid: finding.brief for uid, finding in self._findings.items()}

    def want(self, shown: Sequence[SessionRow], every: Sequence[SessionRow]) -> None:
        """The rows `shown` get every other turn, so that busy ones cannot starve the rest."""
        with self._changed:
            known = self._findings
            self._findings = {row.uid: known[row.uid] for row in every if row.uid in known}
            self._queues = self._queue(shown), self._queue(every)
            self._wanted_at = time.monotonic()
            self._changed.notify()

    def _queue(self, rows: Sequence[SessionRow]) -> deque[SessionRow]:
        """Those that are due: the unknown first, then the oldest findings."""
        return deque(sorted(filter(self._is_due, rows), key=self._made))

    def _made(self, row: SessionRow) -> float:
        return found.made if (found := self._findings.get(row.uid)) else float("-inf")

    def _is_due(self, row: SessionRow) -> bool:
        if (found := self._findings.get(row.uid)) is None:
            return row.observations > 0
        if found.brief.problem:
            return time.monotonic() - found.made >= RETRY_SECONDS
        return found.brief.version != row.version

    def _next(self) -> SessionRow | None:
        """Wait for a session to work on. None once stopped."""
        with self._changed:
            while not self._stopped.is_set():
                if not any(self._queues) or time.monotonic() > self._wanted_at + WANTED_SECONDS:
                    self._changed.wait()
                    continue
                self._turn ^= 1
                # A row may be in both queues, and its finding may be newer than the row itself.
                if queue := self._queues[self._turn]:
                    row = queue.popleft()
                    if self._made(row) < self._wanted_at:
                        return row
        return None

    def _work(self) -> None:
        spare = SpareTime(BUSY_SHARE, self._sessions.is_busy)
        while not self._stopped.is_set():
            if delay := spare.delay():
                self._stopped.wait(min(delay, _PAUSE_CHECK_SECONDS))
            elif row := self._next():
                with spare.charging():
                    uid, brief = self._examine(row)
                with self._changed:
                    self._findings[uid] = _Finding(brief, time.monotonic())

    def _examine(self, row: SessionRow) -> tuple[str, Brief]:
        deadline = time.thread_time() + MAX_CPU_SECONDS

        def check() -> None:
            if self._stopped.is_set() or time.thread_time() > deadline:
                raise InterruptionError("it takes too long for the list; open the session")

        current_check.set(check)
        try:
            view = self._sessions.peek(row.name)
            return view.uid, Brief.of(view)
        except SfilterError as error:
            return row.uid, Brief(row.version, problem=str(error))
        except Exception:
            _log.exception("an answer for the list failed", extra={"session": row.name})
            return row.uid, Brief(row.version, problem="the server's log gives the cause")
