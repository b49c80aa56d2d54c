"""Weighted particles in clusters: the one form that a posterior takes.

Weights are kept as they are, not as logarithms, because every reader needs them so.
"""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from sfilter.inference.clustering import clusters
from sfilter.kernels.native import compiled, compiled_brief, internal
from sfilter.kernels.sampling import Indices, systematic, take
from sfilter.kernels.weights import NEGLIGIBLE, argmax, dot, moments, multiply, total
from sfilter_api.values import Floats


class Population(NamedTuple):
    """`positions` (d, n), with `weights` (n,) that sum to 1. The arrays never change.

    `log_likelihoods` (n,) are of the rows so far. Cluster k holds the particles from `bounds[k]`
    up to `bounds[k + 1]`, and weighs `masses[k]`. `tree` is for a move that arranges the clusters
    as the leaves of one; nothing here reads it.
    """

    positions: Floats
    weights: Floats
    log_likelihoods: Floats
    bounds: Indices
    masses: Floats
    effective_size: float
    tree: Any = None

    @classmethod
    def of(
        cls,
        positions: Floats,
        weights: Floats | None = None,
        log_likelihoods: Floats | None = None,
        labels: Indices | None = None,
    ) -> "Population":
        """By default equal weights, no rows and one cluster. Weights need no sum of 1."""
        positions, size = np.ascontiguousarray(positions), positions.shape[1]
        weights = np.full(size, 1 / size) if weights is None else weights / total(weights)
        log_likelihoods = np.zeros(size) if log_likelihoods is None else log_likelihoods
        if labels is not None:
            return cls(*_by_cluster(positions, weights, log_likelihoods, labels))
        whole = np.array([0, size]), np.ones(1), 1 / dot(weights, weights)
        return cls(positions, weights, log_likelihoods, *whole)

    @property
    def size(self) -> int:
        return len(self.weights)

    @property
    def labels(self) -> Indices:
        return _labels(self.bounds)

    @property
    def best(self) -> Floats:
        """The likeliest particle (d,)."""
        return self.positions[:, self.log_likelihoods.argmax()]

    def reweighted(self, log_factors: Floats, power: float = 1.0) -> tuple["Population", float]:
        """Bayes' rule for a likelihood (n,) to this power, and the log of its weighted mean.

        If that is −inf, no particle survives, and the population is returned as it was.
        """
        positions, weights, log_likelihoods, bounds, _, _, tree = self
        weights, log_likelihoods, masses, size, log_mean = _reweighted(
            weights, log_likelihoods, bounds, log_factors, power
        )
        if log_mean == -math.inf:
            return self, log_mean
        return Population(positions, weights, log_likelihoods, bounds, masses, size, tree), log_mean

    def with_masses(self, masses: Floats) -> "Population":
        """The clusters in these proportions (k,), and no tree. One with none is dropped."""
        return Population(*_with_masses(*self[:5], masses))

    def cluster(self, label: int) -> "Population":
        own = slice(*self.bounds[label : label + 2].tolist())
        return Population.of(self.positions[:, own], self.weights[own], self.log_likelihoods[own])

    def draws(self, count: int, offset: float = 0.5) -> Floats:
        """Equally likely points (d, count), cluster by cluster. `offset` is a uniform number."""
        return take(self.positions, systematic(self.weights, count, offset))

    def describe(self, periods: Floats) -> clusters.Clusters:
        return clusters.describe(self.positions, self.weights, self.labels, periods)

    def typical_widths(self, periods: Floats) -> Floats:
        """Standard deviations (d,) within a cluster: a geometric mean, by mass."""
        return _typical_widths(self.positions, self.weights, self.bounds, self.masses, periods)

    def widest(self, scales: Floats, least_mass: float) -> tuple[int, float]:
        """The cluster that spreads most, among those of this mass or the heaviest, and how far.

        That is the root mean variance of the axes that have one of the `scales` (d,), times it.
        """
        return widest(self.positions, self.weights, self.bounds, self.masses, scales, least_mass)


def pooled(parts: Sequence[tuple[Population, float]]) -> Population:
    """The mixture of populations in these proportions. Each cluster stays one of its own."""
    if len(parts) == 1:
        return parts[0][0]
    weights = np.concatenate([each.weights * share for each, share in parts])
    weights /= total(weights)
    starts = accumulate([each.size for each, _ in parts], initial=0)
    ends = [each.bounds[1:] + start for (each, _), start in zip(parts, starts, strict=False)]
    bounds = np.concatenate([[0], *ends])
    return Population(
        np.concatenate([each.positions for each, _ in parts], axis=1),
        weights,
        np.concatenate([each.log_likelihoods for each, _ in parts]),
        bounds,
        _masses(weights, bounds),
        1 / dot(weights, weights),
    )


