"""Counts in to next settings out, durable, against the machine's floor.

The floor is a bare gRPC echo that makes one synced SQLite commit: once on a stream, or with
`--plain` in two unary calls. Each server has a process of its own and writes to the same disk, and
the two are driven in alternating blocks at the same pace.

The default is the `t1` template, with its goal and 100 shots but no stop rule. The other designs
are for three-level RGE with three shots.
"""

import argparse
import multiprocessing
import queue
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import grpc
import numpy as np

from benchmarks.serving import measure, rge_spec, save, scratch_folder, store_in
from sfilter_client import Client, Experiment, Session
from tests.support.calibrations import PLAIN
from tests.support.servers import ServerProcess

TARGETS = {"median": (50, 1.5), "p99": (99, 2.0)}
DESIGNS = {
    "pgh": {},
    "information": {"strategy": "information", "t_max": 1e9},
    "goal": {"goal": ["lambda1", "lambda2"], "t_max": 1e9},
}
BLOCK = 25
PAYLOAD = bytes(96)

Instrument = Callable[[Experiment], int]


def problem(design: str, seed: int) -> tuple[dict[str, Any], Instrument]:
    rng, t1 = np.random.default_rng(seed), PLAIN["t1"]
    if design in DESIGNS:
        return rge_spec(seed) | {"design": DESIGNS[design]}, partial(measure, rng=rng)
    truth = t1.draw_truth(rng)
    spec = t1.spec | {"stop": {}, "seed": seed}
    return spec, lambda asked: int(rng.binomial(asked.shots, t1.p0(truth, t=asked.t)))


def serve_floor(file: Path, announce: Connection) -> None:
    database = sqlite3.connect(file, isolation_level=None, check_same_thread=False)
    database.executescript(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;"
        "CREATE TABLE log (entry BLOB)"
    )

    def once(request: bytes, _: grpc.ServicerContext) -> bytes:
        database.execute("INSERT INTO log VALUES (?)", (request,))
        return request

    def echo(requests: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
        for request in requests:
            yield once(request, context)

    methods = {
        "Echo": grpc.stream_stream_rpc_method_handler(echo),
        "Once": grpc.unary_unary_rpc_method_handler(once),
    }
    server = grpc.server(
        ThreadPoolExecutor(2), [grpc.method_handlers_generic_handler("Floor", methods)]
    )
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    announce.send(port)
    server.wait_for_termination()


@contextmanager
def floor(folder: Path, is_plain: bool) -> Iterator[Callable[[], object]]:
    """Yields a function that makes one round trip."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=serve_floor, args=(folder / "floor.db", theirs), daemon=True)
    process.start()
    theirs.close()
    requests: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
    try:
        address = f"127.0.0.1:{ours.recv()}"
        with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
            replies = channel.stream_stream("/Floor/Echo")(iter(requests.get, None))
            once = channel.unary_unary("/Floor/Once")

            def round_trip() -> object:
                if is_plain:
                    return once(once(PAYLOAD))
                requests.put(PAYLOAD)
                return next(replies)

            round_trip()
            yield round_trip
    finally:
        requests.put(None)
        process.kill()
        process.join()


@contextmanager
def watching(http_address: str, names: Callable[[], str]) -> Iterator[None]:
    """Scrape the metrics and read the live page's data, about once a second."""
    from tests.support.service import fetch

    stop = threading.Event()

    def watch() -> None:
        while not stop.wait(0.97):
            fetch(f"http://{http_address}/metrics")
            fetch(f"http://{http_address}/api/session?name={names()}")

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def paced(pause: float, action: Callable[[], object]) -> float:
    time.sleep(pause)
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def streamed(session: Session, instrument: Instrument, steps: int, pause: float) -> Iterator[float]:
    with session.loop(steps) as loop:
        for experiment in loop:
            yield paced(pause, partial(loop.observe, zeros=instrument(experiment)))


def plain(session: Session, instrument: Instrument, steps: int, pause: float) -> Iterator[float]:
    asked = [session.suggest()]

    def step(zeros: int) -> None:
        session.observe(asked.pop(), zeros=zeros)
        asked.append(session.suggest())

    for _ in range(steps):
        yield paced(pause, partial(step, instrument(asked[0])))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sessions", type=int, default=3, help="run one after another")
    parser.add_argument("--steps", type=int, default=400, help="in each session")
    parser.add_argument("--instrument-ms", type=float, default=50)
    parser.add_argument("--watched", action="store_true", help="scrape and watch the live page")
    parser.add_argument("--plain", action="store_true", help="observe and suggest, not a loop")
    parser.add_argument("--design", choices=["t1", *DESIGNS], default="t1")
    options = parser.parse_args()
    pause = options.instrument_ms / 1000

    seconds: dict[str, list[float]] = {"floor": [], "sfilter": []}
    with ExitStack() as stack:
        folder = stack.enter_context(scratch_folder())
        server = stack.enter_context(ServerProcess(store_in(folder)))
        client = stack.enter_context(Client(server.address))
        round_trip = stack.enter_context(floor(folder, options.plain))
        specs, instruments = zip(
            *(problem(options.design, n) for n in range(options.sessions)), strict=True
        )
        sessions = [client.create_session(f"q{n}", spec) for n, spec in enumerate(specs)]
        session = sessions[0]
        if options.watched:
            stack.enter_context(watching(server.http_address, lambda: session.name))
        for session, instrument in zip(sessions, instruments, strict=True):
            waits = (plain if options.plain else streamed)(
                session, instrument, options.steps, pause
            )
            while block := list(islice(waits, BLOCK)):
                seconds["sfilter"] += block
                seconds["floor"] += [paced(pause, round_trip) for _ in block]

    results = {}
    print(f"{len(seconds['sfilter'])} steps   floor ms  sfilter ms  ratio  target")
    for name, (percentile, target) in TARGETS.items():
        base, ours = (1000 * float(np.percentile(each, percentile)) for each in seconds.values())
        results[name] = {"floor_ms": base, "sfilter_ms": ours, "ratio": ours / base}
        verdict = "met" if ours / base <= target else "MISSED"
        print(f"{name:10} {base:10.3f} {ours:11.3f} {ours / base:6.2f}  <= {target:g} {verdict}")
    save("latency", {"options": vars(options), **results, "seconds": seconds})


if __name__ == "__main__":
    main()
