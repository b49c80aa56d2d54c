"""The structure tree of the paper's "Graphical Models for Posteriors". Nodes never change.

A tree holds no particles. The leaves of a starting tree are hypotheses, and below each of those the
leaves are the clusters of its population. An edge weighs the share of the mass below it, so
reweighting the particles is the paper's rule for updating the edges.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from sfilter.inference.smc.population import Population

Kind = Literal["decision", "mixture", "filter"]


class Context(NamedTuple):
    """A node's settings, with inheritance already resolved."""

    prune: bool
    mixture_floor: float
    decision_floor: float
    champion_ratio: float
    region_champions: int


class Node(NamedTuple):
    """`log_weight` is that of the edge into it, and a filter node has the `number` of its leaf.

    A node with no `context` has that of its parent.
    """

    kind: Kind
    children: tuple["Node", ...] = ()
    number: int = 0
    log_weight: float = 0.0
    context: Context | None = None


def joined(kind: Kind, children: Sequence[Node]) -> Node:
    """A node over these, unless they are only one."""
    return Node(kind, tuple(children)) if len(children) > 1 else children[0]


def flat(kind: Kind, count: int) -> Node:
    return joined(kind, [Node("filter", number=number) for number in range(count)])


def of_clusters(population: Population) -> Node:
    """The tree whose leaves, from the left, are the population's clusters; by default a mixture."""
    masses = enumerate(population.masses.tolist())

    def weighed_leaf(leaf: Node) -> tuple[Node, float]:
        number, mass = next(masses)
        return Node("filter", (), number), math.log(mass) if mass else -math.inf

    return _rebuilt(population.tree or flat("mixture", len(population.masses)), weighed_leaf)[0]


def weighed(root: Node, log_masses: Mapping[int, float]) -> tuple[Node, float]:
    """The tree whose leaves have these masses, or are gone if they have none; and the log total."""
    return _rebuilt(root, lambda leaf: (leaf, log_masses.get(leaf.number, -math.inf)))


def _rebuilt(node: Node, weigh: Callable[[Node], tuple[Node, float]]) -> tuple[Node, float]:
    if not node.children:
        return weigh(node)
    return with_children(node, [_rebuilt(child, weigh) for child in node.children])


def with_children(node: Node, children: Sequence[tuple[Node, float]]) -> tuple[Node, float]:
    """The node over those of these that have any weight, renormalised, and their log total."""
    if (peak := max([log_weight for _, log_weight in children])) == -math.inf:
        return node, peak
    total = peak + math.log(sum([math.exp(log_weight - peak) for _, log_weight in children]))
    kept = [
        Node(kind, below, number, log_weight - total, context)
        for (kind, below, number, _, context), log_weight in children
        if log_weight > -math.inf
    ]
    return Node(node.kind, tuple(kept), *node[2:]), total


def leaves(node: Node, log_weight: float = 0.0) -> dict[int, float]:
    """The log of each leaf's share of the whole, by its number and from the left."""
    if not node.children:
        return {node.number: log_weight}
    below = (leaves(child, log_weight + child.log_weight).items() for child in node.children)
    return dict(itertools.chain.from_iterable(below))


def walk(node: Node, depth: int = 0) -> Iterator[tuple[Node, int]]:
    """Each leaf from the left, and its depth."""
    if not node.children:
        yield node, depth
    for child in node.children:
        yield from walk(child, depth + 1)


def grafted(node: Node, subtree: Callable[[Node, int], Node], depth: int = 0) -> Node:
    """The tree with a `subtree` in the place of each leaf, which is told that leaf's depth."""
    if not node.children:
        return subtree(node, depth)._replace(log_weight=node.log_weight, context=node.context)
    return node._replace(children=tuple(grafted(x, subtree, depth + 1) for x in node.children))
