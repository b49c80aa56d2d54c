"""Goal-directed design against the Cramér-Rao bound, and against a plain sweep."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from benchmarks.accuracy.cells import (
    HIGHER,
    LOWER,
    Median,
    Runs,
    Share,
)
from benchmarks.accuracy.pool import Pool
from benchmarks.accuracy.tables import Table
from tests.support.calibrations import EXPERIMENTS, PLAIN, PROBLEMS, SHOTS, Calibration

CALIBRATIONS = PROBLEMS | {f"`{name}`": each for name, each in PLAIN.items()}
# These take longer, and get fewer runs.
GATES = [
    f"`{name}`"
    for name in (
        "resonator",
        "flux_arc",
        "drag",
        "interleaved_rb",
        "leakage_rb",
        "zz",
        "cross_resonance",
    )
]
Truth = dict[str, float]


def _up_to(longest: float) -> dict[str, Any]:
    return {"t": np.linspace(0, longest, EXPERIMENTS)}


def _band(truth: Truth) -> dict[str, Any]:
    return {"drive": np.linspace(4950, 5050, EXPERIMENTS)}


def _fringes(truth: Truth) -> dict[str, Any]:
    # A second pulse whose phase advances, as labs add a detuning to see fringes.
    return _up_to(3 * truth["T2"]) | {"theta": np.arange(EXPERIMENTS, dtype=float)}


def _map(truth: Truth) -> dict[str, Any]:
    t, drive = np.meshgrid(np.linspace(0.2, 2, 10), truth["f0"] + np.linspace(-10, 10, 10))
    return {"t": t.ravel(), "drive": drive.ravel()}


def _both(name: str, times: Any) -> dict[str, Any]:
    return {"t": np.tile(times, 2), name: np.repeat([0.0, 1.0], len(times))}


def _grid(**axes: Any) -> dict[str, Any]:
    return {x: each.ravel() for x, each in zip(axes, np.meshgrid(*axes.values()), strict=True)}


def _arc(truth: Truth) -> dict[str, Any]:
    return _grid(flux=np.linspace(-0.15, 0.15, 5), drive=np.linspace(-150, 10, 30) + truth["f_max"])


def tomography(times: Any) -> dict[str, Any]:
    return _grid(t=times, control=[0.0, 1.0], basis=["x", "y", "z"])


# Each is laid out by someone who already knows the answer roughly. Only the line is searched for.
SWEEPS: dict[str, Callable[[Truth], dict[str, Any]]] = {
    **dict.fromkeys(("T1", "`t1`"), lambda x: _up_to(3 * x["T1"])),
    "Benchmarking": lambda x: _up_to(1.5 / x["e"]),
    "`rb`": lambda x: _up_to(1.5 / x["error"]),
    **dict.fromkeys(("Ramsey f", "Ramsey T2", "`ramsey`"), _fringes),
    **dict.fromkeys(("Narrow line", "`spectroscopy`"), _band),
    "`echo`": lambda x: _up_to(3 * x["T2"]) | {"theta": np.zeros(EXPERIMENTS)},
    "`rabi`": lambda x: {"drive": np.linspace(0, 1, EXPERIMENTS)},
    "`amplification`": lambda x: {"t": np.linspace(1, 300, EXPERIMENTS).round()},
    "`chevron`": _map,
    "`resonator`": lambda x: {"frequency": x["f0"] + x["width"] * np.linspace(-5, 5, EXPERIMENTS)},
    "`drag`": lambda x: _grid(t=np.array([1, 5, 15, 50]), beta=np.linspace(-1, 1, 25)),
    "`interleaved_rb`": lambda x: _both(
        "interleaved", np.linspace(1, 1.5 / (x["error"] + x["gate_error"]), 50).round()
    ),
    "`leakage_rb`": lambda x: _up_to(3 / (x["leak"] + x["seep"])),
    "`zz`": lambda x: (
        _both("control", np.linspace(0, 3 * x["T2"], 50)) | {"theta": np.arange(100.0)}
    ),
    "`flux_arc`": _arc,
    "`cross_resonance`": lambda x: tomography(np.linspace(0.05, 0.6, 50)),
}


async def goals(pool: Pool) -> list[Table]:
    return await _against_the_bound(
        pool, [x for x in CALIBRATIONS if x not in GATES], 200, "Problem"
    )


async def gates(pool: Pool) -> list[Table]:
    return await _against_the_bound(pool, GATES, 40, "Template")


async def _against_the_bound(pool: Pool, names: list[str], runs: int, kind: str) -> list[Table]:
    jobs, rows = {name: pool.map(partial(_measured, name), runs) for name in names}, []
    for name, job in jobs.items():
        alone, together, saved, *holds, warned = np.array(await job, float).T
        ratios = Median(alone, HIGHER), Median(together, HIGHER), Median(saved, LOWER, ".1f")
        shares = *(Share(each, LOWER) for each in holds), Share(warned, HIGHER)
        rows.append((name, Runs(len(alone)), *ratios, *shares))
    header = "Over the bound", "Eight outstanding", "A sweep's shots over ours"
    trust = "95% interval holds", "With eight outstanding", "Any warning"
    return [Table((kind, "Runs", *header, *trust), rows)]


async def wrong_model(pool: Pool) -> list[Table]:
    jobs = {
        power: [pool.map(partial(_stretched, power, goal), 100) for goal in (["T1"], [])]
        for power in (0.7, 2)
    }
    rows = []
    for power, pair in jobs.items():
        found = [await job for job in pair]
        rows.append((str(power), Runs(len(found[0])), *(Share(each, LOWER) for each in found)))
    return [Table(("The true exponent", "Runs", "Warned, with a goal", "With PGH"), rows)]


def _measured(name: str, seed: int) -> list[float]:
    problem, stds, holds, warned = CALIBRATIONS[name], [], [], []
    for outstanding in (1, 8):
        estimator, truth = problem.run(seed, outstanding)
        answer, goal = (estimate := estimator.estimate()).answers[0], problem.goal
        stds.append(math.hypot(*(answer.std[x] for x in problem.spec["design"]["goal"])))
        holds.append(abs(answer.mean[goal] - truth[goal]) < 1.96 * answer.std[goal])
        warned.append(bool(estimate.warnings))
    if type(problem) is Calibration and len(problem.spec["design"]["goal"]) == 1:
        _, bar = swept(problem, truth, SWEEPS[name](truth), np.random.default_rng([seed, 2]))
    else:
        bar = fisher_bar(problem, truth, SWEEPS[name](truth))
    return [*np.array(stds) / problem.bound(truth), (bar / stds[0]) ** 2, *holds, warned[0]]


def fisher_bar(problem: Calibration, truth: Truth, settings: dict[str, Any]) -> float:
    """The root of the goals' summed variances, from the Fisher information of a sweep."""
    slopes, sizes = problem.slopes(truth, settings).reshape(len(truth), -1), problem.sizes(truth)
    shots = problem.shots * problem.experiments / len(next(iter(settings.values())))
    variances = np.linalg.inv(shots * slopes @ slopes.T + 1e-2 * np.eye(len(truth))).diagonal()
    own = zip(sizes.items(), variances, strict=True)
    return sum(x**2 * y for (name, x), y in own if name in problem.spec["design"]["goal"]) ** 0.5


