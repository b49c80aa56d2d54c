"""The step after a suggestion of few shots, worked out for every count while it is measured.

Each is the very step that would be computed on arrival, so nothing here changes a result.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sfilter.design.strategies import next_settings
from sfilter.estimator.assembly import Assembly
from sfilter.estimator.randomness import Rewinder, Stream
from sfilter.estimator.state import State, observed
from sfilter.inference.history import History
from sfilter_api.values import Experiment, Observation

_MOST_SHOTS = 5
# Each count keeps weights and rows of its own.
_MOST_PARTICLES = _MOST_ROWS = 20_000


class Foreseen(NamedTuple):
    """The state after a row, and the next `settings`, if `asked` for by this number and shots."""

    state: State
    asked: tuple[int, int]
    settings: Sequence[float]


def is_foreseeable(parts: Assembly, state: State, experiment: Experiment) -> bool:
    is_small = state.root.size <= _MOST_PARTICLES and state.history.length <= _MOST_ROWS
    has_few_counts = parts.form.law.fields == ("zeros",) and experiment.shots <= _MOST_SHOTS
    return is_small and has_few_counts and not parts.drifting


def foreseen(
    parts: Assembly, prepared: State, experiment: Experiment, number: int
) -> Iterator[tuple[Observation, Foreseen]]:
    """For each answer to the only outstanding suggestion, if the next is for as many shots."""
    t, theta, shots = experiment.t, experiment.theta, experiment.shots
    randomness, models = Rewinder(parts.seed, Stream.DESIGN), parts.filter.models
    # A history with no room left is copied as it grows, so the counts do not overwrite one another.
    prepared = prepared._replace(history=History.of(prepared.history.rows))
    for zeros in range(shots + 1):
        row = Observation(t, theta, shots, zeros, experiment.id, settings=experiment.settings)
        state, rng = observed(parts, prepared, row), randomness.at(number)
        settings = next_settings(
            state.root, models, parts.design, shots, state.history, (), number, rng
        )
        yield row, Foreseen(state, (number, shots), settings)
