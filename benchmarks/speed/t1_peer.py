"""The plain `t1` template in the checkout that is on the path: a seed in, seconds a step out."""

import sys
import time

import numpy as np

from sfilter import Estimator
from tests.support.calibrations import TEMPLATES

T1 = TEMPLATES["t1"]
PLAIN = {key: value for key, value in T1.spec.items() if key != "robust"}


def seconds_a_step(seed: int, steps: int = 100) -> float:
    rng = np.random.default_rng([seed, 1])
    truth, estimator, spent = T1.draw_truth(rng), Estimator(PLAIN | {"seed": seed}), 0.0
    for _ in range(steps):
        started = time.process_time()
        experiment = estimator.suggest()
        spent += time.process_time() - started
        zeros = T1.measure(truth, experiment, rng)
        started = time.process_time()
        estimator.observe(experiment, zeros=zeros)
        spent += time.process_time() - started
    return spent / steps


if __name__ == "__main__":
    seconds_a_step(0)
    for line in sys.stdin:
        print(seconds_a_step(int(line)), flush=True)
