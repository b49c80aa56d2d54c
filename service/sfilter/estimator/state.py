"""An estimator's state after some observations, and the two steps from one state to the next.

`observed` is quick and is what readers and the design see. `prepared` does the slow resampling
and feeds only the next `observed`, so it can run while the instrument measures.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sfilter.estimator.assembly import Assembly
from sfilter.estimator.randomness import Stream, generator
from sfilter.estimator.track import Track
from sfilter.inference import tree
from sfilter.inference.clusters import whole_moments
from sfilter.inference.fitting import fit_table
from sfilter.inference.guard import Watch
from sfilter.inference.history import History
from sfilter.inference.resampler import Effort
from sfilter.inference.tracking.belief import Belief
from sfilter.inference.tree import Branch, Leaf, Node
from sfilter.kernels.interruption import checkpoint
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats, Observation, TracePoint

# The trace gains a point each time the observations have grown by this factor.
_TRACE_GROWTH = 1.15
# The share of chains that look for missed peaks, in a move between two rows.
_EXPLORATION = 0.125
# Between two rows the weights of the peaks are nearly right already, and jumps can go by them.
_FOCUS = 3.0


class Verdict(NamedTuple):
    """The row at this `place` of the log missed its prediction by `miss` times `std`."""

    place: int
    clock: float
    predicted: float = math.nan
    std: float = math.nan
    miss: float = math.nan
    is_junk: bool = False


class Tracking(NamedTuple):
    """What a session with `[drift]` knows: a belief and a log probability for each hypothesis.

    `recent` has a `Verdict` for each of the latest rows, as numbers. `last_jump` is the number of
    the row at which the latest jump was settled. `late_rows` have come since the clock last moved.
    """

    beliefs: tuple[Belief, ...]
    log_weights: tuple[float, ...]
    track: Track
    recent: Floats
    impossible: int = 0
    last_jump: int = -1
    late_rows: int = 0

    @property
    def leader(self) -> int:
        return self.log_weights.index(max(self.log_weights))


class Sweep(NamedTuple):
    """A table that begins at row `start`, and each row's rank (m,) by its clock."""

    start: int
    ranks: Floats


class State(NamedTuple):
    """`log_evidence` lacks `log_constant`, the factors that no parameter changes.

    An impossible observation stays in the history with a power of 0. With `tracking`, the `root`
    is only a view of that.
    """

    root: Branch
    history: History
    log_evidence: float = 0.0
    log_constant: float = 0.0
    shots: int = 0
    evolution_time: float = 0.0
    watch: Watch = Watch()
    trace: tuple[TracePoint, ...] = ()
    log_evidence_error: float | None = None
    tables: tuple[Sweep, ...] = ()
    tracking: Tracking | None = None

    def epochs(self) -> Floats:
        """Numbers (m,) that rise with time. Rows of a table that have one clock, or none, tie."""
        epochs = np.arange(self.history.length, dtype=float)
        for start, ranks in self.tables:
            epochs[start : start + len(ranks)] = start + ranks
        return epochs


def initial(parts: Assembly) -> State:
    root = parts.filter.start(generator(parts.seed, Stream.START, 0))
    prior = parts.filter.models[leading_hypothesis(tree.leaves(root))].prior
    widths = dict(zip(prior.names, prior.widths.tolist(), strict=True))
    return State(root, History.of(parts.form.rows([])), trace=(TracePoint(0, 0.0, widths),))


def advanced(
    parts: Assembly,
    state: State,
    table: Sequence[Observation],
    is_prepared: bool,
    on_progress: Callable[[float], None],
) -> State:
    """Take in one row, or a table."""
    if len(table) > 1 and parts.filter.tempering:
        return fitted(parts, state, table, on_progress)
    for number, observation in enumerate(table, 1):
        checkpoint()
        if not is_prepared and needs_preparing(parts, state):
            state = prepared(parts, state)
        state, is_prepared = observed(parts, state, observation), False
        on_progress(number / len(table))
    return state


def observed(parts: Assembly, state: State, observation: Observation) -> State:
    """Take a prepared state through one observation."""
    t, shots, outcomes = observation.t, observation.shots, parts.form.law.outcomes(observation)
    history = state.history.appended(parts.form.settings(observation), outcomes)
    rows, log_constant, effort = history.rows, 0.0, _effort(parts, state)
    root, log_predicted = parts.filter.absorb(
        state.root, rows, lambda: generator(parts.seed, Stream.ABSORB, history.length), effort
    )
    watch = state.watch.after(effort, rows=1)
    if log_predicted == -math.inf:
        rows.powers[-1] = log_predicted = 0.0
    else:
        log_constant = parts.filter.models[0].likelihood.log_constant(outcomes)
        if parts.guard:
            watch = parts.guard.watch(watch, rows[-1:], log_predicted)
    state = State(
        root,
        history,
        state.log_evidence + log_predicted,
        state.log_constant + log_constant,
        state.shots + shots,
        state.evolution_time + shots * t,
        watch,
        state.trace,
        None,
        state.tables,
    )
    return traced(parts, state)


