"""One named session: changed in memory, committed, and only then shown."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from sfilter.kernels.interruption import InterruptionError
from sfilter.sessions.events import Events
from sfilter.sessions.live import Live, revive
from sfilter.sessions.log import KEPT_ROWS
from sfilter.sessions.step import Step, StepResult, apply
from sfilter.sessions.turns import AbandonedError, Target, wait_for_turn
from sfilter.sessions.view import Summary, View, check_target
from sfilter.sessions.work import Work
from sfilter.storage import StaleSessionError, Store, StoreError
from sfilter_api.errors import SfilterError, UnavailableError

_MAX_RACES = 8
_STORE_CHECK_INTERVAL = 1.0

_log = logging.getLogger(__name__)


class Session:
    """The holder of one name. `live` is None while the session is only in the store.

    Writers and loaders take turns at the lock. Readers take `live.view` and never wait for them.
    """

    def __init__(self, name: str, store: Store, events: Events, halted: threading.Event) -> None:
        self.name = name
        self.live: Live | None = None
        self.last_used = time.monotonic()
        self._store = store
        self._events = events
        self._lock = threading.Lock()
        self._is_contested = False
        self._halted = halted
        self._deletions: set[object] = set()
        self._seen_in_store = -math.inf

    @contextmanager
    def turn(self, target: Target) -> Iterator[None]:
        wait_for_turn(self._lock, target)
        try:
            yield
        finally:
            self._lock.release()

    @contextmanager
    def turn_to_delete(self, target: Target) -> Iterator[None]:
        """A turn that does not wait for long work, but stops it."""
        self._deletions.add(deletion := object())
        try:
            wait_for_turn(self._lock, target)
        finally:
            self._deletions.remove(deletion)
        try:
            yield
        finally:
            self._lock.release()

    def importing(self, target: Target) -> Work:
        return Work(self.name, "import", lambda: self._if_halted() or _if_abandoned(target))

    def view(self, target: Target) -> View:
        view = self._current_view(target)
        check_target(view.record, target)
        return view

    def step(self, target: Target, step: Step) -> StepResult:
        wait_for_turn(self._lock, target)
        try:
            # Finding out at the commit spoils the copy in memory, so after one loss ask first.
            live = self._current() if self._is_contested else self.live or self._load()
            for _ in range(_MAX_RACES):
                try:
                    with self._working_on(step, target):
                        return self._attempt(live, target, step)
                except StaleSessionError:
                    self._events.counted("write_conflicts")
                    self._is_contested = True
                    live = self._load()
        finally:
            self._lock.release()
        raise UnavailableError(f"other servers keep changing session {self.name!r}; try again")

    def prepare(self) -> None:
        """Do now the resampling that the next observation would otherwise wait for."""
        if (live := self.live) and live.estimator.needs_preparing:
            with suppress(InterruptionError), self._tending(live, "resample"):
                self._prepare(live)

    def summarise(self) -> None:
        if live := self.live:
            live.summarised = time.monotonic()
            with suppress(InterruptionError), self._tending(live, "summary"):
                live.summary = Summary.of(live.view)

    def save_snapshot(self, wait: float) -> None:
        """Shorten the next replay, if the session is free within `wait` seconds."""
        if not self._lock.acquire(timeout=wait):
            return
        start = time.perf_counter()
        try:
            live = self.live
            if live is None or not live.unsaved:
                return
            record, snapshot = live.record, live.estimator.snapshot()
            # Also when the write fails: a full disk is not tried again at every step.
            live.snapshot_at = record.observations
        finally:
            self._lock.release()
        try:
            self._store.save_snapshot(record.id, record.observations, snapshot)
        except StoreError as error:
            self._events.counted("store_errors")
            _log.warning("snapshot not saved", extra={"session": self.name, "cause": str(error)})
        else:
            self._events.timed("snapshot", time.perf_counter() - start)

    def unload(self, only_if: Callable[[Live], bool] = lambda _: True) -> bool:
        """Leave memory, unless a caller is at work."""
        if not self._lock.acquire(blocking=False):
            return False
        try:
            if self.live is None or not only_if(self.live):
                return False
            self.live = None
            return True
        finally:
            self._lock.release()

    def _working_on(self, step: Step, target: Target) -> Work:
        if step.batch:
            return Work(self.name, "batch", partial(self._if_unwanted, target))
        # A single row may be the only record of its shots, so it outlives its caller.
        return Work(self.name, "step", self._if_deleted)

    def _tending(self, live: Live, kind: str) -> Work:
        def objection() -> InterruptionError | None:
            if self.live is not live:
                return InterruptionError("the session has left memory")
            return self._if_halted() or self._if_deleted()

        return Work(self.name, kind, objection)

    def _if_unwanted(self, target: Target) -> InterruptionError | None:
        return self._if_halted() or _if_abandoned(target) or self._if_deleted()

    def _if_halted(self) -> InterruptionError | None:
        return InterruptionError("the server is shutting down") if self._halted.is_set() else None

    def _if_deleted(self) -> InterruptionError | None:
        if self._deletions or self._was_deleted_elsewhere():
            return InterruptionError(f"session {self.name!r} is being deleted")
        return None

    def _was_deleted_elsewhere(self) -> bool:
        if self._store.shared and time.monotonic() >= self._seen_in_store + _STORE_CHECK_INTERVAL:
            # If the store fails, the commit will say so.
            with suppress(StoreError):
                if self._store.revision(self.name) is None:
                    return True
            self._seen_in_store = time.monotonic()
        return False

    def _prepare(self, live: Live) -> None:
        if live.estimator.needs_preparing:
            start = time.perf_counter()
            live.estimator.prepare()
            self._events.timed("resample", time.perf_counter() - start)

    def _current_view(self, target: Target) -> View:
        while True:
            if (live := self.live) and self._is_current(view := live.view):
                return view
            # A writer that loads the session may keep its turn for long afterwards.
            if wait_for_turn(self._lock, target, partial(self._has_loaded_since, live)):
                try:
                    return self._current().view
                finally:
                    self._lock.release()

    def _has_loaded_since(self, outdated: Live | None) -> bool:
        return self.live is not None and self.live is not outdated

    def _is_current(self, view: View) -> bool:
        return not self._store.shared or self._store.revision(self.name) == view.record.revision

    def _current(self) -> Live:
        return self.live if self.live and self._is_current(self.live.view) else self._load()

    def _load(self) -> Live:
        start = time.perf_counter()
        outdated, self.live = self.live, None
        stored = self._store.load(self.name, tail=KEPT_ROWS + 1)
        # The next caller needs it too, and a table that is stopped has to start over.
        with Work(self.name, "replay", lambda: self._if_halted() or self._if_deleted()):
            self.live = live = revive(self._store, stored, outdated, self._events)
        self._events.timed("load", time.perf_counter() - start)
        return live

    def _attempt(self, live: Live, target: Target, step: Step) -> StepResult:
        """Raises `StaleSessionError` if another server was ahead, whatever the outcome here."""
        if step.counts or step.batch:
            self._prepare(live)
        start = time.perf_counter()
        try:
            check_target(live.record, target)
            readings = (step.counts,) if step.counts else step.batch
            with live.estimator.recalling(readings, partial(self._store.identified, live.record)):
                result, change = apply(step, live.estimator, live.requests)
        except SfilterError:
            if live.estimator.posterior.observations != live.record.observations:
                self.live = None
            self._require_current(live)
            raise
        except BaseException:
            self.live = None
            raise
        if change is None:
            self._require_current(live)
        else:
            applied = time.perf_counter()
            try:
                record = self._store.append(live.record, change)
            except BaseException:
                self.live = None
                raise
            shots = record.shots - live.record.shots
            live.publish(record)
            live.note_tables(change.observations)
            self._events.timed("commit", time.perf_counter() - applied)
            if change.observations:
                self._events.timed("update", applied - start)
                self._events.counted("observations", len(change.observations))
                self._events.counted("shots", shots)
        if result.progress.duplicates:
            self._events.counted("duplicate_observations", result.progress.duplicates)
        return result

    def _require_current(self, live: Live) -> None:
        # A commit would have found out by itself; a refusal or a repeat has to ask.
        if not self._is_current(live.view):
            raise StaleSessionError(self.name)


def _if_abandoned(target: Target) -> InterruptionError | None:
    return None if target.is_wanted() else AbandonedError("the caller has left")
