"""The time of a goal-directed `suggest` over that of an `information` one, on one posterior."""

import time
from dataclasses import replace

import numpy as np

from sfilter import Estimator
from tests.support.calibrations import PLAIN, SHOTS, Calibration
from tests.support.oracles import RGE, rge

# The hardest case: two goals, and no decay, which is what `information` spends its time on.
_RGE = Calibration(
    RGE | {"design": {"goal": ["lambda1", "lambda2"], "t_max": 1000}},
    lambda x, t: np.minimum(np.vectorize(lambda t: rge(tuple(x.values()), t, 0))(t), 0.999),
    {"t": [1.0]},
)


def main() -> None:
    print("problem        goal ms  information ms  ratio")
    for name, problem in ({"rge": _RGE} | PLAIN).items():
        aimed, _ = problem.run(0, experiments=30)
        plain = Estimator(problem.with_design(goal=[], strategy="information").spec | {"seed": 0})
        plain.observe_many([replace(row, experiment_id=0) for row in aimed.history()])
        seconds = np.array([[_timed(each) for each in (aimed, plain)] for _ in range(500)])
        ours, theirs = 1000 * np.median(seconds, axis=0)
        print(f"{name:14} {ours:7.2f} {theirs:15.2f} {ours / theirs:6.2f}")


def _timed(estimator: Estimator) -> float:
    start = time.perf_counter()
    experiment = estimator.suggest(SHOTS)
    seconds = time.perf_counter() - start
    estimator.withdraw(experiment)
    return seconds


if __name__ == "__main__":
    main()
