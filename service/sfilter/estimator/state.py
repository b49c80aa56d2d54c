"""An estimator's state after some observations, and the two steps from one state to the next.

`observed` is quick and is what readers and the design see. `prepared` does the slow resampling
and feeds only the next `observed`, so it can run while the instrument measures.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sfilter.estimator.assembly import Assembly
from sfilter.estimator.guide import Guide, renewed
from sfilter.estimator.randomness import Stream, generator
from sfilter.estimator.track import Track
from sfilter.inference.average import ModelAverage
from sfilter.inference.guard import Health
from sfilter.inference.smc.population import Population
from sfilter.inference.smc.support import explaining
from sfilter.inference.smc.tracking.belief import Belief
from sfilter.inference.smc.tracking.flicker import Flicker
from sfilter.models.scale import Scale
from sfilter.outcomes.history import History
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats, Observation, TracePoint

# The trace gains a point each time the observations have grown by this factor.
_TRACE_GROWTH = 1.15
# The particles of each run over a table, as a share of the filter's, until two of them agree.
_RUN_SIZES = (0.3, 0.3, 1.0, 3.0)


class Tracking(NamedTuple):
    """What a session with `[drift]` knows: a belief and a log probability for each hypothesis.

    `recent` has an `Innovation` for each of the latest rows, as numbers. `last_jump` is the
    row at which the latest jump was settled. `late_rows` have come since the clock last moved.
    Until the rows have fixed the levels and the noise, the beliefs come from the `opening`, a
    filter that takes all parameters for constant. `flickers` go with the columns of the track.
    """

    beliefs: tuple[Belief, ...]
    log_weights: tuple[float, ...]
    track: Track
    recent: Floats
    impossible: int = 0
    last_jump: int = -1
    late_rows: int = 0
    opening: "State | None" = None
    flickers: tuple[Flicker, ...] = ()

    @property
    def leader(self) -> int:
        return self.log_weights.index(max(self.log_weights))


class Table(NamedTuple):
    """A table that begins at row `start`, and each row's rank (m,) by its clock."""

    start: int
    ranks: Floats


class State(NamedTuple):
    """`log_evidence` lacks `log_constant`, the factors that no parameter changes.

    An impossible observation stays in the history with a power of 0. With `tracking`, the `average`
    is only a view of that. The parts of the estimator are those `at` its `scale`.
    """

    average: ModelAverage
    history: History
    log_evidence: float = 0.0
    log_constant: float = 0.0
    shots: int = 0
    evolution_time: float = 0.0
    health: Health = Health()
    trace: tuple[TracePoint, ...] = ()
    log_evidence_error: float | None = None
    tables: tuple[Table, ...] = ()
    tracking: Tracking | None = None
    guide: Guide = Guide()
    scale: Scale | None = None

    def epochs(self) -> Floats:
        """Numbers (m,) that rise with time. Rows of a table that have one clock, or none, tie."""
        epochs = np.arange(self.history.length, dtype=float)
        for start, ranks in self.tables:
            epochs[start : start + len(ranks)] = start + ranks
        return epochs


def initial(parts: Assembly) -> State:
    average = parts.filter.prior(generator(parts.seed, Stream.START, 0))
    prior = parts.filter.models[average.leader].prior
    widths = dict(zip(prior.names, prior.widths.tolist(), strict=True))
    return State(average, History.of(parts.form.rows([])), trace=(TracePoint(0, 0.0, widths),))


def advanced(
    parts: Assembly,
    state: State,
    ready: State | None,
    table: Sequence[Observation],
    on_progress: Callable[[float], None],
) -> State:
    """Take in one row, or a table. `ready` is the state as `prepared`, if that has been done."""
    if len(table) > 1 and parts.filter.tempering:
        return fitted(parts, state, table, on_progress)
    for number, observation in enumerate(table, 1):
        state = ready or prepared(parts, state)
        if parts.form.law.is_unscaled:
            state = _rescaled(parts, state, parts.form.rows([observation]))
            parts = parts.at(state.scale)
        state, ready = observed(parts, state, observation), None
        parts = parts.at(state.scale)
        on_progress(number / len(table))
    return state


