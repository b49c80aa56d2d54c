"""The separate peaks of a posterior, whichever leaves happen to cover them."""

import math

import numpy as np

from sfilter.inference import clusters, tree
from sfilter.inference.particles import Indices
from sfilter.inference.partition import refine
from sfilter.inference.population import pool
from sfilter.inference.tree import MANY, Branch, Leaf, Node
from sfilter.models.model import Model
from sfilter_api.values import Floats, Mode

LIGHTEST_MODE = 1e-3

# Distances between two clusters, in summed standard deviations. Between these limits they are
# separate peaks only if the density between them falls below _VALLEY of the lower one's.
_SURELY_ONE = 1.25
_SURELY_TWO = 5.0
_VALLEY = 0.4
_MAX_CLUSTERS = 256
# A ripple has less than this share of its neighbour's weight, and at most triples its error bar.
_RIPPLE_WEIGHT = 0.15
_RIPPLE_VARIANCE = 8.0
# Fine structure lies within so many standard deviations, and this share of the way to the
# farthest other answer. An adaptive run keeps making and refuting it.
_FINE_DISTANCE = 100.0
_FINE_SHARE = 1e-3


def find_modes(leaves: list[tuple[Leaf, float]], model: Model, probability: float) -> list[Mode]:
    """The peaks of one model's leaves, with weights that sum to the model's `probability`."""
    particles, labels = pool(leaves)
    distinct, places = clusters.distinct(particles.positions)
    positions, labels = clusters.take(particles.positions, distinct), labels[distinct]
    weights, prior = np.bincount(places, particles.weights).astype(float), model.prior
    # A generator of its own: reading an estimate must not change later results.
    rng = np.random.default_rng(0)
    labels = refine(positions, weights, labels, prior.periods, (2, 3), _MAX_CLUSTERS, rng)
    labels = _Landscape(positions, weights, labels, prior.periods).peaks()[labels]
    labels = _hosts(clusters.describe(positions, weights, labels, prior.periods), prior.periods)[
        labels
    ]
    peaks = clusters.describe(positions, weights, labels, prior.periods)
    kept = np.flatnonzero(peaks.weights >= LIGHTEST_MODE)
    means = prior.wrap(peaks.means.T).T
    # From the shapes, since a peak of few particles would claim a width of nearly zero.
    covariances = _covariances(clusters.shapes(peaks))
    return [
        Mode(
            weight=probability * float(peaks.weights[peak] / peaks.weights[kept].sum()),
            mean=dict(zip(prior.names, means[peak].tolist(), strict=True)),
            std=dict(zip(prior.names, np.sqrt(np.diag(covariances[peak])).tolist(), strict=True)),
            covariance=covariances[peak],
            model=model.name,
        )
        for peak in kept
    ]


def likeliest_clustering(node: Node) -> Node:
    """The tree with only the best of each set of rival clusterings of one hypothesis."""
    if isinstance(node, Leaf):
        return node
    children = [(likeliest_clustering(child), weight) for child, weight in tree.edges(node)]
    if _is_choice_of_clustering(node):
        children = [max(children, key=lambda edge: edge[1])]
    return tree.with_children(node, children)[0]


def _is_choice_of_clustering(branch: Branch) -> bool:
    hypotheses = {child.hypothesis for child in branch.children}
    return branch.kind == "decision" and len(hypotheses) == 1 and MANY not in hypotheses


def _hosts(peaks: clusters.Clusters, periods: Floats) -> Indices:
    """For each peak, the one that it is reported with: itself, unless it is a side peak."""
    hosts, shapes = np.arange(len(peaks.weights)), clusters.shapes(peaks)
    least = np.full(len(hosts), np.inf)
    means = peaks.means.T.copy()
    for host in np.argsort(-peaks.weights)[: np.count_nonzero(peaks.weights)]:
        if hosts[host] == host:
            gaps = clusters.whiten(
                clusters.offsets(means, peaks.means[host], periods), shapes[host]
            )
            shares = peaks.weights / peaks.weights[host]
            distances = np.linalg.norm(gaps, axis=0)
            is_ripple = (shares < _RIPPLE_WEIGHT) & (shares * distances**2 < _RIPPLE_VARIANCE)
            fine = min(_FINE_DISTANCE, _FINE_SHARE * distances[shares > _RIPPLE_WEIGHT].max())
            joins = (is_ripple | (distances < fine)) & (distances < least) & (shares <= 1)
            hosts[joins], least[joins] = host, distances[joins]
    return hosts


