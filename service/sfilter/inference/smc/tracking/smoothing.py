"""Liu-West kernel smoothing within each cluster, and tempering a heavy row against that kernel.

A particle x becomes a Gaussian of mean a·x + (1 − a)·μ and covariance (1 − a²)·Σ, where μ and Σ are
its cluster's. That keeps both moments, and gives constant parameters fresh values.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sfilter.inference.clustering import clusters
from sfilter.inference.clustering.partition import refine
from sfilter.inference.smc.population import Population
from sfilter.inference.smc.proposal import Proposal
from sfilter.inference.smc.sampler import Run, step
from sfilter.inference.smc.tracking.transition import settled
from sfilter.kernels.sampling import Indices, systematic, take
from sfilter.models.model import Model
from sfilter.models.prior import Prior
from sfilter_api.values import Floats

# Nearer to 1, copies of a particle stay alike, and the errors of constants add up.
_A = 0.9
# Each renewal shifts a cluster's mean by chance, with about this variance over its effective size.
# Adding as much keeps the error bars of constants honest, however long a session runs.
_INFLATION = 2.0
# This share of the particles goes to strata by the fourth root of their weight.
_FOR_THE_FAINT = 0.25
_LIGHTEST_STRATUM = 1e-6
_DECADES = 8
_SWEEPS = 2


class Smoothing(NamedTuple):
    """A tracking filter's move, which keeps so many particles in so many clusters at most."""

    particles: int
    max_clusters: int

    def renewed(self, population: Population, model: Model, rng: np.random.Generator) -> Population:
        """Fresh particles for the same distribution."""
        return _Kernel(population, model, self, rng).sample()

    def tempered(
        self,
        population: Population,
        log_likelihood: Callable[[Floats], Floats],
        model: Model,
        rng: np.random.Generator,
    ) -> tuple[Population, float]:
        """After a row that would leave too few particles; and the row's log probability.

        Between its stages particles move within their own kernel, so they are smoothed only once.
        """
        kernel = _Kernel(population, model, self, rng)
        run = step(
            Run(kernel.sample()),
            log_likelihood,
            lambda run, power: run._replace(
                population=kernel.move(run.population, log_likelihood, power)
            ),
        )
        return run.population, run.log_evidence


