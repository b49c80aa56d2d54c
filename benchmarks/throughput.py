"""Steps a second of many busy sessions, with the server on two cores against one.

Every session runs the loop flat out, and both servers do exactly the same work. The clients use
the machine's other cores. On a machine with only two they share the server's, in both runs, so
that neither run gets its clients for free.
"""

import argparse
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import psutil

from benchmarks.serving import cpu_seconds, measure, rge_spec, save, scratch_folder, store_in
from benchmarks.speed.loop import loop
from sfilter_client import Client, Session
from tests.support.servers import ServerProcess

TARGET = 1.6
QUIET = 0.2


def pin(process: psutil.Process, cores: list[int]) -> None:
    process.cpu_affinity(cores)
    if sys.platform == "linux":  # There, affinity belongs to each thread.
        for thread in process.threads():
            psutil.Process(thread.id).cpu_affinity(cores)


def drive(session: Session, steps: int) -> None:
    rng = np.random.default_rng(session.spec["seed"])
    with session.loop(steps) as stream:
        for experiment in stream:
            stream.observe(zeros=measure(experiment, rng))


def run(
    cores: list[int], client_cores: list[int], particles: int, sessions: int, steps: int
) -> dict[str, float]:
    settings = {"particles": particles} if particles else {}
    clients = psutil.Process()
    with (
        scratch_folder() as folder,
        ServerProcess(store_in(folder), "--memory-mb", 8000) as server,
        Client(server.address, timeout=600) as client,
        ThreadPoolExecutor(sessions) as pool,
    ):
        process = psutil.Process(server.process.pid)
        opened = [client.create_session(f"q{n}", rge_spec(n, **settings)) for n in range(sessions)]
        pin(process, cores)
        pin(clients, client_cores)
        before = time.perf_counter(), cpu_seconds(process), cpu_seconds(clients)
        psutil.cpu_percent(percpu=True)
        list(pool.map(drive, opened, [steps] * sessions))
        seconds = time.perf_counter() - before[0]
        percents = psutil.cpu_percent(percpu=True)
        all_used = sum(percents[core] for core in {*cores, *client_cores}) / 100
        server_used = (cpu_seconds(process) - before[1]) / seconds
        client_used = (cpu_seconds(clients) - before[2]) / seconds
        return {
            "steps_per_second": sessions * steps / seconds,
            "server_cores_used": server_used,
            "client_cores_used": client_used,
            "other_cores_used": all_used - server_used - client_used,
        }


def busy(seed: int) -> None:
    loop(seed, 150, filter={"particles": 20_000})


def ceiling() -> float:
    """What the second core gives to two processes that share nothing: no server can do better."""
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        list(pool.map(busy, range(4)))
        seconds = np.zeros(2)
        for seed in range(8):
            for processes in (1, 2):
                start = time.perf_counter()
                list(pool.map(busy, [seed] * processes))
                seconds[processes - 1] += (time.perf_counter() - start) / processes
    return float(seconds[0] / seconds[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sessions", type=int, default=32)
    parser.add_argument("--steps", type=int, default=100, help="in each session")
    parser.add_argument(
        "--particles", type=int, nargs="+", default=[0, 20_000, 80_000], help="0 is the default"
    )
    options = parser.parse_args()
    if not hasattr(psutil.Process, "cpu_affinity") or len(psutil.Process().cpu_affinity()) < 2:
        parser.error("this needs two cores, and a system that can pin a process to them")
    available = psutil.Process().cpu_affinity()

    results = {"ceiling": ceiling()}
    print(f"two separate processes: {results['ceiling']:.2f}")
    print("particles  steps/s on 1 core  on 2 cores  ratio  cores used by server, clients")
    for particles in options.particles:
        one, two = (
            run(cores, available[2:] or cores, particles, options.sessions, options.steps)
            for cores in (available[:1], available[:2])
        )
        ratio = two["steps_per_second"] / one["steps_per_second"]
        name = str(particles or "default")
        results[name] = {"one_core": one, "two_cores": two, "ratio": ratio}
        verdict = "met" if ratio >= TARGET else "MISSED"
        if (others := max(one["other_cores_used"], two["other_cores_used"])) > QUIET:
            verdict = f"NO VERDICT: other programs used {others:.1f} cores"
        print(
            f"{name:>9} {one['steps_per_second']:18.0f} {two['steps_per_second']:11.0f}"
            f" {ratio:6.2f}  {two['server_cores_used']:.2f}, {two['client_cores_used']:.2f}"
            f"   >= {TARGET} {verdict}"
        )
    save("throughput", {"options": vars(options), **results})


if __name__ == "__main__":
    main()
