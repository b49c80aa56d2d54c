"""The table of calibrations against listing the sessions, and what reading it costs a loop.

python -m benchmarks.calibrations [--sessions 2000] [--store URL]
"""

import argparse
import multiprocessing
import time
from collections.abc import Callable
from multiprocessing.synchronize import Event

import numpy as np

from benchmarks.serving import save, scratch_folder, store_in
from sfilter_client import Client
from tests.support.servers import ServerProcess
from tests.support.service import measure
from tests.support.subjects import rabi_spec, sweep

_MEASURING_SECONDS = 0.01
_STEPS = 150


def seconds(call: Callable[[], object], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def fill(client: Client, count: int) -> None:
    names = [client.create_session(f"q{n}", rabi_spec(f"q{n}")).name for n in range(count)]
    group = client.group(names)
    for row in sweep():
        group.observe(t=row.t, shots=row.shots, zeros=dict.fromkeys(names, row.zeros))


def read_all(client: Client) -> None:
    while any(line.status == "pending" for line in client.calibrations()):
        pass


def poll(address: str, wanted: Event, started: Event) -> None:
    with Client(address) as client:
        started.set()
        while wanted.wait():
            client.calibrations()
            time.sleep(1)


def step_seconds(client: Client, name: str) -> list[float]:
    times = []
    with client.create_session(name, rabi_spec(name)).loop(steps=_STEPS) as loop:
        for experiment in loop:
            zeros = measure(experiment)
            time.sleep(_MEASURING_SECONDS)
            start = time.perf_counter()
            loop.observe(zeros=zeros)
            times.append(time.perf_counter() - start)
    return times


def steps_beside_a_reader(client: Client) -> dict[str, float]:
    """Turn about, so that a change in the machine's load falls on both."""
    context = multiprocessing.get_context("spawn")
    wanted, started = context.Event(), context.Event()
    reader = context.Process(target=poll, args=(client.address, wanted, started), daemon=True)
    reader.start()
    started.wait()
    times: dict[str, list[float]] = {"alone": [], "beside a call a second": []}
    for turn in range(4):
        for (case, found), switch in zip(times.items(), (wanted.clear, wanted.set), strict=True):
            switch()
            found += step_seconds(client, f"{case[:5]}-{turn}")
    reader.kill()
    return {
        f"step {case}, percentile {rank}": float(np.percentile(found, rank))
        for case, found in times.items()
        for rank in (50, 99)
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sessions", type=int, default=2000)
    parser.add_argument("--store", help="An empty store; by default a SQLite file")
    options = parser.parse_args()
    with (
        scratch_folder() as folder,
        ServerProcess(options.store or store_in(folder)) as server,
        Client(server.address) as client,
    ):
        fill(client, options.sessions)
        found = {"table, all just changed": seconds(lambda: read_all(client))}
        found["list of sessions"] = floor = seconds(client.list_sessions, 15)
        found["table"] = seconds(client.calibrations, 15)
        found["one subject"] = seconds(lambda: client.calibrations("q7"), 15)
        before = client.calibrations()
        time.sleep(3)  # For the results to be saved.
        server.kill()
        server.start()
        client.session("q0")
        found["table, first after a kill"] = seconds(client.calibrations)
        assert client.calibrations() == before
        assert len(before) == options.sessions
        steps = steps_beside_a_reader(client)
    for name, time_taken in found.items():
        print(f"{name:45}{1000 * time_taken:10.1f} ms{time_taken / floor:8.2f} of the list")
    for name, time_taken in steps.items():
        print(f"{name:45}{1000 * time_taken:10.1f} ms")
    save("calibrations", found | steps)


if __name__ == "__main__":
    main()
