"""Following a qubit that drifts and jumps, against the exact filter and what labs do today.

SFILTER_QINFER may name a Python that has QInfer, as in docs/performance.md.
"""

import json
import os
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy.stats import binom

from benchmarks.accuracy.cells import (
    HIGHER,
    LOWER,
    Count,
    Mean,
    Median,
    Phrase,
    Quantile,
    Runs,
    Share,
    Text,
)
from benchmarks.accuracy.pool import Pool
from benchmarks.accuracy.tables import Row, Skipped, Table
from sfilter import Estimator
from sfilter_api.values import Floats
from tests.support import oracles, walks
from tests.support.drifting import (
    RATE,
    SHOTS,
    STEADY,
    drifting,
    follow,
    grid_filter,
    p0,
    random_walk,
    tracked,
)

_STEPS = 1000
# No method knows anything at first, so errors count from this experiment on.
_SETTLED = 50
_SWEEP = np.linspace(0.4, 20, 20)


async def walk(pool: Pool) -> list[Table]:
    methods = {"Rate given": False, "Rate and amplitude learned": True}
    jobs = {name: pool.map(partial(_walk, each), 40) for name, each in methods.items()}
    peers = {"A 20-point sweep, repeated": pool.map(_sweep, 40)}
    qinfer = "QInfer 1.0's `RandomWalkModel`, rate given"
    if python := os.environ.get("SFILTER_QINFER"):
        peers[qinfer] = pool.map(partial(_qinfer, python), 40)
    rows: list[Row | Skipped] = []
    for name, is_learned in methods.items():
        ours, exact, covered, rates, warned = np.array(await jobs[name]).T
        error = Mean(ours, HIGHER, ".4f", lambda x: np.sqrt(x.mean()))
        ratio = Mean(np.c_[ours, exact], HIGHER, average=lambda x: np.sqrt(np.divide(*x.mean(0))))
        close = Share(np.abs(np.log(rates / RATE)) < np.log(1.5), LOWER) if is_learned else ""
        trust = Mean(covered, LOWER, ".1%"), close, Share(warned, HIGHER)
        rows.append((name, Runs(len(ours)), error, ratio, *trust))
    for name, job in peers.items():
        errors = np.sqrt(await job)
        summary = f"{np.sqrt(np.mean(errors**2)):.4f}; {np.median(errors):.4f} in the median run"
        rows.append((name, Runs(len(errors)), Text(summary), "", "", "", ""))
    if not python:
        rows.append(Skipped(qinfer, "SFILTER_QINFER names no Python with QInfer"))
    header = "Over the exact filter's", "95% interval holds f", "Rate within 1.5×", "Any warning"
    return [Table(("Method", "Runs", "RMS error", *header), rows, assumed_runs=40)]


async def rate(pool: Pool) -> list[Table]:
    problems: dict[str, Callable[..., walks.Walk]] = {
        "Photons; steps of about 6 errors; `jumps` allowed": walks.brightness,
        "The qubit above": walks.qubit,
        "A voltage; steps of 0.03 to 0.6 errors": walks.voltage,
        "The same; rows 0.1 to 300 times as far apart": partial(walks.voltage, is_even=False),
    }
    jobs, rows = {name: pool.map(partial(_rate, x), 100) for name, x in problems.items()}, []
    for name, job in jobs.items():
        truth, mean, std, exact, width = np.array(await job).T
        held = Share(np.abs(mean - truth) < 1.96 * std, LOWER)
        best = Text(f"{np.mean(np.abs(exact - truth) < 1.96 * width):.1%}")
        gap = Mean(((mean - exact) / width) ** 2, HIGHER, average=lambda x: np.sqrt(x.mean()))
        bars = Quantile(std / width, 0.1, LOWER), Quantile(std / width, 0.9, HIGHER)
        rows.append((name, Runs(len(truth)), held, best, gap, Phrase("{} to {}", *bars)))
    header = "95% interval holds the rate", "The grid's does", "RMS gap, in the grid's error bars"
    return [Table(("Walk", "Runs", *header, "Error bar over the grid's"), rows)]


async def jumps(pool: Pool) -> list[Table]:
    cases = {
        ("0.2", "0.001"): partial(_jump, 0.2, 1e-3),
        ("One fringe", "0.001"): partial(_jump, None, 1e-3),
        ("0.2", "none"): partial(_jump, 0.2, 0),
    }
    jobs, rows = {labels: pool.map(case, 100) for labels, case in cases.items()}, []
    for labels, job in jobs.items():
        waits, counts = np.array(await job).T
        shares = Share(waits <= 100, LOWER), Share(counts == 1, LOWER)
        rows.append((*labels, Runs(len(waits)), Median(waits, HIGHER, ".0f"), *shares))
    header = "Median experiments to find it", "Within 100", "Counted exactly once"
    return [Table(("Jump", "`jumps`", "Runs", *header), rows, assumed_runs=100)]


async def endurance(pool: Pool) -> list[Table]:
    long, constant = pool.map(_both_signs, 6), pool.map(_constant, 30)
    (signs, covered), (ratios, holds) = np.array(await long).T, np.array(await constant).T
    kept = Count(signs, LOWER), Mean(covered, LOWER, ".1%")
    bars = Median(ratios, HIGHER, ".1f"), Quantile(ratios, 1, HIGHER, ".1f")
    rows = [
        (
            "`rabi` on [−1, 1], drifting for 10,000 steps: both signs kept",
            Runs(len(signs)),
            Phrase("{}, as the symmetry ensures; 95% intervals hold {}", *kept),
        ),
        (
            "A constant qubit, rate learned, after 1,000 steps: "
            "error bar over that without `[drift]`",
            Runs(len(ratios)),
            Phrase("Median {}, largest {}", *bars),
        ),
        ("The same: 95% interval holds f", Runs(len(holds)), Share(holds, LOWER)),
    ]
    return [Table(("What", "Runs", "Measured"), rows)]


