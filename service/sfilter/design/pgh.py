"""The particle guess heuristic (PGH) on the least-probable branch, as the paper applies it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sfilter.design.settings import DesignSettings
from sfilter.inference.average import ModelAverage
from sfilter.inference.smc.population import Population, widest
from sfilter.kernels.native import compiled_brief
from sfilter.kernels.sampling import Indices, draw
from sfilter.kernels.weights import argmax
from sfilter.models.model import Model
from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Floats

NO_TIME_SCALE = (
    "is required: nothing in the model sets a time scale. To scan theta alone, give it a range in"
    " [settings]"
)

_REDRAWS = 8
# A decay limits t to between these multiples of its time.
_DECAY_TIMES = 0.1, 1.5


class Guess(NamedTuple):
    """A draw from the faintest cluster that matters, and its `distance` from another, in radians.

    `widest` is the label of the cluster that spreads most among those, and `width` is how far.
    """

    model: Model
    population: Population
    position: list[float]
    distance: float
    widest: int
    width: float


def guess(
    average: ModelAverage,
    models: Sequence[Model],
    floor: float,
    rng: np.random.Generator,
    needs_width: bool = True,
) -> Guess:
    """Among the clusters whose mass is above the `floor`, or else the heaviest.

    Competing models take turns, each as often as it is probable. Or an unlikely one, with a
    parameter that it cannot determine, would keep t short.
    """
    _, log_weights, populations = average
    numbers = list(log_weights)
    if len(numbers) == 1:
        (number,) = numbers
    elif floor:
        number = numbers[draw(np.exp(list(log_weights.values())), rng.random())]
    else:
        number = min(numbers, key=lambda x: math.exp(log_weights[x]) * populations[x].masses.min())
    model, population = models[number], populations[number]
    least = floor * math.exp(min(-log_weights[number], 700))
    positions, weights, _, bounds, masses, _, _ = population
    arrays = positions, weights, bounds, masses, model.radians
    first, distance = _guess(*arrays, least, rng.random(1 + _REDRAWS))
    label, width = widest(*arrays, least) if needs_width else (0, 0.0)
    return Guess(model, population, positions[:, first].tolist(), distance, label, width)


def pgh(found: Guess, design: DesignSettings, rng: np.random.Generator) -> tuple[float, float]:
    """t = c/‖x₁ − x₂‖, and theta from x₁.

    The widest cluster caps t: a longer time would cut it into fringes before it is resolved. Where
    t is limited, theta gets a random phase, or it would sit on the flat top of the fringe.
    """
    model, _, position, distance, _, width = found
    cap, share, turn, pick = rng.random(4).tolist()
    wish = design.pgh_constant / distance if distance else math.inf
    if design.width_cap and width:
        wish = min(wish, design.width_cap / width * (1 + cap) / 2)
    limited = limited_time(wish, position, model, design, 1 - share)
    t, axes = design.allowed(limited), model.frequencies
    if model.theta == "none":
        return t, 0.0
    phase = math.tau * (turn - 0.5) if limited < wish else 0.0
    if not axes:
        return t, phase if model.theta == "phase" else phase / t
    axis, radians = axes[int(pick * len(axes))]
    if model.theta == "energy":
        return t, position[axis] + phase / (radians * t)
    return t, math.remainder(phase - radians * position[axis] * t, math.tau)


def limited_time(
    wish: float, position: Sequence[float], model: Model, design: DesignSettings, share: float
) -> float:
    """The time wished for, or one within the limits of the instrument, the decay and float64.

    That is at some `share` of the way to its limit, which should be random: one repeated time
    cannot tell aliases apart.
    """
    t_min, t_max, decay = design.t_min, design.t_max, model.decay_time(position)
    low, high = _DECAY_TIMES
    decays = low + share * (high - low)
    if model.frequencies:
        longest = min(t_max, model.longest_time(position))
        useful = min(longest * (1 + share) / 2, decay * decays)
    elif decay < math.inf:
        longest = useful = min(decay, t_max / high) * decays
    else:
        longest = useful = t_min + share * (t_max - t_min)
    if useful == math.inf:
        raise InvalidInputError("design.t_max", NO_TIME_SCALE)
    t = useful if wish > (useful if model.envelopes else longest) else wish
    return t_min + share * min(t_min, t_max - t_min) if t < t_min else t


@compiled_brief
def _guess(
    positions: Floats,
    weights: Floats,
    bounds: Indices,
    masses: Floats,
    radians: Floats,
    least: float,
    uniforms: Floats,
) -> tuple[int, float]:
    faintest = argmax(masses)
    for label in range(len(masses)):
        if least <= masses[label] < masses[faintest]:
            faintest = label
    start, own = bounds[faintest], weights[bounds[faintest] : bounds[faintest + 1]]
    first, squares = start + draw(own, uniforms[0] * masses[faintest]), 0.0
    # The distance stays 0 if the cluster has only one point left.
    for uniform in uniforms[1:]:
        second = start + draw(own, uniform * masses[faintest])
        for axis in range(len(radians)):
            squares += (radians[axis] * (positions[axis, first] - positions[axis, second])) ** 2
        if squares or not radians.any():
            break
    return first, math.sqrt(squares)
