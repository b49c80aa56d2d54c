"""The leaves of a mixture in shared arrays, so that one compiled pass serves them all.

Most leaves of a live filter are faint and small, and a call for each would cost more than its work.
"""

import math
from collections.abc import Iterator, Sequence
from typing import overload

import numpy as np

from sfilter.inference.particles import Indices, Particles, spread
from sfilter.inference.tree import Branch, Context, Leaf, Node
from sfilter.kernels.native import compiled, log
from sfilter.kernels.weights import normalise_in_place
from sfilter.models.likelihood import Likelihood
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

# The rows of a pack's table.
_EDGE, _LOG_SCALE, _EFFECTIVE_SIZE = range(3)


class Pack(Sequence[Leaf]):
    """The `children` of a mixture. A `Leaf` is made only when it is asked for.

    `arrays` are the positions (d, n), weights (n,) and anchors (n,) of `Particles`. Each leaf has
    the stretch of them between its two `spans` (k, 2); those of pruned leaves are left unused.
    `table` (3, k) holds each leaf's log edge weight, log scale and effective size.
    """

    __slots__ = ("_arrays", "_leaves", "_spans", "_table", "context", "hypothesis")

    def __init__(
        self,
        arrays: tuple[Floats, Floats, Floats],
        spans: Indices,
        table: Floats,
        hypothesis: int,
        context: Context,
    ) -> None:
        self._arrays = arrays
        self._spans = spans
        self._table = table
        self.hypothesis = hypothesis
        self.context = context
        self._leaves: tuple[Leaf, ...] | None = None

    @classmethod
    def of(cls, node: Node) -> "Pack | None":
        """The children, if the node is a mixture of leaves with one hypothesis."""
        if isinstance(node, Leaf) or node.kind != "mixture":
            return None
        if type(node.children) is Pack:
            return node.children
        parts = [x.particles for x in node.children if isinstance(x, Leaf) and x[1:] == node[1:3]]
        if len(parts) < len(node.children):
            return None
        positions, weights, anchors, log_scales, sizes = zip(*parts, strict=True)
        ends = np.cumsum(lengths := [len(each) for each in weights], dtype=np.int64)
        arrays = np.hstack(positions), np.concatenate(weights), np.concatenate(anchors)
        table = np.array([node.log_weights, log_scales, sizes], float)
        return cls(arrays, np.column_stack([ends - lengths, ends]), table, *node[1:3])

    def __len__(self) -> int:
        return len(self._spans)

    @overload
    def __getitem__(self, index: int) -> Leaf: ...

    @overload
    def __getitem__(self, index: slice) -> Sequence[Leaf]: ...

    def __getitem__(self, index: int | slice) -> Leaf | Sequence[Leaf]:
        if isinstance(index, slice):
            return tuple(self)[index]
        return self._leaf(self._spans[index].tolist(), self._table[:, index].tolist())

    def __iter__(self) -> Iterator[Leaf]:
        if self._leaves is None:
            self._leaves = tuple(map(self._leaf, self._spans.tolist(), self._table.T.tolist()))
        return iter(self._leaves)

    def fields(self) -> tuple[object, ...]:
        """The arguments that make this pack again."""
        return self._arrays, self._spans, self._table, self.hypothesis, self.context

    @property
    def nbytes(self) -> int:
        positions, weights, anchors = self._arrays
        return positions.nbytes * (2 if self._leaves else 1) + weights.nbytes + anchors.nbytes

    def reweighted(self, likelihood: Likelihood, row: Rows) -> tuple[Branch, float]:
        """The mixture after Bayes' rule, and its log Bayes factor."""
        positions, weights, anchors = self._arrays
        weights, are_logs = likelihood.multiplied(row, positions, weights)
        table = normalised(weights, are_logs, self._spans, self._table)
        return mixture((positions, weights, anchors), self._spans, table, self, -math.inf)

    def above(self, least: float) -> Branch:
        """The mixture of those whose log edge weight is at least this."""
        return mixture(self._arrays, self._spans, self._table, self, least)[0]

    def widest(self, least: float, scales: Floats) -> tuple[float, int]:
        """The largest `spread` of those whose log edge weight is at least this, and its place."""
        positions, weights, _ = self._arrays
        return _widest(positions, weights, self._spans, self._table, least, scales)

    def pooled(self) -> tuple[Floats, Floats, Floats, Indices]:
        """Each particle's position, log weight in the mixture, log likelihood and leaf."""
        return _pooled(*self._arrays, self._spans, self._table)

    def _leaf(self, span: list[int], numbers: list[float]) -> Leaf:
        (positions, weights, anchors), own = self._arrays, slice(*span)
        particles = Particles(positions[:, own].copy(), weights[own], anchors[own], *numbers[1:])
        return Leaf(particles, self.hypothesis, self.context)


