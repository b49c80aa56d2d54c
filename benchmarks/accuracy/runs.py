"""One closed loop against a simulated instrument, and what is measured along it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from benchmarks.accuracy.problems import PROBLEMS, Problem, square_distances
from sfilter import Estimator
from sfilter_api.values import Floats

CHECK_EVERY = 10
HELD_ABOVE = 0.02


@dataclass(frozen=True)
class Case:
    """A problem and a filter. Regions and warnings are read at the steps in `inspect_at`.

    With `curve`, the loss is read all along.
    """

    problem: str
    steps: int
    filter: dict[str, Any] = field(default_factory=dict)
    design: dict[str, Any] = field(default_factory=dict)
    inspect_at: tuple[int, ...] = ()
    regions: tuple[str, ...] = ()
    curve: bool = False

    def __call__(self, seed: int) -> dict[str, Any]:
        return _run(self, seed)


def start(case: Case, seed: int) -> tuple[Problem, Floats, Estimator, np.random.Generator]:
    """The instrument's generator is apart from the filter's, so presets face the same truths."""
    problem, rng = PROBLEMS[case.problem], np.random.default_rng([seed, 1])
    spec = problem.spec | {"seed": seed, "filter": case.filter, "design": case.design}
    return problem, problem.draw_truth(rng), Estimator(spec), rng


def step(problem: Problem, truth: Floats, estimator: Estimator, rng: np.random.Generator) -> float:
    """Run one experiment; returns the evolution time that it took."""
    experiment = estimator.suggest()
    p0 = min(1.0, problem.p0(truth, experiment.t, experiment.theta))
    estimator.observe(experiment, zeros=rng.binomial(experiment.shots, p0))
    return experiment.shots * experiment.t


def _run(case: Case, seed: int) -> dict[str, Any]:
    """`loss` and `time` every `CHECK_EVERY` steps of a curve; `NAME@STEP` for each inspection."""
    problem, truth, estimator, rng = start(case, seed)
    result: dict[str, Any] = {"loss": [], "time": []}
    time = 0.0
    for count in range(1, case.steps + 1):
        time += step(problem, truth, estimator, rng)
        if case.curve and count % CHECK_EVERY == 0:
            result["loss"].append(problem.loss(truth, *estimator.particles()))
            result["time"].append(time)
        if count in case.inspect_at:
            found = _inspect(case, problem, truth, estimator)
            result |= {f"{name}@{count}": value for name, value in found.items()}
    return result


def _inspect(case: Case, problem: Problem, truth: Floats, estimator: Estimator) -> dict[str, Any]:
    positions, weights = estimator.particles()
    answers, estimate = problem.answers(truth), estimator.estimate()
    nearest = square_distances(positions, answers).argmin(axis=1)
    heaviest = np.array(list(estimate.modes[0].mean.values()))
    codes = {warning.code for warning in estimate.warnings}
    found = {
        "loss": problem.loss(truth, positions, weights),
        "lightest": (lightest := np.bincount(nearest, weights, len(answers)).min()),
        "held": lightest > HELD_ABOVE,
        "error": np.abs(answers - heaviest).max(axis=1).min(),
        "modes": len(estimate.modes),
        "misfit": "MODEL_MISFIT" in codes,
        "warned": bool(codes),
        "recovered": "GUARD_RECOVERY" in codes,
    }
    for method in case.regions:
        point = dict(zip(estimator.parameters(), truth, strict=True))
        found[method] = estimator.region(0.95, method).contains(point)
    return found
