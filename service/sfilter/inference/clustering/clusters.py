"""Weight, mean and covariance of labelled points, safe for tiny, thin and wrapped clusters."""

import math
from typing import NamedTuple

import numpy as np

from sfilter.kernels.native import compiled, internal
from sfilter.kernels.sampling import Indices, draw, take
from sfilter.kernels.weights import NEGLIGIBLE, argmax, dot, total
from sfilter_api.values import Floats

_EPSILON = 2.0**-52
_RIDGE = 1e-12
# 2⁶⁴/φ, which scatters the bits of a product (Fibonacci hashing).
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Clusters(NamedTuple):
    """`weights` (k,), `means` (k, d), `covariances` (k, d, d) and effective `sizes` (k,)."""

    weights: Floats
    means: Floats
    covariances: Floats
    sizes: Floats


def describe(positions: Floats, weights: Floats, labels: Indices, periods: Floats) -> Clusters:
    """Moments of the points (d, n) under each label, 0 to the largest."""
    return Clusters(*moments(positions, weights, labels, periods))


def shapes(clusters: Clusters) -> Floats:
    """Lower Cholesky factors (k, d, d) of covariances that are never singular."""
    return factors(clusters.means, clusters.covariances, clusters.sizes)


@compiled
def enough_points(dimension: int) -> int:
    """The effective size below which a cluster's own covariance cannot be trusted."""
    return 4 * (dimension + 1)


@compiled
def offsets(positions: Floats, centre: Floats, periods: Floats) -> Floats:
    """positions − centre, by the short way round where a parameter wraps."""
    result = np.empty(positions.shape)
    for axis in range(len(positions)):
        source, target, middle, period = positions[axis], result[axis], centre[axis], periods[axis]
        for i in range(len(source)):
            target[i] = source[i] - middle
        if period > 0:
            for i in range(len(source)):
                target[i] -= period * np.rint(target[i] / period)
    return result


@compiled
def whole_moments(positions: Floats, weights: Floats, periods: Floats) -> tuple[Floats, Floats]:
    """The mean and covariance under weights that sum to 1."""
    dimension = len(positions)
    mean, covariance = np.empty(dimension), np.empty((dimension, dimension))
    start = draw(weights, 0.5)
    for axis in range(dimension):
        mean[axis] = positions[axis, start]
    # Summing offsets, not positions, keeps a 1 Hz width at 5 GHz; a second pass settles a phase.
    for _ in range(2):
        centred = offsets(positions, mean, periods)
        shift = np.empty(dimension)
        for axis in range(dimension):
            shift[axis] = dot(weights, centred[axis])
            mean[axis] += shift[axis]
    weighted = np.empty(len(weights))
    for axis in range(dimension):
        for i in range(len(weights)):
            weighted[i] = weights[i] * (centred[axis, i] - shift[axis])
        for other in range(axis + 1):
            covariance[axis, other] = covariance[other, axis] = dot(weighted, centred[other])
        covariance[axis, axis] = max(covariance[axis, axis], 0.0)
    return mean, covariance


@internal
def _label_count(labels: Indices) -> int:
    highest = 0
    for i in range(len(labels)):
        highest = max(highest, labels[i])
    return highest + 1


@compiled
def members(labels: Indices) -> tuple[Indices, Indices]:
    """Indices sorted by label, and the bounds (k + 1,) of the runs of the k labels in use."""
    free = np.zeros(_label_count(labels), np.int64)
    for i in range(len(labels)):
        free[labels[i]] += 1
    bounds, used = np.zeros(len(free) + 1, np.int64), 0
    for label in range(len(free)):
        size, free[label] = free[label], bounds[used]
        if size:
            bounds[used + 1] = bounds[used] + size
            used += 1
    order = np.empty(len(labels), np.int64)
    for i in range(len(labels)):
        order[free[labels[i]]] = i
        free[labels[i]] += 1
    return order, bounds[: used + 1]


