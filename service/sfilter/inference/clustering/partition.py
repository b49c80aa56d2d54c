"""Split clusters where several Gaussians fit better than one, and merge them where they do not.

This takes the place of the paper's splitting move, and decides by the Bayesian information
criterion.

The fit of a cluster of weight W and Cholesky factor L is W·(log W − log det L): the log
likelihood of its points, up to a constant, when each is given to one Gaussian.
"""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from sfilter.inference.clustering import clusters
from sfilter.inference.clustering.clusters import (
    cholesky,
    factors,
    log_volume,
    members,
    moments,
    offsets,
    whiten,
)
from sfilter.inference.clustering.kmeans import kmeans, seed_centres, square_distances
from sfilter.kernels.interruption import checkpoint
from sfilter.kernels.native import compiled, inlined, internal
from sfilter.kernels.sampling import Indices, take
from sfilter.kernels.weights import argmax, dot, total
from sfilter_api.values import Floats

# A plain 3 would have a k-means compiled for it alone.
_ITERATIONS = cast(int, np.int64(3))
_TRIES_AT_ONCE = 32
_BETWEEN_CHECKPOINTS = 2**18
# Gain demanded for each point split off. Halving a flat stretch gains 0, and must not count.
_MARGIN = 0.15


def refine(
    positions: Floats,
    weights: Floats,
    labels: Indices,
    periods: Floats,
    counts: Sequence[int],
    limit: int,
    rng: np.random.Generator,
) -> Indices:
    """New labels, from 0 up and fewer than `limit`, after merging and splitting the given ones."""
    labels, sizes = _merged(positions, weights, labels, periods)
    unsplit = count = len(sizes)
    if (most := max(counts)) > 1 and count < limit:
        untried, tries = np.zeros(limit, np.int64), np.array(sorted(set(counts) - {1}), np.int64)
        untried[:count], is_done = sizes, False
        while not is_done:
            checkpoint()
            uniforms = rng.random((_TRIES_AT_ONCE, 2, most))
            count, is_done = _split_some(
                positions, weights, labels, periods, tries, untried, count, uniforms
            )
    # An early cut can pass through a peak that later ones then isolate in two halves.
    return _merged(positions, weights, labels, periods)[0] if count > unsplit + 1 else labels


@compiled
def _merged(
    positions: Floats, weights: Floats, labels: Indices, periods: Floats
) -> tuple[Indices, Indices]:
    """Labels from 0 up, after merging, and how many points have each."""
    totals, means, covariances, sizes = moments(positions, weights, labels, periods)
    target, merged = _merge(totals, means, covariances, sizes, periods), labels.copy()
    numbers, counts, used = np.full(len(target), -1), np.zeros(len(target), np.int64), 0
    for i in range(len(labels)):
        joined = target[labels[i]]
        if numbers[joined] < 0:
            numbers[joined], used = used, used + 1
        merged[i] = numbers[joined]
        counts[merged[i]] += 1
    return merged, counts[:used]


@compiled
def _split_some(
    positions: Floats,
    weights: Floats,
    labels: Indices,
    periods: Floats,
    counts: Indices,
    untried: Indices,
    count: int,
    uniforms: Floats,
) -> tuple[int, bool]:
    """Try the largest clusters in turn, in place, until it is time for a checkpoint.

    `untried` (limit,) holds the sizes of those not yet found whole, among the `count` in use.
    Returns the new count, and whether nothing is left to try.
    """
    chosen, shares, work = np.empty(len(labels), np.int64), np.empty(len(labels)), 0
    for attempt in range(len(uniforms)):
        label, room, allowed, size = argmax(untried), len(untried) - count + 1, 0, 0
        for each in counts:
            allowed += each <= room
        if untried[label] <= 4 * clusters.enough_points(len(positions)) or not allowed:
            return count, True
        for i in range(len(labels)):
            chosen[size], shares[size] = i, weights[i]
            size += labels[i] == label
        points, untried[label] = take(positions, chosen[:size]), 0
        split = _best_split(
            points, shares[:size], periods, counts[:allowed], room, uniforms[attempt]
        )
        order, bounds = members(split)
        for part in range(len(bounds) - 1 if len(bounds) > 2 else 0):
            label, count = (count, count + 1) if part else (label, count)
            untried[label] = bounds[part + 1] - bounds[part]
            for i in order[bounds[part] : bounds[part + 1]]:
                labels[chosen[i]] = label
        work += len(labels)
        if work > _BETWEEN_CHECKPOINTS:
            break
    return count, False


