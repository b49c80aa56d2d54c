"""The particles of many leaves as one labelled set, and back again."""

import math
from collections.abc import Sequence

import numpy as np

from sfilter.inference import tree
from sfilter.inference.clusters import groups, take
from sfilter.inference.particles import Indices, Particles, weigh
from sfilter.inference.tree import Branch, Leaf, Node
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


def as_mixture(
    positions: Floats, log_weights: Floats, log_likelihood: Floats, labels: Indices, like: Node
) -> Node:
    """One leaf for each label in use, with the hypothesis and context of `like`."""
    children: list[tree.Weighted] = []
    for chosen in groups(labels):
        points = take(positions, chosen)
        particles, log_total = weigh(points, log_weights[chosen], log_likelihood[chosen])
        children.append((Leaf(particles, like.hypothesis, like.context), log_total))
    if len(children) == 1:
        return children[0][0]
    return tree.with_children(Branch("mixture", like.hypothesis, like.context), children)[0]
