"""An estimator's state after some observations, and the two steps from one state to the next.

`observed` is quick and is what readers and the design see. `prepared` does the slow resampling
and feeds only the next `observed`, so it can run while the instrument measures.
"""

import math
from typing import NamedTuple

import numpy as np

from sfilter.assembly import Assembly
from sfilter.inference import tree
from sfilter.inference.clusters import whole_moments
from sfilter.inference.guard import Watch
from sfilter.inference.history import History
from sfilter.inference.tree import Branch
from sfilter.randomness import Stream, generator
from sfilter_api.values import Observation, TracePoint

# The trace gains a point each time the observations have grown by this factor.
_TRACE_GROWTH = 1.15


class State(NamedTuple):
    """`log_evidence` is for the outcomes in one order; `log_orderings` counts the other orders.

    An impossible observation stays in the history with no counts.
    """

    root: Branch
    history: History
    log_evidence: float = 0.0
    log_orderings: float = 0.0
    shots: int = 0
    evolution_time: float = 0.0
    watch: Watch = Watch()
    trace: tuple[TracePoint, ...] = ()


def initial(parts: Assembly) -> State:
    root = parts.filter.start(generator(parts.seed, Stream.START, 0))
    state = State(root, History.of(np.empty((0, 4))))
    return state._replace(trace=(trace_point(parts, state),))


def observed(parts: Assembly, state: State, observation: Observation) -> State:
    """Take a prepared state through one observation."""
    t, shots, zeros = observation.t, observation.shots, observation.zeros
    history = state.history.appended(t, observation.theta, zeros, shots - zeros)
    rows, watch, log_orderings = history.rows, state.watch, 0.0
    root, log_predicted = parts.filter.absorb(
        state.root, rows, lambda: generator(parts.seed, Stream.ABSORB, history.length)
    )
    if log_predicted == -math.inf:
        rows[-1, 2:] = log_predicted = 0.0
    else:
        log_orderings = (
            math.lgamma(shots + 1) - math.lgamma(zeros + 1) - math.lgamma(shots - zeros + 1)
        )
        if parts.guard:
            watch = parts.guard.note_order(watch, state.root, t)
            watch = parts.guard.watch(watch, rows[-1:], log_predicted)
    state = State(
        root,
        history,
        state.log_evidence + log_predicted,
        state.log_orderings + log_orderings,
        state.shots + shots,
        state.evolution_time + shots * t,
        watch,
        state.trace,
    )
    if history.length >= _TRACE_GROWTH * state.trace[-1].observations:
        state = state._replace(trace=(*state.trace, trace_point(parts, state)))
    return state


def needs_preparing(parts: Assembly, state: State) -> bool:
    return parts.filter.is_due(state.root) or (
        parts.guard is not None and parts.guard.is_alarmed(state.watch, state.history.length)
    )


def prepared(parts: Assembly, state: State) -> State:
    """The same posterior with fresh particles, or a better one if the guard finds it."""
    rows = state.history.rows
    rng = generator(parts.seed, Stream.RENEW, len(rows))
    if parts.guard and parts.guard.is_alarmed(state.watch, len(rows)):
        watch, found = parts.guard.search(state.watch, rows, state.log_evidence, rng)
        root, log_evidence = found or (state.root, state.log_evidence)
        state = state._replace(root=root, log_evidence=log_evidence, watch=watch)
    return state._replace(root=parts.filter.renew(state.root, rows, rng))


def trace_point(parts: Assembly, state: State) -> TracePoint:
    """Widths are a geometric mean, by weight, over the leaves of the leading hypothesis."""
    leaves = tree.leaves(state.root)
    totals = [0.0] * len(parts.filter.models)
    for leaf, weight in leaves:
        totals[leaf.hypothesis] += weight
    hypothesis = totals.index(max(totals))
    prior = parts.filter.models[hypothesis].prior
    total, log_variances = 0.0, np.zeros(len(prior.names))
    for leaf, weight in leaves:
        if leaf.hypothesis == hypothesis and weight * len(leaves) > 0.05 * totals[hypothesis]:
            particles = leaf.particles
            _, covariance = whole_moments(particles.positions, particles.weights, prior.periods)
            log_variances += weight * np.log(covariance.diagonal() + 1e-300)
            total += weight
    widths = dict(zip(prior.names, np.exp(log_variances / (2 * total)).tolist(), strict=True))
    return TracePoint(state.history.length, state.evolution_time, widths)
