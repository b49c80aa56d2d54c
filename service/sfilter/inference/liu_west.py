"""The paper's resampling (Algorithm 1): the splitting move, then Liu-West within each leaf.

Liu-West draws x by weight, and then x' from N(a·x + (1 − a)·mean, (1 − a²)·covariance), which keeps
a leaf's first two moments.
"""

import math
from dataclasses import dataclass

import numpy as np

from sfilter.inference import tree
from sfilter.inference.clusters import cholesky, offsets, take, whole_moments
from sfilter.inference.gaussian import standard_normals
from sfilter.inference.kmeans import kmeans, seed_centres
from sfilter.inference.particles import equally_weighted, systematic
from sfilter.inference.resampler import Site
from sfilter.inference.tree import Branch, Leaf, Node
from sfilter.kernels.interruption import checkpoint
from sfilter.kernels.native import compiled
from sfilter.models.prior import Prior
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


@dataclass(frozen=True, slots=True)
class LiuWest:
    """Resamples each leaf whose weights are uneven, splitting it first if the depth allows."""

    a: float
    threshold: float
    clusters: tuple[int, ...]
    max_depth: int
    min_particles: int

    def resized(self, particles: int) -> "LiuWest":
        return self

    def is_due(self, subtree: Node) -> bool:
        if isinstance(subtree, Branch):
            return any(map(self.is_due, subtree.children))
        return subtree.effective_size < self.threshold * subtree.size

    def resample(self, subtree: Node, site: Site, rng: np.random.Generator) -> Node:
        if not self.is_due(subtree):
            return subtree
        if isinstance(subtree, Leaf):
            return self._split(subtree, site, rng)
        children, room = [], site.most_leaves - len(tree.leaves(subtree))
        for child in subtree.children:
            below = site._replace(depth=site.depth + 1, most_leaves=len(tree.leaves(child)) + room)
            children.append(self.resample(child, below, rng))
            room -= len(tree.leaves(children[-1])) - len(tree.leaves(child))
        return tree.with_children(subtree, list(zip(children, subtree.log_weights, strict=True)))[0]

    def _split(self, leaf: Leaf, site: Site, rng: np.random.Generator) -> Node:
        """A decision, at even odds, between one clustering of the leaf for each cluster count."""
        may_split = site.depth < self.max_depth and sum(self.clusters) <= site.most_leaves
        counts = self.clusters if may_split else (1,)
        options = tuple(self._clustering(leaf, count, site.model.prior, rng) for count in counts)
        if len(options) == 1:
            return options[0]
        decision = Branch("decision", leaf.hypothesis, leaf.context)
        return tree.with_children(decision, [(option, 0.0) for option in options])[0]

    def _clustering(self, leaf: Leaf, count: int, prior: Prior, rng: np.random.Generator) -> Node:
        positions, weights = leaf.particles.positions, leaf.particles.weights

        def renewed(points: Floats, shares: Floats, size: int) -> Leaf:
            drawn = liu_west(points, shares, size, self.a, prior, rng)
            return leaf._replace(particles=equally_weighted(drawn))

        if count == 1:
            return renewed(positions, weights, len(weights))
        mean, covariance = whole_moments(positions, weights, prior.periods)
        scales = np.sqrt(np.diag(covariance))
        points = offsets(positions, mean, prior.periods) / np.where(scales > 0, scales, 1)[:, None]
        centres = seed_centres(points, weights, rng.random(count))
        labels = kmeans(points, weights, centres, _KMEANS_ITERATIONS)
        children: list[tree.Weighted] = []
        for label in range(count):
            chosen = np.flatnonzero(labels == label)
            if (total := weights[chosen].sum()) > 0:
                size = max(self.min_particles, len(chosen))
                child = renewed(take(positions, chosen), weights[chosen] / total, size)
                children.append((child, math.log(total)))
        mixture = Branch("mixture", leaf.hypothesis, leaf.context)
        return tree.with_children(mixture, children)[0]