@internal
def _threshold(dimension: int, size: float, split_off: float, extra_clusters: int) -> float:
    """What a split must gain: the Bayesian information criterion's price, and a margin."""
    parameters = extra_clusters * (dimension + 1) * (dimension + 2) / 2
    return parameters * math.log(size + 1) / 2 + _MARGIN * split_off


@inlined
def _surplus(
    points: Floats, weights: Floats, mean: Floats, whole: Floats, labels: Indices
) -> float:
    """How far a split of centred points beats the one Gaussian `whole`, beyond the threshold."""
    dimension = len(points)
    totals, means, covariances, sizes = moments(points, weights, labels, np.zeros(dimension))
    count, size = len(totals), 1 / dot(weights, weights)
    if sizes[argmax(sizes)] < clusters.enough_points(dimension):
        return -math.inf
    for label in range(count):
        for axis in range(dimension):
            means[label, axis] += mean[axis]
    shapes, gain = factors(means, covariances, sizes), 0.0
    for label in range(count):
        if totals[label] > 0:
            shrinkage = log_volume(whole) - log_volume(shapes[label])
            gain += totals[label] * (math.log(totals[label]) + shrinkage)
    split_off = size * (1 - totals[argmax(totals)])
    return float(size * gain - _threshold(dimension, size, split_off, count - 1))


