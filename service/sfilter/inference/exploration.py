"""Proposals that change one parameter, and so can reach a feature that every particle has missed.

A line that fills a thousandth of its range is hard to hit with all the parameters at once, and
easy with one while the others keep what they have learned (Metropolis within Gibbs).
"""

import math

import numpy as np

from sfilter.inference.particles import Indices
from sfilter.kernels.native import compiled, exp, log
from sfilter.models.prior import Prior, add_log_density
from sfilter.models.symmetry import transformed
from sfilter_api.values import Floats

_SWAPPED_SHARE = 0.25
_MARGINAL_POINTS = 1024
_MARGINAL_IMAGES = 8
_POINTS_PER_BIN = 4


def explored(
    positions: Floats, prior: Prior, widths: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """New points (d, n), not yet folded, and their Hastings ratios, log q(back)/q(there).

    One parameter changes places with a similar one, or is drawn again from its prior or from the
    particles' marginal, or takes a step of any size from `widths` (d,) up to the prior's. The
    given points must come in random order.
    """
    dimension, size = positions.shape
    # Starting from a random image keeps the move reversible after folding.
    images = prior.symmetry.random_images(1 + _MARGINAL_IMAGES, rng)
    points = prior.wrap(transformed(images[0], positions))
    marginals = prior.wrap(_spread_over(images[1:], positions))
    marginals.sort()
    swapped = int(_SWAPPED_SHARE * size) if len(prior.similar_pairs) else 0
    redrawn = 2 * ((size - swapped) // dimension) // 5
    fresh = np.array([each.sample(redrawn, rng) for each in prior.distributions])
    uniforms, normals = rng.random((size,)), rng.standard_normal((size,))
    _swap(points, prior.similar_pairs, uniforms[:swapped])
    bounds = np.array([swapped + (size - swapped) * x // dimension for x in range(dimension + 1)])
    spans, axes = np.array([widths, prior.widths]), rng.permutation(dimension)
    return points, _changed(
        points, axes, bounds, fresh, prior.exponents, marginals, spans, uniforms, normals
    )


@compiled
def _changed(
    points: Floats,
    axes: Indices,
    bounds: Indices,
    fresh: Floats,
    exponents: Floats,
    marginals: Floats,
    spans: Floats,
    uniforms: Floats,
    normals: Floats,
) -> Floats:
    """Change one of the `axes` of the points between each two `bounds`, in place.

    `fresh` (d, m) are draws from the prior, and `spans` (2, d) the least and the largest step.
    """
    log_odds, share = np.zeros(points.shape[1]), fresh.shape[1]
    for number, axis in enumerate(axes):
        values, first = points[axis], bounds[number]
        second, rest = first + share, first + 2 * share
        add_log_density(log_odds[first:second], values[first:second], exponents[axis], 1.0)
        add_log_density(log_odds[first:second], fresh[axis], exponents[axis], -1.0)
        for i in range(share):
            values[first + i] = fresh[axis, i]
        marginal = marginals[axis]
        _from_marginal(values[second:rest], log_odds[second:rest], marginal, uniforms[second:rest])
        least, log_ratio = spans[0, axis], log(spans[1, axis] / spans[0, axis])
        for i in range(rest, bounds[number + 1]):
            values[i] += least * exp(log_ratio * uniforms[i]) * normals[i]
    return log_odds


@compiled
def _spread_over(images: Floats, positions: Floats) -> Floats:
    """Some of the points, each under one of the images in turn."""
    dimension, size = positions.shape
    result = np.empty((dimension, min(size, _MARGINAL_POINTS)))
    for i in range(result.shape[1]):
        image = images[i % len(images)]
        for row in range(dimension):
            result[row, i] = image[row, dimension]
            for axis in range(dimension):
                result[row, i] += image[row, axis] * positions[axis, size - 1 - i]
    return result


@compiled
def _from_marginal(values: Floats, log_odds: Floats, sample: Floats, uniforms: Floats) -> None:
    """Redraw in place, from a histogram of the sorted `sample`.

    Its bins are equally likely, and so narrow wherever there is a peak.
    """
    edges, distinct = np.empty(len(sample)), 0
    for i in range(len(sample)):
        if i == 0 or sample[i] > sample[i - 1]:
            if distinct % _POINTS_PER_BIN == 0:
                edges[distinct // _POINTS_PER_BIN] = sample[i]
            distinct += 1
    bins = (distinct - 1) // _POINTS_PER_BIN
    for i in range(len(values)):
        # A value outside the histogram could not be drawn again, so it stays.
        if not edges[0] <= values[i] < edges[bins]:
            log_odds[i] = -math.inf
            continue
        here, above = 0, bins
        while above - here > 1:
            middle = (here + above) // 2
            here, above = (middle, above) if edges[middle] <= values[i] else (here, middle)
        there = int(uniforms[i] * bins)
        width = edges[there + 1] - edges[there]
        values[i] = edges[there] + width * (uniforms[i] * bins - there)
        log_odds[i] = math.log(width) - math.log(edges[here + 1] - edges[here])


@compiled
def _swap(points: Floats, pairs: Indices, uniforms: Floats) -> None:
    """Exchange the values of one of the pairs of axes, in a point for each uniform number."""
    for i in range(len(uniforms)):
        first, second = pairs[int(uniforms[i] * len(pairs))]
        points[first, i], points[second, i] = points[second, i], points[first, i]
