"""What watching the live page costs the loop, as a ratio to the same loop unwatched.

The server, the instrument and the watchers are three processes. Every round runs the same seeded
session once under each condition. A step is timed from counts in to the next settings out.
"""

import argparse
import json
import multiprocessing
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.progress import track

from sfilter_client import Client
from tests.support.instruments import answer, spec
from tests.support.servers import ServerProcess
from tests.support.web import fetch

OUT = Path(__file__).parent / "out"
SESSION = "watched"
# Watchers, and the seconds that each waits between requests. The page waits 1.
CONDITIONS = {
    "unwatched": (0, 1.0),
    "unwatched again": (0, 1.0),
    "1 page": (1, 1.0),
    "30 pages": (30, 1.0),
    "4 scripts with no pause": (4, 0.0),
}


def watch(port, watchers, pause, ready, stop, updates):
    def poll(index):
        etag, seen = "", 0
        stop.wait(pause * index / watchers)
        while not stop.is_set():
            response = fetch(port, f"/api/session?name={SESSION}", {"If-None-Match": etag})
            if response.status == 200:
                etag, seen = response.headers["ETag"], seen + 1
            stop.wait(pause)
        return seen

    ready.set()
    with ThreadPoolExecutor(max(watchers, 1)) as pool:
        updates.value = max(pool.map(poll, range(watchers)), default=0)


@contextmanager
def watched(port, watchers, pause):
    """Yields a value that afterwards holds the number of updates that one watcher saw."""
    context = multiprocessing.get_context("spawn")
    ready, stop, updates = context.Event(), context.Event(), context.Value("i")
    process = context.Process(target=watch, args=(port, watchers, pause, ready, stop, updates))
    process.start()
    try:
        if not ready.wait(60):
            raise RuntimeError("the watchers did not start")
        yield updates
    finally:
        stop.set()
        process.join()
    if process.exitcode:
        raise RuntimeError("a watcher failed")


def step_times(session, steps, measuring):
    times, answered = [], None
    with session.loop(steps) as loop:
        for experiment in loop:
            if answered is not None:
                times.append(time.perf_counter() - answered)
            zeros = answer(experiment).zeros
            time.sleep(measuring)
            answered = time.perf_counter()
            loop.observe(zeros=zeros)
    return times


def summary(times, measuring):
    return {
        "loop": np.mean(times) + measuring,
        "median wait": np.median(times),
        "99th percentile wait": np.quantile(times, 0.99),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--measuring", type=float, default=0.02, help="seconds a step")
    options = parser.parse_args()

    OUT.mkdir(exist_ok=True)
    times, updates = defaultdict(list), defaultdict(int)
    rng = np.random.default_rng(0)
    orders = [rng.permutation([*CONDITIONS]) for _ in range(options.rounds)]
    runs = [(seed, name) for seed, order in enumerate(orders) for name in order]
    with (
        tempfile.TemporaryDirectory(dir=OUT) as folder,
        ServerProcess(f"sqlite:///{folder}/sessions.db") as server,
        Client(server.address) as client,
    ):
        port = int(server.http_address.rpartition(":")[2])
        for seed, name in track(runs, "Watching", console=Console(stderr=True), transient=True):
            session = client.create_session(SESSION, spec(seed) | {"filter": {}})
            with watched(port, *CONDITIONS[name]) as seen:
                times[name] += step_times(session, options.steps, options.measuring)
            updates[name] += seen.value
            client.delete_session(SESSION)

    floor = summary(times["unwatched"], options.measuring)
    report = {"unwatched, ms": {key: round(1e3 * value, 2) for key, value in floor.items()}}
    for name in [*CONDITIONS][1:]:
        figures = summary(times[name], options.measuring)
        report[name] = {key: round(figures[key] / floor[key], 3) for key in floor}
        seconds = figures["loop"] * len(times[name])
        report[name]["updates a second"] = round(updates[name] / seconds, 2)
    text = json.dumps(report, indent=2)
    (OUT / "watching.json").write_text(f"{text}\n")
    print(text)


if __name__ == "__main__":
    main()
