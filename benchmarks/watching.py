"""What watching the live page costs the loop, as a ratio to the same loop unwatched.

The server, the instrument and the watchers are three processes. Every round runs the same seeded
session once under each condition. A step is timed from counts in to the next settings out.

With `--list`, the processor time that the list of so many T1 sessions takes, against floors.
"""

import argparse
import json
import multiprocessing
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
from rich.console import Console
from rich.progress import track

from benchmarks.serving import OUT, save, scratch_folder, store_in
from sfilter import Estimator
from sfilter.server.embedded import embedded_server
from sfilter.server.page_source import PageSource
from sfilter.server.web.brief import Brief
from sfilter.server.web.listing import session_list
from sfilter.server.web.survey import Survey
from sfilter_client import Client
from tests.support.calibrations import PLAIN
from tests.support.instruments import answer, spec
from tests.support.servers import ServerProcess
from tests.support.web import fetch

SESSION = "watched"
LIST_ROWS = 10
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


def processor_time(work, *arguments):
    start = time.thread_time()
    work(*arguments)
    return time.thread_time() - start


def time_the_list(count, rounds):
    """Each round steps the sessions as a group, and then does what an open list would."""
    t1, rng, seconds = PLAIN["t1"], np.random.default_rng(0), defaultdict(list)
    truths = {f"q{n}": t1.draw_truth(rng) for n in range(count)}
    with (
        scratch_folder() as folder,
        embedded_server(store_in(folder)) as server,
        Client(server.address) as client,
    ):
        for seed, name in enumerate(truths):
            client.create_session(name, t1.spec | {"seed": seed})
        group, source, briefs = client.group(truths), PageSource(server.sessions), {}
        experiments = group.suggest()
        # With no thread of its own, it hands the list the answers that were timed.
        survey = Survey(source)
        survey.briefs = briefs.copy

        def step():
            zeros = {
                name: int(rng.binomial(each.shots, t1.p0(truths[name], t=each.t)))
                for name, each in experiments.items()
            }
            return group.step(experiments, zeros=zeros)

        def answer_for(name):
            view = source.peek(name)
            briefs[view.uid] = Brief.of(view)

        for _ in range(LIST_ROWS):
            experiments = step()
        alone, listed = [], []
        twins = {
            name: Estimator.restore(session.spec, session.history())
            for name, session in list(group.sessions.items())[::20]
        }
        answer_for("q0")  # Loads the kernels.
        for name in truths:
            listed.append(processor_time(answer_for, name))
            if name in twins:
                alone.append(processor_time(twins[name].estimate))
        seconds["an answer"] = [np.mean(listed)]
        seconds["an estimate in process"] = [np.mean(alone)]
        for _ in range(rounds):
            experiments = step()
            for kind in ("a list, all changed", "a list, none changed"):
                arguments = source, survey, "q", "answer", "", None
                seconds[kind].append(processor_time(session_list, *arguments))
            read = processor_time(server.sessions.store.find_many, list(truths))
            seconds["reading every record"].append(read)

    ms = {kind: 1e3 * float(np.median(each)) for kind, each in seconds.items()}
    for kind, floor in {
        "a list, none changed": "reading every record",
        "a list, all changed": "reading every record",
        "an answer": "an estimate in process",
    }.items():
        print(f"{kind}: {ms[kind]:.1f} ms, {ms[kind] / ms[floor]:.2f} times {floor}")
    save("listing", {"sessions": count, "processor_ms": ms})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--measuring", type=float, default=0.02, help="seconds a step")
    parser.add_argument("--list", type=int, metavar="SESSIONS", help="time the list instead")
    options = parser.parse_args()
    if options.list:
        time_the_list(options.list, options.rounds)
        return

    times, updates = defaultdict(list), defaultdict(int)
    rng = np.random.default_rng(0)
    orders = [rng.permutation([*CONDITIONS]) for _ in range(options.rounds)]
    runs = [(seed, name) for seed, order in enumerate(orders) for name in order]
    with (
        scratch_folder() as folder,
        ServerProcess(store_in(folder)) as server,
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