def mixture(
    arrays: tuple[Floats, Floats, Floats],
    spans: Indices,
    table: Floats,
    like: Node | Pack,
    least: float,
) -> tuple[Branch, float]:
    """As `tree.with_children`, for the fields of a pack and the edges of at least `least`."""
    hypothesis, context = like.hypothesis, like.context
    spans, table, log_total, size, effective_size = _kept(spans, table, least)
    pack, edges = Pack(arrays, spans, table, hypothesis, context), tuple(table[_EDGE].tolist())
    return Branch("mixture", hypothesis, context, pack, edges, size, effective_size), log_total


def nbytes(node: Node) -> int:
    """The memory that the particles below a node hold."""
    if isinstance(node, Leaf):
        return node.particles.positions.nbytes + 2 * node.particles.weights.nbytes
    return node.children.nbytes if type(node.children) is Pack else sum(map(nbytes, node.children))


@compiled
def normalised(values: Floats, are_logs: bool, spans: Indices, table: Floats) -> Floats:
    """Scale each leaf's weights to a sum of 1, in place. The new table takes in the old sums."""
    table, end = table.copy(), 0
    for leaf in range(len(spans)):
        values[end : spans[leaf, 0]], end = 0.0, spans[leaf, 1]
        log_total, size = normalise_in_place(values[spans[leaf, 0] : spans[leaf, 1]], are_logs)
        table[_EDGE, leaf] += log_total
        table[_LOG_SCALE, leaf] += log_total
        table[_EFFECTIVE_SIZE, leaf] = size
    values[end:] = 0.0
    return table


@compiled
def _kept(spans: Indices, table: Floats, least: float) -> tuple[Indices, Floats, float, int, float]:
    """The spans and the table with normalised edges; their old log sum, size and effective size."""
    edges, peak, count = table[_EDGE], -math.inf, 0
    for edge in edges:
        peak = max(peak, edge)
        count += edge >= least and edge > -math.inf
    kept_spans, kept = np.empty((count, 2), np.int64), np.empty((3, count))
    count, size, mass, concentration = 0, 0, 0.0, 0.0
    for leaf, edge in enumerate(edges):
        if edge >= least and edge > -math.inf:
            kept_spans[count, 0], kept_spans[count, 1] = spans[leaf, 0], spans[leaf, 1]
            for row in range(3):
                kept[row, count] = table[row, leaf]
            share = math.exp(edge - peak)
            count, size, mass = count + 1, size + spans[leaf, 1] - spans[leaf, 0], mass + share
            concentration += share * share / table[_EFFECTIVE_SIZE, leaf]
    log_total = peak + math.log(mass)
    for leaf in range(count):
        kept[_EDGE, leaf] -= log_total
    return kept_spans, kept, log_total, size, mass * mass / concentration


@compiled
def _widest(
    positions: Floats, weights: Floats, spans: Indices, table: Floats, least: float, scales: Floats
) -> tuple[float, int]:
    most, place = -1.0, 0
    for leaf in range(len(spans)):
        if table[_EDGE, leaf] >= least:
            width = spread(positions, weights, scales, spans[leaf, 0], spans[leaf, 1])
            if width > most:
                most, place = width, leaf
    return most, place


@compiled
def _pooled(
    positions: Floats, weights: Floats, anchors: Floats, spans: Indices, table: Floats
) -> tuple[Floats, Floats, Floats, Indices]:
    size = 0
    for leaf in range(len(spans)):
        size += spans[leaf, 1] - spans[leaf, 0]
    points, labels = np.empty((len(positions), size)), np.empty(size, np.int64)
    log_weights, log_likelihood, first = np.empty(size), np.empty(size), 0
    for leaf in range(len(spans)):
        start, count = spans[leaf, 0], spans[leaf, 1] - spans[leaf, 0]
        for axis in range(len(positions)):
            source, target = positions[axis, start:], points[axis, first:]
            for i in range(count):
                target[i] = source[i]
        source, target = weights[start:], log_weights[first:]
        for i in range(count):
            target[i] = log(source[i])
        for i in range(count):
            log_likelihood[first + i] = anchors[start + i] + target[i] + table[_LOG_SCALE, leaf]
            target[i] += table[_EDGE, leaf]
            labels[first + i] = leaf
        first += count
    return points, log_weights, log_likelihood, labels
