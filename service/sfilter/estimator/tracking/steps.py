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
from sfilter.estimator.tracking.record import Innovation, judged, recorded, with_any_jump
from sfilter.estimator.tracking.visits import flickering, with_flicker
from sfilter.inference.average import ModelAverage
from sfilter.inference.guard import lacks_fit
from sfilter.inference.smc.tracking.belief import Belief
from sfilter.inference.smc.tracking.lateness import DRAWS, Lateness
from sfilter.inference.smc.tracking.smoothing import Smoothing
from sfilter.inference.smc.tracking.transition import NEVER, walked
from sfilter.inference.structure import tree
from sfilter.outcomes.history import History
from sfilter.outcomes.rows import Rows
from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Floats, Observation

RECENT_ROWS = 256

_ROWS_FOR_THE_DESIGN = 16
_SLIGHT = 0.01
# As a log. A model that fits no longer can come back, however long it has been behind.
_LEAST_WEIGHT = -200.0
# A first sweep has so many rows. It ends with its clock, or when its first settings come again.
_OPENING_ROWS, _MOST_OPENING_ROWS = 4, 10_000
# A level is known at this share of its prior's width, and noise after so many rows.
_KNOWN, _ROWS_FOR_THE_NOISE = 0.2, 20
# The noise may then be down to this share of what it seemed.
_LEAST_NOISE = 0.003


def initial(parts: Assembly) -> State:
    state = states.initial(parts)
    empty = Tracking(
        (), (), Track.empty(len(parts.drifting)), np.empty((0, len(Innovation._fields)))
    )
    opening = state if parts.has_linear_parameters or parts.lacks_noise else None
    return _adopted(parts, state._replace(tracking=empty._replace(opening=opening)))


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
    if not first and len(table) >= _OPENING_ROWS:
        state, opening = _opened(parts, state, [table[index] for index in order])
        parts, ready = parts.at(state.scale), None
    for done, index in enumerate(order[opening:], opening + 1):
        assert state.tracking
        if state.tracking.opening:
            state = _opened_further(parts, ready or state, table[index])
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


def predicted(
    parts: Assembly, state: State, seconds: float, rng: np.random.Generator
) -> ModelAverage:
    """The posterior as it will be, so long after the latest row."""
    assert state.tracking
    return _average(parts, _later(parts, state.tracking, seconds, NEVER, rng))


def for_answers(parts: Assembly, tracking: Tracking) -> ModelAverage:
    """The posterior without the slight chance of a jump that there always is."""
    beliefs = (Belief(x.locked) if x.jump_chance < _SLIGHT else x for x in tracking.beliefs)
    return _average(parts, tracking._replace(beliefs=tuple(beliefs)))


def with_average(parts: Assembly, state: State) -> State:
    assert state.tracking
    return state._replace(average=_average(parts, state.tracking))


def _average(parts: Assembly, tracking: Tracking) -> ModelAverage:
    """All the hypotheses stand under one decision, and a region covers them all."""
    context = parts.filter.start.context
    assert context
    root = tree.Node("decision", context=context._replace(region_champions=len(tracking.beliefs)))
    edges = [(tree.Node("filter", number=x), y) for x, y in enumerate(tracking.log_weights)]
    populations = {number: belief.population() for number, belief in enumerate(tracking.beliefs)}
    return ModelAverage.of(tree.with_children(root, edges)[0], populations)