def _rescaled(parts: Assembly, state: State, row: Rows) -> State:
    """The same rows under new priors, if one more row shows the scale to be another."""
    old, rows = state.scale, state.history.rows
    # A scale may also creep, so it is looked at whenever the rows have doubled.
    is_due = len(rows) & (len(rows) + 1) == 0
    if not is_due and (old.covers(parts.form.law, row) if old else row.columns[-2, 0]):
        return state
    new = parts.scale_of(rows + row) if old or is_due or parts.lacks_noise else None
    if not new or (old and old.is_near(new)):
        return state
    structured, rng = parts.at(new).filter, generator(parts.seed, Stream.TABLE, len(rows))
    if not len(rows):
        return state._replace(average=structured.prior(rng), scale=new)
    found = structured.fit(structured.models[0].likelihood.merged(rows.used()), (1.0,), rng)
    return state._replace(
        average=found.average, log_evidence=found.evidence.log_value, guide=Guide(), scale=new
    )


def observed(parts: Assembly, state: State, observation: Observation) -> State:
    """Take a prepared state through one observation."""
    form, guard, health, number = parts.form, parts.guard, state.health, state.history.length + 1
    outcomes, generators = form.law.outcomes(observation), list[np.random.Generator]()

    def rng() -> np.random.Generator:
        if not generators:
            generators.append(generator(parts.seed, Stream.ABSORB, number))
        return generators[0]

    history = state.history.appended(form.settings(observation), outcomes)
    row, log_constant, surprise = history.rows[-1:], 0.0, 0.0
    update = parts.filter.update(state.average, state.history.rows, row, health.budget, rng)
    if update.ruled_out and _was_missed(parts, state, update.ruled_out, row, rng()):
        return fitted(parts, state, [observation], lambda _: None)
    if (log_predicted := update.log_evidence) > -math.inf:
        log_constant = parts.filter.models[0].likelihood.log_constant(outcomes)
        surprise = guard.surprise(row, log_predicted) if guard else 0.0
    else:
        row.powers[0] = log_predicted = 0.0
    state = State(
        update.average,
        history,
        state.log_evidence + log_predicted,
        state.log_constant + log_constant,
        state.shots + observation.shots,
        state.evolution_time + observation.shots * observation.t,
        health.after(update, 1, surprise),
        state.trace,
        None,
        state.tables,
        None,
        state.guide.after(parts, row.whole()) if parts.robust else state.guide,
        state.scale,
    )
    return traced(parts, state) if is_trace_due(state) else state


def _was_missed(
    parts: Assembly, state: State, hypotheses: Sequence[int], row: Rows, rng: np.random.Generator
) -> bool:
    """Whether a row that no particle of these explains is possible somewhere, with the others."""
    if not (parts.filter.tempering and state.health.budget > 0):
        return False
    seen, models, populations = state.history.rows, parts.filter.models, state.average.populations
    failures = int(np.count_nonzero(seen.powers == 0))
    return any(explaining(populations[x], models[x], row + seen, failures, rng) for x in hypotheses)


