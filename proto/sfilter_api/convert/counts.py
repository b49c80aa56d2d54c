"""What goes into a session's log, and the answers to it."""

from collections.abc import Callable, Iterable, Iterator
from datetime import UTC

from sfilter_api import scalars
from sfilter_api.archive import SessionArchive
from sfilter_api.convert import spec
from sfilter_api.errors import InvalidInputError
from sfilter_api.limits import MAX_HISTORY_PAGE, MAX_REQUEST_BYTES, MAX_SHOTS
from sfilter_api.readings import Reading, each_reading, named
from sfilter_api.sessions import SessionInfo
from sfilter_api.v1 import service_pb2
from sfilter_api.v1 import values_pb2 as pb
from sfilter_api.values import (
    EstimateWarning,
    Experiment,
    Observation,
    Progress,
    Settings,
    StopReason,
    WarningCode,
)

_STOP_NUMBERS = {reason: pb.StopReason.Value(f"STOP_REASON_{reason}") for reason in StopReason}
_STOP_REASONS = {number: reason for reason, number in _STOP_NUMBERS.items()}
_WARNING_NUMBERS = {code: pb.WarningCode.Value(f"WARNING_CODE_{code}") for code in WarningCode}
_WARNING_CODES = {number: code for code, number in _WARNING_NUMBERS.items()}
_CHECKS: dict[str, Callable[[str, object], object]] = {
    **dict.fromkeys(("zeros", "experiment_id", "shots", "photons"), scalars.whole),
    **dict.fromkeys(("t", "theta", "error", "clock"), scalars.number),
    "key": scalars.text,
    "with_next": scalars.flag,
}
_FIELDS = [(x, Reading._field_defaults[x], _CHECKS.get(x)) for x in Reading._fields]
_PAGE_BYTES = MAX_REQUEST_BYTES - 2**21
# The fields of a row's message that hold more than one value.
_NESTED = frozenset({"settings", "labels", "point", "counts"})


def stop_reason_to_number(reason: StopReason | None) -> pb.StopReason.ValueType:
    return pb.STOP_REASON_UNSPECIFIED if reason is None else _STOP_NUMBERS[reason]


def stop_reason_from_number(number: pb.StopReason.ValueType) -> StopReason | None:
    return _STOP_REASONS.get(number)


def warning_code_to_number(code: WarningCode) -> pb.WarningCode.ValueType:
    return _WARNING_NUMBERS[code]


def warning_code_from_number(number: pb.WarningCode.ValueType) -> WarningCode:
    """A code that only a newer server knows is read as a misfit, so that the warning is kept."""
    return _WARNING_CODES.get(number, WarningCode.MODEL_MISFIT)


def warnings_to_messages(warnings: Iterable[EstimateWarning]) -> list[pb.EstimateWarning]:
    return [pb.EstimateWarning(code=_WARNING_NUMBERS[x.code], message=x.message) for x in warnings]


def warnings_from_messages(messages: Iterable[pb.EstimateWarning]) -> tuple[EstimateWarning, ...]:
    return tuple(EstimateWarning(warning_code_from_number(x.code), x.message) for x in messages)


def progress_to_message(progress: Progress) -> pb.Progress:
    fill_progress(message := pb.Progress(), progress)
    return message


def fill_progress(message: pb.Progress, progress: Progress) -> None:
    """Write into a field of a larger message, which spares a copy."""
    message.SetInParent()
    message.observations, message.duplicates = progress.observations, progress.duplicates
    if progress.stop_reason:
        message.stop_reason = _STOP_NUMBERS[progress.stop_reason]
        message.trusted = progress.trusted
        message.warnings.extend(warnings_to_messages(progress.warnings))


def fill_experiment(message: pb.Experiment, experiment: Experiment) -> None:
    """As `fill_progress`, for a suggestion of our own, which needs no checks."""
    message.id, message.shots = experiment.id, experiment.shots
    message.t, message.theta = experiment.t, experiment.theta
    if experiment.settings:
        _fill_settings(message, experiment.settings)


def progress_from_message(message: pb.Progress) -> Progress:
    if not message.stop_reason:
        return Progress(message.observations, message.duplicates)
    reason = stop_reason_from_number(message.stop_reason)
    warnings = warnings_from_messages(message.warnings)
    return Progress(message.observations, message.duplicates, reason, message.trusted, warnings)


def experiment_to_message(experiment: Experiment) -> pb.Experiment:
    message = pb.Experiment(
        id=scalars.whole("id", experiment.id),
        t=scalars.number("t", experiment.t),
        theta=scalars.number("theta", experiment.theta),
        shots=scalars.whole("shots", experiment.shots),
    )
    if experiment.settings:
        _fill_settings(message, named(experiment.settings))
    return message


def experiment_from_message(message: pb.Experiment) -> Experiment:
    return Experiment(message.id, message.t, message.theta, message.shots, _settings(message))


def reading_to_message(reading: Reading) -> pb.Observation:
    """Raises `InvalidInputError` for a value of the wrong type."""
    fill_reading(message := pb.Observation(), reading)
    return message


