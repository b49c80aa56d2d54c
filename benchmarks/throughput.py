"""Steps a second of many busy sessions, with the server on two cores against one.

Every session runs the loop flat out, and both servers do exactly the same work. The clients use
the machine's other cores. On a machine with only two they share the server's, in both runs, so
that neither run gets its clients for free.
"""

import argparse
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from itertools import product
from multiprocessing import get_context

import numpy as np
import psutil

from benchmarks.serving import measure, rge_spec, save, scratch_folder, store_in
from benchmarks.speed.loop import loop
from sfilter_client import Client, Session
from tests.support.servers import ServerProcess

TARGET = 0.9


def pin(process: psutil.Process, cores: list[int]) -> None:
    process.cpu_affinity(cores)
    if sys.platform == "linux":  # There, affinity belongs to each thread.
        for thread in process.threads():
            with suppress(psutil.NoSuchProcess):
                psutil.Process(thread.id).cpu_affinity(cores)


def drive(session: Session, steps: int) -> None:
    rng = np.random.default_rng(session.spec["seed"])
    with session.loop(steps) as stream:
        for experiment in stream:
            stream.observe(zeros=measure(experiment, rng))


def busy(seed: int) -> None:
    loop(seed, 150, filter={"particles": 20_000})


def unrelated(pool: ProcessPoolExecutor, processes: int, seed: int) -> float:
    """Seconds for each of so many processes' equal work."""
    start = time.perf_counter()
    list(pool.map(busy, [seed] * processes))
    return (time.perf_counter() - start) / processes


def compare(particles: int, options: argparse.Namespace, available: list[int]) -> dict[str, float]:
    """One and two cores take turns, as do one and two processes that share nothing."""
    settings = {"particles": particles} if particles else {}
    served, apart = np.zeros(2), np.zeros(2)
    with (
        scratch_folder() as folder,
        ServerProcess(store_in(folder), "--memory-mb", 8000) as server,
        Client(server.address, timeout=600) as client,
        ThreadPoolExecutor(options.sessions) as threads,
        ProcessPoolExecutor(2, get_context("spawn")) as processes,
    ):
        list(processes.map(busy, range(4)))
        for turn, cores in product(range(options.rounds), (1, 2)):
            specs = {f"q{n}": rge_spec(n, **settings) for n in range(options.sessions)}
            opened = [client.create_session(*each) for each in specs.items()]
            pin(psutil.Process(server.process.pid), available[:cores])
            pin(psutil.Process(), available[2:] or available[:cores])
            start = time.perf_counter()
            list(threads.map(drive, opened, [options.steps] * options.sessions))
            served[cores - 1] += time.perf_counter() - start
            for name in specs:
                client.delete_session(name)
            apart[cores - 1] += sum(unrelated(processes, cores, 4 * turn + n) for n in range(4))
    pin(psutil.Process(), available)
    one, two = options.rounds * options.sessions * options.steps / served
    return {"one_core": one, "two_cores": two, "gain": two / one, "ceiling": apart[0] / apart[1]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sessions", type=int, default=32)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=100, help="in each session")
    parser.add_argument(
        "--particles", type=int, nargs="+", default=[0, 20_000, 80_000], help="0 is the default"
    )
    options = parser.parse_args()
    if not hasattr(psutil.Process, "cpu_affinity") or len(psutil.Process().cpu_affinity()) < 2:
        parser.error("this needs two cores, and a system that can pin a process to them")
    available = psutil.Process().cpu_affinity()

    results = {}
    print("particles  steps/s on 1 core  on 2 cores   gain  of two processes  share")
    for particles in options.particles:
        results[name := str(particles or "default")] = found = compare(
            particles, options, available
        )
        one, two, gain, ceiling = found.values()
        verdict = "met" if gain >= TARGET * ceiling else "MISSED"
        print(
            f"{name:>9} {one:18.0f} {two:11.0f} {gain:6.2f} {ceiling:17.2f} {gain / ceiling:6.2f}"
            f"   >= {TARGET} {verdict}",
            flush=True,
        )
    save("throughput", {"options": vars(options), **results})


if __name__ == "__main__":
    main()