_Fields = tuple[Floats, Floats, Floats, Indices, Floats, float]


@compiled
def _by_cluster(
    positions: Floats, weights: Floats, log_likelihoods: Floats, labels: Indices
) -> _Fields:
    order, bounds = clusters.members(labels)
    shares, values = np.empty(len(order)), np.empty(len(order))
    for slot in range(len(order)):
        shares[slot], values[slot] = weights[order[slot]], log_likelihoods[order[slot]]
    masses = _masses(shares, bounds)
    return take(positions, order), shares, values, bounds, masses, 1 / dot(shares, shares)


@compiled
def _with_masses(
    positions: Floats,
    weights: Floats,
    log_likelihoods: Floats,
    bounds: Indices,
    old: Floats,
    new: Floats,
) -> _Fields:
    size, kept, mass = 0, 0, 0.0
    for label in range(len(old)):
        if new[label] > 0 and old[label] > 0:
            size, kept, mass = size + bounds[label + 1] - bounds[label], kept + 1, mass + new[label]
    points, shares, values = np.empty((len(positions), size)), np.empty(size), np.empty(size)
    ends, kept = np.zeros(kept + 1, np.int64), 0
    for label in range(len(old)):
        if new[label] > 0 and old[label] > 0:
            start, count, first = bounds[label], bounds[label + 1] - bounds[label], ends[kept]
            for axis in range(len(positions)):
                _copy(points[axis, first:], positions[axis, start:], count, 1.0)
            _copy(shares[first:], weights[start:], count, new[label] / mass / old[label])
            _copy(values[first:], log_likelihoods[start:], count, 1.0)
            ends[kept + 1], kept = first + count, kept + 1
    return points, shares, values, ends, _masses(shares, ends), 1 / dot(shares, shares)


@internal
def _copy(target: Floats, source: Floats, count: int, factor: float) -> None:
    for i in range(count):
        target[i] = factor * source[i]


@compiled_brief
def _reweighted(
    weights: Floats, log_likelihoods: Floats, bounds: Indices, log_factors: Floats, power: float
) -> tuple[Floats, Floats, Floats, float, float]:
    weights, log_mean, size = multiply(weights, log_factors, power)
    values = np.empty(len(weights))
    for i in range(len(values)):
        values[i] = log_likelihoods[i] + power * log_factors[i]
    return weights, values, _masses(weights, bounds), size, log_mean


@compiled
def _masses(weights: Floats, bounds: Indices) -> Floats:
    masses = np.empty(len(bounds) - 1)
    for label in range(len(masses)):
        mass = total(weights[bounds[label] : bounds[label + 1]])
        masses[label] = mass if mass > NEGLIGIBLE else 0.0
    return masses


@compiled
def _labels(bounds: Indices) -> Indices:
    labels = np.empty(bounds[-1], np.int64)
    for label in range(len(bounds) - 1):
        labels[bounds[label] : bounds[label + 1]] = label
    return labels


@compiled_brief
def _typical_widths(
    positions: Floats, weights: Floats, bounds: Indices, masses: Floats, periods: Floats
) -> Floats:
    widths = np.empty(len(periods))
    for axis, period in enumerate(periods):
        summed = mass = 0.0
        for label in range(len(masses)):
            # A faint cluster may be down to one point, whose width of 0 would swamp the mean.
            if masses[label] > 0.05 / len(masses):
                start, end = bounds[label], bounds[label + 1]
                values, shares = positions[axis][start:end], weights[start:end]
                if period:
                    centre = values[argmax(shares) :]
                    values = clusters.offsets(values.reshape(1, -1), centre, periods[axis:])[0]
                summed += masses[label] * math.log(moments(values, shares)[1] + 1e-300)
                mass += masses[label]
        widths[axis] = math.exp(summed / (2 * mass))
    return widths


@compiled_brief
def widest(
    positions: Floats,
    weights: Floats,
    bounds: Indices,
    masses: Floats,
    scales: Floats,
    least: float,
) -> tuple[int, float]:
    most, found, least = -1.0, 0, min(least, masses[argmax(masses)])
    for label in range(len(masses)):
        if masses[label] >= least and masses[label] > 0:
            start, end, squares, axes = bounds[label], bounds[label + 1], 0.0, 0
            for axis in range(len(scales)):
                if scales[axis] > 0:
                    _, variance = moments(positions[axis][start:end], weights[start:end])
                    squares, axes = squares + scales[axis] ** 2 * variance, axes + 1
            width = math.sqrt(squares / max(axes, 1))
            if width > most:
                most, found = width, label
    return found, most