@compiled
def distinct(positions: Floats) -> tuple[Indices, Indices]:
    """One index for each distinct point, and each point's place in that list.

    Resampling makes copies, which would pass for a narrow peak. A hash table finds them.
    """
    dimension, size = positions.shape
    bits, hashes = positions.view(np.uint64), np.zeros(size, np.uint64)
    for axis in range(dimension):
        for i in range(size):
            hashes[i] = (hashes[i] ^ (hashes[i] >> np.uint64(32)) ^ bits[axis, i]) * _GOLDEN
    table, count = np.full(4 * size, -1), 0
    kept, places = np.empty(size, np.int64), np.empty(size, np.int64)
    for i in range(size):
        slot = np.int64(hashes[i] >> np.uint64(32)) * len(table) >> 32
        while table[slot] >= 0 and hashes[kept[table[slot]]] != hashes[i]:
            slot = (slot + 1) % len(table)
        if table[slot] < 0:
            table[slot], kept[count] = count, i
            count += 1
        places[i] = table[slot]
    return kept[:count], places


@compiled
def moments(
    positions: Floats, weights: Floats, labels: Indices, periods: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    dimension, count = len(positions), _label_count(labels)
    totals, sizes = np.zeros(count), np.zeros(count)
    means, covariances = np.zeros((count, dimension)), np.zeros((count, dimension, dimension))
    # Among two, masking vectorises and beats sorting.
    is_masked = count <= 2
    order, bounds = (labels, labels) if is_masked else members(labels)
    for number in range(count if is_masked else len(bounds) - 1):
        if is_masked:
            label, points, shares = number, positions, np.empty(len(labels))
            for i in range(len(labels)):
                shares[i] = weights[i] if labels[i] == label else 0.0
        else:
            chosen = order[bounds[number] : bounds[number + 1]]
            label, points = labels[chosen[0]], take(positions, chosen)
            shares = np.empty(len(chosen))
            for i in range(len(chosen)):
                shares[i] = weights[chosen[i]]
        mass = total(shares)
        if mass > NEGLIGIBLE:
            for i in range(len(shares)):
                shares[i] *= 1 / mass
            totals[label], sizes[label] = mass, 1 / dot(shares, shares)
            mean, covariance = whole_moments(points, shares, periods)
            for axis in range(dimension):
                means[label, axis] = mean[axis]
                for other in range(dimension):
                    covariances[label, axis, other] = covariance[axis, other]
    return totals, means, covariances, sizes


@compiled
def factors(means: Floats, covariances: Floats, sizes: Floats) -> Floats:
    """A cluster with too few points borrows shape from the fullest, which lets it grow."""
    count, dimension = means.shape
    lender, result = covariances[argmax(sizes)], np.zeros(covariances.shape)
    for label in range(count):
        borrowed = max(0.0, 1 - sizes[label] / enough_points(dimension))
        factor = result[label]
        for row in range(dimension):
            for column in range(row + 1):
                entry = (1 - borrowed) * covariances[label, row, column]
                factor[row, column] = entry + borrowed * lender[row, column]
        cholesky(factor, means[label])
    return result


@compiled
def cholesky(matrix: Floats, mean: Floats) -> None:
    """Factor the lower triangle in place, no narrower than float64 resolves around `mean`."""
    for row in range(len(matrix)):
        least = max(_RIDGE * matrix[row, row], (_EPSILON * mean[row]) ** 2, 1e-290)
        for column in range(row + 1):
            entry = matrix[row, column]
            for inner in range(column):
                entry -= matrix[row, inner] * matrix[column, inner]
            if column < row:
                matrix[row, column] = entry / matrix[column, column]
                matrix[column, row] = 0.0
            else:
                matrix[row, row] = math.sqrt(max(entry, least))


@compiled
def whiten(centred: Floats, factor: Floats) -> Floats:
    """Solve factor · u = centred in place, for points (d, n)."""
    for row in range(len(centred)):
        target = centred[row]
        for column in range(row):
            source, entry = centred[column], factor[row, column]
            for i in range(len(target)):
                target[i] -= entry * source[i]
        scale = 1 / factor[row, row]
        for i in range(len(target)):
            target[i] *= scale
    return centred


@internal
def log_volume(factor: Floats) -> float:
    total = 0.0
    for axis in range(len(factor)):
        total += math.log(factor[axis, axis])
    return total
