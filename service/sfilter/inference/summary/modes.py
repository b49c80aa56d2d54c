"""Finding the posterior's separate peaks, by joining clusters that no valley divides.

The paper reads its modes off the leaves. Here one peak may span many leaves, or share one.
"""

import math

import numpy as np

from sfilter.inference.clustering import clusters
from sfilter.inference.clustering.partition import refine
from sfilter.inference.smc.population import Population
from sfilter.inference.summary.images import MOST_IMAGES, PeakMoments, align
from sfilter.inference.summary.ridges import level_pairs
from sfilter.kernels.sampling import Indices, take
from sfilter.models.model import Model
from sfilter.models.prior import Prior
from sfilter.models.symmetry import transformed
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

LIGHTEST_MODE = 1e-3

# Distances between two clusters, in summed standard deviations. Between these limits they are
# separate peaks only if the density between them falls below _VALLEY of the lower one's.
_SURELY_ONE = 1.25
_SURELY_TWO = 5.0
_VALLEY = 0.4
_MAX_CLUSTERS = 256
# A cluster this many times wider than another, along some axis, is its background.
_BACKGROUND = 12.0
# A side peak has less than this share of its neighbour's weight, and at most triples its error bar.
_SIDE_WEIGHT = 0.15
_SIDE_VARIANCE = 8.0
# Fine structure widens an error bar by this factor at most, and lies within this share of the way
# to the farthest other mode. An adaptive run keeps making and refuting it.
_FINE_WIDENING = 100.0
_FINE_SHARE = 1e-3


def find_peaks(
    particles: Population, model: Model, rows: Rows | None, probability: float
) -> list[PeakMoments]:
    """The peaks of one model's particles, with weights that sum to the model's `probability`.

    With the `rows` of the exact posterior, the pieces of a curved ridge are joined.
    """
    distinct, places = clusters.distinct(particles.positions)
    positions, labels = take(particles.positions, distinct), particles.labels[distinct]
    weights, periods = np.bincount(places, particles.weights).astype(float), model.prior.periods
    # A generator of its own: reading an estimate must not change later results.
    rng = np.random.default_rng(0)
    # A rate of drift may span decades within one peak, so it has no say in what a peak is.
    rates = [each.rate_axis for each in model.drifts if each.rate_axis is not None]
    hidden, positions[rates] = positions[rates], 1.0
    labels = refine(positions, weights, labels, periods, (2, 3), _MAX_CLUSTERS, rng)
    align(positions, weights, labels, model.prior)
    clustering = _Clustering(positions, weights, labels, periods)
    owners = clustering.peaks()
    if rows is not None:
        for first, second in level_pairs(positions, labels, owners, clustering.parts, model, rows):
            clustering.join(owners, owners[first], owners[second], is_curved=True)
    labels = owners[labels]
    hosts = _hosts(clusters.describe(positions, weights, labels, periods), model.prior)
    positions[rates] = hidden
    labels = hosts[labels]
    peaks = clusters.describe(positions, weights, labels, periods)
    kept = np.flatnonzero(peaks.weights >= LIGHTEST_MODE)
    shares = probability * peaks.weights / peaks.weights[kept].sum()
    # From the shapes, since a peak of few particles would claim a width of nearly zero.
    covariances = _covariances(clusters.shapes(peaks))
    found = []
    for peak in kept.tolist():
        members = np.flatnonzero(labels == peak)
        points = take(positions, members), weights[members]
        found.append(
            PeakMoments(float(shares[peak]), peaks.means[peak], covariances[peak], *points)
        )
    return found


def _hosts(peaks: clusters.Clusters, prior: Prior) -> Indices:
    """For each peak, the one that it is reported with: itself, unless it is a side peak."""
    hosts, shapes = np.arange(len(peaks.weights)), clusters.shapes(peaks)
    least, widths = np.full(len(hosts), np.inf), np.linalg.norm(shapes, axis=2)
    images = prior.symmetry.images(MOST_IMAGES)
    means = np.hstack([transformed(image, peaks.means.T.copy()) for image in images])
    for host in np.argsort(-peaks.weights)[: np.count_nonzero(peaks.weights)]:
        if hosts[host] == host:
            gaps = clusters.offsets(means, peaks.means[host], prior.periods)
            gaps = np.linalg.norm(clusters.whiten(gaps, shapes[host]), axis=0)
            everywhere, distances = gaps.reshape(len(images), -1), gaps[: len(hosts)]
            shares = peaks.weights / peaks.weights[host]
            spreads = ((widths / widths[host]) ** 2).max(axis=1) - 1
            added = shares * np.maximum(distances**2, spreads)
            is_side = (shares < _SIDE_WEIGHT) & (added < _SIDE_VARIANCE)
            near = _FINE_SHARE * everywhere[:, shares > _SIDE_WEIGHT].max()
            is_fine = (np.maximum(distances**2, spreads) < near**2) & (added < _FINE_WIDENING**2)
            joins = (is_side | is_fine) & (distances < least) & (shares <= 1)
            hosts[joins], least[joins] = host, distances[joins]
    return hosts


