"""The steps from one state to the next in a session with `[drift]`. None grows with the history."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from sfilter.estimator import clocks
from sfilter.estimator import state as states
from sfilter.estimator.assembly import Assembly
from sfilter.estimator.randomness import Stream, generator
from sfilter.estimator.state import State, Tracking
from sfilter.estimator.track import Track
from sfilter.estimator.tracking.beliefs import (
    LEAST_WEIGHT,
    RECENT_ROWS,
    ROWS_FOR_THE_DESIGN,
    later,
    with_average,
)
from sfilter.estimator.tracking.opening import adopted, opened_further, swept
from sfilter.estimator.tracking.record import Innovation, judged, recorded, with_any_jump
from sfilter.estimator.tracking.visits import flickering, with_flicker
from sfilter.inference.smc.tracking.lateness import DRAWS, Lateness
from sfilter.inference.smc.tracking.smoothing import Smoothing
from sfilter.inference.smc.tracking.transition import walked
from sfilter.outcomes.history import History
from sfilter.outcomes.rows import Rows
from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Observation


def initial(parts: Assembly) -> State:
    state = states.initial(parts)
    empty = Tracking(
        (), (), Track.empty(len(parts.drifting)), np.empty((0, len(Innovation._fields)))
    )
    opening = state if parts.has_linear_parameters or parts.lacks_noise else None
    return adopted(parts, state._replace(tracking=empty._replace(opening=opening)))


def advanced(
    parts: Assembly,
    state: State,
    ready: State | None,
    table: Sequence[Observation],
    on_progress: Callable[[float], None],
) -> State:
    """Take in one row, or a table in the order of its clocks."""
    rows, times = parts.form.rows(table), np.array([each.clock for each in table], float)
    # Repeats of a setting go in at random, since sorted by outcome they would look like jumps.
    order = rows.order()
    ties = generator(parts.seed, Stream.TABLE, 0).random(len(order)) if len(order) > 1 else times
    order = order[np.lexsort([ties, *rows.settings[order].T[::-1], times[order]])].tolist()
    first, opening = state.history.length, 0
    if not first:
        state, opening = swept(parts, state, [table[index] for index in order])
        parts, ready = parts.at(state.scale), None if opening else ready
    for done, index in enumerate(order[opening:], opening + 1):
        assert state.tracking
        needs_a_scale = parts.has_linear_parameters or state.scale or not table[index].error
        if state.tracking.opening and not needs_a_scale:
            state, ready = state._replace(tracking=state.tracking._replace(opening=None)), None
        if state.tracking and state.tracking.opening:
            state = opened_further(parts, ready or state, table[index])
        else:
            state = ready or prepared(parts, state)
            state = _stepped(parts, state, rows[index : index + 1], table[index], first + index)
        parts, ready = parts.at(state.scale), None
        if states.is_trace_due(state):
            state = states.traced(parts, with_average(parts, state))
        elif done == len(table):
            state = with_average(parts, state)
        on_progress(done / len(table))
    return state


def needs_preparing(parts: Assembly, state: State) -> bool:
    assert state.tracking
    if opening := state.tracking.opening:
        return states.needs_preparing(parts, opening)
    return any(belief.is_due(_move(parts)) for belief in state.tracking.beliefs)


def prepared(parts: Assembly, state: State) -> State:
    """The same posterior with fresh particles. It feeds only the next row, not the `average`."""
    assert state.tracking
    if not needs_preparing(parts, state):
        return state
    if opening := state.tracking.opening:
        tracking = state.tracking._replace(opening=states.prepared(parts, opening))
        return state._replace(tracking=tracking)
    rng, move = generator(parts.seed, Stream.RENEW, state.history.length), _move(parts)
    beliefs = tuple(
        x._replace(locked=move.renewed(x.locked, model, rng)) if x.is_due(move) else x
        for x, model in zip(state.tracking.beliefs, parts.filter.models, strict=True)
    )
    return state._replace(tracking=state.tracking._replace(beliefs=beliefs))


def _move(parts: Assembly) -> Smoothing:
    return Smoothing(parts.filter.particles, parts.filter.max_leaves // len(parts.filter.models))


def _stepped(parts: Assembly, state: State, row: Rows, given: Observation, place: int) -> State:
    """The state after the row at this `place` of the log. Its average is left as it was."""
    assert state.tracking
    assert given.clock is not None
    if not (given.error or (state.scale and state.scale.shots)) and parts.lacks_noise:
        reason = "is required, as the first rows had one: [drift] cannot learn the noise later"
        raise InvalidInputError(
            "error", f'{reason}. To mix them, start with sigma = "learn" in [noise]'
        )
    tracking, number = state.tracking, state.history.length
    models = flickering(parts, tracking)
    track = clocks.rewound(tracking.track, given.clock)
    elapsed, rng = clocks.elapsed(track, given.clock), generator(parts.seed, Stream.ABSORB, number)
    late = Lateness(-elapsed, tracking.late_rows + 1) if elapsed < 0 else Lateness()
    tracking = tracking._replace(track=track, late_rows=late.run if elapsed else tracking.late_rows)
    seconds = max(elapsed, 0.0)
    before = later(parts, tracking, seconds, number, rng).beliefs
    updates = [
        belief.after(row, origin.locked, seconds, late, model, _move(parts), rng)
        for belief, origin, model in zip(before, tracking.beliefs, models, strict=True)
    ]
    beliefs, log_factors = zip(*updates, strict=True)
    log_weights = np.add(tracking.log_weights, log_factors)
    log_predicted, log_constant = float(np.logaddexp.reduce(log_weights)), 0.0
    innovation = Innovation(place, given.clock)
    if log_predicted == -math.inf:
        tracking = tracking._replace(beliefs=before, impossible=tracking.impossible + 1)
        log_predicted = 0.0
    else:
        log_constant = models[0].likelihood.log_constant(row.outcomes[0].tolist())
        log_weights = np.maximum(log_weights - log_predicted, LEAST_WEIGHT)
        tracking = tracking._replace(beliefs=beliefs, log_weights=tuple(log_weights.tolist()))
        draws, model = before[tracking.leader].locked.draws(DRAWS)[:-1], models[tracking.leader]
        innovation = judged(innovation, walked(draws, model, late.seconds, rng), model, row)
    tracking = tracking._replace(
        recent=np.concatenate([tracking.recent[1 - RECENT_ROWS :], [innovation]])
    )
    tracking = recorded(parts, tracking, given.clock)
    if seconds:
        tracking = with_flicker(parts, tracking)
    history = History.of(state.history.rows + row, state.history.start)
    return state._replace(
        history=history.latest(ROWS_FOR_THE_DESIGN),
        log_evidence=state.log_evidence + log_predicted,
        log_constant=state.log_constant + log_constant,
        shots=state.shots + given.shots,
        evolution_time=state.evolution_time + given.shots * given.t,
        tracking=with_any_jump(parts, tracking, number),
    )
