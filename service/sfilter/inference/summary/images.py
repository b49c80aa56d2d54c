"""From peaks in the fundamental domain to answers, and to the modes that are their images."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sfilter.inference.clustering import clusters
from sfilter.inference.smc.population import Population
from sfilter.kernels.sampling import Indices, take
from sfilter.kernels.weights import mean_and_std
from sfilter.models.model import Model
from sfilter.models.prior import Prior
from sfilter.models.symmetry import transformed
from sfilter_api.values import Answer, Floats, Mode

MOST_IMAGES = 120

_MOST_COMPARED = 720
_MOST_STEPS = 24
# In summed standard deviations. The halves of a Gaussian lie 1.3 apart, and of a flat stretch 1.7.
_TOUCHING = 2.2
_BLURRING = 3.0
_MOST_PARTICLES = 240_000


class PeakMoments(NamedTuple):
    """A peak's weight, mean (d,) and covariance (d, d).

    Its `points` (d, n) weigh `shares` (n,).
    """

    weight: float
    mean: Floats
    covariance: Floats
    points: Floats
    shares: Floats


def align(positions: Floats, weights: Floats, labels: Indices, prior: Prior) -> None:
    """Move each cluster, in place, to its image that is most like some heavier cluster.

    The domain's walls may cut an answer in two, as when a faint line could lie on either side of
    a strong one. This is relabelling by pivots, with the Bhattacharyya distance on each axis.
    """
    if prior.symmetry.order == 1:
        return
    images = prior.symmetry.images(_MOST_COMPARED)
    parts = clusters.describe(positions, weights, labels, prior.periods)
    shapes, pivots = clusters.shapes(parts), list[tuple[Floats, Floats]]()
    for label in np.argsort(-parts.weights)[: np.count_nonzero(parts.weights)].tolist():
        means, widths = _carried(parts.means[label], shapes[label] @ shapes[label].T, images)
        distances = np.zeros((max(1, len(pivots)), len(images)))
        for row, (mean, width) in zip(distances, pivots, strict=False):
            gaps, both = clusters.offsets(means, mean, prior.periods).T, widths**2 + width**2
            row += (gaps**2 / (2 * both) + np.log(both / (2 * widths * width))).sum(axis=1)
        if best := int(distances.min(axis=0).argmin()):
            members = np.flatnonzero(labels == label)
            positions[:, members] = transformed(images[best], take(positions, members))
        pivots.append((means[:, best].copy(), widths[best]))


def _carried(mean: Floats, covariance: Floats, images: Floats) -> tuple[Floats, Floats]:
    """The mean (d, k) and the standard deviations (k, d) of a peak under each image."""
    linear = images[:, :, :-1]
    variances = ((linear @ covariance) * linear).sum(axis=2)
    return (linear @ mean + images[:, :, -1]).T.copy(), np.sqrt(np.maximum(variances, 1e-290))


class Orbit:
    """A peak with all of its images. Images that run into one another are one mode.

    The answer is the first mode, unless that would hide what each image knows far better.
    """

    def __init__(self, peak: PeakMoments, model: Model) -> None:
        self._model = model
        symmetry = model.prior.symmetry
        fold = symmetry.folding(peak.mean)
        linear, shift = fold[:, :-1], fold[:, -1]
        self._peak = peak._replace(
            mean=linear @ peak.mean + shift,
            covariance=linear @ peak.covariance @ linear.T,
            points=transformed(fold, peak.points),
        )
        self._images = symmetry.images(_MOST_COMPARED)
        is_whole = len(self._images) == symmetry.order
        self._groups = self._cosets() if is_whole else [[number] for number in range(MOST_IMAGES)]
        multiplicity = len(self._groups) if is_whole else symmetry.order
        alone, together = self._moments([0]), self._moments(self._groups[0])
        hides = any(together[1][name] > _BLURRING * alone[1][name] for name in model.prior.names)
        self.answer = Answer(peak.weight, *(alone if hides else together), model.name, multiplicity)

    def modes(self, answer: int) -> Iterator[Mode]:
        weight = self.answer.weight / self.answer.multiplicity
        for group in self._groups:
            yield Mode(weight, *self._moments(group), self._model.name, answer)

    def share_within(self, name: str, low: float, high: float) -> float:
        """Of the answer's own image. A quantity that is no number lies in no range."""
        values = self._model.quantity(name, self._peak.points)
        return float(np.average((low <= values) & (values <= high), weights=self._peak.shares))

    def _cosets(self) -> list[list[int]]:
        """The cosets of the subgroup that the touching images generate."""
        images, peak = self._images, self._peak
        means, widths = _carried(peak.mean, peak.covariance, images)
        gaps = clusters.offsets(means, peak.mean, self._model.prior.periods).T
        distances = (np.abs(gaps) / (widths + widths[0])).max(axis=1)
        nearest = np.argsort(distances)[: min(np.count_nonzero(distances < _TOUCHING), _MOST_STEPS)]
        steps = images[nearest, :, :-1]
        numbers = {_key(image[:, :-1]): number for number, image in enumerate(images)}
        groups, seen = [], set[int]()
        for first in range(len(images)):
            if first not in seen:
                groups.append(group := [first])
                seen.add(first)
                for number in group:
                    reached = {numbers.get(_key(x), first) for x in images[number, :, :-1] @ steps}
                    group += sorted(reached - seen)
                    seen |= reached
        return groups

    def _moments(self, group: list[int]) -> tuple[dict[str, float], dict[str, float], Floats]:
        prior, images = self._model.prior, self._images[group]
        linear = images[:, :, :-1]
        means = (linear @ self._peak.mean + images[:, :, -1]).T.copy()
        mean, covariance = clusters.whole_moments(
            means, np.full(len(group), 1 / len(group)), prior.periods
        )
        covariance += (linear @ self._peak.covariance @ linear.transpose(0, 2, 1)).mean(axis=0)
        means_and_widths = prior.wrap(mean), np.sqrt(np.abs(covariance.diagonal()))
        centres, widths = (
            dict(zip(prior.names, x.tolist(), strict=True)) for x in means_and_widths
        )
        if self._model.derived:
            points = np.hstack([transformed(image, self._peak.points) for image in images])
            shares = np.tile(self._peak.shares, len(images))
            for name in self._model.derived:
                centres[name], widths[name] = mean_and_std(
                    self._model.quantity(name, points), shares
                )
        return centres, widths, covariance


