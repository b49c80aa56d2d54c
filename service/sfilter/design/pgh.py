"""The particle guess heuristic (PGH) on the least-probable branch, as the paper applies it."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from sfilter.design.settings import DesignSettings
from sfilter.inference.particles import Particles, draw, spread
from sfilter.inference.tree import Leaf
from sfilter.models.model import Model
from sfilter_api.errors import InvalidInputError

NO_TIME_SCALE = (
    "is required: nothing in the model sets a time scale. To scan theta alone, give it a range in"
    " [settings]"
)

_REDRAWS = 8
_FLOOR_RANGE = 1000.0


def guess(
    leaves: Sequence[tuple[Leaf, float]],
    models: Sequence[Model],
    design: DesignSettings,
    rng: np.random.Generator,
    stretch: Callable[[Leaf, float], float],
) -> tuple[float, float]:
    """t = c/‖x₁ − x₂‖ and theta from x₁, for two draws from the least probable leaf that matters.

    The widest such leaf caps t: a longer time would cut it into fringes before it is resolved.
    `stretch` may lift that cap, given the leaf and its width.
    """
    leaves = leaves_that_matter(leaves, design, rng)
    leaf, _ = min(leaves, key=lambda each: each[1])
    model = models[leaf.hypothesis]
    position, distance = _two_draws(leaf.particles, model, rng)
    t = design.pgh_constant / distance if distance else math.inf
    broadest, width = widest(leaves, models) if design.width_cap else (leaf, 0.0)
    if width:
        cap = design.width_cap / width * (0.5 + rng.random() / 2)
        if (factor := stretch(broadest, width)) > 1:
            return within_limits(factor * cap, position, model, design, rng, vary_phase=True)
        t = min(t, cap)
    return within_limits(t, position, model, design, rng)


def leaves_that_matter(
    leaves: Sequence[tuple[Leaf, float]], design: DesignSettings, rng: np.random.Generator
) -> list[tuple[Leaf, float]]:
    """The leaves above a floor drawn anew each time, so a faint leaf gets a few experiments.

    With none, it would be cut into fringes by the time that the data came to favour it.
    Competing models take turns, each as often as it is probable.
    """
    if design.branch_floor and len({leaf.hypothesis for leaf, _ in leaves}) > 1:
        # Or an unlikely model with a parameter that it cannot determine would keep t short.
        weights = np.array([weight for _, weight in leaves])
        hypothesis = leaves[draw(weights, rng.random())][0].hypothesis
        leaves = [each for each in leaves if each[0].hypothesis == hypothesis]
    floor = design.branch_floor * _FLOOR_RANGE ** -rng.random()
    floor = min(floor, max([weight for _, weight in leaves]))
    return [each for each in leaves if each[1] >= floor]


def widest(leaves: Sequence[tuple[Leaf, float]], models: Sequence[Model]) -> tuple[Leaf, float]:
    """The leaf that spreads most along its frequency-like parameters, and how far, in radians."""
    widths = [
        spread(leaf.particles.positions, leaf.particles.weights, models[leaf.hypothesis].radians)
        for leaf, _ in leaves
    ]
    width = max(widths)
    return leaves[widths.index(width)][0], width


def within_limits(
    t: float,
    position: Sequence[float],
    model: Model,
    design: DesignSettings,
    rng: np.random.Generator,
    vary_phase: bool = False,
) -> tuple[float, float]:
    """Settings for a guess at `position` (d,) and a wish for `t`, within every limit on t.

    A limited t is drawn at random below its limit, since one repeated time cannot tell aliases
    apart. Its theta gets a random phase too, or it would sit on the flat top of the fringe.
    """
    share, turn, pick = rng.random(3).tolist()
    axes, decay_time = model.frequencies, model.decay_time(position)
    if axes:
        longest = min(design.t_max, model.longest_time(position))
        useful = longest * (0.5 + share / 2)
    else:
        longest, useful = 0.0, design.t_min + (1 - share) * (design.t_max - design.t_min)
    if decay_time < math.inf:
        useful = min(decay_time * (0.1 + 1.4 * share), useful)
    elif not useful < math.inf:
        raise InvalidInputError("design.t_max", NO_TIME_SCALE)
    is_limited = t > longest or (t > useful and bool(model.envelopes))
    if is_limited:
        t = useful
    if t < design.t_min:
        t = design.t_min + share * min(design.t_min, design.t_max - design.t_min)
    t = design.allowed(t)
    if model.theta == "none":
        return t, 0.0

    phase = math.tau * (turn - 0.5) if is_limited or vary_phase else 0.0
    if not axes:
        return t, phase if model.theta == "phase" else phase / t
    axis, radians = axes[int(pick * len(axes))]
    frequency = position[axis]
    if model.theta == "energy":
        return t, frequency + phase / (radians * t)
    return t, math.remainder(phase - radians * frequency * t, math.tau)


def _two_draws(
    particles: Particles, model: Model, rng: np.random.Generator
) -> tuple[list[float], float]:
    """A draw, and its distance from a different one; 0 if the leaf has only one point left."""
    first = particles.positions[:, draw(particles.weights, rng.random())].tolist()
    for _ in range(_REDRAWS):
        second = particles.positions[:, draw(particles.weights, rng.random())].tolist()
        gaps = [(first[axis] - second[axis]) * factor for axis, factor in model.frequencies]
        if distance := math.hypot(*gaps):
            break
    return first, distance
