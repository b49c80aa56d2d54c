"""A calibration that is run to a precision, and run again the next day from that answer."""

from dataclasses import dataclass, replace

import numpy as np

from sfilter import Estimator
from tests.support.calibrations import PROBLEMS, Calibration

_MOST_ROWS = 400


@dataclass(frozen=True)
class Repeated:
    problem: Calibration
    precision: float

    @property
    def spec(self):
        return self.problem.spec | {"stop": {"precision": {self.problem.goal: self.precision}}}

    def robust(self):
        return replace(
            self, problem=replace(self.problem, spec=self.problem.spec | {"robust": True})
        )

    def run(self, spec, truth, seed, rng):
        estimator = Estimator(spec | {"seed": seed})
        for _ in range(_MOST_ROWS):
            asked = estimator.suggest(self.problem.shots)
            if estimator.observe(asked, **self.problem.outcome(truth, asked, rng)).done:
                break
        return estimator.estimate()

    def moved(self, truth, rng):
        """By a step of any size, from the precision up to the whole range, that stays within it."""
        goal = self.problem.goal
        low, high = self.spec["prior"][goal]["uniform"]
        while True:
            step = (
                rng.choice([-1, 1])
                * self.precision
                * ((high - low) / self.precision) ** rng.random()
            )
            if low < truth[goal] + step < high:
                return truth | {goal: truth[goal] + step}

    def is_silently_wrong(self, estimate, truth):
        answer, goal = estimate.answers[0], self.problem.goal
        return estimate.trusted and abs(answer.mean[goal] - truth[goal]) > 4 * answer.std[goal]

    def two_days(self, seed):
        """The rows of a fresh start; and those and the estimate from there, unmoved and moved."""
        rng = np.random.default_rng([seed, 1])
        truth = self.problem.draw_truth(rng)
        first = self.run(self.spec, truth, seed, rng)
        spec, truths = first.carry_into(self.spec), (truth, self.moved(truth, rng))
        return first, [(self.run(spec, each, seed + 1, rng), each) for each in truths]


REPEATED = {
    "Narrow line": Repeated(PROBLEMS["Narrow line"], 0.05),
    "Ramsey": Repeated(PROBLEMS["Ramsey f"], 2e-3),
}