class _Kernel:
    """A Gaussian around each particle of a population, which is clustered anew.

    Its shape is that of the particle's stratum: its cluster, and the decade of its rate of drift.
    One shape for all rates would lend the slow particles the reach of the fast ones. It remembers
    the parent of each particle that it last gave, and that particle's step from there.
    """

    def __init__(self, start: Population, model: Model, sizes: Smoothing, rng: np.random.Generator):
        alive, prior = (start.weights > 1e-100).nonzero()[0], model.prior
        self._positions, self._weights = take(start.positions, alive), start.weights[alive]
        self._prior, self._count, self._rng, self._decades = prior, sizes.particles, rng, 1.0
        points, periods = _unbounded(self._positions[:-1], prior), prior.periods
        # Along other axes a split would mostly find clumps of copies, and then keep them narrow.
        axes = sorted({x.axis for x in model.drifts} | {x for x, _ in model.frequencies}) or [0]
        labels = start.labels[alive]
        labels = refine(
            points[axes], self._weights, labels, periods[axes], (2,), sizes.max_clusters, rng
        )
        self._strata = labels * _DECADES
        if rates := [each.rate_axis for each in model.drifts if each.rate_axis is not None]:
            fastest = (self._positions[rates] / prior.edges[1, rates, None]).max(axis=0)
            depths = -np.log10(np.clip(fastest, 0.1**_DECADES, 1))
            # The mean is mid-decade. Smoothing the two sides of a fixed border would tear a peak.
            depths += (0.5 - self._weights @ depths) % 1
            self._strata += np.minimum(depths, _DECADES - 1).astype(np.int64)
        parts = clusters.describe(points, self._weights, self._strata, periods)
        offsets = points - parts.means.T[:, self._strata]
        for axis in prior.phases:
            offsets[axis] -= periods[axis] * np.rint(offsets[axis] / periods[axis])
        self._centres = points - (1 - _A) * offsets
        self._shapes = Proposal.fit(parts, periods)
        self._widths = np.sqrt(1 - _A**2 + _INFLATION / np.maximum(parts.sizes, 2))

    def sample(self) -> Population:
        self._parents, weights = _resampled(self._weights, self._strata, self._count, self._rng)
        self._steps = self._fresh_steps()
        return self._population(weights, None)

    def move(
        self, latest: Population, log_likelihood: Callable[[Floats], Floats], power: float
    ) -> Population:
        """Preconditioned Crank-Nicolson steps, which keep each particle's kernel exactly."""
        rng, count = self._rng, self._count
        chosen, weights = _resampled(latest.weights, self._strata[self._parents], count, rng)
        self._parents, self._steps = self._parents[chosen], take(self._steps, chosen)
        current = latest.log_likelihoods[chosen]
        # Each stage narrows the posterior, so the steps span ever more decades.
        self._decades += 1 / 3
        for _ in range(_SWEEPS):
            sizes = 10 ** -(self._decades * rng.random(count) ** 2)
            steps = np.sqrt(1 - sizes**2) * self._steps + sizes * self._fresh_steps()
            offered = power * log_likelihood(self._points(steps))
            accepted = offered - current > -rng.standard_exponential(count)
            self._steps = np.where(accepted, steps, self._steps)
            current = np.where(accepted, offered, current)
        return self._population(weights, current)

    def _fresh_steps(self) -> Floats:
        strata = self._strata[self._parents]
        return self._shapes.steps(strata, self._widths[strata], self._rng)

    def _points(self, steps: Floats) -> Floats:
        parents = take(self._positions, self._parents)
        points = _bounded(take(self._centres, self._parents) + steps, self._prior)
        return settled(np.vstack([points, parents[-1]]), parents, self._prior)

    def _population(self, weights: Floats, log_likelihoods: Floats | None) -> Population:
        # The parents come stratum by stratum, so sorting by cluster keeps their order.
        labels = self._strata[self._parents] // _DECADES
        return Population.of(self._points(self._steps), weights, log_likelihoods, labels)


def _resampled(
    weights: Floats, strata: Indices, count: int, rng: np.random.Generator
) -> tuple[Indices, Floats]:
    """Indices and their weights. Faint strata get more than their share, and can come back."""
    totals = np.bincount(strata, weights)
    roots = np.where(totals > _LIGHTEST_STRATUM, totals**0.25, 0.0)
    shares = (1 - _FOR_THE_FAINT) * totals + _FOR_THE_FAINT * roots / roots.sum()
    boosts = (shares / np.maximum(totals, 1e-300))[strata]
    # Stratum by stratum, so that each gets its share to within one particle.
    order, _ = clusters.members(strata)
    chosen = order[systematic((weights * boosts)[order], count, rng.random())]
    weights = 1 / boosts[chosen]
    return chosen, weights / weights.sum()


def _ranges(prior: Prior) -> list[tuple[int, bool, float, float]]:
    """Each bounded axis, whether its prior is even in the logarithm, and its ends."""
    families = (each.family == "log_uniform" for each in prior.distributions)
    axes = enumerate(zip(families, *prior.bounds.tolist(), strict=True))
    return [(axis, is_log, low, high) for axis, (is_log, low, high) in axes if high - low < np.inf]


def _unbounded(positions: Floats, prior: Prior) -> Floats:
    """Logits of the place within each range. Smoothing those does not wear a flat prior away."""
    points = positions.copy()
    for axis, is_log, low, high in _ranges(prior):
        x = positions[axis]
        below, above = (np.log(x / low), np.log(high / x)) if is_log else (x - low, high - x)
        least = 1e-16 * (below + above)
        points[axis] = np.log(np.maximum(below, least) / np.maximum(above, least))
    return points


def _bounded(points: Floats, prior: Prior) -> Floats:
    """The inverse of `_unbounded`, in place."""
    for axis, is_log, low, high in _ranges(prior):
        place = 1 / (1 + np.exp(np.minimum(-points[axis], 700)))
        points[axis] = low * (high / low) ** place if is_log else low + (high - low) * place
    return points
