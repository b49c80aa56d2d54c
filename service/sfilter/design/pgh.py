"""The particle guess heuristic (PGH) on the least-probable branch, as the paper applies it."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from sfilter.design.contenders import Contenders
from sfilter.design.settings import DesignSettings
from sfilter.inference.particles import Particles, draw
from sfilter.inference.tree import Leaf, Node
from sfilter.models.model import Model
from sfilter_api.errors import InvalidInputError

NO_TIME_SCALE = (
    "is required: nothing in the model sets a time scale. To scan theta alone, give it a range in"
    " [settings]"
)

_REDRAWS = 8


def guess(
    root: Node,
    models: Sequence[Model],
    design: DesignSettings,
    rng: np.random.Generator,
    stretch: Callable[[Leaf, float], float],
) -> tuple[float, float]:
    """t = c/‖x₁ − x₂‖ and theta from x₁, for two draws from the least probable leaf that matters.

    The widest such leaf caps t: a longer time would cut it into fringes before it is resolved.
    `stretch` may lift that cap, given the leaf and its width.
    """
    contenders = Contenders(root, design.branch_floor, rng)
    leaf = contenders.faintest()
    model = models[leaf.hypothesis]
    position, distance = _two_draws(leaf.particles, model, rng)
    t = design.pgh_constant / distance if distance else math.inf
    broadest, width = contenders.widest(models) if design.width_cap else (leaf, 0.0)
    if width:
        cap = design.width_cap / width * (0.5 + rng.random() / 2)
        if (factor := stretch(broadest, width)) > 1:
            return within_limits(factor * cap, position, model, design, rng, vary_phase=True)
        t = min(t, cap)
    return within_limits(t, position, model, design, rng)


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