def _covariances(shapes: Floats) -> Floats:
    return shapes @ shapes.transpose(0, 2, 1)


class _Clustering:
    """Clusters of particles, and which of them run into one another."""

    def __init__(
        self, positions: Floats, weights: Floats, labels: Indices, periods: Floats
    ) -> None:
        self._positions = positions
        self._weights = weights
        self._labels = labels
        self._periods = periods
        self.parts = clusters.describe(positions, weights, labels, periods)
        self._covariances = _covariances(clusters.shapes(self.parts))

    def peaks(self) -> Indices:
        """For each cluster, the heaviest cluster of its peak."""
        weights = self.parts.weights
        ranked = np.argsort(-weights)[: np.count_nonzero(weights)]
        peaks = np.arange(len(weights))
        for rank, part in enumerate(ranked[1:], 1):
            touching = self._touching(part, ranked[:rank])
            if touching:
                peaks[part] = peaks[touching[0]]
            for other in touching[1:]:
                self.join(peaks, peaks[part], peaks[other])
        return peaks

    def join(self, peaks: Indices, first: int, second: int, is_curved: bool = False) -> None:
        """Make two peaks that touch into one, unless they touch only by a valley's floor."""
        light, heavy = sorted((first, second), key=lambda peak: self.parts.weights[peak])
        both = np.flatnonzero((peaks == light) | (peaks == heavy))
        if light == heavy or self._stands_out(light, heavy, is_curved):
            return
        if not self._has_valley(light, heavy, both, is_curved):
            peaks[both] = heavy

    def _stands_out(self, light: int, heavy: int, is_curved: bool = False) -> bool:
        """Whether one is a sharp peak on the other's background, which would blur its error bar."""
        ratios = self._covariances[light].diagonal() / self._covariances[heavy].diagonal()
        if is_curved:
            # A ridge is thin along an axis where it turns square to it, but keeps its volume.
            own, other = np.linalg.slogdet(self._covariances[[light, heavy]])[1]
            whole = math.exp(min(own - other, 700))
            ratios = np.clip(ratios, min(whole, 1), max(whole, 1))
        share = self.parts.weights[light] / self.parts.weights[heavy]
        is_sharp = ratios.min() < _BACKGROUND**-2 and share > _SIDE_WEIGHT
        return bool(is_sharp or ratios.max() > _BACKGROUND**2)

    def _lines(self, part: int, others: Indices, is_curved: bool = False) -> tuple[Floats, Floats]:
        """Fisher's discriminants (k, d), with `part` at 0 and the other at 1, and widths (2, k).

        Those would look across a curved ridge, so there the lines run straight along it.
        """
        means, own, theirs = self.parts.means, self._covariances[part], self._covariances[others]
        gaps = clusters.offsets(means[others].T.copy(), means[part], self._periods).T
        scales = np.sqrt(np.diagonal(own + theirs, axis1=1, axis2=2))
        pooled = (own + theirs) / scales[:, :, None] / scales[:, None, :]
        if is_curved:
            pooled = pooled * np.eye(len(own))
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
            if not self._stands_out(part, other)
            if distance < _SURELY_ONE or not self._has_valley(part, other, np.array([part, other]))
        ]

    def _has_valley(self, part: int, other: int, members: Indices, is_curved: bool = False) -> bool:
        """Whether the members' weight dips between two of them, in bins about one width wide."""
        (axis,), widths = self._lines(part, np.array([other]), is_curved)
        if widths.sum() * _SURELY_ONE > 1:
            return False
        chosen = np.flatnonzero(np.isin(self._labels, members))
        points = take(self._positions, chosen)
        along = axis @ clusters.offsets(points, self.parts.means[part], self._periods)
        # The pieces of a ridge hold few particles each, so there the bins are wider.
        steps = math.ceil(1 / max(widths.min(), 0.25 if is_curved else 0.05))
        span = (-0.5 / steps, 1 + 0.5 / steps)
        heights, _ = np.histogram(along, steps + 1, span, weights=self._weights[chosen])
        # In particles of `part`, whose Poisson noise must not pass for a valley.
        counts = heights * self.parts.sizes[part] / self.parts.weights[part]
        expected = _VALLEY * min(counts[0], counts[-1])
        return bool(counts.min() <= max(expected - math.sqrt(expected), expected / 10))
