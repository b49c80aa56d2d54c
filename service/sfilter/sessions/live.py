"""A session in memory, and how one is rebuilt from the store."""

import logging
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from sfilter.estimator import Estimator
from sfilter.estimator.snapshot import SnapshotError
from sfilter.kernels.interruption import InterruptionError
from sfilter.sessions.events import Events
from sfilter.sessions.log import KEPT_ROWS, Log
from sfilter.sessions.view import Summary, View
from sfilter.storage import SessionRecord, Store, StoredSession, StoreError
from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Experiment, Observation

# Beyond the estimator's arrays: the spec, the record and each remembered request.
_FIXED_BYTES = 32_000
_REQUEST_BYTES = 300

_log = logging.getLogger(__name__)


@dataclass(slots=True)
class Live:
    """The estimator runs ahead of `view` only while a step holds the session's lock.

    `snapshot_at` and `table_at` count the rows held at the latest snapshot and table.
    """

    estimator: Estimator
    record: SessionRecord
    store: Store
    requests: dict[str, Experiment] = field(default_factory=dict)
    snapshot_at: int = 0
    summary: Summary | None = None
    summarised: float = field(default_factory=time.monotonic)
    table_at: int = field(default=0, init=False)
    published: float = field(init=False)
    view: View = field(init=False)

    def __post_init__(self) -> None:
        self.publish(self.record)

    def note_tables(self, latest_rows: Iterable[Observation]) -> None:
        """Make a snapshot due if these rows, which none has seen, hold a table."""
        if any(row.with_next for row in latest_rows):
            self.table_at = self.record.observations

    def publish(self, record: SessionRecord) -> None:
        """Show readers the estimator, which the store now holds as `record`."""
        estimator = self.estimator
        if record.is_endless:
            estimator.forget(KEPT_ROWS)
        self.record = record
        self.published = time.monotonic()
        self.view = View(
            record,
            estimator.spec,
            estimator.posterior,
            estimator.outstanding(),
            estimator.history,
            self.store,
        )

    @property
    def unsaved(self) -> int:
        """How many observations a restart would replay."""
        return self.record.observations - self.snapshot_at

    @property
    def is_far_ahead(self) -> bool:
        """Whether a restart would be slow, as after a table, or many rows of an endless log."""
        if self.table_at > self.snapshot_at:
            return True
        return self.unsaved >= KEPT_ROWS and self.record.is_endless

    @property
    def is_summarised(self) -> bool:
        return self.summary is not None and self.summary.observations == self.record.observations

    @property
    def nbytes(self) -> int:
        return self.estimator.nbytes + _FIXED_BYTES + _REQUEST_BYTES * len(self.requests)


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
        Estimator.restore,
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
