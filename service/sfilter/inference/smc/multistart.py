"""A multi-start search for narrow peaks in a broad posterior, such as a weak tone in a wide band.

Tempering does not feel a peak until a particle is in it, so independent runs can all miss the same
one. But the Fisher information says how narrow a peak could be, and so how many cells there are to
look in. The search tries them all, climbs from the best, and weighs each maximum by importance
sampling around Laplace's approximation.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sfilter.inference.clustering import clusters
from sfilter.inference.smc.best_fit import best_fit, linearised
from sfilter.inference.smc.evidence import Evidence, Weighed
from sfilter.inference.smc.noncentring import for_moves
from sfilter.inference.smc.population import Population
from sfilter.inference.smc.table import LIGHTEST_THAT_MATTERS
from sfilter.kernels.weights import normalise
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

# The filter's own moves cover this many cells.
_COVERED = 300
# A try must also have about the right phase and amplitude, so each cell gets several.
_TRIES_PER_CELL = 48
# Fewer do, once all else is known to this share of its prior.
_TRIES_IF_PINNED, _PINNED = 8, 0.05
# In evaluations of one row for one point: several seconds.
_MOST_WORK = 2e9
_CHUNK = 50_000
_CLIMBS = 24
_SAMPLE = 2000
# A peak is worth adding if its evidence is within this (as a log) of all that is known.
_WORTHWHILE = 2.5


class BroadCluster(NamedTuple):
    """One that is `cells` times wider along `axis` than a peak would be; `widths` are (d,)."""

    particles: Population
    widths: Floats
    axis: int
    cells: float
    tries: float


def broad_clusters(
    population: Population, model: Model, rows: Rows, lightest: float
) -> list[BroadCluster]:
    """Those above a mass, if together they are more than the particles can have searched."""
    found, described = [], population.describe(model.prior.periods)
    for label in np.flatnonzero(described.weights >= lightest).tolist():
        if not (widths := np.sqrt(np.abs(described.covariances[label].diagonal()))).all():
            continue
        particles = population.cluster(label)
        shapes = [_laplace(model, rows, probe, widths) for probe in particles.draws(5).T]
        ratios = np.median(widths / np.linalg.norm(shapes, axis=2), axis=0)
        # A phase or a level only seems rough, since it has to match a frequency that is.
        ratios[model.prior.phases + model.prior.linear] = 0
        is_rough, cells = ratios > 10, math.sqrt(12) * ratios
        is_pinned = (is_rough | (widths < _PINNED * model.prior.widths)).all()
        tries = cells * (_TRIES_IF_PINNED if is_pinned else _TRIES_PER_CELL)
        found += [
            BroadCluster(particles, widths, axis, cells[axis], tries[axis])
            for axis in np.flatnonzero(is_rough).tolist()
        ]
    return found if sum(each.cells for each in found) > _COVERED else []


def missed_peaks(
    known: Weighed, model: Model, rows: Rows, rng: np.random.Generator
) -> tuple[list[Weighed], bool]:
    """The peaks that `known` lacks, and whether every cell could be tried."""
    broad = broad_clusters(known.population, model, rows, LIGHTEST_THAT_MATTERS)
    wanted = sum(each.tries for each in broad)
    share = min(1.0, _MOST_WORK / max(1.0, wanted * (len(rows) + 20)))
    starts = [
        (height, point, each.widths)
        for each in broad
        for height, point in _tries(each, share, model, rows, rng)
    ]
    held = [known]
    for _, start, widths in sorted(starts, key=lambda each: -each[0])[:_CLIMBS]:
        scales = np.linalg.norm(_laplace(model, rows, start, widths), axis=1)
        top = best_fit(model, rows, start, scales, model.prior.bounds).position
        top = model.prior.fold(top[:, None].copy())[:, 0]
        shape = _laplace(model, rows, top, widths)
        has = max(_log_evidence_near(each, top, shape, model) for each in held)
        least = max(known.evidence.log_value - _WORTHWHILE, has + 1)
        if (peak := _weighed(top, shape, model, rows, rng)) and peak.evidence.log_value > least:
            held.append(peak)
    return held[1:], share == 1


def _tries(
    broad: BroadCluster, share: float, model: Model, rows: Rows, rng: np.random.Generator
) -> Iterator[tuple[float, Floats]]:
    """The best few of each chunk of tries, with their log posteriors."""
    count, chart = math.ceil(share * broad.tries), for_moves(model, rows, broad.particles)
    particles = broad.particles._replace(positions=chart.coordinates(broad.particles.positions)[0])
    for start in range(0, count, _CHUNK):
        points = particles.draws(size := min(_CHUNK, count - start), rng.random())
        points[broad.axis] += broad.widths[broad.axis] * rng.standard_normal(size) / 3
        points, heights = chart.positions(model.prior.fold(points))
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
    top: Floats, shape: Floats, model: Model, rows: Rows, rng: np.random.Generator
) -> Weighed | None:
    """Particles for one peak, and its evidence, from a Gaussian somewhat wider than it."""
    prior, normals = model.prior, rng.standard_normal((len(top), _SAMPLE))
    shape = shape * (1 + 1 / len(top))
    points = prior.wrap(top[:, None] + shape @ normals)
    points[:, 0], normals[:, 0] = top, 0.0
    log_proposal = -(normals**2 + math.log(math.tau)).sum(axis=0) / 2 - np.linalg.slogdet(shape)[1]
    log_likelihoods = model.likelihood.log_likelihood(points, rows)
    log_weights = prior.log_density(points) - prior.log_mass + log_likelihoods - log_proposal
    if not (kept := log_weights > -np.inf).any():
        return None
    weights, log_total, size = normalise(log_weights[kept])
    particles = Population.of(points[:, kept], weights, log_likelihoods[kept])
    return Weighed(particles, Evidence(log_total - math.log(_SAMPLE), 1 / size))


def _log_evidence_near(known: Weighed, top: Floats, shape: Floats, model: Model) -> float:
    offsets = clusters.offsets(known.population.positions, top, model.prior.periods)
    is_near = (np.linalg.solve(shape, offsets) ** 2).sum(axis=0) < 16 + 2 * len(top)
    return known.evidence.log_value + math.log(known.population.weights @ is_near + 1e-300)
