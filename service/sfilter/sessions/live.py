"""A session in memory, and how one is rebuilt from the store."""

import logging
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

from sfilter.estimator import Estimator
from sfilter.estimator.snapshot import SnapshotError
from sfilter.kernels.interruption import InterruptionError
from sfilter.sessions.events import Events
from sfilter.sessions.log import KEPT_ROWS, Log
from sfilter.sessions.step import Outcome, ServedEstimator, Step, apply, remember
from sfilter.sessions.view import View
from sfilter.storage import Change, SessionRecord, Store, StoredSession, StoreError
from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Experiment, Observation

# Beyond the estimator's arrays: the spec, the record and each remembered request.
_FIXED_BYTES = 32_000
_REQUEST_BYTES = 300

_log = logging.getLogger(__name__)


class Live:
    """The estimator runs ahead of `view` only from an `attempt` until it is settled.

    `snapshot_at` counts the rows of the latest snapshot.
    """

    def __init__(
        self,
        estimator: Estimator,
        record: SessionRecord,
        store: Store,
        requests: dict[str, Experiment],
        snapshot_at: int = 0,
    ) -> None:
        self.estimator = estimator
        self.requests = requests
        self.snapshot_at = snapshot_at
        self._table_at = 0
        self._unsettled: Change | None = None
        self._rewind: Callable[[], None] | None = None
        self._store = store
        self._is_endless = record.is_endless
        self._publish(record)

    @property
    def nbytes(self) -> int:
        return self.estimator.nbytes + _FIXED_BYTES + _REQUEST_BYTES * len(self.requests)

    @property
    def unsaved(self) -> int:
        """How many observations a restart would replay."""
        return self.record.observations - self.snapshot_at

    @property
    def is_far_ahead(self) -> bool:
        """Whether a restart would be slow, as after a table, or many rows of an endless log."""
        if self._table_at > self.snapshot_at:
            return True
        return self._is_endless and self.unsaved >= KEPT_ROWS

    def note_tables(self, latest_rows: Iterable[Observation]) -> None:
        """Make a snapshot due if these rows, which none has seen, hold a table."""
        for row in latest_rows:
            if row.with_next:
                self._table_at = self.record.observations

    def prepare(self, events: Events) -> None:
        if self.estimator.needs_preparing:
            start = time.perf_counter()
            self.estimator.prepare()
            events.timed("resample", time.perf_counter() - start)

    def attempt(self, step: Step, events: Events) -> Outcome:
        """Apply a step in memory. If that fails, nothing has changed."""
        estimator, readings = self.estimator, (step.counts,) if step.counts else step.batch
        if readings:
            self.prepare(events)
        rewind = estimator.bookmark()
        try:
            if self._is_endless:
                with estimator.recalling(readings, partial(self._store.identified, self.record)):
                    outcome = apply(step, estimator, self.requests)
            else:
                outcome = apply(step, estimator, self.requests)
        except BaseException:
            rewind()
            raise
        self._unsettled, self._rewind = outcome.change, rewind if outcome.change else None
        return outcome

    def settle(self, record: SessionRecord | None) -> None:
        """Show readers the attempt, which the store now holds as `record`; or with none undo it."""
        change, rewind, self._unsettled, self._rewind = self._unsettled, self._rewind, None, None
        if change and record:
            for new in change.suggestions:
                if new.request_id:
                    remember(self.requests, new.request_id, new.experiment, self.estimator)
            self._publish(record)
            self.note_tables(change.observations)
        elif rewind:
            rewind()

    def _publish(self, record: SessionRecord) -> None:
        estimator = self.estimator
        if self._is_endless:
            estimator.forget(KEPT_ROWS)
        self.record = record
        self.published = time.monotonic()
        self.view = View(
            record,
            estimator.spec,
            estimator.posterior,
            estimator.outstanding(),
            estimator.history,
            self._store,
        )


def revive(store: Store, stored: StoredSession, outdated: Live | None, events: Events) -> Live:
    """Rebuild a session, from an `outdated` copy if another server has only added to that.

    A replay that is stopped saves how far it came, for the next server to carry on from.
    """
    record, log = stored.record, Log(store, stored)
    snapshot, snapshot_at = stored.snapshot, stored.snapshot_at
    seen = snapshot_at
    if outdated and outdated.record.observations > seen and _leads_to(outdated, stored):
        snapshot, seen = outdated.estimator.snapshot(), outdated.record.observations
    reached: tuple[int, bytes] | None = None

    def note(rows: int, their_snapshot: bytes) -> None:
        nonlocal reached
        reached = rows, their_snapshot

    try:
        try:
            estimator = _replayed(stored, log, snapshot, seen, note)
        except SnapshotError as error:
            details = {"session": record.name, "cause": str(error)}
            _log.warning("snapshot unusable, replaying the log", extra=details)
            events.counted("snapshot_rebuilds")
            snapshot_at = 0
            estimator = _replayed(stored, log, None, 0, note)
    except InterruptionError:
        if reached and reached[0] > snapshot_at:
            with suppress(StoreError):
                store.save_snapshot(record.id, *reached, replacing=stored.snapshot_at)
        raise
    except InvalidInputError as error:
        # The caller's input is not at fault.
        raise StoreError(f"stored session {record.name!r} cannot be loaded: {error}") from error
    live = Live(estimator, record, store, stored.requests, snapshot_at)
    live.note_tables(stored.history[max(0, snapshot_at - stored.start) :])
    return live


def _replayed(
    stored: StoredSession,
    log: Log,
    snapshot: bytes | None,
    seen: int,
    note: Callable[[int, bytes], None],
) -> Estimator:
    """From a snapshot that has `seen` so many rows. An endless log is taken a stretch at a time."""
    record = stored.record
    restore = partial(
        ServedEstimator.restore,
        record.spec,
        outstanding=stored.outstanding,
        suggested=record.suggested,
        on_interruption=note,
    )
    if not record.is_endless:
        return restore(stored.history, snapshot=snapshot)
    while True:
        # A snapshot is checked against the last row that it saw.
        start = max(0, seen - 1)
        rows = log.whole_tables(start, KEPT_ROWS + 1)
        estimator = restore(rows, snapshot=snapshot, start=start)
        if (seen := start + len(rows)) == len(log):
            return estimator
        snapshot = estimator.snapshot()
        note(seen, snapshot)


def _leads_to(outdated: Live, stored: StoredSession) -> bool:
    """Whether the copy's rows are those of the log, as far as both are in memory."""
    known = outdated.record.observations
    start = max(stored.start, known - KEPT_ROWS) if stored.record.is_endless else 0
    if outdated.record.id != stored.record.id or not start < known <= stored.record.observations:
        return False
    ours = outdated.view.history(start, known)
    theirs = stored.history[start - stored.start : known - stored.start]
    # Equality overlooks the marks and the clocks.
    return ours == theirs and all(
        (one.with_next, one.clock) == (other.with_next, other.clock)
        for one, other in zip(ours, theirs, strict=True)
    )
