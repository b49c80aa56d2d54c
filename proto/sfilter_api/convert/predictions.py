"""The settings to predict at, and the signal there: real, complex, or one curve for each label."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sfilter_api import scalars
from sfilter_api.errors import InvalidInputError, LimitError
from sfilter_api.limits import MAX_PREDICTIONS
from sfilter_api.v1 import service_pb2 as pb
from sfilter_api.values import Floats, Prediction


def to_requests(
    t: object, theta: object, named: Mapping[str, object], labelled: Collection[str]
) -> Iterator[pb.PredictRequest]:
    """As many as the limit takes. One even for no settings, so that a wrong name is refused."""
    given = ({} if t is None else {"t": t}) | {"theta": theta}
    labels: dict[str, list[str]] = {}
    for name, column in named.items():
        field = f"settings.{name}"
        if name in labelled:
            labels[name] = [scalars.text(field, x) for x in np.array(column, object).ravel()]
        # Labels are matched in length to the other columns by way of their places.
        given[field] = range(len(labels[name])) if name in labels else column
    columns = scalars.columns(given)
    for start in range(0, len(columns["theta"]) or 1, MAX_PREDICTIONS):
        part = {x: columns[x][start : start + MAX_PREDICTIONS].tolist() for x in columns}
        request = pb.PredictRequest(t=part.get("t"), theta=part["theta"])
        for name in named:
            values, message = part[f"settings.{name}"], request.settings[name]
            if name in labels:
                message.labels.extend(labels[name][int(place)] for place in values)
            else:
                message.values.extend(values)
        yield request


def from_request(request: pb.PredictRequest) -> dict[str, Any]:
    """The arguments of `predict`, but for the model."""
    named: dict[str, Sequence[float | str]] = {}
    for name, column in request.settings.items():
        if column.values and column.labels:
            raise InvalidInputError(f"settings.{name:.64}", "give only one of values, labels")
        named[name] = list(column.labels) or list(column.values)
    length = max(map(len, (request.t, request.theta, *named.values())))
    if length > MAX_PREDICTIONS:
        raise LimitError(f"a call predicts at most {MAX_PREDICTIONS} settings")
    if request.t and len(request.theta) not in (0, len(request.t)):
        raise InvalidInputError("theta", "must be empty, or have one entry for each t")
    t = list(request.t) if request.t or not length else None
    return {"t": t, "theta": list(request.theta) or 0.0, "settings": named}


def to_response(signal: Prediction) -> pb.PredictResponse:
    if isinstance(signal, Mapping):
        curves = [pb.Curve(label=label, values=curve.tolist()) for label, curve in signal.items()]
        return pb.PredictResponse(probabilities=curves)
    if np.iscomplexobj(signal):
        return pb.PredictResponse(points=pb.Points(i=signal.real.tolist(), q=signal.imag.tolist()))
    return pb.PredictResponse(p0=signal.tolist())


def from_responses(parts: Sequence[pb.PredictResponse]) -> Prediction:
    if parts[0].probabilities:
        return {
            curves[0].label: _joined([curve.values for curve in curves])
            for curves in zip(*(part.probabilities for part in parts), strict=True)
        }
    if parts[0].HasField("points"):
        return _joined([x.points.i for x in parts]) + 1j * _joined([x.points.q for x in parts])
    return _joined([part.p0 for part in parts])


def _joined(parts: Sequence[Sequence[float]]) -> Floats:
    return np.array([value for part in parts for value in part], dtype=float)
