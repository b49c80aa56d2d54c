"""Whether the server should be sent work."""

import logging
import threading
from concurrent.futures import ThreadPoolExecutor

from grpc_health.v1.health import HealthServicer
from grpc_health.v1.health_pb2 import HealthCheckResponse

from sfilter.server.interceptor import SERVICE
from sfilter.storage import Store, StoreError

LIVENESS = "liveness"

_CHECK_INTERVAL = 2.0
_WATCH_THREADS = 4

_log = logging.getLogger(__name__)


class Health:
    """Ready between `start` and `stop`, while the store answers. `LIVENESS` is always serving."""

    def __init__(self, store: Store) -> None:
        # Watches pass no gate, so they get no share of the other calls' threads.
        self.watch_threads = _started_pool(_WATCH_THREADS)
        self.servicer = HealthServicer(experimental_thread_pool=self.watch_threads)
        self.is_ready = False
        self.store_is_up = True
        self.stored_sessions = 0
        self._store = store
        self._lock = threading.Lock()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="sfilter-health", daemon=True)
        self.servicer.set(LIVENESS, HealthCheckResponse.SERVING)
        self._announce(ready=False)

    def start(self) -> None:
        self._check()
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._announce(ready=False)

    def _watch(self) -> None:
        while not self._stopping.wait(_CHECK_INTERVAL):
            self._check()

    def _check(self) -> None:
        try:
            self.stored_sessions = self._store.count()
        except StoreError as error:
            if self.store_is_up and not self._stopping.is_set():
                _log.error("store lost", extra={"cause": str(error)})
            self.store_is_up = False
        except MemoryError:
            return
        else:
            if not self.store_is_up:
                _log.info("store back")
            self.store_is_up = True
        if self.store_is_up != self.is_ready:
            self._announce(ready=self.store_is_up)

    def _announce(self, *, ready: bool) -> None:
        with self._lock:
            self.is_ready = ready and not self._stopping.is_set()
            status = (
                HealthCheckResponse.SERVING if self.is_ready else HealthCheckResponse.NOT_SERVING
            )
            for service in ("", SERVICE.full_name):
                self.servicer.set(service, status)


def _started_pool(size: int) -> ThreadPoolExecutor:
    """A failure to start a thread later would end gRPC's serving thread."""
    pool, full = ThreadPoolExecutor(size, "sfilter-health-watch"), threading.Event()
    try:
        for _ in range(size):
            pool.submit(full.wait)
    finally:
        full.set()
    return pool
