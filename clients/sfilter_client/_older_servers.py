"""What an older server would lose without a word, since protobuf skips a field that it lacks.

The server is asked for its protocol only when such a field is about to be sent.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Final

from sfilter_api import scalars
from sfilter_api.errors import InvalidInputError
from sfilter_api.sessions import VERDICT_PROTOCOL
from sfilter_api.v1 import values_pb2
from sfilter_client._former_specs import former_qiskit_spec
from sfilter_client._transport import Transport

_NEWER_FIELDS: Final = ("photons", "value", "error", "clock")


def check_field(transport: Transport, field: str) -> None:
    """Refuse a field that an older server lacks, if this server is one."""
    if transport.server_is_older():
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


def check_row(transport: Transport, row: values_pb2.Observation, path: str = "") -> None:
    if row.settings:
        check_field(transport, f"{path}settings")
    for field in _NEWER_FIELDS:
        if row.HasField(field):
            check_field(transport, path + field)


def check_rows(transport: Transport, rows: Sequence[values_pb2.Observation], name: str) -> None:
    """A refusal names `name[i]`. Without its marks a table is still recorded, so that warns."""
    for index, row in enumerate(rows):
        check_row(transport, row, f"{name}[{index}].")
    if any(row.with_next for row in rows) and transport.server_is_older():
        message = "the server is too old for tables and takes the rows one by one; upgrade sfilter"
        warnings.warn(f"{message} there", stacklevel=3)
