"""A worker process. It answers on its standard streams, and ends when its server does."""

import logging
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from sfilter.estimator import warm_up
from sfilter.sessions.collector import calm_the_collector
from sfilter.sessions.events import Stage, Tally
from sfilter.sessions.held import Shortcut
from sfilter.sessions.workers import plain
from sfilter.sessions.workers.pipe import PULSE_SECONDS, Message, Pipe
from sfilter.sessions.workers.workshop import Workshop
from sfilter.storage import open_store
from sfilter_api.errors import SfilterError

_THREADS = 256

_log = logging.getLogger("sfilter.sessions.workers")


class _Noted(deque[tuple[str, str, float]]):
    """Events for the server's metrics, which go along with the next reply."""

    def timed(self, stage: Stage, seconds: float) -> None:
        self.append(("timed", stage, seconds))

    def counted(self, tally: Tally, amount: int = 1) -> None:
        self.append(("counted", tally, amount))


class _Forwarder(logging.Handler):
    """Hands each record to the server, whose log has the format that its operator chose."""

    def __init__(self, pipe: Pipe) -> None:
        super().__init__()
        self._pipe = pipe

    def emit(self, record: logging.LogRecord) -> None:
        body = {x: y for x, y in vars(record).items() if isinstance(y, str | int | float)}
        if record.exc_info:
            body["traceback"] = logging.Formatter().formatException(record.exc_info)
        self._pipe.send(Message("log", 0, body | {"msg": record.getMessage()}))


class _Worker:
    def __init__(self, pipe: Pipe, store_url: str) -> None:
        self._pipe = pipe
        self._noted = _Noted()
        self._shop = Workshop(open_store(store_url, is_owner=False), self._noted)
        # Each call has a thread, so that a slow session delays only its own callers.
        self._threads = ThreadPoolExecutor(_THREADS, "sfilter-worker")

    def take(self, message: Message) -> None:
        """Notices are obeyed at once, so that they precede whatever was sent after them."""
        if message.kind == "attempt":
            self._threads.submit(self._answer, self._attempt, message)
        elif message.kind == "shortcut":
            self._threads.submit(self._answer, self._shortcut, message)
        else:
            shop = self._shop
            notices: dict[str, Callable[[plain.Plain], None]]
            notices = {"settle": shop.settle, "stop": shop.stop, "drop": shop.drop}
            notices[message.kind](message.body)

    def _answer(self, work: Callable[[Message], Message], request: Message) -> None:
        try:
            with self._shop.serving():
                self._pipe.send(work(request))
        except Exception:
            _log.exception("a worker failed")
            self._pipe.send(Message("failed", request.number, None))
        try:
            self._shop.prepare()
        except Exception:
            _log.exception("upkeep failed")

    def _attempt(self, request: Message) -> Message:
        snapshots, outcomes, refusal = iter(request.attachments), [], None
        for name, revision, step, rows in request.body:
            shortcut = Shortcut(revision, rows, next(snapshots)) if rows else None
            try:
                outcome, live = self._shop.attempt(name, revision, plain.to_step(step), shortcut)
            except SfilterError as error:
                refusal = name, plain.from_error(error)
                break
            outcomes.append((plain.from_outcome(outcome), live.nbytes, live.snapshot_at))
        events = []
        while self._noted:
            try:
                events.append(self._noted.popleft())
            except IndexError:  # Another reply took the last.
                break
        return Message("reply", request.number, (outcomes, refusal, events))

    def _shortcut(self, request: Message) -> Message:
        if found := self._shop.shortcut(request.body):
            return Message("reply", request.number, (found.revision, found.rows), [found.snapshot])
        return Message("reply", request.number, None)


def _pulse(pipe: Pipe) -> None:
    with suppress(OSError):  # The server has ended.
        while True:
            pipe.send(Message("pulse", 0, None))
            time.sleep(PULSE_SECONDS)


def main() -> None:
    # A terminal and systemd signal the whole family, but a draining server still needs its workers.
    for name in ("SIGINT", "SIGTERM", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    # Whatever a library prints must not end up among the messages.
    outgoing = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    pipe = Pipe(sys.stdin.buffer, outgoing)
    logging.basicConfig(handlers=[_Forwarder(pipe)])
    logging.getLogger("sfilter").setLevel(logging.INFO)
    logging.captureWarnings(True)
    try:
        messages = iter(pipe)
        worker = _Worker(pipe, next(messages).body)
        warm_up()
        calm_the_collector()
        threading.Thread(target=_pulse, args=(pipe,), daemon=True).start()
        for message in messages:
            worker.take(message)
    except Exception:
        _log.exception("a worker failed")
    finally:
        # Nothing here needs saving, and Python would wait for work that nobody wants.
        os._exit(0)


if __name__ == "__main__":
    main()