def _covariances(shapes: Floats) -> Floats:
    return shapes @ shapes.transpose(0, 2, 1)


class _Landscape:
    """Clusters of particles, and which of them run into one another."""

    def __init__(
        self, positions: Floats, weights: Floats, labels: Indices, periods: Floats
    ) -> None:
        self._positions = positions
        self._weights = weights
        self._labels = labels
        self._periods = periods
        self._parts = clusters.describe(positions, weights, labels, periods)
        self._covariances = _covariances(clusters.shapes(self._parts))

    def peaks(self) -> Indices:
        """For each cluster, the heaviest cluster of its peak."""
        weights = self._parts.weights
        ranked = np.argsort(-weights)[: np.count_nonzero(weights)]
        peaks = np.arange(len(weights))
        for rank, part in enumerate(ranked[1:], 1):
            touching = self._touching(part, ranked[:rank])
            if touching:
                peaks[part] = peaks[touching[0]]
            # Touching two peaks does not make them one: the cluster may be the valley's floor.
            for other in touching[1:]:
                light, heavy = sorted((peaks[part], peaks[other]), key=lambda peak: weights[peak])
                both = np.flatnonzero((peaks == light) | (peaks == heavy))
                if light != heavy and not self._has_valley(light, heavy, both):
                    peaks[both] = heavy
        return peaks

    def _lines(self, part: int, others: Indices) -> tuple[Floats, Floats]:
        """Fisher's discriminants (k, d), with `part` at 0 and the other at 1, and widths (2, k)."""
        means, own, theirs = self._parts.means, self._covariances[part], self._covariances[others]
        gaps = clusters.offsets(means[others].T.copy(), means[part], self._periods).T
        scales = np.sqrt(np.diagonal(own + theirs, axis1=1, axis2=2))
        pooled = (own + theirs) / scales[:, :, None] / scales[:, None, :]
        axes = np.linalg.solve(pooled, (gaps / scales)[:, :, None])[:, :, 0] / scales
        with np.errstate(invalid="ignore"):  # clusters with one mean have no line between them
            axes /= (gaps * axes).sum(axis=1, keepdims=True)
        pair = np.stack([np.broadcast_to(own, theirs.shape), theirs])
        widths = np.sqrt(np.abs(np.einsum("ki,pkij,kj->pk", axes, pair, axes)))
        return axes, np.nan_to_num(widths, nan=np.inf)

    def _touching(self, part: int, others: Indices) -> list[int]:
        """Those of the others with no valley on the way to `part`, nearest first."""
        distances = 1 / (self._lines(part, others)[1].sum(axis=0) + 1e-300)
        nearest = np.argsort(distances)[: np.count_nonzero(distances < _SURELY_TWO)]
        return [
            int(other)
            for other, distance in zip(others[nearest], distances[nearest], strict=True)
            if distance < _SURELY_ONE or not self._has_valley(part, other, np.array([part, other]))
        ]

    def _has_valley(self, part: int, other: int, members: Indices) -> bool:
        """Whether the members' weight dips between two of them, in bins about one width wide."""
        (axis,), widths = self._lines(part, np.array([other]))
        if widths.sum() * _SURELY_ONE > 1:
            return False
        chosen = np.flatnonzero(np.isin(self._labels, members))
        points = clusters.take(self._positions, chosen)
        along = axis @ clusters.offsets(points, self._parts.means[part], self._periods)
        steps = math.ceil(1 / max(widths.min(), 0.05))
        span = (-0.5 / steps, 1 + 0.5 / steps)
        heights, _ = np.histogram(along, steps + 1, span, weights=self._weights[chosen])
        # In particles of `part`, whose Poisson noise must not pass for a valley.
        counts = heights * self._parts.sizes[part] / self._parts.weights[part]
        expected = _VALLEY * min(counts[0], counts[-1])
        return bool(counts.min() <= max(expected - math.sqrt(expected), expected / 10))
