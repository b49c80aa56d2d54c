"""A background thread that sleeps until there is something to do."""

import threading
from abc import ABC, abstractmethod


class Worker(ABC):
    """`_work` waits on `_changed`, which also guards its state, and returns once `_stopped`."""

    def __init__(self, name: str) -> None:
        self._changed = threading.Condition()
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        with self._changed:
            self._stopped.set()
            self._changed.notify()
        if self._thread.is_alive():
            self._thread.join(timeout=5)

    @abstractmethod
    def _work(self) -> None: ...
