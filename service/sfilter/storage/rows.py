"""Values to and from the rows of `schema`."""

import json
from dataclasses import fields
from datetime import UTC, datetime, timedelta
from operator import attrgetter
from typing import Any

from sfilter.storage.base import SessionRecord, Suggestion
from sfilter.storage.database import Row
from sfilter_api.values import Experiment, Observation

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_IN_COLUMNS = {"t", "theta", "shots", "zeros", "experiment_id", "key", "with_next", "clock"}
_EXTRA_FIELDS = [field.name for field in fields(Observation) if field.name not in _IN_COLUMNS]
_extra_values = attrgetter(*_EXTRA_FIELDS)
_NO_EXTRA_VALUES = _extra_values(Observation(0.0, 0.0, 1))


def _plain(number: Any) -> object:
    return [number.real, number.imag] if isinstance(number, complex) else number.item()


# JSON keeps every bit of a float.
_to_json = json.JSONEncoder(separators=(",", ":"), default=_plain).encode


def microseconds(moment: datetime | None) -> int | None:
    return None if moment is None else (moment - _EPOCH) // _MICROSECOND


def from_record(record: SessionRecord) -> Row:
    return (
        record.id,
        record.name,
        json.dumps(record.spec, separators=(",", ":")),
        record.revision,
        record.observations,
        record.shots,
        record.suggested,
        microseconds(record.created),
        microseconds(record.last_observed),
        record.request_id.encode(),
    )


def to_record(row: Row) -> SessionRecord:
    session, name, spec, revision, observations, shots, suggested, created, observed, request = row
    return SessionRecord(
        id=session,
        name=name,
        spec=json.loads(spec),
        revision=revision,
        observations=observations,
        shots=shots,
        suggested=suggested,
        created=_EPOCH + created * _MICROSECOND,
        last_observed=None if observed is None else _EPOCH + observed * _MICROSECOND,
        request_id=request.decode(),
    )


def from_identity(session: int, identity: int | str) -> bytes:
    """An experiment id or a key, marked so that the key "7" is not the id 7.

    It holds the session too, or a query planner could choose to walk all of that session's rows.
    """
    kind = "key" if isinstance(identity, str) else "id"
    return session.to_bytes(8) + f"{kind} {identity}".encode()


def from_observation(record: SessionRecord, number: int, observation: Observation) -> Row:
    identity = observation.experiment_id or observation.key
    # The casts matter: SQLite would store a numpy integer as its raw bytes.
    return (
        record.id,
        number,
        float(observation.t),
        float(observation.theta),
        int(observation.shots),
        int(observation.zeros or 0),
        int(observation.experiment_id),
        observation.key.encode(),
        bool(observation.with_next),
        None if observation.clock is None else float(observation.clock),
        _extra(observation),
        from_identity(record.id, identity) if identity and record.is_endless else None,
    )


def to_observation(row: Row) -> Observation:
    _, _, t, theta, shots, zeros, experiment_id, key, with_next, clock, extra, _ = row
    return Observation(
        t,
        theta,
        shots,
        experiment_id=experiment_id,
        key=key.decode(),
        with_next=bool(with_next),
        clock=clock,
        **{"zeros": zeros} | _from_extra(extra),
    )


def from_suggestion(session: int, suggestion: Suggestion) -> Row:
    experiment = suggestion.experiment
    return (
        session,
        int(experiment.id),
        float(experiment.t),
        float(experiment.theta),
        int(experiment.shots),
        suggestion.request_id.encode(),
        True,
        _to_json({"settings": experiment.settings}) if experiment.settings else None,
    )


def to_suggestion(row: Row) -> tuple[Suggestion, bool]:
    """The suggestion, and whether it is outstanding."""
    _, experiment_id, t, theta, shots, request_id, outstanding, extra = row
    experiment = Experiment(experiment_id, t, theta, shots, **_from_extra(extra))
    return Suggestion(experiment, request_id.decode()), bool(outstanding)


def _extra(row: Observation) -> str | None:
    """The fields that have no column, and a null for the zeros of a row of another outcome.

    A point is the `value` [I, Q], and counts are the `value` {label: shots}. A release without them
    thus reads on as far as the spec, and refuses the session for a reason that it can name.
    """
    values = _extra_values(row)
    if row.zeros is not None and values == _NO_EXTRA_VALUES:
        return None
    extra = {x: y for x, y in zip(_EXTRA_FIELDS, values, strict=True) if y is not None and y != {}}
    if "counts" in extra:
        extra["value"] = extra.pop("counts")
    if row.zeros is None:
        extra["zeros"] = None
    return _to_json(extra)


def _from_extra(extra: str | None) -> dict[str, Any]:
    if not extra:
        return {}
    given: dict[str, Any] = json.loads(extra)
    if isinstance(value := given.get("value"), list):
        given["value"] = complex(*value)
    elif isinstance(value, dict):
        given["counts"] = given.pop("value")
    return given
