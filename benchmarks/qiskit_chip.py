"""A whole fake chip: `t1` against the T1 experiment of qiskit-experiments, and `ramsey`'s coverage.

The peer needs `pip install qiskit-experiments`. Both sides draw their counts from the same
simulator. A qubit for which a side gives no number counts as a miss, with an infinite error.
"""

import argparse
import math
import time

import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeTorino

from benchmarks.qiskit_problems import save
from sfilter_client.qiskit import ChipLoop, RamseyEstimation, T1Estimation
from sfilter_client.qiskit.backends._product_states import ProductStateSampler
from tests.support.chips import Ailing, in_process

SHOTS = 100
DETUNING = 500.0


def score(found, truth, *, relative=True):
    """The error, and whether the 95% interval holds the truth. `found` is (value, low, high)."""
    if found is None or not np.isfinite(found).all():
        return math.inf, False
    value, low, high = found
    return abs(value - truth) / (truth if relative else 1), bool(low <= truth <= high)


def ours(result, name, truths, **options):
    found = (qubit.quantities.get(name) for qubit in result.qubits.values())
    return [
        score(each and (each.value, each.low, each.high), truth, **options)
        for each, truth in zip(found, truths, strict=True)
    ]


def sweep(device, truths, points, seed):
    from qiskit_experiments.framework import ParallelExperiment
    from qiskit_experiments.library import T1

    delays = np.linspace(0, 3e-6 * np.median(truths), points)
    qubits = range(len(truths))
    experiment = ParallelExperiment([T1([q], delays, device) for q in qubits], backend=device)
    for analysis in experiment.analysis.component_analysis():
        analysis.set_options(plot=False)
    experiment.set_run_options(shots=SHOTS)
    sampler = ProductStateSampler(device)
    sampler.options.seed_simulator = seed
    sampler._backend = device  # Where the peer looks for it.
    data = experiment.run(sampler=sampler).block_for_results()
    assert not data.errors(), data.errors()
    table = data.analysis_results("T1", dataframe=True)
    fits = {row.components[0].index: 1e6 * row.value for row in table.itertuples()}
    found = {q: (fit.n, fit.n - 1.96 * fit.s, fit.n + 1.96 * fit.s) for q, fit in fits.items()}
    return [score(found.get(q), truths[q]) for q in qubits]


def run(case, device, seed, options):
    """The scores of each quantity, and how many qubits have a warning."""
    properties = device.target.qubit_properties[: options.qubits]
    qubits = list(range(len(properties)))
    t1 = [1e6 * each.t1 for each in properties]
    if case == "sweep":
        return {f"T1, sweep, {options.points * SHOTS}": sweep(device, t1, options.points, seed)}, 0
    if case == "t1":
        loop = ChipLoop(T1Estimation(), device, qubits=qubits)
        result = in_process(loop, options.t1_steps, seed=seed, batch=options.batch)
        scores = {"T1": ours(result, "T1", t1)}
    else:
        detunings = np.random.default_rng(seed).uniform(-DETUNING, DETUNING, len(t1))
        sampler = Ailing(device, dict(enumerate(detunings)))
        loop = ChipLoop(RamseyEstimation(), sampler, qubits=qubits)
        result = in_process(loop, options.ramsey_steps, seed=seed, batch=options.batch)
        # Aer cuts a calibrated T2 to the physical limit.
        t2 = [1e6 * min(each.t2, 2 * each.t1) for each in properties]
        scores = {
            "T2": ours(result, "T2", t2),
            "detuning (kHz)": ours(result, "detuning", detunings, relative=False),
        }
    named = {f"{name}, {case}, {result.usage.shots}": each for name, each in scores.items()}
    return named, sum(bool(qubit.warnings) for qubit in result.qubits.values())


def main():
    cases = ["sweep", "t1", "ramsey"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--qubits", type=int, help="only the first so many")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--points", type=int, default=50, help="the sweep's delays")
    parser.add_argument("--t1-steps", type=int, default=20)
    parser.add_argument("--ramsey-steps", type=int, default=40)
    parser.add_argument("--batch", type=int, default=1)
    parser.add_argument("--only", choices=cases, nargs="+", default=cases)
    options = parser.parse_args()
    device, results = FakeTorino(), {}
    for case in options.only:
        start, warned, pooled = time.process_time(), 0, {}
        for seed in range(options.first_seed, options.first_seed + options.runs):
            scores, warnings = run(case, device, seed, options)
            warned += warnings
            for name, each in scores.items():
                pooled.setdefault(name, []).extend(each)
        seconds = (time.process_time() - start) / options.runs
        for name, scores in pooled.items():
            errors, held = np.array(scores).T
            print(
                f"{name} shots: median error {np.median(errors):.4g}, 90th percentile "
                f"{np.quantile(errors, 0.9, method='lower'):.4g}; held {held.mean():.1%} of "
                f"{len(held)}; {np.isinf(errors).sum()} without a number, {warned} warned; "
                f"{seconds:.0f} CPU s a run",
                flush=True,
            )
        results |= pooled
    save("qiskit_chip", results)


if __name__ == "__main__":
    main()
