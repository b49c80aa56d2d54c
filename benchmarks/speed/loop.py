"""A timed closed loop on three-level RGE, in process."""

import time
from typing import Any

import numpy as np

from benchmarks.accuracy.problems import PROBLEMS
from sfilter import Estimator

RGE = PROBLEMS["rge"]


def loop(seed: int, steps: int = 400, **spec: Any) -> tuple[Estimator, np.ndarray]:
    """The estimator, and the processor time of each step without the simulated instrument."""
    rng = np.random.default_rng([seed, 1])
    truth, estimator = RGE.draw_truth(rng), Estimator(RGE.spec | {"seed": seed} | spec)
    seconds = np.empty(steps)
    for step in range(steps):
        started = time.process_time()
        experiment = estimator.suggest()
        suggesting = time.process_time() - started
        zeros = rng.binomial(3, min(1.0, RGE.p0(truth, experiment.t, 0.0)))
        started = time.process_time()
        estimator.observe(experiment, zeros=zeros)
        seconds[step] = suggesting + time.process_time() - started
    return estimator, seconds
