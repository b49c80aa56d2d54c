"""Loops whose answer cannot be had as the spec stands. Each must be right, or give a warning."""

import numpy as np

from sfilter import Estimator
from tests.support.calibrations import SHOTS, TEMPLATES
from tests.support.imperfect import exact, judged

_NAMES = "t1", "ramsey", "rabi", "spectroscopy"


def _loop(name, seed, change, spec=lambda truth, rng: {}):
    """`change` turns the exact P(0) into the instrument's."""
    problem = exact(name)
    truth, p0, rng = problem.draw(seed)
    estimator = Estimator(problem.spec(seed, **spec(truth, rng)))
    for _ in range(100):
        each = estimator.suggest()
        given = {"t": each.t, "theta": each.theta, **each.settings}
        chance = change(p0(**{x: given[x] for x in TEMPLATES[name].grid}))
        if estimator.observe(each, zeros=rng.binomial(SHOTS, chance)).done:
            break
    return judged(estimator, truth)


def no_signal(seed):
    name = _NAMES[seed % 4]
    level = 0.95 if name in ("t1", "spectroscopy") else 0.5
    return _loop(name, seed, lambda p: level)._replace(error=np.inf)


def swapped(seed):
    return _loop(_NAMES[seed % 4], seed, lambda p: 1 - p)


def stale(seed):
    """Yesterday's answer as a normal prior, 5 to 300 of its widths off, and as much precision."""
    name = _NAMES[seed % 4]
    goal, prior = TEMPLATES[name].goal, TEMPLATES[name].spec["prior"]

    def spec(truth, rng):
        width = {"t1": 0.02 * truth.get("T1", 0), "ramsey": 3e-4, "rabi": 1e-3}.get(name, 0.03)
        move = width * 5 * 60 ** rng.random()
        return {
            "prior": prior | {goal: {"normal": [truth[goal] + move, width]}},
            "stop": {"precision": {goal: 2 * width}},
        }

    return _loop(name, seed, lambda p: p, spec)


def beyond(seed):
    """A Ramsey frequency outside its prior, and a precision that few rows would meet."""

    def spec(truth, rng):
        low = truth["f"] + 0.02 * 100 ** rng.random()
        prior = TEMPLATES["ramsey"].spec["prior"] | {"f": {"uniform": [low, low + 2]}}
        return {"prior": prior, "stop": {"precision": {"f": 2e-3}}}

    return _loop("ramsey", seed, lambda p: p, spec)


BROKEN = {
    "No signal": no_signal,
    "Swapped readout": swapped,
    "A stale narrow prior, with a precision stop": stale,
    "A frequency beyond its prior, with a precision stop": beyond,
}
