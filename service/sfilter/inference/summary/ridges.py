"""Which clusters the exact posterior joins with no valley between: a hill-valley test.

Gaussian fits alone cannot tell the pieces of a thin, curved ridge from separate peaks.
"""

from collections.abc import Callable

import numpy as np

from sfilter.inference.clustering import clusters
from sfilter.kernels.sampling import Indices, take
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

_SAMPLE = 384
_NEIGHBOURS = 4
# Clusters further apart than this many summed standard deviations, on any axis, do not touch.
_REACH = 4.0
_PATHS = 4
_STOPS = np.linspace(0, 1, 7)
# How far the middle of a path may move sideways, as shares of its length.
_BENDS = np.append(0.0, np.geomspace(1e-4, 0.1, 24))
# A path may dip this far (as a log) below its lower end.
_DIP = 0.3


def level_pairs(
    positions: Floats,
    labels: Indices,
    peaks: Indices,
    parts: clusters.Clusters,
    model: Model,
    rows: Rows,
) -> list[tuple[int, int]]:
    """Pairs of clusters, in different `peaks`, with a level path between their high points."""
    periods, shapes = model.prior.periods, clusters.shapes(parts)
    covariances = shapes @ shapes.transpose(0, 2, 1)
    if not (pairs := _neighbours(parts, np.linalg.norm(shapes, axis=2), peaks, periods)):
        return []

    def crest(label: int) -> Floats:
        members = np.flatnonzero(labels == label)
        points = take(positions, members[:: -(-len(members) // _SAMPLE)].copy())
        heights = model.likelihood.log_likelihood(points, rows)
        return take(points, np.argsort(-heights)[: -(-len(heights) // 3)])

    crests = {label: crest(label) for label in {label for pair in pairs for label in pair}}
    starts, spans, scales = [], [], []
    for near, far in pairs:
        centre, metric = parts.means[near], covariances[near] + covariances[far]
        scales += [np.sqrt(metric.diagonal())] * _PATHS
        clusters.cholesky(metric, centre)
        here, there = (clusters.offsets(crests[x], centre, periods) for x in (near, far))
        first, second = (clusters.whiten(each.copy(), metric) for each in (here, there))
        squares = (first**2).sum(axis=0)[:, None] + (second**2).sum(axis=0) - 2 * first.T @ second
        chosen = np.resize(np.argsort(squares.min(axis=1))[:_PATHS], _PATHS)
        starts.append(centre[:, None] + here[:, chosen])
        spans.append(there[:, squares[chosen].argmin(axis=1)] - here[:, chosen])

    def height(points: Floats) -> Floats:
        flat = model.prior.wrap(points.reshape(len(periods), -1).copy())
        log_prior = model.prior.log_density(flat, any_image=True)
        return (log_prior + model.likelihood.log_likelihood(flat, rows)).reshape(points.shape[1:])

    start, span = (np.hstack(each)[:, :, None] for each in (starts, spans))
    bend = _bend(start + span / 2, span, np.transpose(scales)[:, :, None], height)
    heights = height(start + span * _STOPS + bend * 4 * _STOPS * (1 - _STOPS))
    is_level = heights.min(axis=1) > heights[:, [0, -1]].min(axis=1) - _DIP
    return [pair for pair, x in zip(pairs, is_level.reshape(-1, _PATHS), strict=True) if x.any()]


def _bend(
    middle: Floats, span: Floats, scales: Floats, height: Callable[[Floats], Floats]
) -> Floats:
    """The best sideways step for the middle of each path, which a chord leaves off the crest.

    The arrays are (d, paths, 1).
    """
    steps = 1e-6 * scales * np.eye(len(middle))[:, None, :]
    along = span / scales
    with np.errstate(all="ignore"):
        uphill = (height(middle + steps) - height(middle - steps)).T[:, :, None]
        uphill -= along * (uphill * along).sum(axis=0) / (along**2).sum(axis=0)
        uphill *= np.linalg.norm(along, axis=0) / np.linalg.norm(uphill, axis=0)
    bends = np.where(np.isfinite(uphill) & (len(middle) > 1), uphill, 0.0) * scales * _BENDS
    return np.take_along_axis(bends, height(middle + bends).argmax(axis=1)[None, :, None], axis=2)


def _neighbours(
    parts: clusters.Clusters, widths: Floats, peaks: Indices, periods: Floats
) -> list[tuple[int, int]]:
    """Each cluster with the few nearest of other peaks. The closest pairs come first."""
    means, found = parts.means.T.copy(), {}
    for near in np.flatnonzero(parts.weights).tolist():
        gaps = clusters.offsets(means, parts.means[near], periods).T
        distances = (np.abs(gaps) / (widths + widths[near])).max(axis=1)
        distances[(peaks == peaks[near]) | (parts.weights == 0)] = np.inf
        for far in np.argsort(distances)[:_NEIGHBOURS].tolist():
            if distances[far] < _REACH:
                found[min(near, far), max(near, far)] = distances[far]
    return sorted(found, key=lambda pair: found[pair])
