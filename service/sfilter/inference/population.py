"""The particles of many leaves as one labelled set, and back again."""

import math
from collections.abc import Sequence

import numpy as np

from sfilter.inference import tree
from sfilter.inference.clusters import members, take
from sfilter.inference.pack import Pack, mixture, normalised
from sfilter.inference.particles import Indices, Particles
from sfilter.inference.tree import Leaf, Node
from sfilter.kernels.native import compiled
from sfilter_api.values import Floats


def pool(leaves: Sequence[tuple[Leaf, float]]) -> tuple[Particles, Indices]:
    """Every particle with its share of the leaves' total weight, and the number of its leaf."""
    parts = [leaf.particles for leaf, _ in leaves]
    total = sum(weight for _, weight in leaves)
    shares = [max(weight / total, 1e-300) for _, weight in leaves]
    pairs = list(zip(parts, shares, strict=True))
    particles = Particles(
        positions=np.concatenate([part.positions for part in parts], axis=1),
        weights=np.concatenate([part.weights * share for part, share in pairs]),
        anchors=np.concatenate(
            [part.anchors + (part.log_scale - math.log(share)) for part, share in pairs]
        ),
        log_scale=0.0,
        effective_size=1 / sum(share**2 / part.effective_size for part, share in pairs),
    )
    return particles, np.repeat(np.arange(len(parts)), [part.size for part in parts])


def flat(subtree: Node) -> tuple[Floats, Floats, Floats, Indices]:
    """Each particle's position, log weight, log likelihood and leaf."""
    if (pack := Pack.of(subtree)) is not None:
        return pack.pooled()
    particles, labels = pool(tree.leaves(subtree))
    log_weights = particles.log_weights()
    return particles.positions, log_weights, particles.anchors + log_weights, labels


def as_mixture(
    positions: Floats, log_weights: Floats, log_likelihood: Floats, labels: Indices, like: Node
) -> Node:
    """One leaf for each label in use, with the hypothesis and context of `like`."""
    arrays, spans, table = _sorted(positions, log_weights, log_likelihood, labels)
    node, _ = mixture(arrays, spans, table, like, -math.inf)
    return node if len(node.log_weights) > 1 else node.children[0]


@compiled
def _sorted(
    positions: Floats, log_weights: Floats, log_likelihood: Floats, labels: Indices
) -> tuple[tuple[Floats, Floats, Floats], Indices, Floats]:
    order, bounds = members(labels)
    weights, anchors = np.empty(len(order)), np.empty(len(order))
    for slot, i in enumerate(order):
        weights[slot], anchors[slot] = log_weights[i], log_likelihood[i] - log_weights[i]
    spans = np.empty((len(bounds) - 1, 2), np.int64)
    for leaf in range(len(spans)):
        spans[leaf, 0], spans[leaf, 1] = bounds[leaf], bounds[leaf + 1]
    table = normalised(weights, True, spans, np.zeros((3, len(spans))))
    return (take(positions, order), weights, anchors), spans, table
