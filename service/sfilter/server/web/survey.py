"""Work out the list's answers, one session at a time, and only while someone looks at the list."""

import logging
import math
import time
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain, zip_longest

from sfilter.kernels.interruption import InterruptionError, current_check
from sfilter.server.web.brief import Brief
from sfilter.server.web.source import SessionRow, SessionSource
from sfilter.sessions.allowance import SpareTime
from sfilter.sessions.reader import RationedReader, Result
from sfilter_api.errors import SfilterError

BUSY_SHARE = 0.03
MAX_CPU_SECONDS = 2.0
RETRY_SECONDS = 30.0
WANTED_SECONDS = 10.0

_log = logging.getLogger(__name__)


class Survey:
    """The latest brief of each session, by uid. It has its own thread, so no list waits for it."""

    def __init__(self, sessions: SessionSource) -> None:
        spare = SpareTime(BUSY_SHARE, sessions.is_busy)
        self.reader = RationedReader[str, Brief]("sfilter-survey", spare)
        self._sessions = sessions
        self._is_turn_of_shown = True

    def briefs(self) -> dict[str, Brief]:
        return {uid: result.value for uid, result in self.reader.results().items()}

    def want(self, shown: Sequence[SessionRow], every: Sequence[SessionRow]) -> None:
        """The rows `shown` get every other turn, so that busy ones cannot starve the rest."""
        self.reader.keep_only({row.uid for row in every})
        known = self.reader.results()
        both = (shown, every) if self._is_turn_of_shown else (every, shown)
        due = chain.from_iterable(zip_longest(*(_due(rows, known) for rows in both)))
        reads = {row.uid: partial(self._examine, row) for row in due if row}
        self.reader.plan(reads, WANTED_SECONDS)

    def _examine(self, row: SessionRow) -> Brief:
        self._is_turn_of_shown = not self._is_turn_of_shown
        deadline = time.thread_time() + MAX_CPU_SECONDS

        def check() -> None:
            if self.reader.stopped.is_set() or time.thread_time() > deadline:
                raise InterruptionError("it takes too long for the list; open the session")

        current_check.set(check)
        try:
            return Brief.of(self._sessions.peek(row.name))
        except SfilterError as error:
            return Brief(row.version, problem=str(error))
        except Exception:
            _log.exception("an answer for the list failed", extra={"session": row.name})
            return Brief(row.version, problem="the server's log gives the cause")


def _due(rows: Sequence[SessionRow], known: Mapping[str, Result[Brief]]) -> list[SessionRow]:
    """The unknown first, then those with the oldest briefs."""

    def is_due(row: SessionRow) -> bool:
        if (found := known.get(row.uid)) is None:
            return row.observations > 0
        if found.value.problem:
            return time.monotonic() - found.made >= RETRY_SECONDS
        return found.value.version != row.version

    return sorted(
        filter(is_due, rows), key=lambda x: known[x.uid].made if x.uid in known else -math.inf
    )
