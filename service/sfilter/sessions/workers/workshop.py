"""What a worker does with its sessions. The server sends one step of a session at a time."""

import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from sfilter.kernels.interruption import InterruptionError
from sfilter.sessions.events import Events
from sfilter.sessions.held import Shortcut
from sfilter.sessions.live import Live, revive
from sfilter.sessions.log import KEPT_ROWS
from sfilter.sessions.step import Outcome, Step
from sfilter.sessions.work import Work
from sfilter.storage import Store
from sfilter_api.errors import UnavailableError


class Workshop:
    def __init__(self, store: Store, events: Events) -> None:
        self._store = store
        self._events = events
        self._lives: dict[str, Live] = {}
        self._unprepared = set[str]()
        self._preparing = threading.Lock()
        self._callers: set[int] = set()
        self._stopped: set[str] = set()

    @contextmanager
    def serving(self) -> Iterator[None]:
        """Within this block a caller is waiting, so upkeep gives way."""
        self._callers.add(threading.get_ident())
        try:
            yield
        finally:
            self._callers.remove(threading.get_ident())

    def attempt(
        self, name: str, revision: int, step: Step, shortcut: Shortcut | None
    ) -> tuple[Outcome, Live]:
        """Apply a step to the session as of this revision, until `settle` keeps or undoes it."""
        live, objection = self._lives.get(name), partial(self._if_stopped, name)
        if live is None or live.record.revision != revision:
            start, stored = time.perf_counter(), self._store.load(name, tail=KEPT_ROWS + 1)
            if stored.record.revision != revision:
                raise UnavailableError(f"another server has changed session {name!r}; try again")
            with Work(name, "replay", objection):
                live = self._lives[name] = revive(self._store, stored, live, self._events, shortcut)
            self._events.timed("load", time.perf_counter() - start)
        with Work(name, "step", objection):
            outcome = live.attempt(step, self._events)
        if live.estimator.needs_preparing:
            self._unprepared.add(name)
        return outcome, live

    def settle(self, revisions: Iterable[tuple[str, int | None]]) -> None:
        """Keep each attempt under its new revision, or with none undo it."""
        for name, revision in revisions:
            if (live := self._lives.get(name)) and (change := live.unsettled):
                if revision is None:
                    self.stop(name)  # Undoing must wait for any resampling, which has lost its use.
                live.settle(None if revision is None else live.record.after(change, revision))
            self._stopped.discard(name)

    def stop(self, name: str) -> None:
        self._stopped.add(name)

    def drop(self, name: str) -> None:
        self._lives.pop(name, None)

    def shortcut(self, name: str) -> Shortcut | None:
        return live.shortcut() if (live := self._lives.get(name)) else None

    def prepare(self) -> None:
        """Resample while the server commits and the instrument measures."""
        while self._unprepared and not self._callers and self._preparing.acquire(blocking=False):
            try:
                if self._unprepared and (live := self._lives.get(self._unprepared.pop())):
                    work = Work(live.record.name, "resample", partial(self._if_dropped, live))
                    with suppress(InterruptionError), work:
                        live.prepare(self._events)
            finally:
                self._preparing.release()

    def _if_stopped(self, name: str) -> InterruptionError | None:
        is_stopped = name in self._stopped
        return InterruptionError(f"session {name!r} is being deleted") if is_stopped else None

    def _if_dropped(self, live: Live) -> InterruptionError | None:
        if self._lives.get(live.record.name) is not live:
            return InterruptionError("the session has left memory")
        return self._if_stopped(live.record.name)
