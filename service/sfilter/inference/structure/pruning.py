"""The champion, floor, only-child and single-child rules of the paper's Algorithm 1."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from sfilter.inference.smc.population import Population
from sfilter.inference.structure import tree
from sfilter.inference.structure.tree import Context, Kind, Node

# The children that a node keeps, under its context.
Rule = Callable[[Node, Context], list[Node]]


def survivors(node: Node, context: Context) -> list[Node]:
    """The champion and floor rules. The heaviest child always stays, however high the floor."""
    weights = [math.exp(child.log_weight) for child in node.children]
    least = _least_kept(node.kind, weights, context)
    return [child for child, weight in zip(node.children, weights, strict=True) if weight >= least]


def _least_kept(kind: Kind, weights: list[float], context: Context) -> float:
    total, floor, best = sum(weights), context.mixture_floor, max(weights)
    if kind == "decision":
        is_champion = best > context.champion_ratio * sum(sorted(weights)[:-1])
        floor = 1.0 if is_champion else context.decision_floor
    return min(best, floor * total) if context.prune else 0.0


def region_champions(node: Node, context: Context) -> list[Node]:
    """Those that a credible region covers."""
    ranked = sorted(node.children, key=lambda child: -child.log_weight)
    return ranked[: context.region_champions if node.kind == "decision" else None]


def likeliest(node: Node, context: Context) -> list[Node]:
    return region_champions(node, context._replace(region_champions=1))


def prune(node: Node, context: Context, rule: Rule | None = survivors) -> Node:
    """Apply a rule, and those for only and single children, from the leaves up.

    The node itself stays, so a root remains a decision.
    """
    if not node.children:
        return node
    context = node.context or context
    node = node._replace(children=tuple([_collapsed(x, context, rule) for x in node.children]))
    if rule and len(kept := rule(node, context)) < len(node.children):
        node, _ = tree.with_children(node, [(child, child.log_weight) for child in kept])
    # A mixture's children hung on a decision node would start to compete, and modes be lost.
    (child, *others), is_pruned = node.children, context.prune
    if is_pruned and not others and (child.kind, child.context or context) == (node.kind, context):
        return node._replace(children=child.children)
    return node


def _collapsed(node: Node, context: Context, rule: Rule | None) -> Node:
    node, context = prune(node, context, rule), node.context or context
    if context.prune and len(node.children) == 1:
        (child,) = node.children
        own = child.context or node.context
        return child._replace(log_weight=node.log_weight, context=own)
    return node


def prune_clusters(population: Population, context: Context, rule: Rule = survivors) -> Population:
    """The same for the tree below one hypothesis, whose pruned leaves lose their particles."""
    masses = population.masses
    if population.tree is None and rule is survivors:
        # Most steps, which need no tree to be built.
        floor = context.mixture_floor * context.prune
        if min(masses.tolist()) > floor:
            return population
        return population.with_masses(masses * (masses >= min(floor, masses.max())))
    may_be_whole = rule is survivors and len(masses) > 1
    if may_be_whole and _mass_if_whole(population.tree, iter(masses.tolist()), context):
        return population
    root = _collapsed(tree.of_clusters(population), context, rule)
    if len(kept := tree.leaves(root)) < len(masses):
        masses = np.zeros(len(masses))
        masses[list(kept)] = np.maximum(np.exp(list(kept.values())), 1e-280)
        population = population.with_masses(masses)
    return population._replace(tree=root if root.children else None)


def _mass_if_whole(node: Node, masses: Iterator[float], context: Context) -> float:
    """The mass below a node, or 0 if `survivors` would drop any of it. This builds no tree."""
    below = [
        _mass_if_whole(x, masses, context) if x.children else next(masses) for x in node.children
    ]
    return sum(below) if 0 < min(below) >= _least_kept(node.kind, below, context) else 0.0
