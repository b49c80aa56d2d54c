"""Proposals that change one parameter, and so can reach a feature that every particle has missed.

A line that fills a thousandth of its range is hard to hit with all the parameters at once, and
easy with one while the others keep what they have learned (Metropolis within Gibbs).
"""

import math

import numpy as np

from sfilter.kernels.native import compiled, exp, internal, log
from sfilter.kernels.sampling import Indices
from sfilter.models.prior import Prior
from sfilter.models.symmetry import transformed
from sfilter_api.values import Floats

# The share of points that swap two parameters, and of the others that draw from each histogram.
_SWAPPED, _REDRAWN = 0.25, 0.4
# The particles' marginal is estimated from so many points, in so many images, so many to a bin.
_MARGINAL_POINTS, _MARGINAL_IMAGES, _POINTS_PER_BIN = 1024, 8, 4


def explored(
    positions: Floats, prior: Prior, widths: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """New points (d, n), and their Hastings ratios, log q(back)/q(there).

    One parameter changes places with a similar one, or is drawn again from its prior or from the
    particles' marginal, or takes a step of any size from `widths` (d,) up to the prior's. The
    given points must come in random order.
    """
    size = positions.shape[1]
    # Starting from a random image keeps the move reversible after folding.
    images = prior.symmetry.random_images(1 + _MARGINAL_IMAGES, rng)
    points = prior.wrap(transformed(images[0], positions))
    marginals = prior.wrap(_spread_over(images[1:], positions))
    marginals.sort()
    spans, noise = (widths, prior.widths), (rng.random((2, size)), rng.standard_normal((size,)))
    log_odds = _change(points, prior.similar_pairs, prior.quantiles, marginals, spans, noise)
    return prior.fold(points), log_odds


@compiled
def _change(
    points: Floats,
    pairs: Indices,
    quantiles: Floats,
    marginals: Floats,
    spans: tuple[Floats, Floats],
    noise: tuple[Floats, Floats],
) -> Floats:
    """In place. `spans` are the least and the largest step (d,)."""
    (dimension, size), (least, most), (uniforms, normals) = points.shape, spans, noise
    log_odds, swapped = np.zeros(size), int(_SWAPPED * size) if len(pairs) else 0
    for i in range(swapped):
        first, second = pairs[int(uniforms[0, i] * len(pairs))]
        points[first, i], points[second, i] = points[second, i], points[first, i]
    for axis in range(dimension):
        values, edges = points[axis], _bin_edges(marginals[axis])
        for i in range(swapped + axis, size, dimension):
            kind, uniform = uniforms[0, i], uniforms[1, i]
            if kind < 2 * _REDRAWN:
                histogram = edges if kind < _REDRAWN else quantiles[axis]
                values[i], log_odds[i] = _redrawn(values[i], histogram, uniform)
            else:
                values[i] += least[axis] * exp(log(most[axis] / least[axis]) * uniform) * normals[i]
    return log_odds


@compiled
def _spread_over(images: Floats, positions: Floats) -> Floats:
    """Some of the points, each under one of the images in turn."""
    dimension, size = positions.shape
    result = np.empty((dimension, min(size, _MARGINAL_POINTS)))
    for i in range(result.shape[1]):
        image = i % len(images)
        for row in range(dimension):
            result[row, i] = images[image, row, dimension]
            for axis in range(dimension):
                result[row, i] += images[image, row, axis] * positions[axis, size - 1 - i]
    return result


@internal
def _bin_edges(sample: Floats) -> Floats:
    """Equally likely bins of a sorted sample, which are narrow wherever it has a peak."""
    edges, distinct = np.empty(len(sample)), 0
    for i in range(len(sample)):
        if i == 0 or sample[i] > sample[i - 1]:
            if distinct % _POINTS_PER_BIN == 0:
                edges[distinct // _POINTS_PER_BIN] = sample[i]
            distinct += 1
    return edges[: (distinct - 1) // _POINTS_PER_BIN + 1]


@internal
def _redrawn(value: float, edges: Floats, uniform: float) -> tuple[float, float]:
    """A draw from a histogram of equally likely bins, and its Hastings ratio."""
    here, above = 0, len(edges) - 1
    # A value outside the histogram could not be drawn again, so it stays.
    if not edges[0] <= value < edges[above]:
        return value, -math.inf
    place = uniform * above
    there = int(place)
    while above - here > 1:
        middle = (here + above) // 2
        here, above = (middle, above) if edges[middle] <= value else (here, middle)
    width = edges[there + 1] - edges[there]
    return edges[there] + width * (place - there), log(width / (edges[here + 1] - edges[here]))
