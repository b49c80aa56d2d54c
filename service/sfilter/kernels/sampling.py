"""Drawing particles by weight, and Gaussian noise, in bulk. Positions are (d, n)."""

import math

import numpy as np
from numpy.typing import NDArray

from sfilter.kernels.native import compiled, compiled_brief, cos, log, sin
from sfilter.kernels.weights import argmax, total
from sfilter_api.values import Floats

Indices = NDArray[np.int64]


@compiled_brief
def systematic(weights: Floats, count: int, offset: float) -> Indices:
    """`count` rising indices, drawn by weight (sum 1) with one uniform `offset` in [0, 1)."""
    # Mark where each particle's run of copies begins, then carry the marks forward: no branches.
    chosen = np.zeros(count + 1, np.int64)
    cumulative, start, alive = 1 - offset, 0, 0
    for i in range(len(weights)):
        alive = i if weights[i] > 0 else alive
        chosen[np.uint64(start)] = alive
        cumulative += weights[i] * count
        start = min(count, math.ceil(cumulative) - 1)
    highest = 0
    for slot in range(count):
        chosen[slot] = highest = max(chosen[slot], highest)
    return chosen[:count]


@compiled_brief
def draw(weights: Floats, mass: float) -> int:
    """The index at which the running sum of the weights passes this mass."""
    start = 0
    # Whole stretches are skipped by their vectorised sum.
    while start + 128 < len(weights):
        stretch = total(weights[start : start + 128])
        if stretch > mass:
            break
        mass -= stretch
        start += 128
    for i in range(start, len(weights)):
        mass -= weights[i]
        if mass < 0:
            return i
    return argmax(weights)


@compiled
def take(positions: Floats, chosen: Indices) -> Floats:
    """positions[:, chosen], with each parameter contiguous."""
    result = np.empty((len(positions), len(chosen)))
    for axis in range(len(positions)):
        source, target = positions[axis], result[axis]
        for i in range(len(chosen)):
            target[i] = source[np.uint64(chosen[i])]
    return result


def standard_normals(shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """About three times as fast as numpy's one-at-a-time ziggurat."""
    size = math.prod(shape)
    values = rng.random(size + size % 2)
    _box_muller(values)
    return values[:size].reshape(shape)


@compiled
def _box_muller(uniforms: Floats) -> None:
    first, second = uniforms[: len(uniforms) // 2], uniforms[len(uniforms) // 2 :]
    for i in range(len(first)):
        radius, angle = math.sqrt(-2 * log(1 - first[i])), 2 * math.pi * second[i]
        first[i], second[i] = radius * cos(angle), radius * sin(angle)
