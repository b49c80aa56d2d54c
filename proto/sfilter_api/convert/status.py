"""Errors as gRPC statuses with rich details, and back."""

from dataclasses import dataclass
from typing import Any

import grpc
from google.protobuf.message import DecodeError
from google.rpc import error_details_pb2, status_pb2

from sfilter_api.errors import (
    AccessError,
    ConflictError,
    InvalidInputError,
    LimitError,
    NotFoundError,
    SfilterError,
    UnavailableError,
)

_DOMAIN = "sfilter"
_DETAILS_KEY = "grpc-status-details-bin"
# A status travels in headers, three times over, and clients refuse more than 8 kB of those.
_MAX_TEXT_BYTES = 800

_CLASSES: dict[grpc.StatusCode, type[SfilterError]] = {
    grpc.StatusCode.NOT_FOUND: NotFoundError,
    grpc.StatusCode.ALREADY_EXISTS: ConflictError,
    grpc.StatusCode.RESOURCE_EXHAUSTED: LimitError,
    grpc.StatusCode.UNAUTHENTICATED: AccessError,
    grpc.StatusCode.PERMISSION_DENIED: AccessError,
    grpc.StatusCode.UNAVAILABLE: UnavailableError,
}
# What a dying server or a proxy makes of a call. The service's own carry its domain.
_BROKEN_CALL = {
    grpc.StatusCode.CANCELLED,
    grpc.StatusCode.DEADLINE_EXCEEDED,
    grpc.StatusCode.INTERNAL,
    grpc.StatusCode.UNKNOWN,
}


@dataclass(frozen=True, slots=True)
class Status:
    """What `ServicerContext.abort_with_status` takes."""

    code: grpc.StatusCode
    details: str
    trailing_metadata: tuple[tuple[str, bytes], ...]


def code_of(error: Exception) -> grpc.StatusCode:
    if isinstance(error, InvalidInputError):
        return grpc.StatusCode.INVALID_ARGUMENT
    codes = (code for code, kind in _CLASSES.items() if isinstance(error, kind))
    return next(codes, grpc.StatusCode.INTERNAL)


def to_status(error: SfilterError, code: grpc.StatusCode) -> Status:
    status = status_pb2.Status(code=code.value[0], message=_shortened(str(error)))
    status.details.add().Pack(error_details_pb2.ErrorInfo(domain=_DOMAIN, reason=code.name))
    if isinstance(error, InvalidInputError):
        request = error_details_pb2.BadRequest()
        request.field_violations.add(
            field=_shortened(error.field), description=_shortened(error.reason)
        )
        status.details.add().Pack(request)
    return Status(code, status.message, ((_DETAILS_KEY, status.SerializeToString()),))


def from_rpc_error(failure: grpc.RpcError) -> SfilterError:
    """The error that a failed call stands for. An `UnavailableError` is worth another try."""
    code, message = failure.code(), failure.details() or failure.code().name
    violations = _detail(failure, error_details_pb2.BadRequest).field_violations
    if code is grpc.StatusCode.INVALID_ARGUMENT:
        if violations:
            return InvalidInputError(violations[0].field, violations[0].description)
        return InvalidInputError("", message)
    if code in _BROKEN_CALL and not is_from_service(failure):
        return UnavailableError(message)
    if code is grpc.StatusCode.UNIMPLEMENTED:
        return SfilterError(f"the server is not sfilter, or is older than this client ({message})")
    return _CLASSES.get(code, SfilterError)(message)


def is_from_service(failure: grpc.RpcError) -> bool:
    """Whether the service itself answered, rather than the transport or a proxy."""
    return bool(_detail(failure, error_details_pb2.ErrorInfo).domain == _DOMAIN)


def _detail(failure: Any, kind: Any) -> Any:
    """The detail of that message type, empty if there is none."""
    found = kind()
    encoded = dict(failure.trailing_metadata() or ()).get(_DETAILS_KEY, b"")
    try:
        for detail in status_pb2.Status.FromString(encoded).details:
            detail.Unpack(found)
    except DecodeError:
        return kind()
    return found


def _shortened(text: str) -> str:
    encoded = text.encode(errors="backslashreplace")
    ellipsis = "…" if len(encoded) > _MAX_TEXT_BYTES else ""
    return encoded[:_MAX_TEXT_BYTES].decode(errors="ignore") + ellipsis
