"""What being right costs, as ratios of processor time in one run."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import sfilter
from benchmarks.accuracy.problems import PROBLEMS
from benchmarks.accuracy.runs import step
from benchmarks.accuracy.tables import markdown
from benchmarks.accuracy.trust import MEASURED, NO_DATA
from sfilter import Estimator

_STEPS = 200
_CHEVRON_COLUMNS = "t=t_ns", "theta=amplitude", "ones=low_ones"


def costs(first_seed: int) -> str:
    rows = []
    for name, shots in (("rabi", 1), ("rabi", 100), ("rge", 3), ("ramsey", 20), ("ramsey", 100)):
        seeds = range(first_seed, first_seed + 20)
        healthy, wrong = np.sum([[_loop(name, shots, s, x) for x in (0, 1)] for s in seeds], axis=0)
        what = f"A step with a frequency outside the prior, `{name}`, {shots} shots"
        rows.append((what, f"{wrong / healthy:.1f}× a healthy step"))
    small, large = np.sum([[_fit(n, s) for n in (10**4, 10**5)] for s in seeds[:3]], axis=0)
    rows.append(("`fit` on 100,000 rows", f"{large / small:.1f}× the time of 10,000"))
    return markdown(("What", "Measured"), rows)


def chevron(first_seed: int) -> str:
    """Whole commands by the wall clock. SFILTER_PEER may name a checkout of another version."""
    if not MEASURED.is_dir():
        return f"Skipped: {NO_DATA}."
    checkouts = {"this": Path(__file__).parents[2]}
    if peer := os.environ.get("SFILTER_PEER"):
        checkouts["peer"] = Path(peer)
    runs: dict[str, list[tuple[float, float]]] = {name: [] for name in checkouts}
    for seed in range(first_seed, first_seed + 3):
        for name, checkout in checkouts.items():
            runs[name].append(_command(checkout, seed))
    rows = [
        (name, f"{np.median([x for x, _ in found]):.1f}", ", ".join(f"{z:.2f}" for _, z in found))
        for name, found in runs.items()
    ]
    return markdown(("Checkout", "Median seconds", "Log evidence"), rows)


def _seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def _loop(name: str, shots: int, seed: int, shift: float) -> float:
    problem, rng = PROBLEMS[name], np.random.default_rng([seed, 1])
    estimator = Estimator(problem.spec | {"seed": seed, "shots": shots})
    truth = problem.draw_truth(rng)
    truth[0] = abs(truth[0]) + shift
    return _seconds(lambda: [step(problem, truth, estimator, rng) for _ in range(_STEPS)])


def _fit(rows: int, seed: int) -> float:
    problem, rng = PROBLEMS["ramsey"], np.random.default_rng([seed, 1])
    t = np.linspace(0, 100, rows)
    zeros = rng.binomial(20, problem.p0(problem.draw_truth(rng), t, 0.0))
    data = {"t": t, "shots": 20, "zeros": zeros}
    return _seconds(lambda: sfilter.fit(problem.spec | {"seed": seed}, data).estimate())


def _command(checkout: Path, seed: int) -> tuple[float, float]:
    folder, flags = MEASURED / "qibocal-chevron", [f"--column={x}" for x in _CHEVRON_COLUMNS]
    path = os.pathsep.join(str(checkout / part) for part in ("proto", "service", "clients"))
    command = [sys.executable, "-m", "sfilter", "fit", folder / "spec.toml", folder / "data.csv"]
    start = time.perf_counter()
    printed = subprocess.run(
        [*command, *flags, "--json", f"--seed={seed}"],
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        check=True,
    ).stdout
    return time.perf_counter() - start, json.loads(printed)["log_evidence"]