async def alarms(pool: Pool) -> list[Table]:
    shapes = {"A jump": np.ones(80), "A steady drift": np.arange(1, 81) / 80, "None": np.zeros(80)}
    jobs = {k: pool.map(partial(_alarm, x), 300 if x.any() else 600) for k, x in shapes.items()}
    rows = []
    for name, shape in shapes.items():
        found = await jobs[name]
        rows.append((name, Runs(len(found)), Share(found, LOWER if shape.any() else HIGHER)))
    return [Table(("Change", "Runs", "`DRIFT` by the end"), rows)]


def _path(seed: int) -> tuple[Floats, np.random.Generator]:
    rng = np.random.default_rng([seed, 1])
    return random_walk(rng, _STEPS), rng


def _square_error(estimates: Floats, path: Floats) -> float:
    return float(np.mean((estimates - path)[_SETTLED:] ** 2))


def _walk(is_learned: bool, seed: int) -> tuple[float, ...]:
    path, rng = _path(seed)
    learned = {"rate": "learn", "amplitude": {"uniform": [0.3, 0.5]}} if is_learned else {}
    estimator = follow(drifting(seed, **learned), path, rng)
    (means, stds), (exact, _, _) = tracked(estimator), grid_filter(estimator.history())
    covered, estimate = (np.abs(means - path) < 1.96 * stds)[_SETTLED:].mean(), estimator.estimate()
    rate, is_warned = estimate.answers[0].mean.get("f_rate", RATE), bool(estimate.warnings)
    return _square_error(means, path), _square_error(exact, path), covered, rate, is_warned


def _rate(problem: Callable[..., walks.Walk], seed: int) -> tuple[float, ...]:
    found = problem(seed, np.random.default_rng([seed, 1]))
    return found.rate, *found.learned(), *found.exact()


def _sweep(seed: int) -> float:
    """Each sweep is fitted by maximum likelihood, near the last fit, and stands until the next."""
    (path, rng), estimates = _path(seed), np.zeros(_STEPS + len(_SWEEP))
    theta, latest = np.resize([0, np.pi / 2], len(_SWEEP)), path[0]
    for start in range(0, _STEPS, len(_SWEEP)):
        end = start + len(_SWEEP)
        zeros = rng.binomial(SHOTS, p0(path[start:end], _SWEEP, theta))
        grid = latest + np.linspace(-0.1, 0.1, 401)
        fits = binom.logpmf(zeros, SHOTS, p0(grid[:, None], _SWEEP, theta)).sum(axis=1)
        estimates[end - 1 :] = latest = grid[fits.argmax()]
    return _square_error(estimates[:_STEPS], path)


def _qinfer(python: str, seed: int) -> float:
    path, _ = _path(seed)
    script, task = Path(__file__).with_name("qinfer_walk.py"), json.dumps([seed, path.tolist()])
    printed = subprocess.run(
        [python, script], input=task, capture_output=True, text=True, check=True
    )
    return _square_error(np.array(json.loads(printed.stdout)), path)


def _jump(size: float | None, often: float, seed: int) -> tuple[int, int]:
    """Found again means an error below 0.015, with an error bar below 0.01."""
    rng = np.random.default_rng([seed, 1])
    path = random_walk(rng, 160, start=rng.uniform(-0.6, 0.6))
    estimator = follow(drifting(seed, jumps=often), path[:60], rng)
    fringe = 1 / np.median([row.t for row in estimator.history(40)])
    path[60:] += (size or fringe) * rng.choice([-1, 1])
    means, stds = tracked(follow(estimator, path[60:], rng, start=60))
    is_found = ((np.abs(means - path) < 0.015) & (stds < 0.01))[60:]
    return int(np.append(is_found, True).argmax()) + 1, estimator.estimate().jumps


def _both_signs(seed: int) -> tuple[bool, float]:
    rng = np.random.default_rng([seed, 1])
    path = random_walk(rng, 10_000)
    spec = oracles.RABI | {"seed": seed, "shots": SHOTS, "drift": {"omega": {"rate": RATE}}}
    estimator = follow(spec, path, rng, oracles.rabi)
    (positions, weights), (means, stds) = estimator.particles(), tracked(estimator, "omega")
    truths = np.abs(path[[int(point.clock) for point in estimator.track()]])
    is_even = abs(weights @ (positions[:, 0] > 0) - 0.5) < 0.1
    return is_even, np.mean(np.abs(means - truths) < 1.96 * stds)


def _constant(seed: int) -> tuple[float, bool]:
    rng = np.random.default_rng([seed, 1])
    path = np.full(_STEPS, rng.uniform(-1, 1))
    (mean, std), steady = (
        tracked(follow(drifting(seed, rate="learn"), path, rng))[:, -1],
        follow(STEADY | {"seed": seed}, path, rng).estimate().answers[0],
    )
    return std / steady.std["f"], abs(mean - path[0]) < 1.96 * std


def _alarm(shape: Floats, seed: int) -> bool:
    rng = np.random.default_rng([seed, 1])
    f, estimator = rng.uniform(-0.9, 0.9), Estimator(STEADY | {"seed": seed})
    size = 10 * follow(estimator, [f] * 80, rng).estimate().answers[0].std["f"]
    follow(estimator, f + rng.choice([-size, size]) * shape, rng, start=80)
    return any(warning.code == "DRIFT" for warning in estimator.estimate().warnings)
