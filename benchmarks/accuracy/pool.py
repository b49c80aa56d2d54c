"""Runs over many seeds, on every core."""

import asyncio
import multiprocessing
import os
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

import numpy as np
from rich.progress import Progress

T = TypeVar("T")
Results = dict[str, np.ndarray]


class Workers:
    """One queue for all sections, so that no core idles and no run is made twice."""

    def __init__(self, progress: Progress) -> None:
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        self._processes = ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))
        self._runs: dict[tuple[str, int], asyncio.Future[tuple[Any, float]]] = {}
        self._progress, self._bar = progress, progress.add_task("Runs")

    def submit(self, function: Callable[[int], T], seed: int) -> asyncio.Future[tuple[T, float]]:
        """The result, and the processor time that it took."""
        if (key := (repr(function), seed)) not in self._runs:
            run = asyncio.wrap_future(self._processes.submit(_timed, function, seed))
            run.add_done_callback(lambda _: self._progress.advance(self._bar))
            self._runs[key] = run
            self._progress.update(self._bar, total=len(self._runs))
        return self._runs[key]

    def close(self) -> None:
        self._processes.shutdown(cancel_futures=True)


class Pool:
    """A section's use of the workers. `scale` multiplies every number of runs.

    Runs are queued at the call, so a section asks for all of them before it awaits any.
    """

    def __init__(self, workers: Workers, first_seed: int, scale: float) -> None:
        self.first_seed, self._workers, self._scale = first_seed, workers, scale
        self._runs: set[asyncio.Future[tuple[Any, float]]] = set()

    def map(self, function: Callable[[int], T], count: int) -> Awaitable[list[T]]:
        seeds = range(self.first_seed, self.first_seed + max(2, round(count * self._scale)))
        runs = [self._workers.submit(function, seed) for seed in seeds]
        self._runs.update(runs)

        async def results() -> list[T]:
            return [result for result, _ in await asyncio.gather(*runs)]

        return asyncio.ensure_future(results())

    def columns(self, function: Callable[[int], dict[str, Any]], count: int) -> Awaitable[Results]:
        """For runs that return measurements by name: each of them, with a row for each run."""
        runs = self.map(function, count)

        async def results() -> Results:
            rows = await runs
            return {name: np.array([row[name] for row in rows]) for name in rows[0]}

        return asyncio.ensure_future(results())

    def seconds(self) -> float:
        """The processor time of the runs, including those shared with other sections."""
        return sum(run.result()[1] for run in self._runs)


def _timed(function: Callable[[int], T], seed: int) -> tuple[T, float]:
    start = time.process_time()
    return function(seed), time.process_time() - start
