"""T1 sessions stepped as a group, durable, against the same steps in process.

The two take turns at every step, and must suggest the same settings. Neither is charged for
simulating the qubits. The server is given no pause to resample in: it is frozen during the other's
turn, so that work left over from a call counts towards the next.
"""

import argparse
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import psutil

from benchmarks.serving import save, scratch_folder, store_in
from sfilter import Estimator
from sfilter.estimator import warm_up
from sfilter_client import Client, Experiment
from tests.support.calibrations import PLAIN
from tests.support.postgres import running_postgres
from tests.support.servers import ServerProcess

T1 = PLAIN["t1"]
FIRST_SEED = 100_000


@contextmanager
def frozen(server: ServerProcess) -> Iterator[None]:
    process = psutil.Process(server.process.pid)
    process.suspend()
    try:
        yield
    finally:
        process.resume()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sessions", type=int, default=1000)
    parser.add_argument("--steps", type=int, default=50)
    parser.add_argument("--pgh", action="store_true", help="without the template's goal")
    parser.add_argument("--apart", action="store_true", help="observe and suggest in two calls")
    parser.add_argument("--postgres", action="store_true")
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    rng, design = np.random.default_rng(FIRST_SEED), {"t_max": 5000} if options.pgh else None
    spec = T1.spec | {"stop": {}, "design": design or T1.spec["design"]}
    specs = {f"q{n}": spec | {"seed": FIRST_SEED + n} for n in range(options.sessions)}
    truths = {name: T1.draw_truth(rng) for name in specs}

    def measure(experiments: dict[str, Experiment]) -> dict[str, int]:
        return {
            name: int(rng.binomial(each.shots, T1.p0(truths[name], t=each.t)))
            for name, each in experiments.items()
        }

    warm_up()
    with ExitStack() as stack:
        store = store_in(stack.enter_context(scratch_folder()))
        if options.postgres:
            store = stack.enter_context(running_postgres(synced=True)).new_database()
        flags = () if options.workers is None else ("--workers", options.workers)
        server = stack.enter_context(ServerProcess(store, *flags))
        client = stack.enter_context(Client(server.address))
        start = time.perf_counter()
        for name in specs:
            client.create_session(name, specs[name])
        created = time.perf_counter()
        group = client.group(specs)
        experiments = group.suggest()
        waited = time.perf_counter() - created
        print(f"created in {created - start:.1f} s, and the first settings took {waited:.1f} s")
        estimators = {name: Estimator(specs[name]) for name in specs}
        own, seconds = {name: each.suggest() for name, each in estimators.items()}, []
        for _ in range(options.steps):
            assert own == experiments
            with frozen(server):
                zeros, start = measure(experiments), time.perf_counter()
                for name, estimator in estimators.items():
                    estimator.observe(own[name], zeros=zeros[name])
                    own[name] = estimator.suggest()
                alone, start = time.perf_counter() - start, time.perf_counter()
            if options.apart:
                group.observe(experiments, zeros=zeros)
                experiments = group.suggest()
            else:
                experiments = group.step(experiments, zeros=zeros)
            seconds.append((alone, time.perf_counter() - start))
        megabytes = round(psutil.Process(server.process.pid).memory_info().rss / 1e6)

    (alone, grouped), (late_alone, late) = np.mean(seconds, axis=0), np.median(seconds, axis=0)
    print(f"mean step: {alone:.3f} s in process, {grouped:.3f} s as a group: {grouped / alone:.2f}")
    print(f"median step: {late_alone:.3f} s and {late:.3f} s: {late / late_alone:.2f}")
    print(f"resident MB of the server: {megabytes}")
    save("group", {"options": vars(options), "seconds": seconds, "resident_mb": megabytes})


if __name__ == "__main__":
    main()
