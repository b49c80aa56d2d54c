"""Keeping the results of the sessions that have a subject or a tolerance.

No step does anything for this. A thread reads the estimates that have changed, in spare time, and
stores what it found. Each reader asks the store which sessions exist and how long their logs are,
so a result that is behind is never taken for the present one, whichever server added the rows.
"""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial

from sfilter.kernels.interruption import InterruptionError
from sfilter.sessions.allowance import SpareTime, giving_way
from sfilter.sessions.registry import Sessions
from sfilter.sessions.results import Entry, Result
from sfilter.sessions.table import Known, due_times, table
from sfilter.sessions.turns import AbandonedError
from sfilter.sessions.work import Work
from sfilter.storage import StoreError
from sfilter_api.calibrations import Calibration
from sfilter_api.errors import NotFoundError, UnavailableError

ROUND_SECONDS = 2.0
# The shares of a core while instruments are at work: unasked, and for all waiting callers together.
_OWN_SHARE, _CALLERS_SHARE = 0.02, 0.1
# A session is read after a pause of the first, or once its result is the second behind.
_PAUSE_SECONDS, _LAG_SECONDS = 1.0, 10.0
# One that is not in memory here is first left to the server that has it.
_ELSEWHERE_SECONDS = 30.0
# One for which there was no memory stays pending for so long.
_NO_MEMORY_SECONDS = 60.0
_BUSY_SECONDS = 0.25
_POLL_SECONDS = 0.05

_log = logging.getLogger(__name__)