def is_trace_due(state: State) -> bool:
    return state.history.length >= _TRACE_GROWTH * state.trace[-1].observations


def traced(parts: Assembly, state: State) -> State:
    if not is_trace_due(state):
        return state
    return state._replace(trace=(*state.trace, trace_point(parts, state)))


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
    likelihood = parts.filter.models[0].likelihood
    traces: dict[int, list[TracePoint]] = {}
    finished: set[int] = set()

    def listen(subtree: Node, taken: Rows) -> None:
        trace = traces.setdefault(subtree.hypothesis, [state.trace[0]])
        if len(taken) > trace[-1].observations:
            time = float(taken.t @ likelihood.law.shots(taken.outcomes))
            trace.append(TracePoint(len(taken), time, _widths(parts, tree.leaves(subtree))))
        # Most fits take two runs, and the trace follows the first.
        share = (trace[-1].observations + len(taken) * (subtree.hypothesis in finished)) / len(rows)
        if len(taken) == len(rows):
            finished.add(subtree.hypothesis)
        on_progress(min(1.0, (len(traces) - 1 + share / 2) / len(parts.filter.models)))

    rng = generator(parts.seed, Stream.TABLE, len(rows))
    root, evidence, is_converged, impossible = fit_table(parts.filter, rows, rng, listen)
    rows.powers[impossible] = 0.0
    clocks = np.array([each.clock for each in table], float)
    _, ranks = np.unique(np.nan_to_num(clocks) * np.isfinite(clocks).all(), return_inverse=True)
    # The last point is made on reading, from the pooled runs.
    trace = traces.get(leading_hypothesis(tree.leaves(root)), state.trace)
    return State(
        root,
        History.of(rows),
        evidence.log_value,
        math.fsum(map(likelihood.log_constant, rows.used().outcomes.tolist())),
        state.shots + sum(each.shots for each in table),
        state.evolution_time + math.fsum(each.t * each.shots for each in table),
        Watch(0.0, 0 if is_converged else 2 * len(rows), state.watch.recoveries, not is_converged),
        (trace[0], *trace[1:-1]),
        math.sqrt(evidence.variance),
        (*state.tables, Sweep(state.history.length, ranks.astype(float))),
    )


def _effort(parts: Assembly, state: State) -> Effort:
    return Effort(_EXPLORATION if parts.guard else 0.0, state.watch.credit, _FOCUS)


def needs_preparing(parts: Assembly, state: State) -> bool:
    return (state.watch.credit > 0 and parts.filter.is_due(state.root)) or (
        parts.guard is not None and parts.guard.is_alarmed(state.watch, state.history.length)
    )


def prepared(parts: Assembly, state: State) -> State:
    """The same posterior with fresh particles, or a better one if the guard finds it."""
    rows = state.history.rows
    rng = generator(parts.seed, Stream.RENEW, len(rows))
    effort = _effort(parts, state)
    root = state.root if effort.is_spent else parts.filter.renew(state.root, rows, rng, effort)
    watch = state.watch.after(effort)
    if not (parts.guard and parts.guard.is_alarmed(watch, len(rows))):
        return state._replace(root=root, watch=watch)
    watch, found = parts.guard.search(watch, root, state.log_evidence, rows, rng)
    return state._replace(root=found.root, log_evidence=found.evidence.log_value, watch=watch)


def leading_hypothesis(leaves: Sequence[tuple[Leaf, float]]) -> int:
    totals: dict[int, float] = {}
    for leaf, weight in leaves:
        totals[leaf.hypothesis] = totals.get(leaf.hypothesis, 0.0) + weight
    return max(totals, key=lambda hypothesis: totals[hypothesis])


def trace_point(parts: Assembly, state: State) -> TracePoint:
    widths = _widths(parts, tree.leaves(state.root))
    return TracePoint(state.history.length, state.evolution_time, widths)


def _widths(parts: Assembly, leaves: Sequence[tuple[Leaf, float]]) -> dict[str, float]:
    """A geometric mean, by weight, over the leaves of the leading hypothesis."""
    hypothesis = leading_hypothesis(leaves)
    own = [each for each in leaves if each[0].hypothesis == hypothesis]
    least = 0.05 * sum(weight for _, weight in own) / len(leaves)
    prior = parts.filter.models[hypothesis].prior
    total, log_variances = 0.0, [0.0] * len(prior.names)
    for (particles, *_), weight in own:
        if weight > least:
            _, covariance = whole_moments(particles.positions, particles.weights, prior.periods)
            for axis, variance in enumerate(covariance.diagonal().tolist()):
                log_variances[axis] += weight * math.log(variance + 1e-300)
            total += weight
    return {x: math.exp(y / (2 * total)) for x, y in zip(prior.names, log_variances, strict=True)}
