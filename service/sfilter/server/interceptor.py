"""What every call passes through: its token, its gate, its metrics and its errors."""

import logging
import math
import time
import traceback
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import grpc
from google.protobuf.descriptor_pb2 import MethodOptions

from sfilter.server.access import Right, Tokens, bearer_token
from sfilter.server.call import Call, Route
from sfilter.server.gate import Gate
from sfilter.server.metrics import Metrics
from sfilter.server.threads import CallThreads
from sfilter.sessions import AbandonedError
from sfilter.sessions.acceptance import is_accepted
from sfilter.sessions.events import count_failure
from sfilter.storage import StoreError, StoreUnavailableError
from sfilter_api.convert.status import code_of, to_status
from sfilter_api.errors import (
    AccessError,
    LimitError,
    SfilterError,
    UnavailableError,
)
from sfilter_api.sessions import NO_MEMORY
from sfilter_api.v1 import service_pb2

SERVICE = service_pb2.DESCRIPTOR.services_by_name["EstimationService"]

_HEALTH = "grpc.health.v1.Health"
_MAX_HEALTH_CHECKS = 32
# Threads beyond the gates' places, to refuse with.
_SPARE_THREADS = 32
_CALL_PATIENCE = 1.0
_STREAM_PATIENCE = 60.0
_NO_THREAD = (
    "the server cannot start a thread for this call; close some loops, or raise its limits on"
    " memory and threads"
)

_log = logging.getLogger(__name__)


class _ReadOnlyError(AccessError):
    """The token is known, but may not do this."""


