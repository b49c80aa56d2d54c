"""Run many instances on every core, with a progress bar."""

import multiprocessing
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import track

from benchmarks.accuracy.runs import Case, run

Results = dict[str, np.ndarray]


class Pool:
    """`scale` multiplies every number of instances. Seeds count up from `first_seed`."""

    def __init__(self, first_seed: int, scale: float) -> None:
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        self._workers = ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))
        self.first_seed = first_seed
        self._scale = scale
        self._done: dict[str, Results] = {}

    def map(self, title: str, function: Callable[[int], Any], count: int) -> Sequence[Any]:
        seeds = range(self.first_seed, self.first_seed + max(2, round(count * self._scale)))
        results = self._workers.map(function, seeds)
        return list(track(results, title, len(seeds), console=Console(stderr=True)))

    def run(self, case: Case) -> Results:
        """Each measurement of `runs.run`, with a row for each instance."""
        key = repr(case)
        if key not in self._done:
            settings = ", ".join(map(str, (case.filter | case.design).values()))
            title = f"{case.problem} {settings}"
            rows = self.map(title, partial(run, case), case.instances)
            self._done[key] = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        return self._done[key]
