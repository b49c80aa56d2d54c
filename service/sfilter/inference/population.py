"""The particles of many leaves as one labelled set, and back again."""

import math
from collections.abc import Sequence

import numpy as np

from sfilter.inference import tree
from sfilter.inference.clusters import members, take
from sfilter.inference.particles import Indices, Particles, weigh
from sfilter.inference.tree import Branch, Leaf, Node
from sfilter_api.values import Floats


def pool(leaves: Sequence[tuple[Leaf, float]]) -> tuple[Particles, Indices]:
    """Every particle with its share of the leaves' total weight, and the number of its leaf."""
    parts = [leaf.particles for leaf, _ in leaves]
    log_weights = [
        leaf.particles.log_weights + math.log(max(weight, 1e-300)) for leaf, weight in leaves
    ]
    particles, _ = weigh(
        np.concatenate([part.positions for part in parts], axis=1),
        np.concatenate(log_weights),
        np.concatenate([part.log_likelihood for part in parts]),
    )
    return particles, np.repeat(np.arange(len(parts)), [part.size for part in parts])


def as_mixture(
    positions: Floats, log_weights: Floats, log_likelihood: Floats, labels: Indices, like: Node
) -> Node:
    """One leaf for each label in use, with the hypothesis and context of `like`."""
    order, bounds = members(labels, int(labels.max()) + 1)
    children: list[tree.Weighted] = []
    for chosen in np.split(order, bounds[1:-1]):
        if len(chosen):
            particles, log_total = weigh(
                take(positions, chosen), log_weights[chosen], log_likelihood[chosen]
            )
            children.append((Leaf(particles, like.hypothesis, like.context), log_total))
    if len(children) == 1:
        return children[0][0]
    return tree.with_children(Branch("mixture", like.hypothesis, like.context), children)[0]