class Interceptor(grpc.ServerInterceptor):
    """Takes every request as a stream, which is the same on the wire.

    gRPC would otherwise wait for a unary request on a thread that no gate has counted, and parse
    it before the token has been checked.
    """

    def __init__(
        self,
        tokens: Tokens,
        metrics: Metrics,
        *,
        max_calls: int,
        max_streams: int,
        free_memory: Callable[[], None],
    ) -> None:
        busy = partial(UnavailableError, "the server has too many calls in progress")
        full = partial(LimitError, f"the server has its limit of {max_streams} loops open")
        self.calls = Gate(max_calls, _CALL_PATIENCE, busy)
        self.streams = Gate(max_streams, _STREAM_PATIENCE, full)
        self._health_checks = Gate(_MAX_HEALTH_CHECKS, 0.0, busy)
        self.threads = CallThreads(max_calls + max_streams + _MAX_HEALTH_CHECKS + _SPARE_THREADS)
        self.closed_because: str | None = "the server is starting"
        self._free_memory = free_memory
        self._tokens = tokens
        self._metrics = metrics
        self._handlers: dict[str, Any] = {}

    def intercept_service(self, continuation: Callable[[Any], Any], details: Any) -> Any:
        path = details.method
        if path not in self._handlers:
            handler = continuation(details)
            # A health watch needs no token and has threads of its own.
            if handler is None or path == f"/{_HEALTH}/Watch":
                return handler
            route = self._route(path, handler)
            wrap: Any = grpc.stream_unary_rpc_method_handler
            behaviour: Any = self._answer_once
            if handler.response_streaming:
                wrap, behaviour = grpc.stream_stream_rpc_method_handler, self._answer_in_parts
            self._handlers[path] = wrap(
                partial(behaviour, route), None, handler.response_serializer
            )
        return self._handlers[path]

    def _route(self, path: str, handler: Any) -> Route:
        _, service, method = path.split("/")
        if service == _HEALTH:
            return Route("Health", handler, self._health_checks, Right.NONE)
        if service != SERVICE.full_name:
            return Route("Reflection", handler, self.calls, Right.READ)
        if method == "Loop":
            return Route(method, handler, self.streams, Right.WRITE, is_loop=True)
        level = SERVICE.methods_by_name[method].GetOptions().idempotency_level
        needs = Right.READ if level == MethodOptions.NO_SIDE_EFFECTS else Right.WRITE
        return Route(method, handler, self.calls, needs)

    def _answer_once(self, route: Route, stream: Iterator[bytes], context: Any) -> Any:
        call = Call(route, stream, context, self._check_open)
        try:
            self._admit(call, context)
            behaviour = route.handler.unary_unary or route.handler.stream_unary
            response = behaviour(call.argument(), context)
        except Exception as error:
            self._fail(call, context, error)
        finally:
            route.gate.leave(call.ticket)
        self._metrics.answered(route.method, "OK", time.monotonic() - call.started)
        return response

    def _answer_in_parts(
        self, route: Route, stream: Iterator[bytes], context: Any
    ) -> Iterator[Any]:
        call = Call(route, stream, context, self._check_open)
        try:
            self._admit(call, context)
            behaviour = route.handler.unary_stream or route.handler.stream_stream
            for response in behaviour(call.argument(), context):
                call.ticket.stalled_since = answered = time.monotonic()
                yield response
                is_accepted.set(False)
                call.ticket.stalled_since = math.inf
                if route.is_loop:
                    self._metrics.answered(route.method, "OK", answered - call.started)
        except Exception as error:
            self._fail(call, context, error)
        finally:
            route.gate.leave(call.ticket)
        if not route.is_loop:
            self._metrics.answered(route.method, "OK", time.monotonic() - call.started)

    def _admit(self, call: Call, context: Any) -> None:
        route = call.route
        is_accepted.set(False)
        if route.needs and self._tokens.required:
            right = self._tokens.right_of(bearer_token(context.invocation_metadata()))
            if right is Right.NONE:
                raise AccessError("the server needs a valid token")
            if right < route.needs:
                raise _ReadOnlyError(f"a read-only token cannot call {route.method}")
        if route.needs:
            self._check_open()
        if self.threads.must_refuse:
            # As at the gates: a call may soon find room, but a loop keeps its thread.
            raise (LimitError if route.is_loop else UnavailableError)(_NO_THREAD)
        route.gate.enter(call.ticket)

    def _check_open(self) -> None:
        if reason := self.closed_because:
            raise UnavailableError(reason)

    def _fail(self, call: Call, context: Any, error: Exception) -> NoReturn:
        if isinstance(error, MemoryError):
            traceback.clear_frames(error.__traceback__)
            self._free_memory()
            _log.error("out of memory", extra={"method": call.route.method})
            # A step that may be stored must not pass for refused, or it would be sent as a new one.
            error = (UnavailableError if is_accepted.get() else LimitError)(NO_MEMORY)
        method, code = call.route.method, _code_of(error)
        details = {"method": method, "code": code.name, "session": call.session[:128]}
        if code is grpc.StatusCode.CANCELLED:
            error = SfilterError("the call was cancelled")
        elif not isinstance(error, SfilterError):
            _log.error("call failed", extra=details, exc_info=error)
            error = SfilterError("internal error; the server's log gives the cause")
        else:
            if isinstance(error, StoreError):
                count_failure(self._metrics, error)
            level = (
                logging.WARNING if isinstance(error, AccessError | StoreError) else logging.DEBUG
            )
            _log.log(
                level,
                "call refused",
                extra={**details, "peer": context.peer(), "cause": str(error)},
            )
        # A loop that is closed between two steps has not failed.
        if not (call.route.is_loop and call.ticket.awaits_request):
            self._metrics.answered(method, code.name, time.monotonic() - call.started)
        context.abort_with_status(to_status(error, code))
        raise AssertionError("abort_with_status always raises")


def _code_of(error: Exception) -> grpc.StatusCode:
    if isinstance(error, grpc.RpcError | AbandonedError):
        return grpc.StatusCode.CANCELLED
    if isinstance(error, _ReadOnlyError):
        return grpc.StatusCode.PERMISSION_DENIED
    if isinstance(error, StoreUnavailableError):
        return grpc.StatusCode.UNAVAILABLE
    if isinstance(error, StoreError):
        return grpc.StatusCode.DATA_LOSS
    return code_of(error)