@inlined
def _best_split(
    positions: Floats,
    weights: Floats,
    periods: Floats,
    counts: Indices,
    room: int,
    uniforms: Floats,
) -> Indices:
    """The labels of the best split found; none when no split is worth it."""
    dimension, best, best_surplus = len(positions), np.zeros(0, np.int64), 0.0
    mass = total(weights)
    if not mass > 0:
        return best
    weights = weights / mass
    mean, shape = clusters.whole_moments(positions, weights, periods)
    centred, scales = offsets(positions, mean, periods), np.zeros((dimension, dimension))
    for axis in range(dimension):
        scales[axis, axis] = shape[axis, axis]
    cholesky(shape, mean)
    cholesky(scales, mean)
    # Scaled axes keep distant peaks apart; whitened ones separate parallel ridges.
    scaled, white = whiten(centred.copy(), scales), whiten(centred.copy(), shape)

    seeded = 2 * len(counts)
    for attempt in range(seeded + 2 * dimension):
        if attempt <= seeded:
            points = scaled if attempt % 2 else white
            if attempt < seeded:
                seeds = uniforms[attempt % 2, : counts[attempt // 2]]
                centres = seed_centres(points, weights, seeds)
            else:
                # k-means++ seldom seeds a faint peak, so try the farthest point against the rest.
                centres = np.zeros((2, dimension))
                farthest = argmax(square_distances(points, centres[0]))
                for axis in range(dimension):
                    centres[1, axis] = points[axis, farthest]
            labels = kmeans(points, weights, centres, _ITERATIONS)
        else:
            # Half a comb is as wide for its weight as the whole, so only cutting every gap gains.
            axis = attempt - seeded - 1
            values = scaled[axis] if axis < dimension else white[axis - dimension + 1]
            labels = _teeth(values, weights, room)
        surplus = _surplus(centred, weights, mean, shape, labels) if len(labels) else 0.0
        if surplus > best_surplus:
            best, best_surplus = labels, surplus
    return best


@internal
def _teeth(values: Floats, weights: Floats, room: int) -> Indices:
    """Labels that cut values of unit variance at each gap; none unless they form a comb."""
    count = min(max(int(0.33 / dot(weights, weights)), 1), 1024)
    bins, heights = np.empty(len(values), np.int64), np.zeros(count)
    for i in range(len(values)):
        bins[i] = int(min(max((values[i] / 6 + 0.5) * count, 0), count - 1))
        heights[bins[i]] += weights[i]
    # The height at which a typical point stands. Between the two thresholds below, the noise of
    # a tail starts neither a tooth nor a gap.
    typical = dot(heights, heights)
    tooth_of, teeth, last_high, low_bins = np.zeros(count, np.int64), 0, -1, 2
    for index in range(count):
        low_bins += heights[index] < typical / 20
        if heights[index] > typical / 4:
            if low_bins >= 2:
                teeth += 1
                tooth_of[(last_high + index) // 2 + 1 :] = teeth - 1
            last_high, low_bins = index, 0
    # A smooth peak fills over half of the six standard deviations, and a comb far less.
    is_sparse = typical * count > 3
    if not (4 <= teeth <= room and is_sparse):
        return bins[:0]
    for i in range(len(values)):
        bins[i] = tooth_of[bins[i]]
    return bins


@internal
def _joined(share: float, first: Floats, second: Floats, gap: Floats, result: Floats) -> None:
    """The covariance of two clusters together, the second holding `share` and lying at `gap`."""
    for row in range(len(gap)):
        for column in range(len(gap)):
            within = (1 - share) * first[row, column] + share * second[row, column]
            result[row, column] = within + share * (1 - share) * gap[row] * gap[column]


@inlined
def _merge(
    totals: Floats, means: Floats, covariances: Floats, sizes: Floats, periods: Floats
) -> Indices:
    """For each cluster, the one that it joins. Overwrites the moments."""
    count, dimension = means.shape
    target, both, gap = np.arange(count), np.empty((dimension, dimension)), np.empty(dimension)
    while True:
        shapes = factors(means, covariances, sizes)
        least, keep, drop = 0.0, -1, -1
        for first in range(count):
            for second in range(first):
                if not (totals[first] > 0 and totals[second] > 0):
                    continue
                share = totals[second] / (totals[first] + totals[second])
                share = min(max(share, 1e-12), 1 - 1e-12)
                _gap(means[first], means[second], periods, gap)
                _joined(share, covariances[first], covariances[second], gap, both)
                cholesky(both, means[first])
                gain = (
                    log_volume(both)
                    + (1 - share) * (math.log(1 - share) - log_volume(shapes[first]))
                    + share * (math.log(share) - log_volume(shapes[second]))
                )
                size, smaller = sizes[first] + sizes[second], min(share, 1 - share)
                # Half the price of a split, or a borderline pair would split and merge in turn.
                surplus = gain - _threshold(dimension, size, size * smaller, 1) / (2 * size)
                if surplus / smaller < least:
                    least, keep, drop = surplus / smaller, first, second
        if keep < 0:
            return target
        share = totals[drop] / (totals[keep] + totals[drop])
        _gap(means[keep], means[drop], periods, gap)
        _joined(share, covariances[keep], covariances[drop], gap, covariances[keep])
        for axis in range(dimension):
            means[keep, axis] += share * gap[axis]
        totals[keep], sizes[keep] = totals[keep] + totals[drop], sizes[keep] + sizes[drop]
        totals[drop] = sizes[drop] = 0.0
        for label in range(count):
            target[label] = keep if target[label] == drop else target[label]


@internal
def _gap(start: Floats, end: Floats, periods: Floats, result: Floats) -> None:
    for axis in range(len(start)):
        result[axis] = end[axis] - start[axis]
        if periods[axis] > 0:
            result[axis] -= periods[axis] * np.rint(result[axis] / periods[axis])
