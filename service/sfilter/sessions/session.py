"""One named session: changed in memory, committed, and only then shown."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial

from sfilter.kernels.interruption import InterruptionError
from sfilter.sessions.acceptance import is_accepted
from sfilter.sessions.events import Events, count_failure, count_steps
from sfilter.sessions.live import Live, revive
from sfilter.sessions.log import KEPT_ROWS
from sfilter.sessions.step import Outcome, Step, StepResult
from sfilter.sessions.turns import AbandonedError, Target, turns, wait_for_turn
from sfilter.sessions.view import Summary, View, check_target
from sfilter.sessions.work import Work
from sfilter.storage import StaleSessionError, Store, StoreBusyError, StoreError
from sfilter_api.errors import SfilterError, UnavailableError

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
        self.lock = threading.Lock()
        self._saving = threading.Lock()
        self._is_contested = False
        self._halted = halted
        self._deletions: set[object] = set()
        self._seen_in_store = -math.inf

    def turn(self, target: Target) -> AbstractContextManager[None]:
        return turns([(self.lock, target)])

    @contextmanager
    def turn_to_delete(self, target: Target) -> Iterator[None]:
        """A turn that does not wait for long work, but stops it."""
        self._deletions.add(deletion := object())
        try:
            wait_for_turn(self.lock, target)
        finally:
            self._deletions.remove(deletion)
        try:
            yield
        finally:
            self.lock.release()

    def importing(self, target: Target) -> Work:
        return Work(self.name, "import", lambda: self._if_halted() or _if_abandoned(target))

    def view(self, target: Target) -> View:
        view = self._current_view(target)
        check_target(view.record, target)
        return view

    def step(self, target: Target, step: Step) -> StepResult:
        """With no lock in the store: raises `StaleSessionError` or `StoreBusyError` on a race."""
        wait_for_turn(self.lock, target)
        try:
            # Finding out at the commit wastes the work, so after one loss ask first.
            live = self._current() if self._is_contested else self.live or self._load()
            outcome = self._commit(live, target, step)
        except StaleSessionError:
            self._events.counted("write_conflicts")
            self._is_contested = True
            self._load()
            raise
        except MemoryError:
            self.live = None
            raise
        finally:
            self.lock.release()
        return outcome.with_verdict()

    def waiting(self, target: Target) -> Work:
        """For the locks of the store."""
        return Work(self.name, "wait", lambda: self._if_halted() or _if_abandoned(target))

    def as_of(self, revisions: Mapping[str, int] | None) -> Live:
        """During a turn: the session in memory, at its revision if a shared store gives those."""
        live = self.live
        if live and (revisions is None or revisions.get(self.name) == live.record.revision):
            return live
        live = self._load()
        if revisions is not None and revisions.get(self.name) != live.record.revision:
            raise UnavailableError(f"another server has changed {self.name!r}; try again")
        return live

    def attempt(self, live: Live, target: Target, step: Step) -> Outcome:
        """During a turn: apply a step in memory, for `live.settle` to keep or undo."""
        check_target(live.record, target)
        if step.batch:
            work = Work(self.name, "batch", partial(self._if_unwanted, target))
        else:
            # A single row may be the only record of its shots, so it outlives its caller.
            work = Work(self.name, "step", self._if_deleted)
        with work:
            return live.attempt(step, self._events)

    def copy(self) -> View:
        """A view of the session as stored, rebuilt with no turn and kept nowhere."""
        stored = self._store.load(self.name, tail=KEPT_ROWS + 1)
        return revive(self._store, stored, None, self._events).view

    def prepare(self) -> None:
        """Do now the resampling that the next observation would otherwise wait for."""
        if (live := self.live) and live.estimator.needs_preparing:
            with suppress(InterruptionError), self._tending(live, "resample"):
                live.prepare(self._events)

    def summary(self) -> Summary | None:
        if live := self.live:
            with suppress(InterruptionError), self._tending(live, "summary"):
                return Summary.of(live.view)
        return None

    def save_snapshot(self, wait: float) -> None:
        """Shorten the next replay, unless another thread is still at that after `wait` seconds."""
        if not self._saving.acquire(timeout=wait):
            return
        try:
            start, live = time.perf_counter(), self.live
            if not (live and live.unsaved):
                return
            view = live.view
            snapshot = view.snapshot()
            # Also when the write fails: a full disk is not tried again at every step.
            live.snapshot_at = rows = view.record.observations
            self._store.save_snapshot(view.record.id, rows, snapshot)
        except StoreError as error:
            count_failure(self._events, error)
            _log.warning("snapshot not saved", extra={"session": self.name, "cause": str(error)})
        else:
            self._events.timed("snapshot", time.perf_counter() - start)
        finally:
            self._saving.release()

    def unload(self, only_if: Callable[[Live], bool] = lambda _: True) -> bool:
        """Leave memory, unless a caller is at work."""
        if not self.lock.acquire(blocking=False):
            return False
        try:
            if self.live is None or not only_if(self.live):
                return False
            self.live = None
            return True
        finally:
            self.lock.release()

    def _replaying(self) -> Work:
        """It outlives its caller: the next needs it too, and a stopped table has to start over."""
        return Work(self.name, "replay", lambda: self._if_halted() or self._if_deleted())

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

    def _current_view(self, target: Target) -> View:
        while True:
            live = self.live
            if live and self._is_current(view := live.view):
                return view
            # A writer that loads the session may keep its turn for long afterwards.
            if wait_for_turn(self.lock, target, partial(self._has_loaded_since, live)):
                try:
                    return self._current().view
                finally:
                    self.lock.release()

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
        with self._replaying():
            self.live = live = revive(self._store, stored, outdated, self._events)
        self._events.timed("load", time.perf_counter() - start)
        return live

    def _commit(self, live: Live, target: Target, step: Step) -> Outcome:
        """Raises `StaleSessionError` if another server was ahead, whatever the outcome here."""
        try:
            outcome = self.attempt(live, target, step)
        except SfilterError:
            self._require_current(live)
            raise
        is_accepted.set(True)
        if outcome.change is None:
            self._require_current(live)
        else:
            applied = time.perf_counter()
            try:
                record = self._store.append(live.record, outcome.change)
            except (StaleSessionError, StoreBusyError):
                live.settle(None)
                raise
            except BaseException:
                self.live = None
                raise
            live.settle(record)
            self._events.timed("commit", time.perf_counter() - applied)
        count_steps(self._events, [outcome])
        return outcome

    def _require_current(self, live: Live) -> None:
        # A commit would have found out by itself; a refusal or a repeat has to ask.
        if not self._is_current(live.view):
            raise StaleSessionError(self.name)


def _if_abandoned(target: Target) -> InterruptionError | None:
    return None if target.is_wanted() else AbandonedError("the caller has left")
