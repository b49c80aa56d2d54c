"""The filter in process against QInfer, numpy and itself, on one thread.

python -m benchmarks.speed [--qinfer PYTHON] [--against CHECKOUT] [--seeds N]
"""

import argparse
import gc
import os
import statistics
import subprocess
import sys
import timeit
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.speed.loop import RGE, loop
from sfilter import Estimator, Spec
from sfilter.estimator import warm_up
from sfilter.estimator.assembly import assemble

FORMULA = {
    "model": "formula",
    "p0": "1/2 + (cos(lambda1*t) + cos(lambda2*t) + cos((lambda1 - lambda2)*t)) / 6",
}
FIRST_SEED = 100_000


def in_turns(seeds: range, contenders: dict[str, Callable[[int], float]]) -> dict[str, float]:
    """Each contender's mean. Taking turns shares out any change in the machine's load."""
    rounds = [{name: run(seed) for name, run in contenders.items()} for seed in seeds]
    return {name: statistics.mean(each[name] for each in rounds) for name in contenders}


def show(what: str, ratio: float, first: float, second: float) -> None:
    print(f"{what:52}{ratio:6.2f}x  ({first * 1e6:.1f} and {second * 1e6:.1f} µs)", flush=True)


def kernels() -> None:
    positions, settings = np.random.default_rng(0).random((2, 8000)), np.array([[1000.0, 0.0]])

    def with_numpy() -> np.ndarray:
        first, second = positions * settings[0, 0]
        return 0.5 + (np.cos(first) + np.cos(second) + np.cos(first - second)) / 6

    def kernel(spec: dict[str, Any]) -> Callable[[], np.ndarray]:
        likelihood = assemble(Spec.parse(RGE.spec | spec)).filter.models[0].likelihood
        return lambda: likelihood.signal(positions, settings)[0, 0]

    calls = with_numpy, kernel({}), kernel(FORMULA)
    rounds = [[timeit.timeit(call, number=20) / 20 for call in calls] for _ in range(50)]
    plain, built_in, formula = np.median(rounds, axis=0)
    show("numpy over the RGE kernel", plain / built_in, plain, built_in)
    show("formula over built-in, kernel", formula / built_in, formula, built_in)
    print(f"{'largest difference from numpy':52}{np.abs(calls[0]() - calls[1]()).max():.1e}")


def steps(seeds: range, qinfer: str | None) -> None:
    def ours(**spec: Any) -> Callable[[int], float]:
        return lambda seed: loop(seed, **spec)[1].mean()

    def peer(seed: int) -> float:
        command = [qinfer, Path(__file__).with_name("qinfer_peer.py"), str(seed), "400", "8000"]
        return float(subprocess.run(command, check=True, capture_output=True).stdout)

    contenders = {
        "liu-west": ours(filter={"preset": "liu-west"}),
        "default": ours(),
        "default, blind": ours(filter={"symmetry": False}),
        "default, 8,000": ours(filter={"particles": 8000}),
        "paper": ours(filter={"preset": "paper"}),
        "formula": ours(**FORMULA),
        "default, ten times": ours(filter={"particles": 20_000}),
        "liu-west, ten times": ours(filter={"preset": "liu-west", "particles": 80_000}),
    }
    means = in_turns(seeds, contenders | ({"QInfer": peer} if qinfer else {}))
    pairs = [("QInfer", name) for name in list(contenders)[:5] if qinfer]
    pairs += [("formula", "default"), *((f"{n}, ten times", n) for n in ("default", "liu-west"))]
    for first, second in pairs:
        show(f"{first} over {second}", means[first] / means[second], means[first], means[second])


@contextmanager
def t1_in(checkout: Path) -> Iterator[Callable[[int], float]]:
    folders = (str(checkout.resolve() / each) for each in ("proto", "service", "clients", "."))
    with subprocess.Popen(
        [sys.executable, Path(__file__).with_name("t1_peer.py")],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(folders)},
        text=True,
    ) as process:

        def run(seed: int) -> float:
            print(seed, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield run


def goal_steps(seeds: range, checkout: Path) -> None:
    with t1_in(checkout) as theirs, t1_in(Path(__file__).parents[2]) as ours:
        first, second = in_turns(seeds, {"theirs": theirs, "ours": ours}).values()
    show("the other checkout over this one, T1 with a goal", first / second, first, second)


def long_history(seeds: range) -> None:
    # Moves are rare and dear by then, so each mean spans from half to one and a half times as far.
    seconds = np.mean([loop(seed, 15_000, design={"t_max": 1000})[1] for seed in seeds], axis=0)
    early, late = seconds[500:1500].mean(), seconds[5000:].mean()
    show("step at 10,000 over step at 1,000 observations", late / early, late, early)


def memory() -> None:
    def growth(count: int, steps: int, **spec: Any) -> float:
        gc.collect()
        before = psutil.Process().memory_info().rss
        held.extend(loop(FIRST_SEED + seed, steps, **spec)[0] for seed in range(count))
        return (psutil.Process().memory_info().rss - before) / count

    held: list[Estimator] = []
    growth(5, 400)  # fills the allocator's pools
    print(f"{'resident memory of a default session, 400 steps':52}{growth(50, 400) / 1e6:.2f} MB")
    short, long = (growth(10, steps, design={"t_max": 1000}) for steps in (1000, 10_000))
    print(f"{'growth from 1,000 to 10,000 observations':52}{(long - short) / 9000:.0f} bytes each")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--qinfer", metavar="PYTHON", help="an interpreter that has QInfer 1.0")
    parser.add_argument("--against", metavar="CHECKOUT", type=Path, help="another version")
    parser.add_argument("--seeds", type=int, default=12)
    options = parser.parse_args()
    seeds = range(FIRST_SEED, FIRST_SEED + options.seeds)
    if options.against and not (options.against / "service" / "sfilter").is_dir():
        parser.error(f"{options.against} is no checkout of sfilter")
    warm_up()
    memory()
    kernels()
    steps(seeds, options.qinfer)
    if options.against:
        goal_steps(range(FIRST_SEED, FIRST_SEED + 5 * options.seeds), options.against)
    long_history(seeds)


if __name__ == "__main__":
    main()
