"""What an older server would lose without a word, since protobuf skips a field that it lacks.

The server is asked for its protocol only when such a field is about to be sent.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Final

from sfilter_api import scalars
from sfilter_api.errors import InvalidInputError, SfilterError
from sfilter_api.readings import Reading
from sfilter_api.sessions import CALIBRATIONS_PROTOCOL, IQ_PROTOCOL, ROWS_PROTOCOL, VERDICT_PROTOCOL
from sfilter_api.v1 import spec_pb2
from sfilter_api.values import Observation, Settings
from sfilter_client._former_specs import former_qubit_spec
from sfilter_client._transport import Transport

_NEWER_FIELDS: Final = {
    **dict.fromkeys(("photons", "value", "error", "clock"), ROWS_PROTOCOL),
    "counts": IQ_PROTOCOL,
}


def check_field(transport: Transport, field: str, since: int = ROWS_PROTOCOL) -> None:
    """Refuse a field that an older server lacks, if this server is one."""
    if transport.server_is_older(since):
        reason = "the server is too old for this field and would drop it; upgrade sfilter there"
        raise InvalidInputError(field, reason)


def check_call(transport: Transport, what: str) -> None:
    if transport.server_is_older(CALIBRATIONS_PROTOCOL):
        raise SfilterError(f"the server is too old to give {what}; upgrade sfilter there")


def known_spec(transport: Transport, spec: Mapping[str, Any]) -> Mapping[str, Any]:
    """A chip's run goes on without the keys that its user did not ask for. Others are refused."""
    former = isinstance(spec, Mapping) and former_qubit_spec(spec)
    if former and transport.server_is_older(VERDICT_PROTOCOL):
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


def check_settings(transport: Transport, settings: Settings, path: str) -> None:
    has_labels = any(isinstance(value, str) for value in settings.values())
    check_field(transport, f"{path}settings", IQ_PROTOCOL if has_labels else ROWS_PROTOCOL)


def check_row(transport: Transport, row: Reading | Observation, path: str = "") -> None:
    """For a row that has been made into a message, and so has fields of the right types."""
    if row.settings:
        check_settings(transport, row.settings, path)
    for field, since in _NEWER_FIELDS.items():
        if (given := getattr(row, field)) is not None:
            check_field(
                transport, path + field, IQ_PROTOCOL if scalars.is_complex(given) else since
            )


def check_rows(
    transport: Transport, rows: Sequence[Observation], name: str, *, as_table: bool = False
) -> None:
    """A refusal names `name[i]`. Without its marks a table is still recorded, so that warns."""
    for index, row in enumerate(rows):
        check_row(transport, row, f"{name}[{index}].")
    has_table = len(rows) > 1 if as_table else any(row.with_next for row in rows)
    if has_table and transport.server_is_older():
        message = "the server is too old for tables and takes the rows one by one; upgrade sfilter"
        warnings.warn(f"{message} there", stacklevel=3)
