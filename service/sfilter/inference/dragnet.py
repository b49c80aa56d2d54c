"""A last search for narrow peaks inside a broad posterior, such as a weak tone in a wide band.

Tempering does not feel a peak until a particle is in it, so independent runs can all miss the same
one. But the Fisher information says how narrow a peak could be, and so how many places there are
to look. The search tries them all, climbs from the best, and weighs each summit (a multi-start
optimiser, then importance sampling around Laplace's approximation).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sfilter.inference import clusters, tree
from sfilter.inference.best_fit import best_fit, linearised
from sfilter.inference.consensus import Opinion
from sfilter.inference.evidence import Evidence
from sfilter.inference.particles import Particles, systematic, weigh
from sfilter.inference.population import pool
from sfilter.inference.tree import Leaf, Node
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

# The filter's own moves cover this many places.
_COVERED = 300
# A try must also have about the right phase and amplitude, so each place gets several.
_TRIES_PER_PLACE = 48
# Fewer do, once all else is known to this share of its prior.
_TRIES_IF_PINNED, _PINNED = 8, 0.05
# In evaluations of one row for one point: several seconds.
_MOST_WORK = 2e9
_CHUNK = 50_000
_CLIMBS = 24
_PROBES = 5
_SAMPLE = 2000
# A peak is worth adding if its evidence is within this (as a log) of all that is known.
_WORTHWHILE = 2.5


class Haystack(NamedTuple):
    """A leaf that is `places` times wider along `axis` than a peak would be; `widths` are (d,)."""

    particles: Particles
    weight: float
    widths: Floats
    axis: int
    places: float
    tries: float


def haystacks(subtree: Node, model: Model, rows: Rows, lightest: float) -> list[Haystack]:
    """Those of one hypothesis, if together they are more than its particles can have searched."""
    found = []
    for (particles, *_), weight in tree.leaves(subtree):
        if weight < lightest:
            continue
        moments = clusters.whole_moments(
            particles.positions, particles.weights, model.prior.periods
        )
        if not (widths := np.sqrt(np.abs(moments[1].diagonal()))).all():
            continue
        probes = particles.positions[:, systematic(particles.weights, _PROBES, 0.5)].T
        shapes = [_laplace(model, rows, probe, widths) for probe in probes]
        ratios = np.median(widths / np.linalg.norm(shapes, axis=2), axis=0)
        # A phase only seems rough, since it has to match a frequency that is.
        ratios[model.prior.periods > 0] = 0
        is_rough, places = ratios > 10, math.sqrt(12) * ratios
        is_pinned = (is_rough | (widths < _PINNED * model.prior.widths)).all()
        tries = places * (_TRIES_IF_PINNED if is_pinned else _TRIES_PER_PLACE)
        found += [
            Haystack(particles, weight, widths, axis, places[axis], tries[axis])
            for axis in np.flatnonzero(is_rough).tolist()
        ]
    return found if sum(each.places for each in found) > _COVERED else []


def missed_peaks(
    known: Opinion, model: Model, rows: Rows, rng: np.random.Generator
) -> tuple[list[Opinion], bool]:
    """The peaks that `known` lacks, and whether every place could be tried."""
    stacks = haystacks(known.subtree, model, rows, 1e-3)
    wanted = sum(each.tries for each in stacks)
    share = min(1.0, _MOST_WORK / max(1.0, wanted * (len(rows) + 20)))
    starts = [
        (height, point, stack.widths)
        for stack in stacks
        for height, point in _tries(stack, share, model, rows, rng)
    ]
    held, peaks = [known], list[Opinion]()
    for _, start, widths in sorted(starts, key=lambda each: -each[0])[:_CLIMBS]:
        scales = np.linalg.norm(_laplace(model, rows, start, widths), axis=1)
        summit = best_fit(model, rows, start, scales, model.prior.bounds).position
        summit = model.prior.wrap(model.prior.symmetry.fold(summit[:, None].copy()))[:, 0]
        shape = _laplace(model, rows, summit, widths)
        leaf, evidence = _weighed(summit, shape, known.subtree, model, rows, rng)
        has = max(_log_evidence_near(each, summit, shape, model) for each in held)
        if evidence.log_value > max(known.evidence.log_value - _WORTHWHILE, has + 1):
            peaks.append(Opinion(leaf, evidence))
            held.append(peaks[-1])
    return peaks, share == 1


def _tries(
    stack: Haystack, share: float, model: Model, rows: Rows, rng: np.random.Generator
) -> Iterator[tuple[float, Floats]]:
    """The best few of each chunk of tries, with their log posteriors."""
    count, prior = math.ceil(share * stack.tries), model.prior
    for start in range(0, count, _CHUNK):
        size = min(_CHUNK, count - start)
        chosen = systematic(stack.particles.weights, size, rng.random())
        points = clusters.take(stack.particles.positions, chosen)
        points[stack.axis] += stack.widths[stack.axis] * rng.standard_normal(size) / 3
        heights = prior.log_density(points, any_image=True)
        heights += model.likelihood.log_likelihood(points, rows)
        for best in np.argsort(-heights)[:_CLIMBS].tolist():
            if heights[best] > -np.inf:
                yield float(heights[best]), points[:, best].copy()


def _laplace(model: Model, rows: Rows, position: Floats, widths: Floats) -> Floats:
    """A square root (d, d) of a peak's covariance here, which is no wider than `widths` (d,)."""
    _, slopes = linearised(model, rows, position, widths)
    upper = np.linalg.qr(np.vstack([slopes, np.eye(len(widths))]), mode="r")
    return np.asarray(widths[:, None] * np.linalg.inv(upper))


def _weighed(
    summit: Floats, shape: Floats, like: Node, model: Model, rows: Rows, rng: np.random.Generator
) -> tuple[Leaf, Evidence]:
    """Particles for one peak, and its evidence, from a Gaussian somewhat wider than it."""
    prior, normals = model.prior, rng.standard_normal((len(summit), _SAMPLE))
    shape = shape * (1 + 1 / len(summit))
    points = prior.wrap(summit[:, None] + shape @ normals)
    points[:, 0], normals[:, 0] = summit, 0.0
    log_proposal = -(normals**2 + math.log(math.tau)).sum(axis=0) / 2 - np.linalg.slogdet(shape)[1]
    log_likelihood = model.likelihood.log_likelihood(points, rows)
    log_weights = prior.log_density(points) - prior.log_mass + log_likelihood - log_proposal
    kept = np.flatnonzero(log_weights > -np.inf)
    if not len(kept):
        return tree.leaves(like)[0][0], Evidence(-math.inf, 0.0)
    particles, total = weigh(clusters.take(points, kept), log_weights[kept], log_likelihood[kept])
    evidence = Evidence(total - math.log(_SAMPLE), 1 / particles.effective_size)
    return Leaf(particles, like.hypothesis, like.context), evidence


def _log_evidence_near(opinion: Opinion, summit: Floats, shape: Floats, model: Model) -> float:
    particles, _ = pool(tree.leaves(opinion.subtree))
    offsets = clusters.offsets(particles.positions, summit, model.prior.periods)
    is_near = (np.linalg.solve(shape, offsets) ** 2).sum(axis=0) < 16 + 2 * len(summit)
    return opinion.evidence.log_value + math.log(particles.weights @ is_near + 1e-300)
