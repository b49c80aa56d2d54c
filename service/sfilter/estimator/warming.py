"""Compile or load every kernel, so that no user's first step pays for it."""

import gc
from typing import Any

from sfilter.estimator.estimator import Estimator

_OBJECTS_BETWEEN_COLLECTIONS = 200_000
_UNIT = {"uniform": [0, 1]}
_RGE = {"model": "rge", "seed": 0, "prior": {"lambda1": _UNIT, "lambda2": _UNIT}}
_FEW = {"particles": 200, "min_particles": 50}
_SPECS: list[dict[str, Any]] = [
    {"filter": _FEW, "prior": {"lambda1": _UNIT, "lambda2": _UNIT, "T2": 100}},
    {"filter": _FEW | {"preset": "paper"}, "design": {"strategy": "information"}},
    {"filter": _FEW | {"symmetry": False}, "design": {"goal": ["lambda1"]}},
    {"filter": _FEW, "robust": ["fade"]},
    {"filter": _FEW, "drift": {"lambda1": {"rate": "learn"}}},
]


def warm_up() -> None:
    # The compiler keeps most of its millions of objects, so frequent collections find little.
    thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        _use_every_kernel()
    finally:
        gc.set_threshold(*thresholds)


def _use_every_kernel() -> None:
    for spec in _SPECS:
        estimator = Estimator(_RGE | spec)
        for t in (2.0, 3.0, 20.0, 50.0):
            estimator.suggest()
            estimator.observe(t=t, shots=200, zeros=100)
        estimator.suggest()
        estimator.estimate()
        estimator.region()
    # Levels of any size have a kernel of their own, in the move.
    analog = Estimator(_RGE | {"filter": _FEW, "outcome": "analog"})
    for t in (2.0, 3.0):
        analog.observe(t=t, value=0.5 + 0.01 * t)
    Estimator.of_table(_RGE | _SPECS[0], estimator.history()).tree()
