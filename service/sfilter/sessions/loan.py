"""A session whose filter a worker holds."""

import time

from sfilter.sessions.held import Held, Shortcut
from sfilter.sessions.view import View
from sfilter.sessions.workers.worker import Worker
from sfilter.storage import SessionRecord


class Loan(Held):
    """`size` is that in the worker. `copy` is what a reader last rebuilt here."""

    def __init__(self, record: SessionRecord, worker: Worker) -> None:
        super().__init__(record, 0)
        self.worker = worker
        worker.loans.add(record.name)
        self.size = 0
        self.copy: View | None = None

    @property
    def nbytes(self) -> int:
        return self.size * (2 if self.copy else 1)

    def shortcut(self) -> Shortcut | None:
        return self.worker.shortcut(self.record.name)

    def publish(self, record: SessionRecord) -> None:
        if record.revision != self.record.revision:
            self.record, self.copy, self.published = record, None, time.monotonic()
