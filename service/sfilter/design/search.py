"""A random search over the entries of `[settings]`, for the most informative values.

A narrow line is hard to hit by chance. So besides values from all over each range, it tries some
near the posterior's own values, which a setting often has to match, and near the latest rows.
"""

from collections.abc import Callable, Sequence

import numpy as np

from sfilter.design.settings import Knob
from sfilter_api.values import Floats

_PER_SOURCE = 32
_RECENT = 16
_FINALISTS = 4
_REFINEMENTS = 8
# A step is between a knob's whole range and so many decades less.
_DECADES = 7


def candidates(
    trials: Floats, knobs: Sequence[Knob], draws: Floats, earlier: Floats, rng: np.random.Generator
) -> Floats:
    """Copies of the `trials` (m, k) with the knobs turned.

    `draws` (d, n) are from the posterior, and `earlier` holds the settings of the rows so far.
    """
    found = trials[rng.integers(len(trials), size=3 * _PER_SOURCE)]
    known = np.vstack([trials[:1], earlier[-_RECENT:]])
    known = known[rng.integers(len(known), size=_PER_SOURCE)]
    for knob in knobs:
        values = knob.sample(len(found), rng)
        _, near_draws, repeated = np.split(values, 3)
        matched(near_draws, knob, draws, rng)
        repeated[:] = nudged(known[:, knob.column], knob, rng)
        found[:, knob.column] = values
    return found


def refined(
    found: Floats,
    knobs: Sequence[Knob],
    score: Callable[[Floats], Floats],
    rng: np.random.Generator,
) -> Floats:
    """The best (k,) of these settings (m, k), and of some more around the best few."""
    finalists = found[np.argsort(-score(found), kind="stable")[:_FINALISTS]]
    nearby = np.repeat(finalists, _REFINEMENTS, axis=0)
    for knob in knobs:
        nearby[:, knob.column] = nudged(nearby[:, knob.column], knob, rng)
    found = np.vstack([finalists[:1], nearby])
    return np.asarray(found[score(found).argmax()])


def matched(values: Floats, knob: Knob, draws: Floats, rng: np.random.Generator) -> None:
    """Move the values, in place, near those of the draws (d, n) that lie in the knob's range."""
    if len(inside := draws[(draws >= knob.values[0]) & (draws <= knob.values[-1])]):
        values[:] = nudged(rng.choice(inside, len(values)), knob, rng)


def nudged(values: Floats, knob: Knob, rng: np.random.Generator) -> Floats:
    sizes = np.ptp(knob.values) * 10 ** (-_DECADES * rng.random(len(values)))
    return knob.allowed(values + sizes * rng.standard_normal(len(values)))