def _move(parts: Assembly) -> Smoothing:
    return Smoothing(parts.filter.particles, parts.filter.max_leaves // len(parts.filter.models))


def _adopted(parts: Assembly, state: State) -> State:
    """Start to track from a filter that took its parameters for constant.

    A hypothesis that was pruned starts again from the prior, with the least weight.
    """
    assert state.tracking
    _, log_weights, own = state.average
    numbers = range(len(parts.filter.models))
    if len(own) < len(numbers):
        own = {**states.initial(parts).average.populations, **own}
    beliefs = tuple(Belief.of(own[x]) for x in numbers)
    least = tuple(max(log_weights.get(x, -math.inf), _LEAST_WEIGHT) for x in numbers)
    tracking = state.tracking._replace(beliefs=beliefs, log_weights=least)
    return with_average(parts, state._replace(tracking=tracking))


def _opened(parts: Assembly, state: State, table: Sequence[Observation]) -> tuple[State, int]:
    """The state after a first table's first sweep, if that can be fitted as a whole; and its rows.

    Row by row, a scan would have to guess at a line long before it reaches it.
    """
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


def _opened_further(parts: Assembly, state: State, given: Observation) -> State:
    assert state.tracking
    opening = state.tracking.opening
    assert opening
    assert given.clock is not None
    track = clocks.rewound(state.tracking.track, given.clock)
    clocks.elapsed(track, given.clock)  # refuses another clock's time
    state = state._replace(tracking=(tracking := state.tracking._replace(track=track)))
    if given.error and not (parts.has_linear_parameters or state.scale):
        # The rows bring their own errors, so there is no scale to find.
        state = state._replace(tracking=tracking._replace(opening=None))
        return _stepped(parts, state, parts.form.rows([given]), given, state.history.length)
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
    state = _adopted(parts, constant._replace(tracking=tracking, log_evidence_error=None))
    assert state.tracking
    span = max(times[-1] - np.append(tracking.track.clocks, times)[0], 0.0)
    rng = generator(parts.seed, Stream.ABSORB, 0)
    tracking = _later(parts, state.tracking, span / 2, NEVER, rng)
    for clock in np.unique(times).tolist():
        tracking = recorded(parts, tracking, clock)
    history = state.history.latest(_ROWS_FOR_THE_DESIGN)
    return with_average(parts, state._replace(tracking=tracking, history=history))


def _with_less_noise(parts: Assembly, average: ModelAverage) -> ModelAverage:
    """A filter for constants takes drift for noise, so it gives only the most that noise can be."""
    rng, populations = generator(parts.seed, Stream.RENEW, 0), {}
    for number, each in average.populations.items():
        prior, positions = parts.filter.models[number].prior, each.positions.copy()
        for axis in (
            x for x in prior.scales if prior.names[x] in ("sigma", "scatter", "projection")
        ):
            factors = np.minimum(_LEAST_NOISE ** rng.uniform(-1, 1, each.size), 1)
            positions[axis] = np.maximum(positions[axis] * factors, prior.lower[axis])
        populations[number] = each._replace(positions=positions)
    return average._replace(populations=populations)


def _has_opened(parts: Assembly, constant: State) -> bool:
    """Whether the levels and the noise are known well enough for a filter that cannot go back."""
    average, rows = constant.average, constant.history.length
    prior = parts.filter.models[average.leader].prior
    widths = average.populations[average.leader].typical_widths(prior.periods)
    is_known = (widths < _KNOWN * prior.widths)[prior.linear].all()
    return rows >= RECENT_ROWS or (rows >= _ROWS_FOR_THE_NOISE and bool(is_known))


def _later(
    parts: Assembly, tracking: Tracking, seconds: float, number: int, rng: np.random.Generator
) -> Tracking:
    pairs = zip(tracking.beliefs, flickering(parts, tracking), strict=True)
    return tracking._replace(
        beliefs=tuple(x.later(model, seconds, number, rng) for x, model in pairs)
    )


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
    before = _later(parts, tracking, seconds, number, rng).beliefs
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
        log_weights = np.maximum(log_weights - log_predicted, _LEAST_WEIGHT)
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
        history=history.latest(_ROWS_FOR_THE_DESIGN),
        log_evidence=state.log_evidence + log_predicted,
        log_constant=state.log_constant + log_constant,
        shots=state.shots + given.shots,
        evolution_time=state.evolution_time + given.shots * given.t,
        tracking=with_any_jump(parts, tracking, number),
    )
