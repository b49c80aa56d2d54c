"""The steps from one state to the next in a session with `[drift]`. None grows with the history."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from sfilter.estimator import clocks
from sfilter.estimator import state as states
from sfilter.estimator.assembly import Assembly
from sfilter.estimator.randomness import Stream, generator
from sfilter.estimator.state import Innovation, State, Tracking
from sfilter.estimator.track import Track
from sfilter.inference.average import ModelAverage
from sfilter.inference.clustering.clusters import whole_moments
from sfilter.inference.guard import lacks_fit
from sfilter.inference.smc.tracking.belief import Belief
from sfilter.inference.smc.tracking.lateness import DRAWS, Lateness
from sfilter.inference.smc.tracking.smoothing import Smoothing
from sfilter.inference.smc.tracking.transition import NEVER, walked
from sfilter.inference.structure import tree
from sfilter.models.model import Model
from sfilter.outcomes.history import History
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats, Observation

RECENT_ROWS = 256

_ROWS_FOR_THE_DESIGN = 16
# A point of the track covers the heaviest clusters, up to this weight.
_COVERED = 0.95
_SURE_OF_A_JUMP = 0.9
# In standard deviations of where the value would be without a jump.
_MOVED = 3.5
_SLIGHT = 0.01
# As a log. A model that fits no longer can come back, however long it has been behind.
_LEAST_WEIGHT = -200.0
# A first sweep has so many rows. It ends with its clock, or when its first settings come again.
_OPENING_ROWS, _MOST_OPENING_ROWS = 4, 10_000


def initial(parts: Assembly) -> State:
    state = states.initial(parts)
    empty = Tracking(
        (), (), Track.empty(len(parts.drifting)), np.empty((0, len(Innovation._fields)))
    )
    return _adopted(parts, state._replace(tracking=empty), state.average)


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
        ready = None
    for done, index in enumerate(order[opening:], opening + 1):
        state = ready or prepared(parts, state)
        state, ready = (
            _stepped(parts, state, rows[index : index + 1], table[index], first + index),
            None,
        )
        if states.is_trace_due(state):
            state = states.traced(parts, with_average(parts, state))
        elif done == len(table):
            state = with_average(parts, state)
        on_progress(done / len(table))
    return state


def needs_preparing(parts: Assembly, state: State) -> bool:
    assert state.tracking
    return any(belief.is_due(_move(parts)) for belief in state.tracking.beliefs)


def prepared(parts: Assembly, state: State) -> State:
    """The same posterior with fresh particles. It feeds only the next row, not the `average`."""
    assert state.tracking
    if not needs_preparing(parts, state):
        return state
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


def _adopted(parts: Assembly, state: State, prior: ModelAverage) -> State:
    """Start to track from a filter that took its parameters for constant.

    A hypothesis that was pruned starts again from the `prior`, with the least weight.
    """
    assert state.tracking
    _, log_weights, own = state.average
    beliefs = tuple(Belief.of(own.get(x, each)) for x, each in prior.populations.items())
    least = tuple(max(log_weights.get(x, -math.inf), _LEAST_WEIGHT) for x in prior.populations)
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
    if count < _OPENING_ROWS:
        return state, 0
    fitted, span = (
        states.fitted(parts, state, table[:count], lambda _: None),
        times[count - 1] - times[0],
    )
    if span and lacks_fit(fitted.average, parts.filter.models, fitted.history.rows.used()):
        return state, 0
    state = _adopted(
        parts, fitted._replace(tracking=state.tracking, log_evidence_error=None), state.average
    )
    assert state.tracking
    rng = generator(parts.seed, Stream.ABSORB, 0)
    tracking = _later(parts, state.tracking, span / 2, NEVER, rng)
    tracking = tracking._replace(impossible=int((state.history.rows.powers == 0).sum()))
    for clock in np.unique(times[:count]).tolist():
        tracking = _recorded(parts, tracking, clock)
    history = state.history.latest(_ROWS_FOR_THE_DESIGN)
    return with_average(parts, state._replace(tracking=tracking, history=history)), count


def _later(
    parts: Assembly, tracking: Tracking, seconds: float, number: int, rng: np.random.Generator
) -> Tracking:
    pairs = zip(tracking.beliefs, parts.filter.models, strict=True)
    return tracking._replace(
        beliefs=tuple(x.later(model, seconds, number, rng) for x, model in pairs)
    )


def _stepped(parts: Assembly, state: State, row: Rows, given: Observation, place: int) -> State:
    """The state after the row at this `place` of the log. Its average is left as it was."""
    tracking, models, number = state.tracking, parts.filter.models, state.history.length
    assert tracking
    assert given.clock is not None
    track = clocks.rewound(tracking.track, given.clock)
    elapsed, rng = clocks.elapsed(track, given.clock), generator(parts.seed, Stream.ABSORB, number)
    late = Lateness(-elapsed, tracking.late_rows + 1) if elapsed < 0 else Lateness()
    tracking = tracking._replace(track=track, late_rows=late.run if elapsed else tracking.late_rows)
    before = _later(parts, tracking, max(elapsed, 0.0), number, rng).beliefs
    beliefs, log_factors = zip(
        *(
            belief.after(row, late, model, _move(parts), rng)
            for belief, model in zip(before, models, strict=True)
        ),
        strict=True,
    )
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
        innovation = _judged(innovation, walked(draws, model, late.seconds, rng), model, row)
    tracking = tracking._replace(
        recent=np.concatenate([tracking.recent[1 - RECENT_ROWS :], [innovation]])
    )
    history = History.of(state.history.rows + row, state.history.start)
    return state._replace(
        history=history.latest(_ROWS_FOR_THE_DESIGN),
        log_evidence=state.log_evidence + log_predicted,
        log_constant=state.log_constant + log_constant,
        shots=state.shots + given.shots,
        evolution_time=state.evolution_time + given.shots * given.t,
        tracking=_with_any_jump(parts, _recorded(parts, tracking, given.clock), number),
    )


def _judged(innovation: Innovation, draws: Floats, model: Model, row: Rows) -> Innovation:
    """Hold the row against the prediction of these draws (d, n), from before it came."""
    likelihood, law = model.likelihood, model.likelihood.law
    signals = likelihood.signal(draws, row.settings)[:, 0]
    if not (is_valid := np.isfinite(signals).all(axis=0)).any():
        return innovation
    signals, noise = law.inside(signals[:, is_valid]), likelihood.noise(draws.mean(axis=1))
    means, measured = signals.mean(axis=1, keepdims=True), law.measured(row.columns)
    variances = (
        law.unit_variance(signals).mean(axis=1) / law.precision(row.columns, means, noise)[:, 0]
    )
    # The components take turns, so that each miss has the same distribution.
    turn = innovation.place % len(signals)
    mean, std = means[turn, 0], math.sqrt(variances[turn] + signals[turn].var())
    innovation = innovation._replace(predicted=mean, std=std, miss=(measured[turn, 0] - mean) / std)
    if not noise.outliers or abs(innovation.miss) < 2:
        return innovation
    ranked = np.abs(signals - measured).sum(axis=0).argsort()
    nearest = draws[:, is_valid][:, ranked[len(ranked) // 8]]
    return innovation._replace(is_junk=likelihood.compare(nearest, row).genuine[0] < 0.5)


def _recorded(parts: Assembly, tracking: Tracking, clock: float) -> Tracking:
    """With a point of the track. Faint clusters are left out, as they would swamp its band."""
    locked, prior = (
        tracking.beliefs[tracking.leader].locked,
        parts.filter.models[tracking.leader].prior,
    )
    masses, ranked = locked.masses.copy(), np.argsort(-locked.masses)
    masses[ranked[np.searchsorted(masses[ranked].cumsum(), _COVERED) + 1 :]] = 0
    positions, weights, *_ = locked.with_masses(masses)
    mean, covariance = whole_moments(positions[:-1], weights, prior.periods)
    mean = prior.wrap(mean[:, None])[:, 0]
    axes = [prior.names.index(name) if name in prior.names else -1 for name in parts.drifting]
    means, stds = (np.append(x, math.nan)[axes] for x in (mean, np.sqrt(covariance.diagonal())))
    return tracking._replace(track=tracking.track.extended(clock, means, stds))


def _with_any_jump(parts: Assembly, tracking: Tracking, number: int) -> Tracking:
    """Count a jump once nearly all of the posterior descends from recent ones, and has moved."""
    positions, weights, *_ = tracking.beliefs[tracking.leader].locked
    jumped_at = positions[-1].astype(int)
    is_recent = jumped_at > max(tracking.last_jump, number - len(tracking.recent))
    if weights @ is_recent < _SURE_OF_A_JUMP:
        return tracking
    ages = np.bincount(number - jumped_at[is_recent], weights[is_recent])
    clock = Innovation(*tracking.recent[-1 - np.searchsorted(ages.cumsum(), ages.sum() / 2)]).clock
    track, model = tracking.track, parts.filter.models[tracking.leader]
    before = max(0, int(np.searchsorted(track.clocks, clock)) - 1)
    is_narrow = True
    for axis, rate, rate_axis, _ in model.drifts:
        column, period = parts.drifting.index(model.prior.names[axis]), model.prior.periods[axis]
        (old, new), (then, now) = (x[[before, -1], column] for x in (track.means, track.stds))
        rate = rate if rate_axis is None else weights @ positions[rate_axis]
        walk = math.hypot(then, rate * math.sqrt(track.clocks[-1] - track.clocks[before]))
        step = (new - old + period / 2) % period - period / 2 if period else new - old
        if abs(step) > _MOVED * math.hypot(walk, now):
            return tracking._replace(track=track.with_jump(clock), last_jump=number)
        is_narrow &= not now > 2 * walk
    # After a long pause nearly every particle has jumped, although the value may be where it was.
    return tracking._replace(last_jump=number) if is_narrow else tracking
