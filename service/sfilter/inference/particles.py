"""Weighted particles and the arithmetic on their weights."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sfilter.models.native import compiled, compiled_sums, exp
from sfilter_api.values import Floats

Indices = NDArray[np.int64]


class Particles(NamedTuple):
    """`positions` is (d, n). `weights` is exp(`log_weights`) and sums to 1. Arrays never change.

    `log_likelihood` is each particle's own, over the data since it was placed; after a
    Metropolis move, over the whole history.
    """

    positions: Floats
    log_weights: Floats
    weights: Floats
    log_likelihood: Floats
    effective_size: float

    @property
    def size(self) -> int:
        return len(self.weights)


def weigh(
    positions: Floats, log_weights: Floats, log_likelihood: Floats
) -> tuple[Particles, float]:
    """Particles from log weights that need no sum of 1, and the log of their sum."""
    normalised = log_weights.copy()
    weights, log_total, effective_size = normalise(normalised)
    return Particles(positions, normalised, weights, log_likelihood, effective_size), log_total


def equally_weighted(positions: Floats) -> Particles:
    zeros = np.zeros(positions.shape[1])
    return weigh(np.ascontiguousarray(positions), zeros, zeros)[0]


def reweight(particles: Particles, row_log_likelihood: Floats) -> tuple[Particles, float]:
    """Bayes' rule: the updated particles and log Σ wᵢ·Lᵢ, which is −inf if none survives."""
    log_weights, weights, log_likelihood, log_total, effective_size = _reweight(
        particles.log_weights, particles.log_likelihood, row_log_likelihood
    )
    updated = Particles(particles.positions, log_weights, weights, log_likelihood, effective_size)
    return updated, log_total


@compiled
def _reweight(
    log_weights: Floats, log_likelihood: Floats, row: Floats
) -> tuple[Floats, Floats, Floats, float, float]:
    new_log_weights, new_log_likelihood = np.empty(len(row)), np.empty(len(row))
    for i in range(len(row)):
        new_log_weights[i] = log_weights[i] + row[i]
        new_log_likelihood[i] = log_likelihood[i] + row[i]
    weights, log_total, effective_size = normalise(new_log_weights)
    return new_log_weights, weights, new_log_likelihood, log_total, effective_size


@compiled
def normalise(log_weights: Floats) -> tuple[Floats, float, float]:
    """Normalise in place. Returns the weights, the log of their old sum and their effective size."""
    # Flipping the low bits of negative doubles orders them as integers, whose maximum vectorises.
    bits, top = log_weights.view(np.int64), np.empty(1, np.int64)
    highest = -(2**63 - 1)
    for i in range(len(bits)):
        highest = max(highest, bits[i] ^ ((bits[i] >> 63) & (2**63 - 1)))
    top[0] = highest ^ ((highest >> 63) & (2**63 - 1))
    peak = top.view(np.float64)[0]

    weights = np.empty(len(log_weights))
    if not peak > -math.inf:
        weights[:] = 0.0
        return weights, -math.inf, 0.0
    for i in range(len(weights)):
        weights[i] = exp(log_weights[i] - peak)
    total, squares = sum_and_squares(weights)
    log_total, scale = math.log(total), 1 / total
    for i in range(len(weights)):
        weights[i] *= scale
        log_weights[i] = (log_weights[i] - peak) - log_total
    return weights, peak + log_total, total * total / squares


@compiled_sums
def sum_and_squares(values: Floats) -> tuple[float, float]:
    total = squares = 0.0
    for i in range(len(values)):
        total += values[i]
        squares += values[i] * values[i]
    return total, squares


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
def radius(positions: Floats, weights: Floats, scales: Floats) -> float:
    """The root mean square distance from the mean, with each axis multiplied by its scale."""
    total = 0.0
    for axis in range(len(positions)):
        if scales[axis] > 0:
            total += scales[axis] ** 2 * _variance(positions[axis] - positions[axis, 0], weights)
    return math.sqrt(total)


@compiled_sums
def _variance(offsets: Floats, weights: Floats) -> float:
    first = second = 0.0
    for i in range(len(weights)):
        first += weights[i] * offsets[i]
        second += weights[i] * offsets[i] * offsets[i]
    return max(0.0, second - first * first)
