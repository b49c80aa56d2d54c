"""Importance sampling: weighted particles, Bayes' rule and systematic resampling.

One set of them is the plain particle filter of the paper's "Bayesian Inference".
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sfilter.kernels.native import compiled, compiled_sums
from sfilter.kernels.weights import normalise, sum_and_squares
from sfilter_api.values import Floats

Indices = NDArray[np.int64]


class Particles(NamedTuple):
    """`positions` (d, n) and `weights` (n,), which sum to 1. The arrays never change.

    An update multiplies weight and likelihood alike, so the likelihood needs no work of its own:
    its log is `anchors` + log `weights` + `log_scale`.
    """

    positions: Floats
    weights: Floats
    anchors: Floats
    log_scale: float
    effective_size: float

    @property
    def size(self) -> int:
        return len(self.weights)

    def spread(self, scales: Floats) -> float:
        return spread(self.positions, self.weights, scales, 0, len(self.weights))

    def log_weights(self) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(self.weights)

    def log_likelihood(self) -> Floats:
        """Over the data since the particles were placed; after a Metropolis move, over all."""
        return self.anchors + self.log_weights() + self.log_scale


def weigh(
    positions: Floats, log_weights: Floats, log_likelihood: Floats
) -> tuple[Particles, float]:
    """Particles from finite log weights that need no sum of 1, and the log of their sum."""
    weights, log_total, effective_size = normalise(log_weights)
    anchors = log_likelihood - log_weights
    return Particles(positions, weights, anchors, log_total, effective_size), log_total


def equally_weighted(positions: Floats) -> Particles:
    size = positions.shape[1]
    weights = np.full(size, 1 / size)
    return Particles(np.ascontiguousarray(positions), weights, np.zeros(size), math.log(size), size)


def multiply(particles: Particles, log_likelihood: Floats) -> tuple[Particles, float]:
    """Bayes' rule, wᵢ ← wᵢ·Lᵢ. Also gives log Σ wᵢ·Lᵢ: −inf if no particle survives."""
    weights, log_total, effective_size = normalise(particles.log_weights() + log_likelihood)
    positions, _, anchors, log_scale, _ = particles
    return Particles(positions, weights, anchors, log_scale + log_total, effective_size), log_total


def mean_and_std(values: Floats, weights: Floats) -> tuple[float, float]:
    """Of the values that are numbers; NaN if the others have over a twentieth of the weight."""
    is_number = np.abs(values) < 1e150
    if not (kept := weights @ is_number) >= 0.95 * weights.sum() > 0:
        return math.nan, math.nan
    values, weights = values[is_number], weights[is_number] / kept
    offsets = values - values[0]
    shift = weights @ offsets
    return float(values[0] + shift), math.sqrt(weights @ (offsets - shift) ** 2)


@compiled_sums
def dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@compiled
def systematic(weights: Floats, count: int, offset: float) -> Indices:
    """`count` rising indices, drawn by weight (sum 1) with one uniform `offset` in [0, 1)."""
    # Mark where each particle's run of copies begins, then carry the marks forward: no branches.
    chosen = np.zeros(count + 1, np.int64)
    cumulative, start = 0.0, 0
    for i in range(len(weights)):
        chosen[start] = i if weights[i] > 0 else chosen[start]
        cumulative += weights[i]
        start = min(count, max(0, math.ceil(cumulative * count - offset)))
    for slot in range(1, count):
        chosen[slot] = max(chosen[slot], chosen[slot - 1])
    return chosen[:count]


@compiled
def draw(weights: Floats, quantile: float) -> int:
    """The index at this quantile of the weights, which sum to 1."""
    start = 0
    # Whole stretches are skipped by their vectorised sum.
    while start + 128 < len(weights):
        stretch, _ = sum_and_squares(weights[start : start + 128])
        if stretch > quantile:
            break
        quantile -= stretch
        start += 128
    for i in range(start, len(weights)):
        quantile -= weights[i]
        if quantile < 0:
            return i
    return int(np.argmax(weights))


@compiled_sums
def spread(positions: Floats, weights: Floats, scales: Floats, start: int, end: int) -> float:
    """The root mean variance of a leaf's stretch of points, each axis multiplied by its scale.

    Axes without a scale do not count.
    """
    total, axes = 0.0, 0
    for axis in range(len(positions)):
        if scales[axis] > 0:
            total += scales[axis] ** 2 * _variance(positions[axis][start:end], weights[start:end])
            axes += 1
    return math.sqrt(total / max(axes, 1))


@compiled_sums
def _variance(values: Floats, weights: Floats) -> float:
    first = second = 0.0
    for i in range(len(weights)):
        offset = _difference(values[i], values[0])
        first += weights[i] * offset
        second += weights[i] * offset * offset
    return max(0.0, second - first * first)


@compiled
def _difference(first: float, second: float) -> float:
    """A subtraction that a reordered sum cannot take apart."""
    return first - second
