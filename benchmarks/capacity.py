"""What one server holds and sustains, with its default limits.

Memory: many RGE sessions are created and stepped, then each is used again, which brings it back
from the store. Instruments: more and more loops run at once, each pausing as an instrument would.
"""

import argparse
import gc
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import psutil

from benchmarks.serving import cpu_seconds, measure, rge_spec, save, scratch_folder, store_in
from sfilter_client import Client, Session
from tests.support.servers import ServerProcess

MEMORY_TARGET_MB = 1000
CALLERS = 4


def drive(session: Session, steps: int, pause: float = 0.0) -> list[float]:
    """How long each step took."""
    rng = np.random.default_rng(session.spec["seed"])
    seconds = []
    with session.loop(steps) as loop:
        for experiment in loop:
            zeros = measure(experiment, rng)
            time.sleep(pause * rng.uniform(0.5, 1.5))
            start = time.perf_counter()
            loop.observe(zeros=zeros)
            seconds.append(time.perf_counter() - start)
    return seconds


def memory(sessions: int, steps: int, flags: list[str]) -> dict[str, float]:
    with (
        scratch_folder() as folder,
        ServerProcess(store_in(folder), *flags) as server,
        Client(server.address) as client,
        ThreadPoolExecutor(CALLERS + 1) as pool,
    ):
        process, stop = psutil.Process(server.process.pid), threading.Event()
        resident = [process.memory_info().rss]

        def sample() -> None:
            while not stop.wait(0.05):
                resident.append(process.memory_info().rss)

        def fill(number: int) -> None:
            drive(client.create_session(f"q{number}", rge_spec(number)), steps)

        def revisit(number: int) -> float:
            session, start = client.session(f"q{number}"), time.perf_counter()
            experiment = session.suggest()
            seconds = time.perf_counter() - start
            progress = session.observe(experiment, zeros=1)
            assert progress.observations == steps + 1
            return seconds

        pool.submit(sample)
        try:
            list(pool.map(fill, range(sessions)))
            waits = list(pool.map(revisit, range(sessions)))
        finally:
            stop.set()
        return {
            "empty_mb": resident[0] / 1e6,
            "peak_mb": max(resident) / 1e6,
            "store_mb": sum(file.stat().st_size for file in folder.iterdir()) / 1e6,
            "median_return_ms": 1000 * float(np.median(waits)),
        }


def instruments(counts: list[int], steps: int, pause: float, store: str | None) -> list[Any]:
    rows = []
    with (
        scratch_folder() as folder,
        ServerProcess(store or store_in(folder)) as server,
        Client(server.address) as client,
    ):
        process = psutil.Process(server.process.pid)
        for count in counts:
            names = [f"capacity-{folder.name}-{number}" for number in range(count)]
            opened = [client.create_session(name, rge_spec(n)) for n, name in enumerate(names)]
            start, cpu = time.perf_counter(), cpu_seconds(process)
            with ThreadPoolExecutor(count) as pool:
                seconds = np.array(list(pool.map(drive, opened, [steps] * count, [pause] * count)))
            elapsed = time.perf_counter() - start
            rows.append(
                {
                    "instruments": count,
                    "steps_per_second": seconds.size / elapsed,
                    "median_ms": 1000 * float(np.median(seconds)),
                    "p99_ms": 1000 * float(np.percentile(seconds, 99)),
                    "server_cores_used": (cpu_seconds(process) - cpu) / elapsed,
                }
            )
            rows[-1]["over_the_first"] = rows[-1]["median_ms"] / rows[0]["median_ms"]
            print(", ".join(f"{key} {value:.3g}" for key, value in rows[-1].items()))
            for name in names:
                client.delete_session(name)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sessions", type=int, default=10_000, help="0 skips the memory part")
    parser.add_argument("--history", type=int, default=5, help="steps of each stored session")
    parser.add_argument("--memory-mb", help="in place of the server's default")
    parser.add_argument("--instruments", type=int, nargs="*", default=[1, 16, 32, 48, 64, 80, 100])
    parser.add_argument("--steps", type=int, default=200, help="of each instrument")
    parser.add_argument("--instrument-ms", type=float, default=50)
    parser.add_argument("--store", help="for the instruments, in place of a new SQLite file")
    options = parser.parse_args()
    # This process has imported numba and scipy, as an instrument's need not. A full collection
    # would walk them for about 0.1 s, with every instrument's clock running.
    gc.freeze()

    results: dict[str, Any] = {"options": {**vars(options), "store": bool(options.store)}}
    if options.sessions:
        flags = ["--memory-mb", options.memory_mb] if options.memory_mb else []
        results["memory"] = held = memory(options.sessions, options.history, flags)
        verdict = "met" if held["peak_mb"] <= MEMORY_TARGET_MB else "MISSED"
        figures = ", ".join(f"{key} {value:.1f}" for key, value in held.items())
        print(f"{options.sessions} sessions: {figures}; <= {MEMORY_TARGET_MB} MB {verdict}")
    if options.instruments:
        pause = options.instrument_ms / 1000
        results["instruments"] = instruments(
            options.instruments, options.steps, pause, options.store
        )
    save("capacity", results)


if __name__ == "__main__":
    main()