def swept(
    problem: Calibration,
    truth: Truth,
    settings: dict[str, Any],
    rng: np.random.Generator,
    device: Callable[..., Any] | None = None,
) -> tuple[float, float]:
    """The error and the error bar of a maximum-likelihood fit that starts at the truth."""
    zeros = rng.binomial(SHOTS, np.clip((device or partial(problem.p0, truth))(**settings), 0, 1))
    sizes = problem.sizes(truth)

    def moved(steps: np.ndarray) -> Truth:
        return {x: truth[x] + step * sizes[x] for x, step in zip(truth, steps, strict=True)}

    def deviances(steps: np.ndarray) -> np.ndarray:
        p, seen = np.clip(problem.p0(moved(steps), **settings), 1e-9, 1 - 1e-9), zeros / SHOTS
        seen = np.clip(seen, 1e-12, 1 - 1e-12)
        lost = seen * np.log(seen / p) + (1 - seen) * np.log((1 - seen) / (1 - p))
        return np.sign(seen - p) * np.sqrt(2 * SHOTS * np.abs(lost))

    prior = problem.free
    ends = [(np.array(*prior[x].values()) - truth[x]) / sizes[x] for x in truth]
    fit = least_squares(deviances, np.zeros(len(truth)), bounds=np.transpose(ends), x_scale="jac")
    # The prior's ranges count for the sweep as they do for us.
    curvature = fit.jac.T @ fit.jac + np.diag(12 / np.ptp(ends, axis=1) ** 2)
    axis = list(truth).index(problem.goal)
    size = sizes[problem.goal]
    return fit.x[axis] * size, np.sqrt(np.linalg.inv(curvature)[axis, axis]) * size


def _stretched(power: float, goal: list[str], seed: int) -> bool:
    def p0(x: Truth, t: Any) -> Any:
        return 1 - x["B"] - x["A"] * np.exp(-((t / x["T1"]) ** power))

    estimator, _ = replace(PROBLEMS["T1"].with_design(goal=goal), p0=p0).run(seed)
    return bool(estimator.estimate().warnings)