def _key(linear: Floats) -> bytes:
    return linear.astype(np.int8).tobytes()


def listed_modes(orbits: Sequence[Orbit]) -> tuple[Mode, ...]:
    """The heaviest images of these answers. Without a symmetry, every answer is listed."""
    ranked = sorted(enumerate(orbits), key=lambda x: -x[1].answer.weight / x[1].answer.multiplicity)
    modes = itertools.chain.from_iterable(orbit.modes(number) for number, orbit in ranked)
    return tuple(itertools.islice(modes, max(MOST_IMAGES, len(orbits))))


def unfolded(particles: Population, prior: Prior) -> tuple[Floats, Floats]:
    """Positions (d, n) and weights (n,) over every image, thinned if those would be too many."""
    positions, weights, symmetry = particles.positions, particles.weights, prior.symmetry
    if symmetry.order == 1:
        return positions, weights
    images = list(symmetry.images(_MOST_COMPARED))
    if len(images) < symmetry.order:
        rng = np.random.default_rng(0)
        images = list(symmetry.random_images(len(images), rng))
    if (count := max(_MOST_PARTICLES, len(weights)) // len(images)) < len(weights):
        positions = particles.draws(count)
        weights = np.full(count, 1 / count)
    everywhere = prior.wrap(np.hstack([transformed(image, positions) for image in images]))
    return everywhere, np.tile(weights / len(images), len(images))
