"""A lab's problems: is the answer right, and is there a warning whenever it is not?"""

from functools import partial
from typing import Any

import numpy as np

import sfilter
from benchmarks.accuracy.cells import HIGHER, LOWER, Cell, Median, Quantile, Runs, Share, Text
from benchmarks.accuracy.lab_problems import (
    EXPERIMENTS,
    MANY_MODES,
    OTHERS,
    RIDGE,
    SHOTS,
    LabProblem,
    Truth,
    three_lines,
)
from benchmarks.accuracy.line_oracle import NEAR, exact_lines
from benchmarks.accuracy.pool import Pool, Results
from benchmarks.accuracy.problems import PROBLEMS
from benchmarks.accuracy.runs import step
from benchmarks.accuracy.tables import Row, Table
from sfilter import Estimator
from sfilter_api.values import Observation

Outcome = dict[str, Any]
VERDICTS = "95% region holds the truth", "Outside 99.9% with no warning", "Any warning"
_LEAST_SEPARATION = 50


async def many_modes(pool: Pool) -> list[Table]:
    strategies = "pgh", "information", "goal"
    sweeps = {x: [pool.map(partial(_sweep, x, n), 100) for n in (0, 1)] for x in MANY_MODES}
    jobs = {
        (name, strategy): pool.columns(partial(_solve, name, strategy), 100)
        for name in MANY_MODES
        for strategy in strategies
    }
    rows: list[Row] = []
    for name in MANY_MODES:
        swept, again = [np.array(await job) for job in sweeps[name]]
        for strategy in strategies:
            found = await jobs[name, strategy]
            ratios = _over(found["bars"], swept)
            rows.append((name, f"`{strategy}`", Runs(len(swept)), *_verdicts(found), *ratios))
        luck = map(Text, _over(again, swept))
        rows.append((name, "a second sweep", Runs(len(again)), "", "", "", *luck))
    header = "Error bar over a sweep's", "At most 2", "The widest at most 2"
    return [Table(("Problem", "Strategy", "Runs", *VERDICTS, *header), rows)]


async def others(pool: Pool) -> list[Table]:
    jobs, rows = {name: pool.columns(partial(_solve, name, "pgh"), 100) for name in OTHERS}, []
    for name, problem in OTHERS.items():
        found, size = await jobs[name], str(len(problem.spec["prior"]))
        way = "table" if problem.settings else "closed loop"
        rows.append((name, size, way, Runs(len(found["holds"])), *_verdicts(found)))
    return [Table(("Problem", "Parameters", "Data", "Runs", *VERDICTS), rows)]


async def scans(pool: Pool) -> list[Table]:
    lines = {"equal": (0.3, 0.3, 0.3), "unequal": (0.2, 0.3, 0.4)}
    cases = {(name, x): partial(_scan, lines[name], x, True) for name in lines for x in (1, 2)}
    cases["equal, row by row", 2] = partial(_scan, lines["equal"], 2, False)
    jobs, rows = {key: pool.columns(case, 100) for key, case in cases.items()}, []
    for (name, spacing), job in jobs.items():
        found = await job
        line, evidence = found["line error"], found["evidence error"]
        agrees = Share((line <= 0.15) & (evidence <= 1), LOWER)
        worst = Quantile(line, 1, HIGHER), Quantile(evidence, 1, HIGHER)
        rows.append((name, str(spacing), Runs(len(line)), agrees, *worst, *_verdicts(found)))
    header = "Agrees with the oracle", "Worst probability error", "Worst evidence error"
    return [Table(("Lines", "Step", "Runs", *header, *VERDICTS), rows)]


async def warnings(pool: Pool) -> list[Table]:
    false_alarm = "The same with shot noise alone: any warning"
    checks = {
        "A curved ridge, as a table: one mode, with `NOT_IDENTIFIED`": partial(_ridge, True),
        "The same in a closed loop": partial(_ridge, False),
        "10 settings repeated 5 times, reduced χ² of 3: `MODEL_MISFIT`": partial(_repeats, 3.0),
        false_alarm: partial(_repeats, 1.0),
    }
    jobs, rows = {name: pool.map(check, 200) for name, check in checks.items()}, []
    outside = [pool.map(partial(_outside, name), 200) for name in ("rabi", "rge", "ramsey")]
    for name, job in jobs.items():
        found = await job
        rows.append(
            (name, Runs(len(found)), Share(found, HIGHER if name == false_alarm else LOWER))
        )
    warned = [await job for job in outside]
    name = "`rabi`, `rge` or `ramsey`, a frequency 2% to 100% beyond its prior: any warning"
    rows.append((name, Runs(len(warned[0]), " each"), Share(warned, LOWER)))
    return [Table(("What", "Runs", "Share"), rows)]


def _verdicts(found: Results) -> list[Cell]:
    return [Share(found["holds"], LOWER), *(Share(found[x], HIGHER) for x in ("silent", "warned"))]


def _codes(estimator: Estimator) -> set[str]:
    return {warning.code for warning in estimator.estimate().warnings}


def _judged(estimator: Estimator, truth: Truth) -> Outcome:
    warned, holds = bool(_codes(estimator)), estimator.region(0.95).contains(truth)
    silent = not (warned or holds or estimator.region(0.999).contains(truth))
    return {"holds": holds, "silent": silent, "warned": warned}


