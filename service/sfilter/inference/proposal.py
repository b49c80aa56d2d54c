"""A mixture of Student t components, one for each cluster: the proposal of the Metropolis moves."""

import math
from typing import NamedTuple

import numpy as np

from sfilter.inference.clusters import Clusters, log_volume, offsets, shapes, whiten
from sfilter.inference.gaussian import standard_normals
from sfilter.inference.particles import Indices
from sfilter.kernels.interruption import checkpoint
from sfilter.kernels.native import compiled, log
from sfilter_api.values import Floats

_FREEDOM = 2.0


class Proposal(NamedTuple):
    """`means` (k, d), Cholesky `factors` (k, d, d), and the clusters' `weights` (k,).

    Components are mixed by the square root of their weight, so a faint one is still visited.
    """

    weights: Floats
    means: Floats
    factors: Floats
    periods: Floats

    @classmethod
    def fit(cls, clusters: Clusters, periods: Floats) -> "Proposal":
        return cls(clusters.weights, clusters.means, shapes(clusters), periods)

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """Points (d, count). One that went over half-way round a phase is NaN, to be rejected."""
        components = _components(np.sqrt(self.weights).cumsum(), rng.random(count))
        steps = self.steps(components, _student_scales(rng.random(count)), rng)
        for axis in self.periods.nonzero()[0]:
            steps[axis, np.abs(steps[axis]) > self.periods[axis] / 2] = np.nan
        return np.asarray(steps + self.means.T.take(components, axis=1))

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
        return student + narrowest + math.log(np.sqrt(self.weights).sum())

    def widths(self) -> Floats:
        """The standard deviations (d,) of the heaviest component."""
        return np.asarray(np.linalg.norm(self.factors[self.weights.argmax()], axis=1))

    def assess(self, positions: Floats) -> tuple[Floats, Indices]:
        """The log density up to a constant, and the component most responsible for each point."""
        checkpoint()
        return _assess(positions, self.weights, self.means, self.factors, self.periods)


@compiled
def _components(cumulative: Floats, uniforms: Floats) -> Indices:
    """Draws by these cumulative odds. Counting vectorises, and beats a search among so few."""
    chosen = np.zeros(len(uniforms), np.int64)
    for number in range(len(cumulative) - 1):
        bound = cumulative[number] / cumulative[-1]
        for i in range(len(uniforms)):
            chosen[i] += uniforms[i] >= bound
    return chosen


@compiled
def _student_scales(uniforms: Floats) -> Floats:
    """√(2/χ²), where χ² with two degrees of freedom is −2·log of a uniform number."""
    for i in range(len(uniforms)):
        uniforms[i] = math.sqrt(-1 / log(uniforms[i]))
    return uniforms


@compiled
def _shaped(normals: Floats, factors: Floats, components: Indices, scales: Floats) -> Floats:
    result = np.zeros(normals.shape)
    for row in range(len(normals)):
        for column in range(row + 1):
            for i in range(len(components)):
                result[row, i] += (
                    factors[components[i], row, column] * normals[column, i] * scales[i]
                )
    return result


@compiled
def _assess(
    positions: Floats, weights: Floats, means: Floats, factors: Floats, periods: Floats
) -> tuple[Floats, Indices]:
    dimension, size = positions.shape
    density, labels = np.zeros(size), np.zeros(size, np.int64)
    best, distances, heights = np.zeros(size), np.empty(size), np.empty(size)
    narrowest = math.inf
    for component in range(len(weights)):
        narrowest = min(narrowest, log_volume(factors[component]))
    for component in range(len(weights)):
        white = whiten(offsets(positions, means[component], periods), factors[component])
        distances[:] = 0.0
        for axis in range(dimension):
            values = white[axis]
            for i in range(size):
                distances[i] += values[i] * values[i]
        odds = math.sqrt(weights[component])
        peak = odds * math.exp(narrowest - log_volume(factors[component]))
        # The density falls as this ratio to the power 1 + d/2, which needs no logarithm.
        for i in range(size):
            distances[i] = _FREEDOM / (_FREEDOM + distances[i])
            heights[i] = peak * (math.sqrt(distances[i]) if dimension % 2 else 1.0)
        for _ in range(1 + dimension // 2):
            for i in range(size):
                heights[i] *= distances[i]
        for i in range(size):
            density[i] += heights[i]
            wins = odds * heights[i] > best[i]
            labels[i] = component if wins else labels[i]
            best[i] = odds * heights[i] if wins else best[i]
    for i in range(size):
        density[i] = log(density[i])
    return density, labels
