"""A server that has the process to itself."""

import gc
import logging
import os
import signal
import sys
import threading
import time

from sfilter.server import memory
from sfilter.server.server import Server
from sfilter.server.settings import Settings
from sfilter.sessions import cores

_STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)
]
# A step takes the GIL several times, and by default could wait 5 ms each time behind a scrape.
_SWITCH_INTERVAL = 0.0005
_WAKE_INTERVAL = 0.25
# A group's step makes tens of thousands of objects, which all go without the collector's help.
_YOUNG_OBJECTS = 50_000
# Steps a second, from which they begin to overlap.
_CROWD = 150

_log = logging.getLogger(__name__)


def run(settings: Settings) -> None:
    """Serve until Ctrl-C or SIGTERM, then drain. A second signal ends the process at once."""
    threading.excepthook = _exit_on_lost_thread
    memory.spare_address_space()
    server = Server(settings)
    stopping = False

    def stop(*_: object) -> None:
        nonlocal stopping
        stopping = True
        for number in _STOP_SIGNALS:
            signal.signal(number, signal.SIG_DFL)
        raise KeyboardInterrupt

    try:
        for number in _STOP_SIGNALS:
            signal.signal(number, stop)
        sys.setswitchinterval(_SWITCH_INTERVAL)
        server.warm_up()
        # A full collection would otherwise walk numba's many objects in the middle of a step.
        gc.collect()
        gc.freeze()
        gc.set_threshold(_YOUNG_OBJECTS)
        server.open()
        # The compiler can swallow the interrupt, and a signal may land on another thread.
        while not stopping:
            steps = server.sessions.steps
            time.sleep(_WAKE_INTERVAL)
            cores.gather(server.sessions.steps - steps > _CROWD * _WAKE_INTERVAL)
    except KeyboardInterrupt:
        _log.info("draining")
    finally:
        drained = server.close()
    if not drained:
        _log.warning("stopped with calls unfinished; their clients were not acknowledged")
        # Python would wait for their threads. A commit is atomic, so ending now is safe.
        os._exit(0)
    _log.info("stopped")


def _exit_on_lost_thread(failure: threading.ExceptHookArgs) -> None:
    """Without any one of its threads, such as gRPC's, a server could look well and do nothing."""
    try:
        details = {"part": failure.thread.name if failure.thread else ""}
        _log.error("a thread failed; exiting", extra=details, exc_info=failure.exc_value)
    finally:
        os._exit(1)  # A commit is atomic, so ending now is safe.
