"""What is known of any session in memory, whether this process or a worker holds its filter."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

from sfilter.sessions.log import KEPT_ROWS
from sfilter.sessions.view import Summary
from sfilter.storage import SessionRecord
from sfilter_api.values import Observation


class Shortcut(NamedTuple):
    """A filter's snapshot after so many `rows`, as of one `revision` of its session."""

    revision: int
    rows: int
    snapshot: bytes


class Held(ABC):
    """`snapshot_at` and `table_at` count the rows held at the latest snapshot and table."""

    def __init__(self, record: SessionRecord, snapshot_at: int) -> None:
        self.record = record
        self.snapshot_at = snapshot_at
        self.table_at = 0
        self.summary: Summary | None = None
        self.published = self.summarised = time.monotonic()

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @abstractmethod
    def shortcut(self) -> Shortcut | None:
        """The filter as last committed. It needs no lock."""

    def note_tables(self, latest_rows: Iterable[Observation]) -> None:
        """Make a snapshot due if these rows, which none has seen, hold a table."""
        for row in latest_rows:
            if row.with_next:
                self.table_at = self.record.observations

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
