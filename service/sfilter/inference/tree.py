"""The structure tree: filter leaves under mixture and decision nodes. Nodes never change.

It is that of the paper's "Graphical Models for Posteriors". `update_leaves` is its rule for the
edges: each is multiplied by the probability that the subtree below it gave to the data.
"""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, Union

from sfilter.inference.particles import Particles

MANY = -1  # the hypothesis of a node of the starting tree that joins several


class Context(NamedTuple):
    """A node's settings, with inheritance already resolved. New nodes take their parent's."""

    prune: bool
    mixture_floor: float
    decision_floor: float
    champion_ratio: float
    region_champions: int


class Leaf(NamedTuple):
    """A filter node. `hypothesis` numbers the starting leaf that it descends from."""

    particles: Particles
    hypothesis: int
    context: Context

    @property
    def size(self) -> int:
        return len(self.particles.weights)

    @property
    def effective_size(self) -> float:
        return self.particles.effective_size


class Branch(NamedTuple):
    """A mixture or decision node; `with_children` fills in the fields after `context`.

    The edge weights exp(`log_weights`) sum to 1. The sizes count all the particles below.
    The children are a tuple, or a `Pack`.
    """

    kind: Literal["mixture", "decision"]
    hypothesis: int
    context: Context
    children: Sequence["Node"] = ()
    log_weights: tuple[float, ...] = ()
    size: int = 0
    effective_size: float = 0.0


Node = Union[Leaf, Branch]  # noqa: UP007 (the fields above refer to it by name)
Weighted = tuple[Node, float]


def log_sum(log_values: Sequence[float]) -> float:
    peak = max(log_values)
    if len(log_values) == 1 or peak == -math.inf:
        return peak
    return peak + math.log(sum([math.exp(value - peak) for value in log_values]))


def with_children(branch: Branch, children: Sequence[Weighted]) -> tuple[Branch, float]:
    """The branch over these children, renormalised, and the log of their total weight.

    Children that the data have ruled out are dropped, unless that is all of them.
    """
    kind, hypothesis, context = branch.kind, branch.hypothesis, branch.context
    if len(children) == 1 and children[0][1] > -math.inf:  # most roots, at every step
        ((node, total),) = children
        return Branch(
            kind, hypothesis, context, (node,), (0.0,), node.size, node.effective_size
        ), total
    total = log_sum([log_weight for _, log_weight in children])
    if total == -math.inf:
        return branch, total
    nodes, log_weights, size, concentration = [], [], 0, 0.0
    for node, log_weight in children:
        if log_weight > -math.inf:
            nodes.append(node)
            log_weights.append(log_share := log_weight - total)
            size += node.size
            concentration += math.exp(2 * log_share) / node.effective_size
    return Branch(
        kind, hypothesis, context, tuple(nodes), tuple(log_weights), size, 1 / concentration
    ), total


def edges(branch: Branch) -> list[Weighted]:
    return list(zip(branch.children, branch.log_weights, strict=True))


def leaves(node: Node, weight: float = 1.0) -> list[tuple[Leaf, float]]:
    """Each leaf with the product of the edge weights that lead to it."""
    if isinstance(node, Leaf):
        return [(node, weight)]
    found = []
    for child, log_weight in zip(node.children, node.log_weights, strict=True):
        share = weight * math.exp(log_weight)
        found += [(child, share)] if type(child) is Leaf else leaves(child, share)
    return found


def leaf_count(node: Node) -> int:
    if isinstance(node, Leaf):
        return 1
    return (
        sum(map(leaf_count, node.children)) if type(node.children) is tuple else len(node.children)
    )


def subtrees(node: Node) -> Sequence[Node]:
    """The largest subtrees that each hold one hypothesis."""
    if isinstance(node, Leaf) or node.hypothesis != MANY:
        return [node]
    if len(node.children) == 1 and node.children[0].hypothesis != MANY:  # most roots
        return node.children
    found: list[Node] = []
    for child in node.children:
        found += subtrees(child) if child.hypothesis == MANY else (child,)
    return found


def update_leaves(node: Node, update: Callable[[Leaf], Weighted]) -> Weighted:
    """Replace each leaf and multiply its edge by a Bayes factor, given as a log.

    Returns the new tree and its own log Bayes factor.
    """
    if isinstance(node, Leaf):
        return update(node)
    children = []
    for child, log_weight in zip(node.children, node.log_weights, strict=True):
        updated, log_factor = update(child) if type(child) is Leaf else update_leaves(child, update)
        children.append((updated, log_weight + log_factor))
    return with_children(node, children)


def update_subtrees(
    branch: Branch, update: Callable[[Node, int], Weighted], depth: int = 0
) -> tuple[Branch, float]:
    """As `update_leaves`, for each of `subtrees(branch)` and its depth."""
    children = []
    for child, log_weight in zip(branch.children, branch.log_weights, strict=True):
        updated: Node
        if isinstance(child, Branch) and child.hypothesis == MANY:
            updated, log_factor = update_subtrees(child, update, depth + 1)
        else:
            updated, log_factor = update(child, depth + 1)
        children.append((updated, log_weight + log_factor))
    return with_children(branch, children)
