"""One named session: changed in memory, committed, and only then shown."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from sfilter.kernels.interruption import InterruptionError
from sfilter.sessions.events import Events, count_step
from sfilter.sessions.held import Held, Shortcut
from sfilter.sessions.live import Live, revive
from sfilter.sessions.loan import Loan
from sfilter.sessions.log import KEPT_ROWS
from sfilter.sessions.step import Outcome, Step, StepResult
from sfilter.sessions.turns import AbandonedError, Target, wait_for_turn
from sfilter.sessions.view import Summary, View, check_target
from sfilter.sessions.work import Work
from sfilter.sessions.workers.worker import Worker
from sfilter.storage import SessionRecord, StaleSessionError, Store, StoreError
from sfilter_api.errors import NotFoundError, SfilterError, UnavailableError

_MAX_RACES = 8
_STORE_CHECK_INTERVAL = 1.0

_log = logging.getLogger(__name__)


class Session:
    """The holder of one name. `held` is None while the session is only in the store.

    Writers and loaders take turns at the lock. Readers take `live.view` and never wait for them.
    """

    def __init__(self, name: str, store: Store, events: Events, halted: threading.Event) -> None:
        self.name = name
        self.held: Held | None = None
        self.last_used = time.monotonic()
        self._store = store
        self._events = events
        self._lock = threading.Lock()
        self._saving = threading.Lock()
        self._is_contested = False
        self._halted = halted
        self._deletions: set[object] = set()
        self._seen_in_store = -math.inf

    @property
    def live(self) -> Live | None:
        """The session, if this process holds its filter."""
        return held if type(held := self.held) is Live else None

    @property
    def loan(self) -> Loan | None:
        return held if type(held := self.held) is Loan else None

    @property
    def is_being_deleted(self) -> bool:
        return bool(self._deletions)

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
            # Finding out at the commit wastes the work, so after one loss ask first.
            live = self._current() if self._is_contested else self.live or self._load()
            for _ in range(_MAX_RACES):
                try:
                    with self._working_on(step, target):
                        return self._commit(live, target, step)
                except StaleSessionError:
                    self._events.counted("write_conflicts")
                    self._is_contested = True
                    live = self._load()
        finally:
            self._lock.release()
        raise UnavailableError(f"other servers keep changing session {self.name!r}; try again")

    def attempt(self, record: SessionRecord, step: Step) -> Outcome:
        """During a turn: apply a step to the session as of `record`, for its `live` to settle."""
        live = self.live
        if live is None or live.record.revision != record.revision:
            live = self._load()
            if live.record.revision != record.revision:
                raise UnavailableError(f"another server has changed {self.name!r}; try again")
        with Work(self.name, "step", self._if_deleted):
            return live.attempt(step, self._events)

    def lend(self, record: SessionRecord, worker: Worker) -> Shortcut | None:
        """During a turn: hand the filter to a worker, which needs what this returns."""
        live, loan = self.live, Loan(record, worker)
        if held := self.held:
            loan.summary, loan.summarised = held.summary, held.summarised
        self.held = loan
        is_ahead = live and live.unsaved and live.record.revision == record.revision
        return live.shortcut() if live and is_ahead else None

    def drop(self) -> None:
        """During a turn: leave memory."""
        if loan := self.loan:
            loan.worker.drop(self.name)
        self.held = None

    def copy(self) -> View:
        """A view of the session as stored, rebuilt with no turn and kept nowhere."""
        shortcut = loan.shortcut() if (loan := self.loan) else None
        stored = self._store.load(self.name, tail=KEPT_ROWS + 1)
        if not loan or loan.record.id != stored.record.id:
            shortcut = None
        return revive(self._store, stored, None, self._events, shortcut).view

    def prepare(self) -> None:
        """Do now the resampling that the next observation would otherwise wait for."""
        if (live := self.live) and live.estimator.needs_preparing:
            with suppress(InterruptionError), self._tending(live, "resample"):
                live.prepare(self._events)

    def foresee(self) -> None:
        if live := self.live:
            with suppress(InterruptionError), self._tending(live, "foresight"):
                live.estimator.foresee()

    def summarise(self) -> None:
        if held := self.held:
            held.summarised = time.monotonic()
            # If the store fails, health and the callers say so.
            with (
                suppress(InterruptionError, NotFoundError, StoreError),
                self._tending(held, "summary"),
            ):
                held.summary = Summary.of(held.view if isinstance(held, Live) else self.copy())

    def save_snapshot(self, wait: float) -> None:
        """Shorten the next replay, unless another thread is still at that after `wait` seconds."""
        if not self._saving.acquire(timeout=wait):
            return
        try:
            start, held = time.perf_counter(), self.held
            if not (held and held.unsaved and (shortcut := held.shortcut())):
                return
            if self.held is not held:  # A worker may have answered for a new session of this name.
                return
            # Also when the write fails: a full disk is not tried again at every step.
            held.snapshot_at = shortcut.rows
            self._store.save_snapshot(held.record.id, shortcut.rows, shortcut.snapshot)
        except StoreError as error:
            self._events.counted("store_errors")
            _log.warning("snapshot not saved", extra={"session": self.name, "cause": str(error)})
        else:
            self._events.timed("snapshot", time.perf_counter() - start)
        finally:
            self._saving.release()

    def unload(self, only_if: Callable[[Held], bool] = lambda _: True) -> bool:
        """Leave memory, unless a caller is at work."""
        if not self._lock.acquire(blocking=False):
            return False
        try:
            if self.held is None or not only_if(self.held):
                return False
            self.drop()
            return True
        finally:
            self._lock.release()

    def _working_on(self, step: Step, target: Target) -> Work:
        if step.batch:
            return Work(self.name, "batch", partial(self._if_unwanted, target))
        # A single row may be the only record of its shots, so it outlives its caller.
        return Work(self.name, "step", self._if_deleted)

    def _replaying(self) -> Work:
        """It outlives its caller: the next needs it too, and a stopped table has to start over."""
        return Work(self.name, "replay", lambda: self._if_halted() or self._if_deleted())

    def _tending(self, held: Held, kind: str) -> Work:
        def objection() -> InterruptionError | None:
            if self.held is not held:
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
            held = self.held
            if isinstance(held, Live) and self._is_current(view := held.view):
                return view
            if isinstance(held, Loan) and held.worker.is_alive:
                return self._view_of(held)
            # A writer that loads the session may keep its turn for long afterwards.
            if wait_for_turn(self._lock, target, partial(self._has_loaded_since, held)):
                try:
                    return self._current().view
                finally:
                    self._lock.release()

    def _view_of(self, loan: Loan) -> View:
        view, store = loan.copy, self._store
        revision = store.revision(self.name) if store.shared else loan.record.revision
        if view is None or view.record.revision != revision:
            with self._replaying():
                view = loan.copy = self.copy()
        return view

    def _has_loaded_since(self, outdated: Held | None) -> bool:
        return self.held is not None and self.held is not outdated

    def _is_current(self, view: View) -> bool:
        return not self._store.shared or self._store.revision(self.name) == view.record.revision

    def _current(self) -> Live:
        return self.live if self.live and self._is_current(self.live.view) else self._load()

    def _load(self) -> Live:
        start = time.perf_counter()
        outdated, loan = self.live, self.loan
        shortcut = loan.shortcut() if loan else None
        self.drop()
        stored = self._store.load(self.name, tail=KEPT_ROWS + 1)
        with self._replaying():
            self.held = live = revive(self._store, stored, outdated, self._events, shortcut)
        self._events.timed("load", time.perf_counter() - start)
        return live

    def _commit(self, live: Live, target: Target, step: Step) -> StepResult:
        """Raises `StaleSessionError` if another server was ahead, whatever the outcome here."""
        try:
            check_target(live.record, target)
            outcome = live.attempt(step, self._events)
        except SfilterError:
            self._require_current(live)
            raise
        if outcome.change is None:
            self._require_current(live)
        else:
            applied = time.perf_counter()
            try:
                record = self._store.append(live.record, outcome.change)
            except StaleSessionError:
                live.settle(None)
                raise
            except BaseException:
                self.drop()
                raise
            live.settle(record)
            self._events.timed("commit", time.perf_counter() - applied)
        count_step(self._events, outcome)
        return outcome.result

    def _require_current(self, live: Live) -> None:
        # A commit would have found out by itself; a refusal or a repeat has to ask.
        if not self._is_current(live.view):
            raise StaleSessionError(self.name)


def _if_abandoned(target: Target) -> InterruptionError | None:
    return None if target.is_wanted() else AbandonedError("the caller has left")
