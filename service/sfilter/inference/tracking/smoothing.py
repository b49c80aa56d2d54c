"""Liu-West kernel smoothing within each cluster, and tempering a heavy row against that kernel.

A particle x becomes a Gaussian of mean a·x + (1 − a)·μ and covariance (1 − a²)·Σ, where μ and Σ are
its cluster's. That keeps both moments, and gives constant parameters fresh values.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sfilter.inference import clusters
from sfilter.inference.particles import Indices, systematic
from sfilter.inference.partition import refine
from sfilter.inference.proposal import Proposal
from sfilter.inference.tempering import largest_step
from sfilter.inference.tracking.cloud import Cloud, settled
from sfilter.kernels.weights import normalise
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
_MOST_STAGES = 30
_SWEEPS = 2


class Budget(NamedTuple):
    particles: int
    most_clusters: int


def renewed(cloud: Cloud, model: Model, budget: Budget, rng: np.random.Generator) -> Cloud:
    """Fresh particles for the same distribution."""
    kernel = _Kernel(cloud, model, budget, rng)
    chosen, weights = _resampled(kernel.cloud.weights, kernel.strata, budget.particles, rng)
    points = kernel.points(chosen, kernel.steps(chosen, rng))
    return kernel.cloud.only(chosen, weights)._replace(positions=points)


def tempered(
    cloud: Cloud,
    log_likelihood_of: Callable[[Floats], Floats],
    model: Model,
    budget: Budget,
    rng: np.random.Generator,
) -> tuple[Cloud, float]:
    """The cloud after a row that would leave too few particles, and the row's log probability.

    The row comes in by fractions. After each, particles move within their own kernel by
    preconditioned Crank-Nicolson steps, which keep it exactly, so the cloud is smoothed only once.
    """
    kernel = _Kernel(cloud, model, budget, rng)
    parents, weights = _resampled(kernel.cloud.weights, kernel.strata, budget.particles, rng)
    steps = kernel.steps(parents, rng)
    log_likelihood = log_likelihood_of(kernel.points(parents, steps))
    done = log_total = 0.0
    for stage in range(1, _MOST_STAGES + 1):
        power = left = 1 - done
        if stage < _MOST_STAGES:
            power = largest_step(np.log(weights), log_likelihood, left)
        weights, log_factor, _ = normalise(np.log(weights) + power * log_likelihood)
        log_total += log_factor
        if power == left or log_total == -math.inf:
            break
        done += power
        chosen, weights = _resampled(weights, kernel.strata[parents], budget.particles, rng)
        parents, log_likelihood = parents[chosen], log_likelihood[chosen]
        steps = clusters.take(steps, chosen)
        for _ in range(_SWEEPS):
            sizes = 10 ** -((1 + stage / 3) * rng.random(len(parents)) ** 2)
            offered = np.sqrt(1 - sizes**2) * steps + sizes * kernel.steps(parents, rng)
            theirs = log_likelihood_of(kernel.points(parents, offered))
            accepted = done * (theirs - log_likelihood) > -rng.standard_exponential(len(parents))
            steps = np.where(accepted, offered, steps)
            log_likelihood = np.where(accepted, theirs, log_likelihood)
    points = kernel.points(parents, steps)
    return kernel.cloud.only(parents, weights)._replace(positions=points), log_total


class _Kernel:
    """A Gaussian around each particle of `cloud`, which has been clustered anew.

    Its shape is that of the particle's stratum: its cluster, and the decade of its rate of drift.
    One shape for all rates would lend the slow particles the reach of the fast ones.
    """

    def __init__(self, cloud: Cloud, model: Model, budget: Budget, rng: np.random.Generator):
        alive = (cloud.weights > 1e-100).nonzero()[0]
        cloud, prior = cloud.only(alive, cloud.weights[alive]), model.prior
        points, weights, periods = _unbounded(cloud.positions, prior), cloud.weights, prior.periods
        # Along other axes a split would mostly find clumps of copies, and then keep them narrow.
        axes = sorted({x.axis for x in model.drifts} | {x for x, _ in model.frequencies}) or [0]
        labels = refine(
            points[axes], weights, cloud.labels, periods[axes], (2,), budget.most_clusters, rng
        )
        self._prior, self.cloud, self.strata = prior, cloud._replace(labels=labels), labels
        if rates := [each.rate_axis for each in model.drifts if each.rate_axis is not None]:
            fastest = (cloud.positions[rates] / prior.edges[1, rates, None]).max(axis=0)
            decades = -np.log10(np.clip(fastest, 2 * 0.1**_DECADES, 1))
            self.strata = labels * _DECADES + decades.astype(np.int64)
        parts = clusters.describe(points, weights, self.strata, periods)
        offsets = points - parts.means.T[:, self.strata]
        for axis in periods.nonzero()[0]:
            offsets[axis] -= periods[axis] * np.rint(offsets[axis] / periods[axis])
        self._centres = points - (1 - _A) * offsets
        self._shapes = Proposal.fit(parts, periods)
        self._widths = np.sqrt(1 - _A**2 + _INFLATION / np.maximum(parts.sizes, 2))

    def steps(self, parents: Indices, rng: np.random.Generator) -> Floats:
        strata = self.strata[parents]
        return self._shapes.steps(strata, self._widths[strata], rng)

    def points(self, parents: Indices, steps: Floats) -> Floats:
        points = _bounded(clusters.take(self._centres, parents) + steps, self._prior)
        return settled(points, clusters.take(self.cloud.positions, parents), self._prior)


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
