"""The bidirectional stream, used one request and one reply at a time."""

import math
import queue
import threading
import time
import weakref

import grpc

from sfilter_api.v1.service_pb2 import LoopRequest, LoopResponse
from sfilter_client._transport import Transport

_WATCH_INTERVAL = 0.25


class _BrokenStreamError(grpc.RpcError):
    """A step that ended with no status of its own."""

    def __init__(self, details: str) -> None:
        self._details = details

    def code(self) -> grpc.StatusCode:
        return grpc.StatusCode.UNAVAILABLE

    def details(self) -> str:
        return self._details

    def trailing_metadata(self) -> tuple[()]:
        return ()


class _Call:
    """One RPC. gRPC has no deadline for a single message, so a thread watches for it."""

    def __init__(self, transport: Transport, session: str, timeout: float) -> None:
        self._requests: queue.SimpleQueue[LoopRequest | None] = queue.SimpleQueue()
        self._replies = transport.stub.Loop(
            iter(self._requests.get, None), metadata=transport.metadata(session)
        )
        self._deadline = math.inf
        # No later exchange has less time than the first, so the watch may sleep that long.
        self._longest_sleep = max(timeout, _WATCH_INTERVAL)
        self._closed = threading.Event()
        threading.Thread(target=self._watch, name="sfilter-loop-deadline", daemon=True).start()

    def exchange(self, request: LoopRequest, timeout: float) -> LoopResponse:
        self._deadline = time.monotonic() + timeout
        self._requests.put(request)
        try:
            return next(self._replies)
        except StopIteration:
            raise _BrokenStreamError("the stream was closed") from None
        except grpc.RpcError:
            if time.monotonic() >= self._deadline:
                raise _BrokenStreamError("the step timed out") from None
            raise
        finally:
            self._deadline = math.inf

    def close(self) -> None:
        self._closed.set()
        self._requests.put(None)

    def _watch(self) -> None:
        while (left := self._deadline - time.monotonic()) > 0:
            if self._closed.wait(min(left, self._longest_sleep, threading.TIMEOUT_MAX)):
                break
        if self._closed.is_set():
            # Leave the server a moment to end the stream with OK.
            time.sleep(_WATCH_INTERVAL)
        self._replies.cancel()


class Stream:
    """Opens a call when one is needed, so that a broken one is simply replaced."""

    def __init__(self, transport: Transport, session: str) -> None:
        self._transport = transport
        self._session = session
        self._open: tuple[_Call, weakref.finalize[[], Stream]] | None = None

    def exchange(self, request: LoopRequest) -> LoopResponse:
        """Send a request that is safe to repeat."""
        return self._transport.retry(lambda timeout: self._attempt(request, timeout))

    def close(self) -> None:
        if self._open:
            _, close_call = self._open
            self._open = None
            close_call()

    def _attempt(self, request: LoopRequest, timeout: float) -> LoopResponse:
        if self._open is None:
            call = _Call(self._transport, self._session, timeout)
            self._open = call, weakref.finalize(self, call.close)
        try:
            return self._open[0].exchange(request, timeout)
        except BaseException:
            # After Ctrl-C too, or the reply would be taken for that of the next step.
            self.close()
            raise
