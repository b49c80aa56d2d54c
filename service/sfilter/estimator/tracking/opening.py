"""The first rows of a session with `[drift]`, where a filter for constants does better.

That is so for a first sweep, and until the rows have fixed the levels and the noise.
"""

import math
from collections.abc import Sequence

import numpy as np

from sfilter.estimator import clocks
from sfilter.estimator import state as states
from sfilter.estimator.assembly import Assembly
from sfilter.estimator.randomness import Stream, generator
from sfilter.estimator.state import State
from sfilter.estimator.tracking.beliefs import (
    LEAST_WEIGHT,
    RECENT_ROWS,
    ROWS_FOR_THE_DESIGN,
    later,
    with_average,
)
from sfilter.estimator.tracking.record import recorded
from sfilter.inference.average import ModelAverage
from sfilter.inference.guard import lacks_fit
from sfilter.inference.smc.tracking.belief import Belief
from sfilter.inference.smc.tracking.transition import NEVER
from sfilter_api.values import Floats, Observation

# A first sweep has so many rows. It ends with its clock, or when its first settings come again.
_OPENING_ROWS, _MOST_OPENING_ROWS = 4, 10_000
# A level is known at this share of its prior's width, and noise after so many rows.
_KNOWN, _ROWS_FOR_THE_NOISE = 0.2, 20
# So many of the particles then go down by decades, to this share of what the noise seemed.
_BY_DECADES, _LEAST_NOISE = 0.1, 0.003


def adopted(parts: Assembly, state: State) -> State:
    """Start to track from a filter that took its parameters for constant.

    A hypothesis that was pruned starts again from the prior, with the least weight.
    """
    assert state.tracking
    _, log_weights, own = state.average
    numbers = range(len(parts.filter.models))
    if len(own) < len(numbers):
        own = {**states.initial(parts).average.populations, **own}
    beliefs = tuple(Belief.of(own[x]) for x in numbers)
    least = tuple(max(log_weights.get(x, -math.inf), LEAST_WEIGHT) for x in numbers)
    tracking = state.tracking._replace(beliefs=beliefs, log_weights=least)
    return with_average(parts, state._replace(tracking=tracking))


def swept(parts: Assembly, state: State, table: Sequence[Observation]) -> tuple[State, int]:
    """The state after a first table's first sweep, if that can be fitted as a whole; and its rows.

    Row by row, a scan would have to guess at a line long before it reaches it.
    """
    if len(table) < _OPENING_ROWS:
        return state, 0
    times = np.array([each.clock for each in table[: 2 * _MOST_OPENING_ROWS]], float)
    settings = [parts.form.settings(each) for each in table[:_MOST_OPENING_ROWS]]
    count = int((times == times[0]).sum())
    if count < _OPENING_ROWS and settings[0] in settings[_OPENING_ROWS:]:
        count = settings.index(settings[0], _OPENING_ROWS)
        # Mere repeats scan nothing, and all that they show is the drift.
        count = count if len(set(settings[:count])) >= _OPENING_ROWS else 0
    if count < _OPENING_ROWS:
        return state, 0
    fitted = states.fitted(parts, state, table[:count], lambda _: None)
    parts, span = parts.at(fitted.scale), times[count - 1] - times[0]
    if span and lacks_fit(fitted.average, parts.filter.models, fitted.history.rows.used()):
        return state, 0
    return _taken_over(parts, state, fitted._replace(tracking=None), times[:count]), count


def opened_further(parts: Assembly, state: State, given: Observation) -> State:
    assert state.tracking
    opening = state.tracking.opening
    assert opening
    assert given.clock is not None
    track = clocks.rewound(state.tracking.track, given.clock)
    clocks.elapsed(track, given.clock)  # refuses another clock's time
    state = state._replace(tracking=state.tracking._replace(track=track))
    constant = states.advanced(parts, opening, None, [given], lambda _: None)
    return _taken_over(parts.at(constant.scale), state, constant, np.array([given.clock]))


def _taken_over(parts: Assembly, state: State, constant: State, times: Floats) -> State:
    """Track on from a `constant` filter, whose latest rows have these clocks."""
    assert state.tracking
    tracking, rows = state.tracking, constant.history.rows
    tracking = tracking._replace(
        opening=constant if tracking.opening and not _has_opened(parts, constant) else None,
        impossible=int((rows.powers == 0).sum()),
    )
    if state.tracking.opening and not tracking.opening and constant.scale:
        constant = constant._replace(average=_with_less_noise(parts, constant.average))
    state = adopted(parts, constant._replace(tracking=tracking, log_evidence_error=None))
    assert state.tracking
    span = max(times[-1] - np.append(tracking.track.clocks, times)[0], 0.0)
    rng = generator(parts.seed, Stream.ABSORB, 0)
    tracking = later(parts, state.tracking, span / 2, NEVER, rng)
    for clock in np.unique(times).tolist():
        tracking = recorded(parts, tracking, clock)
    history = state.history.latest(ROWS_FOR_THE_DESIGN)
    return with_average(parts, state._replace(tracking=tracking, history=history))


def _with_less_noise(parts: Assembly, average: ModelAverage) -> ModelAverage:
    """A filter for constants takes drift for noise, so it gives only the most that noise can be.

    Half of the particles spread evenly below that, and only a few by decades: more of those would
    make the band too narrow wherever the walk can stand in for the noise.
    """
    rng, populations = generator(parts.seed, Stream.RENEW, 0), {}
    for number, each in average.populations.items():
        prior, positions = parts.filter.models[number].prior, each.positions.copy()
        for axis in (
            x for x in prior.scales if prior.names[x] in ("sigma", "scatter", "projection")
        ):
            kind, place = rng.random((2, each.size))
            factors = np.where(kind < _BY_DECADES, _LEAST_NOISE**place, np.minimum(2 * place, 1))
            # Never onto the bound itself, whose logit would swell the smoothing kernel.
            positions[axis] -= (1 - factors) * (positions[axis] - prior.lower[axis])
        populations[number] = each._replace(positions=positions)
    return average._replace(populations=populations)


def _has_opened(parts: Assembly, constant: State) -> bool:
    """Whether the levels and the noise are known well enough for a filter that cannot go back."""
    average, rows = constant.average, constant.history.length
    prior = parts.filter.models[average.leader].prior
    widths = average.populations[average.leader].typical_widths(prior.periods)
    is_known = (widths < _KNOWN * prior.widths)[prior.linear].all()
    return rows >= RECENT_ROWS or (rows >= _ROWS_FOR_THE_NOISE and bool(is_known))
