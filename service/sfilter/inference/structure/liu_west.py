"""The paper's resampling (Algorithm 1): the splitting move, then Liu-West within each leaf.

Liu-West draws x by weight, and then x' from N(a·x + (1 − a)·mean, (1 − a²)·covariance), which keeps
a leaf's first two moments.
"""

import math
from typing import NamedTuple

import numpy as np

from sfilter.inference.clustering.clusters import cholesky, offsets, whole_moments
from sfilter.inference.clustering.kmeans import kmeans, seed_centres
from sfilter.inference.smc.population import Population, pooled
from sfilter.inference.smc.sampler import Run
from sfilter.inference.structure import tree
from sfilter.inference.structure.tree import Node
from sfilter.kernels.interruption import checkpoint
from sfilter.kernels.native import compiled
from sfilter.kernels.sampling import Indices, standard_normals, systematic, take
from sfilter.kernels.weights import dot, total
from sfilter.models.model import Model
from sfilter.models.prior import Prior
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

_KMEANS_ITERATIONS = 30
_REDRAWS = 4


def liu_west(
    positions: Floats, weights: Floats, count: int, a: float, prior: Prior, rng: np.random.Generator
) -> Floats:
    """`count` draws from Σ wᵢ·N(a·xᵢ + (1 − a)·μ, (1 − a²)·Σ), inside the prior's support.

    The mean and covariance are kept. a = 1 is the bootstrap, and a = 0 one Gaussian.
    """
    checkpoint()
    parents = take(positions, systematic(weights, count, rng.random()))
    if a == 1:
        return parents
    mean, shape = whole_moments(positions, weights, prior.periods)
    cholesky(shape, mean)

    def jittered(points: Floats) -> Floats:
        normals = standard_normals(points.shape, rng)
        return prior.wrap(_jitter(offsets(points, mean, prior.periods), normals, mean, shape, a))

    drawn = jittered(parents)
    outside = np.flatnonzero(~prior.supports(drawn))
    for _ in range(_REDRAWS):
        if not len(outside):
            return drawn
        drawn[:, outside] = again = jittered(take(parents, outside))
        outside = outside[~prior.supports(again)]
    drawn[:, outside] = parents[:, outside]
    return drawn


@compiled
def _jitter(centred: Floats, normals: Floats, mean: Floats, shape: Floats, a: float) -> Floats:
    for row in range(len(centred)):
        target = centred[row]
        for i in range(len(target)):
            target[i] *= a
        for column in range(row + 1):
            source, size = normals[column], math.sqrt(1 - a * a) * shape[row, column]
            for i in range(len(target)):
                target[i] += size * source[i]
        for i in range(len(target)):
            target[i] += mean[row]
    return centred


class LiuWest(NamedTuple):
    """Resamples each leaf whose weights are uneven, splitting it first if the depth allows."""

    a: float
    threshold: float
    clusters: tuple[int, ...]
    max_depth: int
    min_particles: int
    depth: int = 1
    max_clusters: int = 1

    def placed(self, depth: int, max_clusters: int) -> "LiuWest":
        return self._replace(depth=depth, max_clusters=max_clusters)

    def for_table(self, particles: int) -> "LiuWest":
        return self

    def is_due(self, population: Population) -> bool:
        if len(population.masses) == 1:
            return population.effective_size < self.threshold * population.size
        return _is_any_uneven(population.weights, population.bounds, self.threshold)

    def __call__(self, run: Run, model: Model, rows: Rows, rng: np.random.Generator) -> Run:
        before, parts = run.population, list[tuple[Population, float]]()
        room = self.max_clusters - len(before.masses)

        def renewed(leaf: Node, depth: int) -> Node:
            nonlocal room
            own, mass = before.cluster(leaf.number), before.masses[leaf.number]
            if not self.is_due(own):
                parts.append((own, mass))
                return leaf
            may_split = depth < self.max_depth and sum(self.clusters) <= 1 + room
            counts = self.clusters if may_split else (1,)
            options = [self._clustering(own, count, model.prior, rng) for count in counts]
            parts.extend((option, mass / len(options)) for option in options)
            room -= sum(len(option.masses) for option in options) - 1
            # A decision, at even odds, between one clustering of the leaf for each count.
            mixtures = (tree.flat("mixture", len(option.masses)) for option in options)
            return tree.joined("decision", list(mixtures))

        shape = tree.grafted(tree.of_clusters(before), renewed, self.depth)
        return run._replace(population=pooled(parts)._replace(tree=shape))

    def _clustering(
        self, leaf: Population, count: int, prior: Prior, rng: np.random.Generator
    ) -> Population:
        positions, weights, *_ = leaf
        if count == 1:
            return Population.of(liu_west(positions, weights, leaf.size, self.a, prior, rng))
        mean, covariance = whole_moments(positions, weights, prior.periods)
        scales = np.sqrt(np.diag(covariance))
        points = offsets(positions, mean, prior.periods) / np.where(scales > 0, scales, 1)[:, None]
        centres = seed_centres(points, weights, rng.random(count))
        split = Population.of(
            positions, weights, labels=kmeans(points, weights, centres, _KMEANS_ITERATIONS)
        )
        parts = []
        for label in np.flatnonzero(split.masses).tolist():
            positions, weights, *_ = split.cluster(label)
            size = max(self.min_particles, len(weights))
            drawn = liu_west(positions, weights, size, self.a, prior, rng)
            parts.append((Population.of(drawn), split.masses[label]))
        return pooled(parts)


@compiled
def _is_any_uneven(weights: Floats, bounds: Indices, threshold: float) -> bool:
    for label in range(len(bounds) - 1):
        own = weights[bounds[label] : bounds[label + 1]]
        if total(own) ** 2 < threshold * len(own) * dot(own, own):
            return True
    return False