class Calibrations:
    """Safe from any thread."""

    def __init__(self, sessions: Sessions) -> None:
        self._sessions = sessions
        is_busy = partial(sessions.is_busy, _BUSY_SECONDS)
        self._own_time = SpareTime(_OWN_SHARE, is_busy, burst=0.0)
        self._callers_time = SpareTime(_CALLERS_SHARE, is_busy)
        self._callers_turn = threading.Lock()
        self._scanning = threading.Lock()
        self._versions: Mapping[int, object] = {}
        self._entries: dict[int, Entry] = {}
        self._results: dict[int, Result] = {}
        self._unsaved: dict[int, Result] = {}
        self._postponed: dict[int, float] = {}
        self._due_times: dict[str, float] = {}
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._work, name="sfilter-results", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self, deadline: float) -> None:
        """Wait for what is unsaved until `deadline` on the monotonic clock."""
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join(max(0.0, deadline - time.monotonic()))

    def table(
        self,
        subject: str | None = None,
        seconds: float = 0.0,
        is_wanted: Callable[[], bool] = lambda: True,
    ) -> Iterator[Calibration]:
        """With every row that is in the store now. What takes over `seconds` to read is pending."""
        asked = time.monotonic()
        entries = [x for x in self._scan() if x.subject and subject in (None, x.subject)]
        for entry in self._behind(entries, asked):
            if not self._read_for_caller(entry, asked, asked + seconds, is_wanted):
                break
        lines = table([self._known(entry, asked) for entry in entries], time.time())
        return giving_way(lines) if self._sessions.is_busy(_BUSY_SECONDS) else lines

    def due_times(self) -> dict[str, float]:
        """Unix times by session, as of the latest round. They outlast eviction and restarts."""
        return self._due_times

    def _scan(self) -> list[Entry]:
        """Only the records that have changed are read again, since parsing is the main cost."""
        store = self._sessions.store
        with self._scanning:
            versions = store.result_versions()
            changed = [
                key for key, version in versions.items() if self._versions.get(key) != version
            ]
            for record, clock, text in store.stored_results(changed):
                self._entries[record.id] = Entry.of(record, clock)
                ours, stored = self._results.get(record.id), Result.from_text(text)
                if stored and (ours is None or ours.latest.number < stored.latest.number):
                    self._results[record.id] = stored
            for gone in self._entries.keys() - versions.keys():
                del self._entries[gone]
                self._results.pop(gone, None)
                self._postponed.pop(gone, None)
            self._versions = versions
            return list(self._entries.values())

    def _known(self, entry: Entry, asked: float) -> Known:
        if (result := self._results.get(entry.id)) is None:
            return Known(entry, None, False)
        return Known(entry, result, result.latest == entry.latest or result.begun > asked)

    def _behind(self, entries: list[Entry], asked: float) -> list[Entry]:
        """The latest first, since those stand in the table."""
        readable = (entry for entry in entries if self._postponed.get(entry.id, asked) <= asked)
        behind = (entry for entry in readable if not self._known(entry, asked).is_current)
        return sorted(behind, key=lambda entry: -entry.latest.measured)

    def _read_for_caller(
        self, entry: Entry, asked: float, deadline: float, is_wanted: Callable[[], bool]
    ) -> bool:
        """False once the time is up. Callers take turns, so as to share the work and its time."""
        while not self._known(entry, asked).is_current:
            if time.monotonic() >= deadline:
                return False
            if error := self._objection(is_wanted):
                raise error
            if self._callers_turn.acquire(timeout=_POLL_SECONDS):
                try:
                    if delay := self._callers_time.delay():
                        time.sleep(min(delay, _POLL_SECONDS))
                    elif not self._known(entry, asked).is_current:
                        with self._callers_time.charging():
                            self._read(entry, is_wanted)
                        break
                finally:
                    self._callers_turn.release()
        return True

    def _objection(self, is_wanted: Callable[[], bool]) -> InterruptionError | None:
        if self._sessions.is_halted or self._stopping.is_set():
            return InterruptionError("the server is shutting down")
        return None if is_wanted() else AbandonedError("the caller has left")

    def _read(self, entry: Entry, is_wanted: Callable[[], bool] = lambda: True) -> None:
        begun = time.monotonic()
        try:
            with Work(entry.name, "result", partial(self._objection, is_wanted)):
                view = self._sessions.peek(entry.name, most_rows=math.inf)
                if view.record.id == entry.id:
                    self._results[entry.id] = self._unsaved[entry.id] = Result.of(view, begun)
        except NotFoundError:
            pass  # It was deleted just now.
        except UnavailableError:
            raise
        except MemoryError:
            self._postponed[entry.id] = time.monotonic() + _NO_MEMORY_SECONDS
            _log.warning("no memory to read a result", extra={"session": entry.name})
        except Exception:
            # One damaged session must not take the whole table with it.
            _log.exception("result not read", extra={"session": entry.name})
            self._results[entry.id] = Result(entry.latest, begun=begun)

    def _work(self) -> None:
        is_idle = False
        while not self._stopping.wait(ROUND_SECONDS if is_idle else _POLL_SECONDS):
            is_idle = True
            try:
                is_idle = self._round()
            except (UnavailableError, StoreError, MemoryError):
                pass  # Calls and the health check report these. The next round tries again.
            except Exception:
                _log.exception("upkeep failed")
        with suppress(StoreError):
            self._save()

    def _round(self) -> bool:
        """Whether all was read. A round is short, so that a kill loses little."""
        if self._own_time.delay():
            return False
        asked = time.monotonic()
        with self._own_time.charging():
            entries = self._scan()
            waiting = list(filter(self._is_ripe, reversed(self._behind(entries, asked))))
        while waiting and time.monotonic() < asked + ROUND_SECONDS and not self._stopping.is_set():
            if delay := self._own_time.delay():
                self._stopping.wait(min(delay, _POLL_SECONDS))
            elif not self._known(entry := waiting.pop(), asked).is_current:
                with self._own_time.charging():
                    self._read(entry)
        with self._own_time.charging():
            self._due_times = due_times(self._known(x, asked) for x in entries if x.has_tolerance)
            self._save()
        return not waiting

    def _is_ripe(self, entry: Entry) -> bool:
        pause = abs(time.time() - entry.latest.arrived)
        if self._sessions.holder(entry.name).live is None:
            return pause >= _ELSEWHERE_SECONDS or not self._sessions.store.shared
        result = self._results.get(entry.id)
        lag = entry.latest.arrived - result.latest.arrived if result else math.inf
        return pause >= _PAUSE_SECONDS or lag >= _LAG_SECONDS

    def _save(self) -> None:
        """One commit for all. If it fails, the next restart reads those sessions again."""
        unsaved = [self._unsaved.popitem() for _ in range(len(self._unsaved))]
        if unsaved:
            results = [(key, each.latest.number, each.to_text()) for key, each in unsaved]
            self._sessions.store.save_results(results)
