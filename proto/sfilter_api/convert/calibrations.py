"""Lines of the table of calibrations."""

from datetime import UTC

from sfilter_api.calibrations import Calibration, CalibrationStatus
from sfilter_api.convert.counts import warning_code_from_number, warning_code_to_number
from sfilter_api.v1 import values_pb2 as pb

_NUMBERS = {
    x: pb.CalibrationStatus.Value(f"CALIBRATION_STATUS_{x.name}") for x in CalibrationStatus
}
_STATUSES = {number: status for status, number in _NUMBERS.items()}


def to_message(line: Calibration) -> pb.Calibration:
    message = pb.Calibration(
        subject=line.subject,
        name=line.name,
        value=line.value,
        std=line.std,
        unit=line.unit,
        clock=line.clock,
        trusted=line.trusted,
        session=line.session,
        due=line.due,
        status=_NUMBERS[line.status],
        warnings=map(warning_code_to_number, line.warnings),
        last_trusted=to_message(line.last_trusted) if line.last_trusted else None,
    )
    message.measure_time.FromDatetime(line.measured)
    return message


def from_message(message: pb.Calibration) -> Calibration:
    """A status that only a newer server knows is read as untrusted."""
    return Calibration(
        message.subject,
        message.name,
        message.value,
        message.std,
        message.unit,
        message.clock,
        message.trusted and message.status in _STATUSES,
        message.session,
        message.due if message.HasField("due") else None,
        _STATUSES.get(message.status, CalibrationStatus.UNTRUSTED),
        message.measure_time.ToDatetime(UTC),
        tuple(map(warning_code_from_number, message.warnings)),
        from_message(message.last_trusted) if message.HasField("last_trusted") else None,
    )
