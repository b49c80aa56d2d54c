"""The evidence of a posterior from its particles alone, by bridge sampling (Meng and Wong, 1996).

Unlike a filter's running product, its error does not build up over the steps that led there. It
counts only the peaks that the particles have found, which makes it a test of what they missed.
"""

import math
from typing import NamedTuple

import numpy as np

from sfilter.inference.smc.noncentring import for_moves
from sfilter.inference.smc.population import Population
from sfilter.inference.smc.proposal import Proposal
from sfilter.kernels.sampling import take
from sfilter.kernels.weights import normalise
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

_ITERATIONS = 50
_NO_EVIDENCE = -1e150


class Evidence(NamedTuple):
    """A log evidence, and the variance of its Monte Carlo error."""

    log_value: float
    variance: float


class Weighed(NamedTuple):
    """Particles, and the evidence of the part of the posterior that they cover."""

    population: Population
    evidence: Evidence


def bridged(particles: Population, model: Model, rows: Rows, rng: np.random.Generator) -> Evidence:
    """The bridge leads to a mixture that is fitted to the clusters, whose integral is known."""
    prior, count = model.prior, max(2, round(particles.effective_size))
    chart = for_moves(model, rows, particles)
    particles = particles._replace(positions=chart.coordinates(particles.positions)[0])
    # A mixture fits its own points too well, so it is fitted to one half and tried on the other.
    is_fitted = rng.permutation(particles.size) % 2 == 0
    fitted, tried = (np.where(half, particles.weights, 0.0) for half in (is_fitted, ~is_fitted))
    if not (fitted.any() and tried.any()):
        fitted = tried = particles.weights
    shapes = particles._replace(weights=fitted / fitted.sum()).describe(prior.periods)
    proposal = Proposal.fit(shapes, prior.periods)

    def log_ratios(points: Floats) -> Floats:
        positions, ratios = chart.positions(points)
        ratios -= prior.log_mass
        inside = np.flatnonzero(ratios > -np.inf)
        ratios[inside] += model.likelihood.log_likelihood(take(positions, inside), rows)
        ratios[inside] -= proposal.assess(take(points, inside))[0] - proposal.log_mass()
        return ratios

    own = log_ratios(
        particles._replace(weights=tried / tried.sum()).draws(count // 2, rng.random())
    )
    return _solve(own, log_ratios(prior.wrap(proposal.sample(count, rng))))


def _solve(own: Floats, drawn: Floats) -> Evidence:
    """Iterate the optimal bridge, given log(posterior ÷ mixture) at points from each."""
    # Where a peak is narrower than float64 resolves, the mixture's density can vanish.
    own, drawn = own[np.isfinite(own)], np.where(drawn < np.inf, drawn, -np.inf)
    log_value = float(np.median(own)) if len(own) else _NO_EVIDENCE
    if not (len(own) and np.isfinite(drawn).any()):
        return Evidence(log_value, 1.0)
    for _ in range(_ITERATIONS):
        _, top, top_size = normalise(-np.logaddexp(0, log_value - drawn))
        _, bottom, bottom_size = normalise(-np.logaddexp(0, own - log_value))
        change = top - bottom + math.log(len(own) / len(drawn))
        log_value += change
        if abs(change) < 1e-3:
            break
    return Evidence(log_value, 1 / top_size + 1 / bottom_size)
