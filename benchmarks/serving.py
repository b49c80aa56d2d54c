"""What the latency, throughput and capacity benchmarks share."""

import json
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import psutil

from benchmarks.accuracy.problems import PROBLEMS
from sfilter_client import Experiment

OUT = Path(__file__).parent / "out"

_RGE = PROBLEMS["rge"]
_LEVELS = np.array([0.75, 0.15])


def rge_spec(seed: int, **settings: Any) -> dict[str, Any]:
    """Three-level RGE with three shots. `settings` go to its filter."""
    return {**_RGE.spec, "seed": seed, "filter": settings}


def measure(experiment: Experiment, rng: np.random.Generator) -> int:
    p0 = _RGE.p0(_LEVELS, experiment.t, experiment.theta)
    return int(rng.binomial(experiment.shots, min(1.0, p0)))


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """On the checkout's disk, because the usual temporary folder may never sync."""
    OUT.mkdir(exist_ok=True)
    with TemporaryDirectory(dir=OUT) as folder:
        yield Path(folder)


def store_in(folder: Path) -> str:
    return f"sqlite:///{folder / 'sessions.db'}"


def cpu_seconds(*processes: psutil.Process) -> float:
    return float(sum(sum(process.cpu_times()[:2]) for process in processes))


def save(name: str, results: dict[str, Any]) -> None:
    machine = {
        "platform": platform.platform(),
        "cores": psutil.cpu_count(),
        "load_average": psutil.getloadavg()[0],
    }
    file = OUT / f"{name}.json"
    file.write_text(json.dumps({**results, "machine": machine}, indent=2))
    print(f"Saved {file}")
