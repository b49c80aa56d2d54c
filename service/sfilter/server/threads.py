"""Threads for calls, of which the system may have no more to give."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future
from queue import Empty, SimpleQueue
from typing import Any

from sfilter.server import memory

_IDLE_SECONDS = 30.0

_Job = tuple[Future[Any], Callable[[], Any]]
_Inbox = SimpleQueue[_Job | None]


class CallThreads(Executor):
    """Up to `most` threads. A call for which none can be started goes to one that refuses it.

    `ThreadPoolExecutor` raises when it cannot start a thread, which ends gRPC's serving thread.
    """

    def __init__(self, most: int) -> None:
        self._most = most
        self._lock = threading.Lock()
        self._count = 0
        # The latest is used first, so that spare ones end and free their memory.
        self._idle: list[_Inbox] = []
        self._backlog: deque[_Job] = deque()
        self._is_shut = False
        self._refusals = _Inbox()
        self._refuser = threading.Thread(target=self._refuse, name="sfilter-refusal", daemon=True)
        self._refuser.start()

    @property
    def must_refuse(self) -> bool:
        """Whether the call on this thread got none of its own, and so must wait for nothing."""
        return threading.current_thread() is self._refuser

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Future[Any]:
        future = Future[Any]()
        job = future, lambda: function(*arguments, **named)
        with self._lock:
            if self._idle:
                self._idle.pop().put(job)
            elif self._count < self._most:
                self._start().put(job)
            else:
                self._backlog.append(job)
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Each thread ends after its call. Nothing waits for that."""
        with self._lock:
            self._is_shut = True
            for inbox in (*self._idle, self._refusals):
                inbox.put(None)

    def _start(self) -> _Inbox:
        try:
            memory.require_headroom()
            inbox = _Inbox()
            threading.Thread(
                target=self._work, args=(inbox,), name="sfilter-call", daemon=True
            ).start()
        except (MemoryError, OSError, RuntimeError):
            return self._refusals
        self._count += 1
        return inbox

    def _work(self, inbox: _Inbox) -> None:
        while True:
            try:
                if not _run(inbox.get(timeout=_IDLE_SECONDS)):
                    return
            except Empty:
                with self._lock:
                    if inbox in self._idle:  # Or else a call is on its way.
                        self._idle.remove(inbox)
                        self._count -= 1
                        return
            else:
                with self._lock:
                    if self._backlog:
                        inbox.put(self._backlog.popleft())
                    elif self._is_shut:
                        return
                    else:
                        self._idle.append(inbox)

    def _refuse(self) -> None:
        while _run(self._refusals.get()):
            pass


def _run(job: _Job | None) -> bool:
    """False if there is none, which tells a thread to end."""
    if job is None:
        return False
    future, call = job
    try:
        future.set_result(call())
    except Exception as error:
        future.set_exception(error)
    return True
