"""Steps, their outcomes and their refusals as JSON values, which keep every bit of a float."""

from dataclasses import fields
from operator import attrgetter
from typing import Any

from sfilter.sessions.step import Outcome, Step, StepResult
from sfilter.storage import Change, StoreError, StoreUnavailableError, Suggestion
from sfilter_api import errors
from sfilter_api.readings import Reading
from sfilter_api.values import Experiment, Observation, Progress, StopReason

Plain = Any

# The most specific first.
_ERRORS = (
    StoreUnavailableError,
    StoreError,
    errors.InvalidInputError,
    errors.NotFoundError,
    errors.ConflictError,
    errors.LimitError,
    errors.UnavailableError,
    errors.SfilterError,
)

from_step, _from_progress, _from_experiment, _from_observation = (
    attrgetter(*(field.name for field in fields(kind)))
    for kind in (Step, Progress, Experiment, Observation)
)


def to_step(plain: Plain) -> Step:
    """Of a step with no batch."""
    counts, *rest = plain
    return Step(counts and Reading(*counts), *rest)


def from_outcome(outcome: Outcome) -> Plain:
    (progress, experiment), change, seconds = outcome
    return (
        _from_progress(progress),
        experiment and _from_experiment(experiment),
        change
        and (
            list(map(_from_observation, change.observations)),
            [suggestion.request_id for suggestion in change.suggestions],
            change.withdrawals,
        ),
        seconds,
    )


def to_outcome(plain: Plain) -> Outcome:
    (observations, duplicates, reason), experiment, change, seconds = plain
    progress = Progress(observations, duplicates, reason and StopReason(reason))
    experiment = experiment and Experiment(*experiment)
    if change:
        rows, requests, withdrawals = change
        suggestions = [Suggestion(experiment, request_id) for request_id in requests]
        change = Change([Observation(*row) for row in rows], suggestions, withdrawals)
    return Outcome(StepResult(progress, experiment), change, seconds)


def from_error(error: errors.SfilterError) -> Plain:
    return next(n for n, kind in enumerate(_ERRORS) if isinstance(error, kind)), error.args


def to_error(plain: Plain) -> errors.SfilterError:
    number, arguments = plain
    return _ERRORS[number](*arguments)