def _measured(problem: LabProblem, seed: int, strategy: str = "pgh") -> tuple[Estimator, Truth]:
    rng = np.random.default_rng([seed, 1])
    chosen = {"goal": problem.frequencies} if strategy == "goal" else {"strategy": strategy}
    design = problem.spec.get("design", {}) | chosen
    spec, truth = problem.spec | {"seed": seed, "design": design}, problem.draw_truth(rng)
    if problem.settings:
        return sfilter.fit(spec, problem.table(truth, rng)), truth
    problem.close_loop(estimator := Estimator(spec), truth, rng)
    return estimator, truth


def _solve(name: str, strategy: str, seed: int) -> Outcome:
    estimator, truth = _measured(problem := (MANY_MODES | OTHERS)[name], seed, strategy)
    return _judged(estimator, truth) | {"bars": _bars(estimator, problem)}


def _bars(estimator: Estimator, problem: LabProblem) -> list[float]:
    std = estimator.estimate().answers[0].std
    return [std[name] for name in problem.frequencies]


def _sweep(name: str, repeat: int, seed: int) -> list[float]:
    """Times that rise geometrically from one over the prior's width, at random phases."""
    problem, rng = MANY_MODES[name], np.random.default_rng([seed, 2, repeat])
    truth = problem.draw_truth(np.random.default_rng([seed, 1]))
    estimator, is_ramsey = Estimator(problem.spec | {"seed": seed}), "f1" in truth
    for t in np.geomspace(1 / (2 * np.pi) if is_ramsey else 1, 1000, EXPERIMENTS):
        theta = rng.uniform(-np.pi, np.pi) / (1 if is_ramsey else t)
        zeros = rng.binomial(SHOTS, np.clip(problem.p0(truth, t, theta), 0, 1))
        estimator.observe(t=t, theta=theta, shots=SHOTS, zeros=zeros)
    return _bars(estimator, problem)


def _over(bars: np.ndarray, swept: np.ndarray) -> list[Cell]:
    """For error bars (runs, frequencies): their geometric mean over a sweep's, and the widest."""
    ratios, widest = np.exp(np.log(bars / swept).mean(axis=1)), bars.max(axis=1) / swept.max(axis=1)
    return [Median(ratios, HIGHER), Share(ratios <= 2, LOWER), Share(widest <= 2, LOWER)]


def _scan(depths: tuple[float, float, float], spacing: float, as_table: bool, seed: int) -> Outcome:
    """A table comes left to right, right to left or shuffled, by turns."""
    problem, rng = three_lines(depths, spacing), np.random.default_rng([seed, 1])
    while True:
        truth = problem.draw_truth(rng)
        places = np.array(list(truth.values()))
        if np.diff(np.sort(places)).min() > _LEAST_SEPARATION:
            break
    data = problem.table(truth, rng)
    rows = [Observation(0, x, SHOTS, k) for x, k in zip(data["theta"], data["zeros"], strict=True)]
    if as_table:
        rows = [rows, rows[::-1], [rows[x] for x in rng.permutation(len(rows))]][seed % 3]
    estimator = Estimator(problem.spec | {"seed": seed})
    estimator.observe_many(rows, as_table=as_table)
    positions, weights = estimator.particles()
    found = [weights @ (np.abs(positions - place) < NEAR).any(axis=1) for place in places]
    exact, log_evidence = exact_lines(data, depths, places)
    return _judged(estimator, truth) | {
        "line error": np.abs(found - exact).max(),
        "evidence error": abs(estimator.estimate().log_evidence - log_evidence),
    }


def _ridge(as_table: bool, seed: int) -> bool:
    design = {"design": {"t_max": 100}}
    estimator, _ = _measured(RIDGE if as_table else LabProblem(RIDGE.spec | design, RIDGE.p0), seed)
    return len(estimator.estimate().modes) == 1 and "NOT_IDENTIFIED" in _codes(estimator)


def _repeats(chi2: float, seed: int) -> bool:
    """Randomized benchmarking, in which each sequence has a survival probability of its own."""
    rng, shots = np.random.default_rng([seed, 1]), 500
    t = np.repeat(np.geomspace(1, 1000, 10).round(), 5)
    p = 0.5 + rng.uniform(0.3, 0.45) * rng.uniform(0.99, 1) ** t
    if chi2 > 1:
        concentration = (shots - 1) / (chi2 - 1) - 1
        p = rng.beta(p * concentration, (1 - p) * concentration)
    prior = {"A": {"uniform": [0.3, 0.45]}, "alpha": {"uniform": [0.99, 1]}}
    spec = {"model": "formula", "p0": "0.5 + A*alpha**t", "prior": prior, "seed": seed}
    codes = _codes(sfilter.fit(spec, {"t": t, "shots": shots, "zeros": rng.binomial(shots, p)}))
    return "MODEL_MISFIT" in codes if chi2 > 1 else bool(codes)


def _outside(name: str, seed: int) -> bool:
    """The first frequency lies 2% to 100% beyond its upper bound; 100 experiments of 20 shots."""
    problem, rng = PROBLEMS[name], np.random.default_rng([seed, 1])
    estimator, truth = (
        Estimator(problem.spec | {"seed": seed, "shots": 20}),
        problem.draw_truth(rng),
    )
    truth[0] = 1 + 0.02 * 50 ** rng.random()
    for _ in range(100):
        step(problem, truth, estimator, rng)
    return bool(_codes(estimator))
