"""Settings that keep a lock on drifting parameters.

PGH sits on the top of a fringe and lets t grow, which suits a posterior that only narrows. One that
widens again needs the steepest slope, at a time short enough for no fringe to be skipped.
"""

import math
from collections.abc import Sequence

import numpy as np

from sfilter.design.pgh import NO_TIME_SCALE
from sfilter.design.sample import Leaves, Sample
from sfilter.design.settings import DesignSettings
from sfilter.models.model import Model
from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Floats

_TRIALS = 64
# The largest standard deviation of the phase, in radians.
_PHASE_SPREAD = 0.9
_DECAY_TIMES = 1.5
# The share of checks: always, and more for each unit of weight outside the heaviest leaf.
_CHECKS, _CHECKS_PER_DOUBT = 0.12, 20.0
# A check's t, as a share of the longest. It must differ, or a jump by a whole fringe goes unseen.
_CHECK_TIMES = 0.08, 0.4
_LOCKED = 0.9


def as_check(leaves: Leaves, rng: np.random.Generator) -> Leaves | None:
    """Now and then, the leaves with half of the weight on those that doubt the lock.

    The steepest slope is nearly blind to a jump, so the most informative row for these is a check.
    """
    weights = np.array([weight for _, weight in leaves])
    is_rival = weights < (1 - _LOCKED) / 2
    doubt = weights[is_rival].sum()
    if not 0 < doubt < 1 - _LOCKED or rng.random() > min(_CHECKS + _CHECKS_PER_DOUBT * doubt, 0.7):
        return None
    roots = np.sqrt(weights * is_rival)
    weights = (roots / roots.sum() + weights * ~is_rival / (1 - doubt)) / 2
    return [(leaf, weight) for (leaf, _), weight in zip(leaves, weights.tolist(), strict=True)]


def locking_trials(
    leaves: Leaves,
    models: Sequence[Model],
    sample: Sample,
    design: DesignSettings,
    is_check: bool,
    rng: np.random.Generator,
) -> Floats:
    """Pairs (m, 2) of t and theta to choose from."""
    floor = min(0.5 * 10 ** -rng.random(), max(weight for _, weight in leaves))
    width = max(
        x.particles.spread(models[x.hypothesis].radians) for x, weight in leaves if weight >= floor
    )
    model, guess = sample.model, sample.draws[:, rng.integers(sample.draws.shape[1])].tolist()
    longest = min(design.t_max, _DECAY_TIMES * model.decay_time(guess))
    if model.frequencies:
        resolved = design.pgh_constant * _PHASE_SPREAD / width if width else math.inf
        longest = min(longest, resolved, model.longest_time(guess))
        longest *= math.exp(rng.uniform(*np.log(_CHECK_TIMES))) if is_check else 1.0
    if longest == math.inf:
        raise InvalidInputError("design.t_max", NO_TIME_SCALE)
    # Above a t_min that is too long, times must still vary to tell aliases apart.
    longest = min(max(longest, 2 * design.t_min), design.t_max)
    shortest = max(design.t_min, longest / (1.3 if is_check else 3) if model.frequencies else 0.0)
    shares, turns = (np.arange(_TRIALS) + rng.random(_TRIALS)) / _TRIALS, rng.random(_TRIALS)
    times = np.array(
        [design.allowed(t) for t in (longest + (shortest - longest) * shares).tolist()]
    )
    theta = math.tau * (turns - 0.5) * (model.theta != "none")
    if model.theta == "energy":
        axis, radians = model.frequencies[0] if model.frequencies else (None, 1.0)
        theta = (0.0 if axis is None else guess[axis]) + theta / (radians * times)
    return np.column_stack([times, theta])
