"""What an older server would lose without a word, since protobuf skips a field that it lacks.

The server is asked for its protocol only when such a field is about to be sent.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Final

from sfilter_api import scalars
from sfilter_api.errors import InvalidInputError
from sfilter_api.sessions import IQ_PROTOCOL, ROWS_PROTOCOL, VERDICT_PROTOCOL
from sfilter_api.v1 import spec_pb2, values_pb2
from sfilter_client._former_specs import former_qiskit_spec
from sfilter_client._transport import Transport

# The fields of a row's message, each with its name in Python and the protocol that brought it.
_NEWER_FIELDS: Final = {
    **{name: (name, ROWS_PROTOCOL) for name in ("settings", "photons", "value", "error", "clock")},
    "point": ("value", IQ_PROTOCOL),
    "counts": ("counts", IQ_PROTOCOL),
    "labels": ("settings", IQ_PROTOCOL),
}


def check_field(transport: Transport, field: str, since: int = ROWS_PROTOCOL) -> None:
    """Refuse a field that an older server lacks, if this server is one."""
    if transport.server_is_older(since):
        reason = "the server is too old for this field and would drop it; upgrade sfilter there"
        raise InvalidInputError(field, reason)


def known_spec(transport: Transport, spec: Mapping[str, Any]) -> Mapping[str, Any]:
    """A chip's run goes on without `robust`, which its user did not ask for. Others are refused."""
    former = isinstance(spec, Mapping) and spec.get("robust") and former_qiskit_spec(spec)
    if former and not former.get("robust") and transport.server_is_older(VERDICT_PROTOCOL):
        message = "the server is too old to allow for departures or to trust a qubit; upgrade it"
        warnings.warn(message, stacklevel=3)
        return former
    return spec


def checked_clock(transport: Transport, field: str, clock: float | None) -> float | None:
    """The clock of a suggestion, ready to send."""
    if clock is None:
        return None
    seconds = scalars.number(field, clock)
    check_field(transport, field)
    return seconds


def check_spec(transport: Transport, spec: spec_pb2.Spec) -> None:
    """A server refuses a key that it lacks by itself, but an outcome only by its number."""
    if spec.drift:
        check_field(transport, "drift")
    if spec.outcome in (spec_pb2.OUTCOME_IQ, spec_pb2.OUTCOME_COUNTS):
        check_field(transport, "outcome", IQ_PROTOCOL)


def check_row(
    transport: Transport, row: values_pb2.Observation | values_pb2.Experiment, path: str = ""
) -> None:
    for field, _ in row.ListFields():
        if newer := _NEWER_FIELDS.get(field.name):
            check_field(transport, path + newer[0], newer[1])


def check_rows(transport: Transport, rows: Sequence[values_pb2.Observation], name: str) -> None:
    """A refusal names `name[i]`. Without its marks a table is still recorded, so that warns."""
    for index, row in enumerate(rows):
        check_row(transport, row, f"{name}[{index}].")
    if any(row.with_next for row in rows) and transport.server_is_older():
        message = "the server is too old for tables and takes the rows one by one; upgrade sfilter"
        warnings.warn(f"{message} there", stacklevel=3)
