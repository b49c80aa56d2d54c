"""The leaves that have a say in the next settings, and the faintest and the widest of them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sfilter.inference.pack import Pack
from sfilter.inference.particles import draw
from sfilter.inference.tree import Leaf, Node
from sfilter.models.model import Model

_FLOOR_RANGE = 1000.0


class _Bunch(NamedTuple):
    """A pack or a lone leaf, the log weights within it, and its own."""

    leaves: Sequence[Leaf]
    hypothesis: int
    edges: Sequence[float]
    log_weight: float


class Contenders:
    """The leaves above a floor drawn anew each time, so a faint leaf gets a few experiments.

    With none, it would be cut into fringes by the time that the data came to favour it.
    Competing models take turns, each as often as it is probable.
    """

    def __init__(self, root: Node, branch_floor: float, rng: np.random.Generator) -> None:
        bunches = _bunches(root, 0.0)
        if branch_floor and len(bunches) > 1 and len({x.hypothesis for x in bunches}) > 1:
            # Or an unlikely model with a parameter that it cannot determine would keep t short.
            owners = [x.hypothesis for x in bunches for _ in x.edges]
            weights = np.exp([x.log_weight + edge for x in bunches for edge in x.edges])
            hypothesis = owners[draw(weights, rng.random())]
            bunches = [each for each in bunches if each.hypothesis == hypothesis]
        floor = branch_floor * _FLOOR_RANGE ** -rng.random()
        self._bunches, self._least = bunches, -math.inf
        if floor:
            heaviest = max([each.log_weight + max(each.edges) for each in bunches])
            # The slack keeps the heaviest in, whichever way the sums round.
            self._least = min(math.log(floor), heaviest - 1e-9)

    def faintest(self) -> Leaf:
        lightest, found, place = math.inf, self._bunches[0].leaves, 0
        for leaves, _, edges, log_weight in self._bunches:
            least = self._least - log_weight
            for number, edge in enumerate(edges):
                if least <= edge < lightest - log_weight:
                    lightest, found, place = log_weight + edge, leaves, number
        return found[place]

    def widest(self, models: Sequence[Model]) -> tuple[Leaf, float]:
        """The one that spreads most along its frequency-like parameters, and how far in radians."""
        most, found, place = -1.0, self._bunches[0].leaves, 0
        for leaves, hypothesis, _, log_weight in self._bunches:
            least, scales = self._least - log_weight, models[hypothesis].radians
            if type(leaves) is Pack:
                width, number = leaves.widest(least, scales)
            else:
                width, number = leaves[0].particles.spread(scales) if least <= 0 else -1.0, 0
            if width > most:
                most, found, place = width, leaves, number
        return found[place], max(most, 0.0)


def _bunches(node: Node, log_weight: float) -> list[_Bunch]:
    if isinstance(node, Leaf):
        return [_Bunch((node,), node.hypothesis, (0.0,), log_weight)]
    if type(node.children) is Pack:
        return [_Bunch(node.children, node.hypothesis, node.log_weights, log_weight)]
    if len(node.children) == 1:
        return _bunches(node.children[0], log_weight)
    found = []
    for child, edge in zip(node.children, node.log_weights, strict=True):
        found += _bunches(child, log_weight + edge)
    return found
