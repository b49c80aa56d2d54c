"""Calls with a deadline, repeated while the server cannot be reached."""

import logging
import os
import re
import threading
import time
from collections.abc import Callable
from typing import TypeVar

import grpc

from sfilter_api import scalars
from sfilter_api.convert.status import from_rpc_error, is_from_service
from sfilter_api.errors import InvalidInputError, NotFoundError, SfilterError, UnavailableError
from sfilter_api.sessions import (
    COMPILING,
    NO_MEMORY,
    PROTOCOL,
    PROTOCOL_METADATA_KEY,
    ROWS_PROTOCOL,
    SESSION_METADATA_KEY,
)
from sfilter_api.v1.service_pb2 import GetProtocolRequest
from sfilter_api.v1.service_pb2_grpc import EstimationServiceStub
from sfilter_client._channel import proxy_hint

Request = TypeVar("Request")
Response = TypeVar("Response")
Metadata = tuple[tuple[str, str], ...]

BULK = 10.0
"""How many times the usual timeout a batch or a whole session may take."""

_FIRST_PAUSE = 0.02
_LONGEST_PAUSE = 0.5
_MAX_TIMEOUT = 1e7
# Loading kernels that are cached is over before the notice.
_COMPILING_NOTICE_SECONDS = 3.0
_MOST_COMPILING_SECONDS = 900.0

_log = logging.getLogger("sfilter_client")


def unique_id() -> str:
    return os.urandom(12).hex()


class Transport:
    def __init__(
        self,
        channel: grpc.Channel,
        address: str,
        *,
        token: str | None,
        timeout: float,
        connect_timeout: float,
    ) -> None:
        if token is not None and not (isinstance(token, str) and re.fullmatch(r"[!-~]+", token)):
            raise InvalidInputError("token", "must be printable ASCII without spaces")
        self.stub = EstimationServiceStub(channel)
        self._channel = channel
        self._address = address
        self._credentials: Metadata = (("authorization", f"Bearer {token}"),) if token else ()
        self._timeout = _seconds("timeout", timeout)
        self._connect_timeout = _seconds("connect_timeout", connect_timeout)
        self._has_answered = False
        self._has_told_of_compiling = False
        self._server_protocol = 1
        self._closed = threading.Event()

    def metadata(self, session: str) -> Metadata:
        routing = ((SESSION_METADATA_KEY, session),) if session else ()
        return (*self._credentials, *routing, (PROTOCOL_METADATA_KEY, str(PROTOCOL)))

    def server_is_older(self, than: int = ROWS_PROTOCOL) -> bool:
        """An older server is asked again each time, since it may have been upgraded."""

        def ask(left: float) -> int:
            try:
                request, metadata = GetProtocolRequest(), self.metadata("")
                return self.stub.GetProtocol(request, timeout=left, metadata=metadata).protocol
            except grpc.RpcError as failure:
                if failure.code() is not grpc.StatusCode.UNIMPLEMENTED:
                    raise
                return 1

        if self._server_protocol < than:
            self._server_protocol = self.retry(ask)
        return self._server_protocol < than

    def call(
        self,
        method: "grpc.UnaryUnaryMultiCallable[Request, Response]",
        request: Request,
        *,
        patience: float = 1.0,
        routing: str = "",
    ) -> Response:
        """A unary call whose request is safe to repeat. `routing` stands in for its session."""
        metadata = self.metadata(getattr(request, "session", routing))
        return self.retry(lambda left: method(request, timeout=left, metadata=metadata), patience)

    def remove(
        self,
        method: "grpc.UnaryUnaryMultiCallable[Request, Response]",
        request: Request,
        *,
        patience: float = 1.0,
    ) -> None:
        """A call that removes something. Finding it gone on a repeat means that it worked."""
        metadata = self.metadata(getattr(request, "session", ""))
        attempts = 0

        def attempt(left: float) -> None:
            nonlocal attempts
            attempts += 1
            method(request, timeout=left, metadata=metadata)

        try:
            self.retry(attempt, patience)
        except NotFoundError:
            if attempts == 1:
                raise

    def retry(self, attempt: Callable[[float], Response], patience: float = 1.0) -> Response:
        """Repeat `attempt(seconds_left)` until it is answered or the time is up.

        A server that has never answered gets only the short `connect_timeout`, since the likely
        cause is a wrong address. The time that a server takes to compile does not count.
        """
        start = first = time.monotonic()
        refusal: SfilterError | None = None
        timeout, pause, is_repeat = self._timeout * patience, _FIRST_PAUSE, False
        while not self._closed.is_set():
            try:
                response = attempt(start + timeout - time.monotonic())
            except grpc.RpcError as failure:
                error = from_rpc_error(failure)
                self._has_answered |= is_from_service(failure)
                # A server with no memory for a repeat cannot tell whether an earlier try is stored.
                is_in_doubt = is_repeat and str(error) == NO_MEMORY
                if not (isinstance(error, UnavailableError) or is_in_doubt):
                    raise error from None
                now, is_repeat = time.monotonic(), True
                refusal = error if is_from_service(failure) else refusal
                limit = timeout if self._has_answered else min(self._connect_timeout, timeout)
                if str(error) == COMPILING and now - first < _MOST_COMPILING_SECONDS:
                    self._await_compiling(now - first)
                    start = time.monotonic()
                    continue
                if now - start + 2 * pause >= limit:
                    raise self._gave_up(failure, refusal, now - first) from None
                self._closed.wait(pause)
                pause = min(2 * pause, _LONGEST_PAUSE)
            else:
                self._has_answered = True
                return response
        raise SfilterError("the client is closed")

    def close(self) -> None:
        self._closed.set()
        self._channel.close()

    def _await_compiling(self, waited: float) -> None:
        if waited >= _COMPILING_NOTICE_SECONDS and not self._has_told_of_compiling:
            self._has_told_of_compiling = True
            _log.warning(
                "Waiting for the server at %s to compile its kernels, which happens only once",
                self._address,
            )
        self._closed.wait(min(max(waited / 4, _FIRST_PAUSE), _LONGEST_PAUSE))

    def _gave_up(
        self, failure: grpc.RpcError, refusal: SfilterError | None, elapsed: float
    ) -> UnavailableError:
        """`refusal` is the service's latest, which tells more than a last try that was cut off."""
        cause = from_rpc_error(failure)
        waited = f"{elapsed:.2g}" if elapsed < 10 else f"{elapsed:.0f}"
        if is_from_service(failure):
            return UnavailableError(f"{self._address} is still refusing after {waited} s: {cause}")
        brief = str(cause).rpartition("last error: ")[2]
        if refusal:
            return UnavailableError(
                f"{self._address} refused: {refusal}. Then it gave no answer, after {waited} s"
                f" in all ({brief})"
            )
        hint = "" if self._has_answered else proxy_hint(self._address)
        # A first call that ran out of time may well have reached a server, and taken effect.
        if self._has_answered or failure.code() is grpc.StatusCode.DEADLINE_EXCEEDED:
            return UnavailableError(f"no answer from {self._address} in {waited} s ({brief}){hint}")
        return UnavailableError(
            f"cannot reach a server at {self._address}; check that `sfilter serve` runs there and"
            f" that both sides agree on TLS ({brief}){hint}"
        )


def _seconds(field: str, value: object) -> float:
    seconds = scalars.number(field, value)
    if not seconds > 0:
        raise InvalidInputError(field, f"must be above 0 (got {seconds:g})")
    return min(seconds, _MAX_TIMEOUT)
