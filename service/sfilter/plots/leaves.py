"""Which answers the particles of each filter in the tree belong to."""

from collections.abc import Iterator, Sequence

import numpy as np

from sfilter.kernels.sampling import systematic
from sfilter.plots.cloud import Cloud
from sfilter.plots.peaks import Peak
from sfilter_api.values import TreeNode

MAX_LEAVES = 24
_DRAWS = 64
_LEAST_SHARE = 0.1


def answers_of_leaves(tree: TreeNode, clouds: dict[str, Cloud]) -> dict[int, list[Peak]]:
    """By leaf from the left, the answers that hold a tenth of it or more, most first.

    A model's particles come leaf by leaf, and then again for each image under a symmetry. Where
    they do not add up to the tree's weights, as when the session moved on between the two reads,
    the model's leaves are left out.
    """
    leaves = list(_leaves(tree, 1.0))
    if len(leaves) > MAX_LEAVES:
        return {}
    found: dict[int, list[Peak]] = {}
    for model, cloud in clouds.items():
        own = {place: pair for place, pair in enumerate(leaves) if pair[0].model == model}
        if cloud.peaks and (parts := _split(cloud, list(own.values()))):
            found |= zip(own, map(_answers, parts), strict=True)
    return found


def _leaves(node: TreeNode, mass: float) -> Iterator[tuple[TreeNode, float]]:
    if not node.children:
        yield node, mass
    for child in node.children:
        yield from _leaves(child, mass * child.weight)


def _split(cloud: Cloud, leaves: Sequence[tuple[TreeNode, float]]) -> list[Cloud]:
    ends = np.cumsum([leaf.particles for leaf, _ in leaves])
    if not leaves or len(cloud.weights) % ends[-1]:
        return []
    parts = [cloud.take(indices) for indices in np.split(np.arange(ends[-1]), ends[:-1])]
    held = np.array([part.weights.sum() for part in parts])
    masses = np.array([mass for _, mass in leaves])
    return parts if np.allclose(held / held.sum(), masses / masses.sum()) else []


def _answers(leaf: Cloud) -> list[Peak]:
    if not (total := leaf.weights.sum()):
        return []
    owners = leaf.take(systematic(leaf.weights / total, _DRAWS, 0.5)).owners(only_near=True)
    counts = np.bincount(owners[owners >= 0], minlength=len(leaf.peaks))
    ranked = np.argsort(-counts, kind="stable")
    return [leaf.peaks[n] for n in ranked if counts[n] >= _LEAST_SHARE * _DRAWS]
