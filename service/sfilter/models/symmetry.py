"""A group of exact symmetries of a posterior, such as the relabellings of eigenvalues.

The filter works in one fundamental domain, for example E1 < E2 < E3, and the other images are
restored on reading. Every element is an affine map, as a matrix (d + 1, d + 1) on points (x, 1).
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sfilter.kernels.native import compiled
from sfilter_api.values import Floats

# Folding needs fewer steps, but rounding can leave a point beyond a wall on both of its sides.
_FOLDS_PER_WALL = 4
# A group up to this size is listed once, which makes drawing from it cheap.
_LISTED_ORDER = 120


class Level(NamedTuple):
    """One step of a stabiliser chain: `maps` (k, d + 1, d + 1), without the identity.

    A point x lies beyond a wall (k, d + 1) if wall · (x, 1) > 0. That wall's map brings it back.
    """

    walls: Floats
    maps: Floats


class Symmetry:
    """Folding applies `levels` in order, and starts again after every map.

    Each image of a point in the domain is a product of at most one map from each level. A
    `mirror` is linear only on points that the levels have sorted, so it acts first.
    """

    def __init__(
        self, dimension: int, levels: Sequence[Level] = (), mirror: Level | None = None
    ) -> None:
        self._identity = np.eye(dimension + 1)
        folds = [*levels, mirror] if mirror else list(levels)
        self.walls = np.vstack([np.empty((0, dimension + 1)), *(each.walls for each in folds)])
        self.maps = np.array([x for each in folds for x in each.maps]).reshape(
            -1, *self._identity.shape
        )
        factors = [*reversed(levels), *folds[len(levels) :]]
        self._factors = [np.array([self._identity, *each.maps]) for each in factors]
        self.order = math.prod(map(len, self._factors))

    def fold(self, positions: Floats) -> Floats:
        """Replace points (d, n) by their images in the domain, in place."""
        return _fold(positions, self.walls, self.maps)

    def folding(self, position: Floats) -> Floats:
        """The map (d, d + 1) that takes this point (d,) into the domain."""
        product, point = self._identity, np.append(position, 1.0)
        for _ in range(_FOLDS_PER_WALL * len(self.walls)):
            if not len(beyond := np.flatnonzero(self.walls @ (product @ point) > 0)):
                break
            product = self.maps[beyond[0]] @ product
        return product[:-1]

    def images(self, most: int, axes: Sequence[int] | None = None) -> Floats:
        """Up to `most` distinct maps (k, len(axes), d + 1) onto these axes, the identity first."""
        rows = self._identity[:-1]
        found = [rows if axes is None else rows[list(axes)]]
        for maps in self._factors:
            products = (first @ then + 0.0 for first, then in itertools.product(found, maps))
            found = list({each.tobytes(): each for each in products}.values())[:most]
        return np.array(found)

    def random_images(self, count: int, rng: np.random.Generator) -> Floats:
        """Maps (count, d, d + 1), drawn evenly from the group."""
        if self.order <= _LISTED_ORDER:
            return self._elements.take((self.order * rng.random(count)).astype(int), axis=0)
        product = self._identity[None, :-1].repeat(count, axis=0)
        for maps in self._factors:
            product = product @ maps[(len(maps) * rng.random(count)).astype(int)]
        return product

    @cached_property
    def _elements(self) -> Floats:
        products = self._identity[None, :-1]
        for maps in self._factors:
            products = (products[:, None] @ maps).reshape(-1, *products.shape[1:])
        return products


@compiled
def transformed(affine: Floats, positions: Floats) -> Floats:
    """The affine map (k, d + 1) of points (d, n). Most of its entries are zero."""
    result = np.empty((len(affine), positions.shape[1]))
    for row in range(len(affine)):
        target = result[row]
        target[:] = affine[row, -1]
        for axis in range(len(positions)):
            source, entry = positions[axis], affine[row, axis]
            if entry != 0:
                for i in range(len(target)):
                    target[i] += entry * source[i]
    return result


@compiled
def _fold(positions: Floats, walls: Floats, maps: Floats) -> Floats:
    dimension, size = positions.shape
    point, image = np.empty(dimension), np.empty(dimension)
    for i in range(size if len(walls) else 0):
        for axis in range(dimension):
            point[axis] = positions[axis, i]
        wall = folds = 0
        while wall < len(walls) and folds < _FOLDS_PER_WALL * len(walls):
            height = walls[wall, dimension]
            for axis in range(dimension):
                height += walls[wall, axis] * point[axis]
            if not height > 0:
                wall += 1
                continue
            for row in range(dimension):
                value = maps[wall, row, dimension]
                for axis in range(dimension):
                    value += maps[wall, row, axis] * point[axis]
                image[row] = value
            for axis in range(dimension):
                point[axis] = image[axis]
            wall, folds = 0, folds + 1
        for axis in range(dimension if folds else 0):
            positions[axis, i] = point[axis]
    return positions
