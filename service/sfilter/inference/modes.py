"""The separate peaks of a posterior, whichever leaves happen to cover them."""

import numpy as np

from sfilter.inference import clusters, tree
from sfilter.inference.particles import Indices
from sfilter.inference.partition import refine
from sfilter.inference.population import pool
from sfilter.inference.tree import MANY, Branch, Leaf, Node
from sfilter.models.model import Model
from sfilter_api.values import Floats, Mode

# Clusters whose means are closer than this many summed standard deviations have no valley
# between them. The halves of a flat stretch stand at √3.
_SEPARATION = 2.0
_LIGHTEST = 1e-4
_MAX_CLUSTERS = 256


def find_modes(leaves: list[tuple[Leaf, float]], model: Model, probability: float) -> list[Mode]:
    """The peaks of one model's leaves, with weights that sum to the model's `probability`."""
    particles, labels = pool(leaves)
    positions, weights, prior = particles.positions, particles.weights, model.prior
    # A generator of its own: reading an estimate must not change later results.
    rng = np.random.default_rng(0)
    labels = refine(positions, weights, labels, prior.periods, (2, 3), _MAX_CLUSTERS, rng)
    labels = _join_touching(
        clusters.describe(positions, weights, labels, prior.periods), prior.periods
    )[labels]
    peaks = clusters.describe(positions, weights, labels, prior.periods)
    kept = np.flatnonzero(peaks.weights >= _LIGHTEST)
    means = prior.wrap(peaks.means.T).T
    # A peak of few particles would claim a width of nearly zero.
    shapes = clusters.shapes(peaks)
    covariances = shapes @ shapes.transpose(0, 2, 1)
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


def _join_touching(parts: clusters.Clusters, periods: Floats) -> Indices:
    """For each cluster, the number of its peak."""
    shapes = clusters.shapes(parts)
    covariances = shapes @ shapes.transpose(0, 2, 1)
    peaks = np.arange(len(parts.weights))
    heaviest_first = [part for part in np.argsort(-parts.weights) if parts.weights[part] > 0]
    for rank, part in enumerate(heaviest_first[1:], 1):
        heavier = np.array(heaviest_first[:rank])
        gaps = clusters.offsets(parts.means[heavier].T.copy(), parts.means[part], periods).T
        separation = _separation(gaps, covariances[part], covariances[heavier])
        touching = heavier[separation < _SEPARATION]
        # Only a cluster of comparable height joins two peaks; a faint, wide one is background.
        heights = np.log(parts.weights[touching]) - _log_volumes(shapes[touching])
        own_height = np.log(parts.weights[part]) - _log_volumes(shapes[part])
        if len(touching):
            peaks[part] = peaks[heavier[np.argmin(separation)]]
            bridged = peaks[touching[heights < own_height + 1]]
            peaks[np.isin(peaks, bridged)] = peaks[part]
    return peaks


def _log_volumes(shapes: Floats) -> Floats:
    return np.asarray(np.log(np.diagonal(shapes, axis1=-2, axis2=-1)).sum(axis=-1))


def _separation(gaps: Floats, own: Floats, others: Floats) -> Floats:
    """Distance over summed standard deviations, along Fisher's discriminant for each pair."""
    scales = np.sqrt(np.diagonal(own + others, axis1=1, axis2=2))
    outer = scales[:, :, None] * scales[:, None, :]
    gaps, own, others = gaps / scales, own / outer, others / outer
    directions = np.linalg.solve(own + others, gaps[:, :, None])[:, :, 0]
    widths = sum(
        np.sqrt(np.abs(np.einsum("ki,kij,kj->k", directions, each, directions)))
        for each in (own, others)
    )
    return np.asarray((gaps * directions).sum(axis=1) / (widths + 1e-300))
