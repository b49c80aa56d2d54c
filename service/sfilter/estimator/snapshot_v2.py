"""Reading a snapshot of version 2, whose tree held the particles in its leaves.

A tracking session cannot be rebuilt from its log, so its snapshot must always open.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sfilter.estimator.assembly import Assembly
from sfilter.estimator.state import State, Table
from sfilter.inference.average import ModelAverage
from sfilter.inference.guard import Health
from sfilter.inference.smc.population import Population, pooled
from sfilter.inference.structure import tree
from sfilter.inference.structure.liu_west import LiuWest
from sfilter.inference.structure.tree import Context, Kind, Node
from sfilter.kernels.sampling import Indices
from sfilter.outcomes.history import History
from sfilter_api.values import Floats


class _Leaf(NamedTuple):
    population: Population
    hypothesis: int
    context: Context


def records(parts: Assembly) -> dict[str, Any]:
    """What to build from each record that version 3 lacks, or has in another form."""
    leaves: list[_Leaf] = []

    def leaf(*fields: Any) -> Node:
        leaves.append(_Leaf(*fields))
        return Node("filter", number=len(leaves) - 1)

    def pack(arrays: Sequence[Floats], spans: Indices, table: Floats, *place: Any) -> list[Node]:
        positions, weights, anchors = arrays
        return [
            leaf(_particles(positions[:, a:b], weights[a:b], anchors[a:b], log_scale), *place)
            for (a, b), log_scale in zip(spans, table[1], strict=True)
        ]

    def state(root: Node | None, *fields: Any) -> State:
        return State(root and _average(parts, root, leaves), *fields)  # type: ignore[arg-type]

    return {
        "State": state,
        "Branch": _branch,
        "Leaf": leaf,
        "Pack": pack,
        "Particles": _particles,
        "Cloud": _cloud,
        "History": lambda rows, length, start: History.of(rows[: length - start], start),
        "Watch": Health,
        "Sweep": Table,
    }


def _particles(
    positions: Floats, weights: Floats, anchors: Floats, log_scale: float, *_: Any
) -> Population:
    with np.errstate(divide="ignore"):
        return Population.of(positions, weights.copy(), anchors + np.log(weights) + log_scale)


def _cloud(positions: Floats, weights: Floats, labels: Indices, jumped_at: Indices) -> Population:
    return Population.of(np.vstack([positions, jumped_at]), weights, labels=labels)


def _branch(
    kind: Kind, _: int, __: Context, children: Sequence[Node], edges: Floats, *___: Any
) -> Node:
    return tree.with_children(Node(kind), list(zip(children, edges, strict=True)))[0]


def _average(parts: Assembly, root: Node, leaves: Sequence[_Leaf]) -> ModelAverage:
    log_masses, populations, totals = tree.leaves(root), {}, {}
    for hypothesis in {leaves[number].hypothesis for number in log_masses}:
        own = {x: y for x, y in log_masses.items() if leaves[x].hypothesis == hypothesis}
        shape, totals[hypothesis] = tree.weighed(root, own)
        # The nodes of the starting tree are now left with one child each.
        while len(shape.children) == 1:
            (shape,) = shape.children
        shares = tree.leaves(shape).items()
        population = pooled([(leaves[x].population, math.exp(y)) for x, y in shares])
        has_tree = shape.children and isinstance(parts.filter.move, LiuWest)
        populations[hypothesis] = population._replace(tree=shape if has_tree else None)
    start, _ = tree.weighed(parts.filter.start, totals)
    return ModelAverage.of(start, populations).pruned(parts.filter.contexts)
