"""A mixture of Student t components, one for each cluster: the proposal of the Metropolis moves."""

import math
from typing import NamedTuple

import numpy as np

from sfilter.inference.clustering.clusters import Clusters, log_volume, shapes
from sfilter.kernels.blocks import load
from sfilter.kernels.compiler import BLOCK
from sfilter.kernels.interruption import checkpoint
from sfilter.kernels.native import compiled, internal, log
from sfilter.kernels.sampling import Indices, standard_normals
from sfilter.kernels.weights import total
from sfilter_api.values import Floats

# Even, so that a draw and the density are cheap. Fewer lose too many draws in the tails.
_FREEDOM = 4


class Proposal(NamedTuple):
    """`means` (k, d), Cholesky `factors` (k, d, d), and the clusters' `weights` (k,).

    Components are mixed by their `odds` (k,).
    """

    weights: Floats
    means: Floats
    factors: Floats
    periods: Floats
    odds: Floats

    @classmethod
    def fit(cls, clusters: Clusters, periods: Floats, focus: float = 0.0) -> "Proposal":
        """The odds are the square roots of the weights, so that a faint cluster is still visited.

        For each draw at those odds, `focus` more go by the weights, and are accepted more often.
        """
        roots = np.sqrt(clusters.weights)
        odds = roots + focus * total(roots) * clusters.weights
        return cls(clusters.weights, clusters.means, shapes(clusters), periods, odds)

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """Points (d, count). One that went over half-way round a phase is NaN, to be rejected."""
        normals = standard_normals((len(self.periods), count), rng)
        uniforms = rng.random((1 + _FREEDOM // 2, count))
        return _sample(normals, uniforms, self.odds, self.means, self.factors, self.periods)

    def steps(self, components: Indices, scales: Floats, rng: np.random.Generator) -> Floats:
        """Gaussian steps (d, n), each in the shape of its component and times its scale."""
        normals = standard_normals((len(self.periods), len(components)), rng)
        return _shaped(normals, self.factors, components, scales)

    def log_mass(self) -> float:
        """The log of the integral of the density that `assess` gives."""
        half = len(self.periods) / 2
        student = half * math.log(_FREEDOM * math.pi) + math.lgamma(_FREEDOM / 2)
        student -= math.lgamma(_FREEDOM / 2 + half)
        narrowest = min(map(log_volume, self.factors))
        return student + narrowest + math.log(self.odds.sum())

    def widths(self) -> Floats:
        """The standard deviations (d,) of the heaviest component."""
        return np.asarray(np.sqrt(np.add.reduce(self.factors[self.weights.argmax()] ** 2, axis=1)))

    def assess(self, positions: Floats) -> tuple[Floats, Indices]:
        """The log density up to a constant, and the component most responsible for each point."""
        checkpoint()
        return _assess(positions, *self)


@compiled
def _sample(
    normals: Floats, uniforms: Floats, odds: Floats, means: Floats, factors: Floats, periods: Floats
) -> Floats:
    picks, scales = uniforms[0], uniforms[1]
    # Counting the bounds below each pick vectorises, and beats a search among so few.
    components, bound, mass = np.zeros(len(picks), np.int64), 0.0, total(odds)
    for number in range(len(odds) - 1):
        bound += odds[number] / mass
        for i in range(len(picks)):
            components[i] += picks[i] >= bound
    # √(ν/χ²), where χ² is −2·log of a product of ν/2 uniform numbers.
    for row in range(2, len(uniforms)):
        for i in range(len(scales)):
            scales[i] *= uniforms[row, i]
    for i in range(len(scales)):
        scales[i] = math.sqrt(-_FREEDOM / 2 / log(scales[i]))
    points = _shaped(normals, factors, components, scales)
    for axis in range(len(points)):
        values, half = points[axis], periods[axis] / 2 if periods[axis] > 0 else math.inf
        for i in range(len(values)):
            values[i] = (
                values[i] + means[components[i], axis] if abs(values[i]) <= half else math.nan
            )
    return points


@compiled
def _shaped(normals: Floats, factors: Floats, components: Indices, scales: Floats) -> Floats:
    dimension, size = normals.shape
    # Any order of the normals will do, and this one keeps those of a point together.
    result, own = np.empty((dimension, size)), normals.reshape(size, dimension)
    for i in range(size):
        component = np.uint64(components[i])
        for row in range(dimension):
            summed = 0.0
            for column in range(row + 1):
                summed += factors[component, row, column] * own[i, column]
            result[row, i] = summed * scales[i]
    return result


@compiled
def _assess(
    positions: Floats,
    weights: Floats,
    means: Floats,
    factors: Floats,
    periods: Floats,
    odds: Floats,
) -> tuple[Floats, Indices]:
    dimension, size = positions.shape
    density, labels = np.zeros(size), np.zeros(size, np.int64)
    peaks, narrowest = np.empty(len(odds)), math.inf
    for component in range(len(odds)):
        peaks[component] = log_volume(factors[component])
        narrowest = min(narrowest, peaks[component])
    for component in range(len(odds)):
        peaks[component] = math.exp(narrowest - peaks[component])
    # A block at a time, so that every pass stays in the first-level cache.
    block, white = np.zeros((dimension, BLOCK)), np.empty((dimension, BLOCK))
    best, ratios, heights = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    for start in range(0, size, BLOCK):
        count = load(block, positions, start)
        summed, leaders = density[start : start + count], labels[start : start + count]
        best[:] = 0.0
        for component in range(len(odds)):
            _distances(block, count, means[component], factors[component], periods, white, ratios)
            peak, share, claim = peaks[component], odds[component], weights[component]
            # The density falls as this ratio to the power (ν + d)/2, which needs no logarithm.
            for i in range(count):
                ratios[i] = _FREEDOM / ratios[i]
                heights[i] = peak * ratios[i]
            for i in range(count if dimension % 2 else 0):
                heights[i] *= math.sqrt(ratios[i])
            for _ in range((_FREEDOM + dimension) // 2 - 1):
                for i in range(count):
                    heights[i] *= ratios[i]
            for i in range(count):
                summed[i] += share * heights[i]
                wins = claim * heights[i] > best[i]
                leaders[i] = component if wins else leaders[i]
                best[i] = claim * heights[i] if wins else best[i]
    for i in range(size):
        density[i] = log(density[i])
    return density, labels


@internal
def _distances(
    points: Floats,
    count: int,
    mean: Floats,
    factor: Floats,
    periods: Floats,
    white: Floats,
    out: Floats,
) -> None:
    """The squared Mahalanobis distances of the first points, plus the degrees of freedom."""
    for row in range(len(points)):
        middle, period, scale = mean[row], periods[row], 1 / factor[row, row]
        for i in range(count):
            white[row, i] = points[row, i] - middle
        for i in range(count if period > 0 else 0):
            white[row, i] -= period * np.rint(white[row, i] * (1 / period))
        # Three columns a pass, since loads and stores take longer than the arithmetic.
        for first in range(0, row - 2, 3):
            a, b, c = factor[row, first], factor[row, first + 1], factor[row, first + 2]
            for i in range(count):
                white[row, i] -= (
                    a * white[first, i] + b * white[first + 1, i] + c * white[first + 2, i]
                )
        for column in range(row - row % 3, row):
            entry = factor[row, column]
            for i in range(count):
                white[row, i] -= entry * white[column, i]
        for i in range(count):
            white[row, i] *= scale
            out[i] = (out[i] if row else _FREEDOM) + white[row, i] ** 2
