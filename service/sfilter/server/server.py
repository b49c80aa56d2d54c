"""The server's life: take the ports and the store, warm up, serve, drain."""

import logging
import os
import time
from contextlib import ExitStack
from typing import Any, Self

import grpc
from grpc_health.v1 import health, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from sfilter.estimator import warm_up
from sfilter.server import memory, ports
from sfilter.server.access import Tokens
from sfilter.server.health import Health
from sfilter.server.interceptor import SERVICE, Interceptor
from sfilter.server.metrics import Metrics
from sfilter.server.page_source import PageSource
from sfilter.server.servicer import Servicer
from sfilter.server.settings import Settings
from sfilter.server.web import WebServer
from sfilter.sessions import Calibrations, Policy, Sessions, Upkeep
from sfilter.storage import open_store
from sfilter_api.limits import MAX_REQUEST_BYTES
from sfilter_api.sessions import COMPILING
from sfilter_api.v1.service_pb2_grpc import add_EstimationServiceServicer_to_server

_OPTIONS = (
    # By default a second server would share the port, and half of the calls, without a word.
    ("grpc.so_reuseport", 0),
    ("grpc.max_receive_message_length", MAX_REQUEST_BYTES),
    # Free the loops of clients that vanished, and let clients ping during a long measurement.
    ("grpc.keepalive_time_ms", 30_000),
    ("grpc.keepalive_timeout_ms", 20_000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", 5000),
)
_FLUSH_SECONDS = 0.5
_MOST_DEFAULT_WORKERS = 8
# How long a drain lets batches go on. Every client waits meanwhile, and theirs can send them again.
_BATCH_GRACE_SECONDS = 2.0

_log = logging.getLogger(__name__)


class Server:
    """Answers health checks and scrapes from construction on, and other calls after `open`.

    Raises `SfilterError` if a port, a TLS file or the store cannot be had.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._deadline = 0.0
        tokens = Tokens(settings.tokens, settings.read_tokens)
        tls_context = ports.tls_context(settings)
        metrics = Metrics()
        with ExitStack() as undo:
            self._store = undo.enter_context(open_store(settings.store))
            policy = Policy(
                max_sessions=settings.max_sessions,
                memory_bytes=settings.memory_mb * 10**6,
                idle_seconds=settings.idle_seconds,
                snapshot_every=settings.snapshot_every,
                workers=_default_workers() if settings.workers is None else settings.workers,
                # A step keeps each member's old state beside its new one until the commit.
                group_bytes=memory.limit() / 2,
            )
            self.sessions = Sessions(self._store, policy, metrics)
            self._upkeep = Upkeep(self.sessions)
            undo.callback(lambda: self._upkeep.stop(self._deadline))
            self._calibrations = Calibrations(self.sessions)
            undo.callback(lambda: self._calibrations.stop(self._deadline))
            self._health = Health(self._store)
            undo.callback(self._health.watch_threads.shutdown, wait=False)
            self._interceptor = interceptor = Interceptor(
                tokens,
                metrics,
                max_calls=settings.max_calls,
                max_streams=settings.max_streams,
                free_memory=self.sessions.shed,
            )
            undo.callback(interceptor.threads.shutdown)
            self._watch(metrics)

            self.http_address = ""
            if settings.http:
                web = WebServer(
                    *settings.http,
                    sessions=PageSource(self.sessions),
                    metrics=metrics.exposition,
                    authorize=tokens.may_read,
                    calibrations=self._calibrations.table,
                    ssl_context=tls_context,
                )
                undo.callback(web.stop)
                web.start()
                self.http_address = str(settings.http._replace(port=web.port))

            threads: Any = interceptor.threads
            server = grpc.server(threads, interceptors=[interceptor], options=_OPTIONS)
            servicer = Servicer(self.sessions, self._upkeep, self._calibrations)
            add_EstimationServiceServicer_to_server(servicer, server)
            health_pb2_grpc.add_HealthServicer_to_server(self._health.servicer, server)
            services = SERVICE.full_name, health.SERVICE_NAME, reflection.SERVICE_NAME
            reflection.enable_server_reflection(services, server)
            self.address = str(ports.bind(server, settings))
            server.start()
            undo.callback(_stop, server)
            self._undo = undo.pop_all()

    def warm_up(self) -> None:
        """Compile or load every kernel, so that no first step pays for it."""
        _log.info("warming up", extra={"listen": self.address, "http": self.http_address})
        self._interceptor.closed_because = COMPILING
        warm_up()

    def open(self) -> None:
        self._upkeep.start()
        self._calibrations.start()
        self._interceptor.closed_because = None
        self._health.start()
        settings = self._settings
        for address in settings.exposed().values():
            if not (settings.tokens or settings.tls_client_ca):
                _log.warning("anyone may use this address", extra={"address": str(address)})
            elif not settings.tls_cert:
                _log.warning("tokens travel unencrypted", extra={"address": str(address)})
        details = {"listen": self.address, "http": self.http_address}
        _log.info("serving", extra={**details, "store": self._store.description})

    def close(self) -> bool:
        """Refuse new calls, and finish or stop the others. False if some outlasted the drain."""
        start, seconds = time.monotonic(), self._settings.drain_seconds
        self._deadline = start + seconds
        self._interceptor.closed_because = "the server is shutting down"
        self._health.stop()
        drained = self._drain(start + min(_BATCH_GRACE_SECONDS, seconds / 2))
        self.sessions.halt()
        if not drained and seconds:
            drained = self._drain(self._deadline)
        self._undo.close()
        return drained

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _drain(self, deadline: float) -> bool:
        loops_ended = self._interceptor.streams.drain(deadline)
        return self._interceptor.calls.drain(deadline) and loops_ended

    def _watch(self, metrics: Metrics) -> None:
        state, interceptor, sessions = self._health, self._interceptor, self.sessions
        for name, text, read in (
            ("ready", "Whether the health check says serving.", lambda: state.is_ready),
            ("store_up", "Whether the store answers.", lambda: state.store_is_up),
            ("stored_sessions", "Sessions in the store.", lambda: state.stored_sessions),
            ("stored_sessions_limit", "The most sessions.", lambda: sessions.policy.max_sessions),
            ("live_sessions", "Sessions in memory.", lambda: len(sessions.resident())),
            ("live_sessions_bytes", "The memory they hold.", lambda: sessions.resident_bytes),
            ("workers", "Threads that resample a group.", lambda: self._upkeep.workers),
            ("open_streams", "Open loops.", lambda: len(interceptor.streams)),
            ("open_streams_limit", "The most open loops.", lambda: interceptor.streams.capacity),
            ("calls_in_progress", "Calls other than loops.", lambda: len(interceptor.calls)),
        ):
            metrics.watch(name, text, read)
        metrics.watch_sessions(self._upkeep.summaries, self._calibrations.due_times)


def _stop(server: grpc.Server) -> None:
    try:
        server.stop(_FLUSH_SECONDS).wait()
    except RuntimeError:  # A time of grace takes a thread.
        server.stop(None)


def _default_workers() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return min(len(affinity(0)) if affinity else os.cpu_count() or 1, _MOST_DEFAULT_WORKERS)