def fitted(
    parts: Assembly,
    state: State,
    table: Sequence[Observation],
    on_progress: Callable[[float], None],
) -> State:
    """Take in a table, by fitting it and all the rows before it as a whole.

    `on_progress` is told about what share of the work is done.
    """
    rows = state.history.rows + parts.form.rows(table)
    # A row that seemed impossible gets another chance.
    rows.powers[:] = 1.0
    parts = parts.at(parts.scale_of(rows))
    likelihood = parts.filter.models[0].likelihood
    traces: dict[int, list[TracePoint]] = {}
    finished: set[int] = set()

    def listen(hypothesis: int, population: Population, taken: Rows) -> None:
        trace = traces.setdefault(hypothesis, [state.trace[0]])
        if len(taken) > trace[-1].observations:
            time = float(taken.t @ likelihood.law.shots(taken.columns))
            trace.append(TracePoint(len(taken), time, _widths(parts, hypothesis, population)))
        # Most fits take two runs, and the trace follows the first.
        share = (trace[-1].observations + len(taken) * (hypothesis in finished)) / len(rows)
        if len(taken) == len(rows):
            finished.add(hypothesis)
        on_progress(min(1.0, (len(traces) - 1 + share / 2) / len(parts.filter.models)))

    rng = generator(parts.seed, Stream.TABLE, len(rows))
    found = parts.filter.fit(rows, _RUN_SIZES, rng, listener=listen)
    average, evidence, is_converged, impossible = found
    rows.powers[impossible] = 0.0
    clocks = np.array([each.clock for each in table], float)
    _, ranks = np.unique(np.nan_to_num(clocks) * np.isfinite(clocks).all(), return_inverse=True)
    guide = state.guide if state.scale == parts.scale else Guide()
    # The last point is made on reading, from the pooled runs.
    trace = traces.get(average.leader, state.trace)
    return State(
        average,
        History.of(rows),
        evidence.log_value,
        math.fsum(map(likelihood.log_constant, rows.used().outcomes.tolist())),
        state.shots + sum(each.shots for each in table),
        state.evolution_time + math.fsum(each.t * each.shots for each in table),
        Health(
            0.0, 0 if is_converged else 2 * len(rows), state.health.recoveries, not is_converged
        ),
        (trace[0], *trace[1:-1]),
        math.sqrt(evidence.variance),
        (*state.tables, Table(state.history.length, ranks.astype(float))),
        guide=renewed(parts, guide, average, rows) if parts.robust else state.guide,
        scale=parts.scale,
    )


def needs_preparing(parts: Assembly, state: State) -> bool:
    return _needs_moving(parts, state) or _needs_a_guide(parts, state)


def _needs_a_guide(parts: Assembly, state: State) -> bool:
    return parts.robust and state.guide.is_due(state.history.length)


def _needs_moving(parts: Assembly, state: State) -> bool:
    return (state.health.budget > 0 and parts.filter.is_due(state.average)) or (
        parts.guard is not None and state.health.is_alarmed(state.history.length)
    )


def prepared(parts: Assembly, state: State) -> State:
    """The same posterior with fresh particles, or a better one if the guard finds it."""
    if _needs_moving(parts, state):
        state = _moved(parts, state)
    if _needs_a_guide(parts, state):
        state = state._replace(guide=renewed(parts, state.guide, state.average, state.history.rows))
    return state


def _moved(parts: Assembly, state: State) -> State:
    rows = state.history.rows
    rng = generator(parts.seed, Stream.RENEW, len(rows))
    update = parts.filter.renew(state.average, rows, state.health.budget, rng)
    health = state.health.after(update)
    if not (parts.guard and health.is_alarmed(len(rows))):
        return state._replace(average=update.average, health=health)
    health, found = parts.guard.recover(health, update.average, state.log_evidence, rows, rng)
    return state._replace(
        average=found.average, log_evidence=found.evidence.log_value, health=health
    )


def is_trace_due(state: State) -> bool:
    return state.history.length >= _TRACE_GROWTH * state.trace[-1].observations


def traced(parts: Assembly, state: State) -> State:
    return state._replace(trace=(*state.trace, trace_point(parts, state)))


def trace_point(parts: Assembly, state: State) -> TracePoint:
    leader = state.average.leader
    widths = _widths(parts, leader, state.average.populations[leader])
    return TracePoint(state.history.length, state.evolution_time, widths)


def _widths(parts: Assembly, hypothesis: int, population: Population) -> dict[str, float]:
    prior = parts.filter.models[hypothesis].prior
    return dict(zip(prior.names, population.typical_widths(prior.periods).tolist(), strict=True))
