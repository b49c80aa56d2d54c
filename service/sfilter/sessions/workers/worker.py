"""One worker process, as its server sees it."""

import itertools
import logging
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import NamedTuple

from sfilter.sessions.events import Events
from sfilter.sessions.held import Shortcut
from sfilter.sessions.step import Outcome, RefusedError, Step
from sfilter.sessions.workers import plain
from sfilter.sessions.workers.pipe import PULSE_SECONDS, Message, Pipe
from sfilter.storage import SessionRecord
from sfilter_api.errors import UnavailableError

_SHORTCUT_SECONDS = 10.0
_MISSED_PULSES = 30

_log = logging.getLogger(__name__)


class Order(NamedTuple):
    """A step for the session as of `record`. A `shortcut` spares a new holder the replay."""

    record: SessionRecord
    step: Step
    shortcut: Shortcut | None


class Report(NamedTuple):
    """The outcome of an order, the session's size, and the rows of its stored snapshot."""

    outcome: Outcome
    nbytes: int
    snapshot_at: int


class Worker:
    """Safe from any thread. Once the process has ended, every request is `UnavailableError`."""

    def __init__(self, store_url: str, events: Events) -> None:
        # The worker must import the same code, however this process found it.
        path = os.pathsep.join(map(os.path.abspath, sys.path))
        self._process = process = subprocess.Popen(
            [sys.executable, "-P", "-m", "sfilter.sessions.workers"],
            # With an arena for each thread, glibc would keep what one has freed from the next.
            env={"MALLOC_ARENA_MAX": "1"} | dict(os.environ) | {"PYTHONPATH": path},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert process.stdin
        assert process.stdout
        self._pipe = Pipe(process.stdout, process.stdin)
        self._events = events
        self._numbers = itertools.count(1)
        self._replies: dict[int, Future[Message]] = {}
        self._is_wanted = True
        self._missed = 0
        self.was_ready = False
        self.is_alive = True
        self.loans: set[str] = set()
        # Not on the command line, since it may hold a password.
        self._tell("store", store_url)
        self._listener = threading.Thread(target=self._listen, name="sfilter-worker", daemon=True)
        self._listener.start()
        threading.Thread(target=self._watch, name="sfilter-pulse", daemon=True).start()

    def attempt(self, orders: Sequence[Order]) -> Future[Message]:
        """Begin the steps. Pass the reply to `reports`, and whatever happens, `settle` them."""
        body = [
            (record.name, record.revision, plain.from_step(step), shortcut and shortcut.rows)
            for record, step, shortcut in orders
        ]
        snapshots = [x.shortcut.snapshot for x in orders if x.shortcut and x.shortcut.rows]
        return self._ask("attempt", body, snapshots)

    def reports(self, reply: Message) -> list[Report]:
        """In the order of the steps. Raises `RefusedError`."""
        if reply.kind == "failed":
            raise RuntimeError("a worker failed; the log gives the cause")
        outcomes, refusal, events = reply.body
        for kind, name, amount in events:
            (self._events.timed if kind == "timed" else self._events.counted)(name, amount)
        if refusal:
            raise RefusedError(refusal[0], plain.to_error(refusal[1]))
        return [Report(plain.to_outcome(outcome), *rest) for outcome, *rest in outcomes]

    def settle(self, revisions: Iterable[tuple[str, int | None]]) -> None:
        """Give each attempt its new revision, or None to undo it."""
        self._tell("settle", list(revisions))

    def stop(self, name: str) -> None:
        """Break off long work on a session."""
        self._tell("stop", name)

    def drop(self, name: str) -> None:
        self.loans.discard(name)
        self._tell("drop", name)

    def shortcut(self, name: str) -> Shortcut | None:
        """The session's filter as last settled, if it can be had."""
        with suppress(UnavailableError, TimeoutError):
            reply = self._ask("shortcut", name).result(_SHORTCUT_SECONDS)
            if reply.body:
                return Shortcut(reply.body[0], reply.body[1], reply.attachments[0])
        return None

    def close(self) -> None:
        self._is_wanted = False
        self._process.kill()
        self._listener.join()

    def _ask(self, kind: str, body: object, attachments: Sequence[bytes] = ()) -> Future[Message]:
        number, reply = next(self._numbers), Future[Message]()
        self._replies[number] = reply
        with suppress(OSError, ValueError):  # The listener then sees the end.
            self._pipe.send(Message(kind, number, body, attachments))
        if not self.is_alive:
            self._abandon(number)
        return reply

    def _tell(self, kind: str, body: object) -> None:
        with suppress(OSError, ValueError):
            self._pipe.send(Message(kind, 0, body))

    def _abandon(self, number: int) -> None:
        if reply := self._replies.pop(number, None):
            reply.set_exception(UnavailableError("a worker process has ended; try again"))

    def _watch(self) -> None:
        """Kill a worker that hangs. Counting, unlike a clock, forgives a pause of this process."""
        while self.is_alive and self._missed < _MISSED_PULSES:
            time.sleep(PULSE_SECONDS)
            self._missed += self.was_ready
        self._process.kill()

    def _listen(self) -> None:
        try:
            for message in self._pipe:
                if message.number:
                    self._replies.pop(message.number).set_result(message)
                elif message.kind == "pulse":
                    self.was_ready, self._missed = True, 0
                else:
                    _relay(logging.makeLogRecord(message.body))
        finally:
            self.is_alive = False
            for number in list(self._replies):
                self._abandon(number)
            with suppress(OSError), self._process as process:
                process.kill()
            if self._is_wanted:
                _log.warning("worker ended", extra={"status": self._process.wait()})


def _relay(record: logging.LogRecord) -> None:
    if (logger := logging.getLogger(record.name)).isEnabledFor(record.levelno):
        logger.handle(record)
