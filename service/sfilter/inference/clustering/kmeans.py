"""Weighted k-means with k-means++ seeding: the paper's Algorithms 2 and 3.

Points are (d, n), already on comparable scales.
"""

import math

import numpy as np

from sfilter.kernels.native import compiled, internal
from sfilter.kernels.sampling import Indices, draw
from sfilter.kernels.weights import dot, total
from sfilter_api.values import Floats


@internal
def square_distances(points: Floats, centre: Floats) -> Floats:
    result = np.zeros(points.shape[1])
    for axis in range(len(points)):
        values, middle = points[axis], centre[axis]
        for i in range(len(result)):
            result[i] += (values[i] - middle) ** 2
    return result


@compiled
def seed_centres(points: Floats, weights: Floats, uniforms: Floats) -> Floats:
    """One centre (k, d) for each uniform number, drawn by weight × distance² to those before."""
    centres, odds = np.empty((len(uniforms), len(points))), weights.copy()
    for number in range(len(uniforms)):
        chosen = draw(odds, uniforms[number] * total(odds))
        for axis in range(len(points)):
            centres[number, axis] = points[axis, chosen]
        distances = square_distances(points, centres[number])
        for i in range(len(odds)):
            fresh = weights[i] * distances[i]
            odds[i] = min(odds[i], fresh) if number else fresh
    return centres


@compiled
def kmeans(points: Floats, weights: Floats, centres: Floats, iterations: int) -> Indices:
    """Labels after Lloyd's iteration, or the last ones at the limit. A cluster may end empty."""
    labels, previous = np.zeros(len(weights), np.int64), np.zeros(len(weights), np.int64)
    nearest, share = np.empty(len(weights)), np.empty(len(weights))
    for _ in range(iterations):
        labels, previous = previous, labels
        nearest[:] = math.inf
        for label in range(len(centres)):
            distances = square_distances(points, centres[label])
            for i in range(len(labels)):
                closer = distances[i] < nearest[i]
                labels[i] = label if closer else labels[i]
                nearest[i] = distances[i] if closer else nearest[i]
        changes = 0
        for i in range(len(labels)):
            changes += labels[i] != previous[i]
        if not changes:
            break
        for label in range(len(centres)):
            for i in range(len(labels)):
                share[i] = weights[i] if labels[i] == label else 0.0
            mass = total(share)
            if mass > 0:
                for axis in range(len(points)):
                    centres[label, axis] = dot(share, points[axis]) / mass
    return labels
