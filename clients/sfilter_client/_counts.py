"""The arguments of `observe` as a message."""

from sfilter_api import scalars
from sfilter_api.errors import InvalidInputError
from sfilter_api.v1 import values_pb2
from sfilter_api.values import Experiment
from sfilter_client._transport import unique_id


def counts_message(
    experiment: Experiment | int | None,
    zeros: int,
    shots: int | None,
    t: float | None,
    theta: float | None,
    key: str = "",
) -> values_pb2.Observation:
    """Counts without an experiment or a key get a key, so that a retry counts them once."""
    message = values_pb2.Observation(
        zeros=scalars.whole("zeros", zeros), key=scalars.text("key", key)
    )
    if experiment is not None:
        message.experiment_id = experiment_id(experiment)
    elif not key:
        message.key = unique_id()
    # An experiment's own settings go too: they are what ran, even if the caller changed them.
    if isinstance(experiment, Experiment):
        shots = experiment.shots if shots is None else shots
        t = experiment.t if t is None else t
        theta = experiment.theta if theta is None else theta
    if shots is not None:
        message.shots = scalars.whole("shots", shots)
    if t is not None:
        message.t = scalars.number("t", t)
    if theta is not None:
        message.theta = scalars.number("theta", theta)
    return message


def experiment_id(experiment: Experiment | int) -> int:
    given = experiment.id if isinstance(experiment, Experiment) else experiment
    number = scalars.whole("experiment_id", given)
    if number < 1:
        raise InvalidInputError("experiment_id", f"must be at least 1 (got {number})")
    return number
