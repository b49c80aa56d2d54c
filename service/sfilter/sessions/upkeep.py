"""Work that no caller should wait for: resampling, snapshots, summaries and eviction.

Most of it is done just after an answer, when the instrument has begun to measure and the next
call is furthest away. None of it changes a result.
"""

import logging
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar
from weakref import WeakKeyDictionary

from sfilter.sessions.allowance import SpareTime
from sfilter.sessions.live import Live
from sfilter.sessions.reader import RationedReader
from sfilter.sessions.registry import Sessions
from sfilter.sessions.session import Session
from sfilter.sessions.view import Summary
from sfilter.storage import SessionRecord, StoreError
from sfilter_api.limits import MAX_GROUP

_Result = TypeVar("_Result")

MAX_SUMMARIES = MAX_GROUP

_THREADS = 16
_SWEEP_INTERVAL = 1.0
_SUMMARY_INTERVAL = 5.0
# The share of a core that summaries may take while instruments are at work.
_SUMMARY_SHARE = 0.02
_SNAPSHOT_WAIT = 1.0
_SUGGESTION_SECONDS = 0.004
# A default filter's resampling is some 45 compiled calls of 20 µs, less than it costs to hand the
# GIL to another core. From about this size, 10,000 particles, they are long enough to share out.
_PARALLEL_BYTES = 10**6
_SWEEPS_PER_STORE_CHECK = 5

_log = logging.getLogger(__name__)


