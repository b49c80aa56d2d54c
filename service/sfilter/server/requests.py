"""Requests as the values that sessions take."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, Protocol

import grpc

from sfilter.sessions import Step, Target
from sfilter_api.archive import SessionArchive
from sfilter_api.convert.counts import (
    archive_from_parts,
    observation_from_message,
    reading_from_message,
)
from sfilter_api.errors import InvalidInputError, LimitError
from sfilter_api.limits import (
    MAX_BATCH,
    MAX_OBSERVATIONS,
    MAX_OUTSTANDING,
    MAX_REQUEST_ID_LENGTH,
)
from sfilter_api.readings import Reading
from sfilter_api.sessions import PROTOCOL_METADATA_KEY, ROWS_PROTOCOL, blaming, check_group
from sfilter_api.v1 import service_pb2 as pb
from sfilter_api.v1 import values_pb2
from sfilter_api.values import Observation


class Addressed(Protocol):
    session: str
    session_uid: str


def protocol(context: grpc.ServicerContext) -> int:
    """The one that the caller says it knows."""
    given = dict(context.invocation_metadata()).get(PROTOCOL_METADATA_KEY, "")
    return int(given[:9]) if isinstance(given, str) and given[:9].isdecimal() else 1


def target(request: Addressed, context: grpc.ServicerContext) -> Target:
    return Target(request.session, request.session_uid, context.is_active)


def target_of_rows(request: Addressed, context: grpc.ServicerContext) -> Target:
    """For a call that carries rows or settings, either way."""
    return Target(
        request.session, request.session_uid, context.is_active, lambda: protocol(context)
    )


def optional(message: Any, field: str) -> Any:
    return getattr(message, field) if message.HasField(field) else None


def request_id(text: str) -> str:
    if len(text) > MAX_REQUEST_ID_LENGTH or not text.isprintable():
        reason = f"must be at most {MAX_REQUEST_ID_LENGTH} printable characters"
        raise InvalidInputError("request_id", reason)
    return text


def step(request: pb.LoopRequest, *, even_if_done: bool = False) -> Step:
    has = request.HasField
    return Step(
        counts=reading_from_message(request.observation) if has("observation") else None,
        suggest=not request.last,
        unless_done=not even_if_done,
        shots=request.shots if has("shots") else None,
        clock=request.clock if has("clock") else None,
        request_id=request_id(request.request_id),
    )


def group(request: pb.StepGroupRequest, context: grpc.ServicerContext) -> list[tuple[Target, Step]]:
    check_group([each.session for each in request.steps])
    # Whoever knows this call knows the rows that came with it.
    known = partial(max, protocol(context), ROWS_PROTOCOL)
    steps = []
    for each in request.steps:
        member = Target(each.session, each.session_uid, context.is_active, known)
        try:
            steps.append((member, step(each, even_if_done=request.even_if_done)))
        except InvalidInputError as error:
            raise blaming(each.session, error) from None
    return steps


def page_size(wanted: int, default: int, most: int) -> int:
    if wanted < 0:
        raise InvalidInputError("page_size", f"must not be negative (got {wanted})")
    return min(wanted or default, most)


def batch(messages: Sequence[values_pb2.Observation]) -> list[Reading]:
    if len(messages) > MAX_BATCH:
        raise LimitError(f"a batch holds at most {MAX_BATCH} observations, not {len(messages)}")
    return list(map(reading_from_message, messages))


def archive(parts: Iterator[pb.ImportSessionRequest]) -> tuple[SessionArchive, str]:
    """The whole upload, and its request id."""
    first = next(parts, None)
    if first is None or not first.HasField("header"):
        raise InvalidInputError("header", "is required in the first message")
    announced = first.header.observations
    if announced > MAX_OBSERVATIONS:
        raise LimitError(
            f"an import holds at most {MAX_OBSERVATIONS} observations, not {announced}. Move a"
            " longer session with a backup of its store, or import only its latest rows"
        )
    if len(first.header.outstanding) > MAX_OUTSTANDING:
        raise LimitError(f"a session has at most {MAX_OUTSTANDING} suggestions outstanding")
    history: list[Observation] = []
    part: pb.ImportSessionRequest | None = first
    while part is not None:
        if len(history) + len(part.observations) > announced:
            raise InvalidInputError("header.observations", f"announces {announced}, but more came")
        history.extend(map(observation_from_message, part.observations))
        part = next(parts, None)
    return archive_from_parts(first.header, history), request_id(first.request_id)
