"""The one step of the filter: reweight, and where that would leave too few particles, temper.

Over a growing history this is iterated batch importance sampling (IBIS; Chopin, 2002), with the
adaptive tempering of an SMC sampler (Del Moral, Doucet and Jasra, 2006). A live row, a block of a
table and a row of a tracking filter differ only in the likelihood and the move that they bring.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import numpy as np

from sfilter.inference.smc.population import Population
from sfilter.kernels.native import compiled
from sfilter.kernels.weights import dot, multiply
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

# The share of the effective sample size that each stage of tempering keeps.
_KEPT_PER_STAGE = 0.45
# A live row that leaves this share of the particles is taken whole, so the answer need not wait.
_ENOUGH_FOR_AN_ANSWER = 0.1
_MOST_STAGES = 100


class Run(NamedTuple):
    """A population on its way through rows, and the log probability of those that it has taken.

    A posterior that no particle fits never settles, so its sweeps come out of a `budget`, and when
    that is spent nothing moves. `is_doubtful` says that a move may have failed.
    """

    population: Population
    log_evidence: float = 0.0
    budget: float = math.inf
    is_doubtful: bool = False


class Move(Protocol):
    """Resamples a population, and gives it fresh particles for the same posterior."""

    def placed(self, depth: int, max_clusters: int) -> Self:
        """The same, for a population so deep in the tree and with room for so many clusters."""

    def for_table(self, particles: int) -> Self:
        """The same for a run from the prior, with so many particles."""

    def is_due(self, population: Population) -> bool:
        """Whether the weights have become uneven enough."""

    def __call__(self, run: Run, model: Model, rows: Rows, rng: np.random.Generator) -> Run: ...


def step(
    run: Run,
    log_likelihood: Callable[[Floats], Floats],
    move: Callable[[Run, float], Run],
    enough: float = math.inf,
) -> Run:
    """Take in a likelihood of points (d, n), by as many powers as it takes.

    `move` is told the power so far. Whatever leaves an effective size of `enough` needs no move.
    The log evidence becomes −inf if no particle survives.
    """
    remaining = 1.0
    for stage in range(1, _MOST_STAGES + 1):
        before, log_evidence, budget, is_doubtful = run
        log_factors, power = log_likelihood(before.positions), remaining
        after, log_mean = before.reweighted(log_factors, power)
        may_move = budget > 0 and log_mean > -math.inf and stage < _MOST_STAGES
        if may_move and after.effective_size < enough:
            power = _next_power(before.weights, log_factors, remaining)
            after, log_mean = before.reweighted(log_factors, power)
        run = Run(after, log_evidence + log_mean, budget, is_doubtful)
        if power == remaining:
            break
        remaining -= power
        run = move(run, 1 - remaining)
    return run


def take_in(
    run: Run,
    model: Model,
    new: Rows,
    seen: Callable[[], Rows],
    move: Callable[[Run, Rows], Run],
    enough: float = math.inf,
) -> Run:
    """The sampler's step for `new` rows, after those `seen`, which only a move needs."""
    return step(
        run,
        lambda points: model.likelihood.log_likelihood(points, new),
        lambda run, power: move(run, seen() + new.raised(power)),
        enough,
    )


def enough_for_an_answer(population: Population, particles: int) -> float:
    """The `enough` of a live row. Weights that were uneven before it are no fault of the row's."""
    return min(_ENOUGH_FOR_AN_ANSWER * particles, _KEPT_PER_STAGE * population.effective_size)


@compiled
def _next_power(weights: Floats, log_factors: Floats, most: float) -> float:
    """The largest power of the likelihood, up to `most`, that keeps enough effective size."""
    # Particles that the rows rule out go at any power, so if they are many it is a vanishing one.
    low, high, wanted = most * 1e-15, most, _KEPT_PER_STAGE / dot(weights, weights)
    if multiply(weights, log_factors, most)[2] >= wanted:
        return most
    for _ in range(9):
        middle = math.sqrt(low * high)
        is_mild = multiply(weights, log_factors, middle)[2] >= wanted
        low, high = (middle, high) if is_mild else (low, middle)
    return low