class Upkeep:
    def __init__(self, sessions: Sessions) -> None:
        self._sessions = sessions
        self.workers = max(1, sessions.policy.workers)
        self._threads = ThreadPoolExecutor(_THREADS + self.workers, "sfilter-upkeep")
        # One at a time, so that a step's commit never waits behind a row of snapshots.
        self._saver = ThreadPoolExecutor(1, "sfilter-snapshot")
        self._lock = threading.Lock()
        self._resampling: set[Session] = set()
        self._saving: set[Session] = set()
        # As of which use each was last weighed.
        self._weighed = WeakKeyDictionary[Session, float]()
        # With no burst, since summaries back to back would slow every step that came meanwhile.
        spare = SpareTime(_SUMMARY_SHARE, partial(sessions.is_busy, _SWEEP_INTERVAL), burst=0.0)
        self._summaries = RationedReader[int, Summary | None]("sfilter-summary", spare)
        self._stopping = threading.Event()
        self._sweeper = threading.Thread(target=self._sweep, name="sfilter-sweep", daemon=True)

    def start(self) -> None:
        # While there is one thread, queued work gets done even if no other can be started.
        for pool in (self._threads, self._saver):
            pool.submit(lambda: None)
        self._summaries.start()
        self._sweeper.start()

    def stop(self, deadline: float) -> None:
        """Save what snapshots there is time for, until `deadline` on the monotonic clock."""
        with self._lock:
            self._stopping.set()
        self._summaries.stop(0)
        for pool in (self._threads, self._saver):
            pool.shutdown(wait=False, cancel_futures=True)
        for session in self._sessions.resident():
            if time.monotonic() < deadline:
                _logging_faults(partial(session.save_snapshot, wait=0))
        if time.monotonic() < deadline:
            self._threads.shutdown()
            self._saver.shutdown()
            self._summaries.stop()
            if self._sweeper.is_alive():
                self._sweeper.join()

    def after_answer(self, *names: str, here: bool = False, soon: bool = False) -> None:
        """Tend sessions that have just changed. With `here`, resample on the calling thread.

        `soon` says that a request for settings is likely to follow, and should go first.
        """
        unprepared, unsaved, every = [], [], self._sessions.policy.snapshot_every
        for session in self._sessions.holders(names):
            if live := session.live:
                if live.unsaved >= every:
                    unsaved.append(session)
                if live.estimator.needs_preparing:
                    unprepared.append(session)
        if unsaved:
            self._hand_out(
                unsaved,
                self._saving,
                self._saver,
                1,
                partial(Session.save_snapshot, wait=_SNAPSHOT_WAIT),
            )
        if here:
            for session in unprepared:
                _logging_faults(session.prepare)
        elif unprepared:
            resample: Callable[[Session], None] = Session.prepare
            threads = self.workers
            if len(names) > 1 and self._sessions.largest(unprepared) < _PARALLEL_BYTES:
                threads, resample = 1, self._resample_between_calls
            delay = _SUGGESTION_SECONDS if soon else 0.0
            self._hand_out(unprepared, self._resampling, self._threads, threads, resample, delay)

    def summaries(self) -> dict[str, Summary]:
        """Those of the most recently used sessions, as last computed."""
        known, summaries = self._summaries.results(), {}
        for session in self._sessions.resident()[:MAX_SUMMARIES]:
            if (live := session.live) and (found := known.get(live.record.id)) and found.value:
                # Alerts go by this time, which must not lag with the rest.
                observed = live.record.last_observed
                summaries[session.name] = replace(found.value, last_observed=observed)
        return summaries

    def _resample_between_calls(self, session: Session) -> None:
        if not self._sessions.is_stepping_a_group:
            session.prepare()

    def _hand_out(
        self,
        sessions: list[Session],
        queued: set[Session],
        pool: ThreadPoolExecutor,
        threads: int,
        tend: Callable[[Session], None],
        delay: float = 0.0,
    ) -> None:
        """Have so many threads tend those sessions that are not `queued` for it yet."""

        def work() -> None:
            if delay:
                self._stopping.wait(delay)
            with suppress(IndexError):
                while not self._stopping.is_set():
                    # From the last, since a group's next call begins with the first.
                    session = due.pop()
                    _logging_faults(partial(tend, session))
                    _logging_faults(partial(self._sessions.weigh, session))
                    queued.discard(session)

        with self._lock:
            if not self._stopping.is_set():
                queued.update(due := [session for session in sessions if session not in queued])
                for _ in range(min(threads, len(due))):
                    with suppress(RuntimeError):  # It is queued, but got no thread of its own.
                        pool.submit(work)

    def _sweep(self) -> None:
        sweeps = 0
        while not self._stopping.wait(_SWEEP_INTERVAL):
            sweeps += 1
            if self._sessions.store.shared and sweeps % _SWEEPS_PER_STORE_CHECK == 0:
                _logging_faults(self._drop_taken_over)
            _logging_faults(self._weigh_and_evict)
            _logging_faults(self._plan_summaries)

    def _weigh_and_evict(self) -> None:
        sessions = self._sessions
        sessions.make_room()
        for session in sessions.resident():
            if self._stopping.is_set():
                return
            if time.monotonic() - session.last_used >= sessions.policy.idle_seconds:
                _logging_faults(partial(sessions.evict, session))
            elif self._weighed.get(session) != session.last_used:
                self._weighed[session] = session.last_used
                sessions.weigh(session)

    def _drop_taken_over(self) -> None:
        """Quiet sessions that another server has changed or deleted would have stale series."""
        quiet = {
            session: live.record
            for session in self._sessions.resident()[:MAX_SUMMARIES]
            if (live := session.live) and _is_quiet(live)
        }
        with suppress(StoreError):
            stored = self._sessions.store.revisions([session.name for session in quiet])
            for session, record in quiet.items():
                if stored.get(session.name) != record.revision:
                    session.unload(only_if=partial(_is_at, record))
                    self._sessions.weigh(session)

    def _plan_summaries(self) -> None:
        """Renew each once its session is quiet, or now and then, the oldest first."""
        known, watched, due = self._summaries.results(), set(), []
        for session in self._sessions.resident()[:MAX_SUMMARIES]:
            if live := session.live:
                watched.add(key := live.record.id)
                summary, made = known.get(key, (None, -math.inf))
                is_behind = not summary or summary.observations != live.record.observations
                if is_behind and (_is_quiet(live) or time.monotonic() - made >= _SUMMARY_INTERVAL):
                    due.append((made, key, partial(_logging_faults, session.summary)))
        self._summaries.keep_only(watched)
        self._summaries.plan({key: read for _, key, read in sorted(due)})


def _is_at(record: SessionRecord, live: Live) -> bool:
    return live.record is record


def _is_quiet(live: Live) -> bool:
    return time.monotonic() - live.published >= _SWEEP_INTERVAL


def _logging_faults(task: Callable[[], _Result | None]) -> _Result | None:
    try:
        return task()
    except Exception:
        _log.exception("upkeep failed")
        return None