def fill_reading(message: pb.Observation, reading: Reading) -> None:
    """As `reading_to_message`, into a field of a larger message."""
    message.SetInParent()
    for (name, default, check), value in zip(_FIELDS, reading, strict=True):
        if value is not default and check:
            setattr(message, name, check(name, value))
    if reading.settings is not None and (type(reading.settings) is not dict or reading.settings):
        _fill_settings(message, named(reading.settings))
    if reading.value is not None:
        _fill_value(message, reading.value)
    if reading.counts is not None:
        _fill_counts(message, reading.counts)


def reading_from_message(message: pb.Observation) -> Reading:
    given = {field.name: value for field, value in message.ListFields()}
    if _NESTED.isdisjoint(given):
        return Reading(**given)
    if given.pop("labels", None) or "settings" in given:
        given["settings"] = _settings(message)
    if (point := given.pop("point", None)) is not None:
        if "value" in given:
            raise InvalidInputError("value", "give only one of value, point")
        given["value"] = complex(point.i, point.q)
    if "counts" in given:
        given["counts"] = {each.label: each.shots for each in message.counts}
        if len(given["counts"]) < len(message.counts):
            raise InvalidInputError("counts", "hold the same label twice")
    return Reading(**given)


def observations_to_messages(
    observations: Iterable[Observation], field: str = "observations", start: int = 0
) -> list[pb.Observation]:
    """A refusal names `field[start + i]`."""
    return list(each_reading(field, observations, reading_to_message, start))


def observation_from_message(message: pb.Observation) -> Observation:
    """For a row of a history. What an import leaves out is None, until its session checks it."""
    fields = reading_from_message(message)._asdict()
    fields["settings"] = fields["settings"] or {}
    return Observation(**fields)


def _fill_value(message: pb.Observation, value: object) -> None:
    if scalars.is_complex(value):
        point = scalars.point("value", value)
        message.point.i, message.point.q = point.real, point.imag
    else:
        message.value = scalars.number("value", value)


def _fill_counts(message: pb.Observation, counts: object) -> None:
    for label, shots in scalars.table("counts", counts).items():
        message.counts.add(label=label, shots=scalars.whole(f"counts.{label:.64}", shots))
    if not message.counts:  # On the wire an empty list is an absent one.
        raise InvalidInputError("counts", f"must sum to from 1 to {MAX_SHOTS} (got 0)")


def _fill_settings(message: pb.Experiment | pb.Observation, settings: Settings) -> None:
    for name, value in settings.items():
        if isinstance(value, str):
            message.labels[name] = value
        else:
            message.settings[name] = value


def _settings(message: pb.Experiment | pb.Observation) -> Settings:
    numbers, labels = message.settings, message.labels
    if not labels:
        return dict(sorted(numbers.items())) if numbers else {}
    for name in labels:
        if name in numbers:
            raise InvalidInputError(f"settings.{name:.64}", "is given twice")
    return dict(sorted([*numbers.items(), *labels.items()]))


def info_to_message(info: SessionInfo) -> pb.Session:
    message = pb.Session(
        name=info.name,
        uid=info.uid,
        label=info.label,
        models=info.models,
        observations=info.observations,
    )
    message.create_time.FromDatetime(info.created)
    message.update_time.FromDatetime(info.updated)
    return message


def info_from_message(message: pb.Session) -> SessionInfo:
    return SessionInfo(
        message.name,
        message.uid,
        message.label,
        tuple(message.models),
        message.observations,
        message.create_time.ToDatetime(UTC),
        message.update_time.ToDatetime(UTC),
    )


def archive_header(archive: SessionArchive) -> service_pb2.ArchiveHeader:
    outstanding = []
    for index, experiment in enumerate(archive.outstanding):
        try:
            outstanding.append(experiment_to_message(experiment))
        except InvalidInputError as error:
            raise error.within(f"outstanding[{index}]") from None
    return service_pb2.ArchiveHeader(
        session=archive.name,
        spec=spec.to_message(archive.spec),
        outstanding=outstanding,
        suggested=scalars.whole("suggested", archive.suggested),
        observations=len(archive.history),
    )


def archive_pages(archive: SessionArchive) -> Iterator[list[pb.Observation]]:
    for start in range(0, len(archive.history), MAX_HISTORY_PAGE):
        rows = archive.history[start : start + MAX_HISTORY_PAGE]
        yield from pages(observations_to_messages(rows, "history", start))


def pages(rows: Iterable[pb.Observation]) -> Iterator[list[pb.Observation]]:
    """At least one. Only rows with many long labels need more, to stay within a message."""
    page, size = list[pb.Observation](), 0
    for row in rows:
        size += (length := row.ByteSize())
        if size > _PAGE_BYTES and page:
            yield page
            page, size = [], length
        page.append(row)
    yield page


def archive_from_parts(
    header: service_pb2.ArchiveHeader, history: list[Observation]
) -> SessionArchive:
    if len(history) != header.observations:
        raise InvalidInputError(
            "header.observations", f"announces {header.observations}, but {len(history)} came"
        )
    outstanding = [experiment_from_message(message) for message in header.outstanding]
    table = spec.from_message(header.spec)
    return SessionArchive(header.session, table, history, outstanding, header.suggested)
