"""A server's workers, started when they are first needed and replaced when they end."""

import logging
import math
import os
import threading
import time

from sfilter.sessions.cores import roaming
from sfilter.sessions.events import Events
from sfilter.sessions.workers.worker import Worker

# With fewer sessions for each, a worker's memory and messages buy too little.
SESSIONS_PER_WORKER = 8
# The server commits and answers for them all, and cannot keep many more busy.
_MOST_BY_DEFAULT = 8
_RETRY_SECONDS = 60.0

_log = logging.getLogger(__name__)


def default_workers() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return min(cores, _MOST_BY_DEFAULT) if cores > 1 else 0


class Crew:
    def __init__(self, size: int, store_url: str, events: Events) -> None:
        self._size = size
        self._store_url = store_url
        self._events = events
        self._retry_at = -math.inf
        self._lock = threading.Lock()
        self._workers: list[Worker] = []

    def __len__(self) -> int:
        return sum(worker.is_alive for worker in self._workers)

    def hire(self, sessions: int) -> list[Worker]:
        """The workers for so many sessions at once: none, if the server had best do it alone."""
        if (wanted := sessions // SESSIONS_PER_WORKER) < 2:
            return []
        with self._lock:
            if any(not (worker.is_alive or worker.was_ready) for worker in self._workers):
                self._pause("one ended before it was ready")
            self._workers = [worker for worker in self._workers if worker.is_alive]
            try:
                size = self._size if time.monotonic() >= self._retry_at else 0
                while len(self._workers) < min(wanted, size):
                    with roaming():
                        self._workers.append(Worker(self._store_url, self._events))
            except OSError as error:
                self._pause(str(error))
            return self._workers[:]

    def close(self) -> None:
        with self._lock:
            self._size, workers, self._workers = 0, self._workers, []
        for worker in workers:
            worker.close()

    def _pause(self, cause: str) -> None:
        self._retry_at = time.monotonic() + _RETRY_SECONDS
        _log.warning("workers cannot start", extra={"cause": cause})
