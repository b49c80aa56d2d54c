"""What the latency, throughput and capacity benchmarks share."""

import cmath
import json
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import psutil

from sfilter_client import Experiment

OUT = Path(__file__).parent / "out"


def rge_spec(seed: int, **settings: Any) -> dict[str, Any]:
    """Three-level RGE with three shots. `settings` go to its filter."""
    prior = {"lambda1": {"uniform": [0, 1]}, "lambda2": {"uniform": [0, 1]}}
    return {"model": "rge", "seed": seed, "shots": 3, "prior": prior, "filter": settings}


def measure(experiment: Experiment, rng: np.random.Generator) -> int:
    trace = sum(cmath.exp(-1j * level * experiment.t) for level in (0, 0.75, 0.15))
    return int(rng.binomial(experiment.shots, min(1.0, (3 + abs(trace) ** 2) / 12)))


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """On the checkout's disk, because the usual temporary folder may never sync."""
    OUT.mkdir(exist_ok=True)
    with TemporaryDirectory(dir=OUT) as folder:
        yield Path(folder)


def store_in(folder: Path) -> str:
    return f"sqlite:///{folder / 'sessions.db'}"


def cpu_seconds(process: psutil.Process) -> float:
    times = process.cpu_times()
    return float(times.user + times.system)


def save(name: str, results: dict[str, Any]) -> None:
    machine = {
        "platform": platform.platform(),
        "cores": psutil.cpu_count(),
        "load_average": psutil.getloadavg()[0],
    }
    file = OUT / f"{name}.json"
    file.write_text(json.dumps({**results, "machine": machine}, indent=2))
    print(f"Saved {file}")
