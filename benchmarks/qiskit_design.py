"""Which strategy suits each Qiskit protocol: error bars after equal shots, on the same systems."""

import argparse

import numpy as np

from benchmarks.qiskit_coverage import CASES
from benchmarks.qiskit_problems import hamiltonian
from sfilter.estimator import Estimator
from sfilter_client.qiskit import Budget, ClosedLoop

ROWS = [
    *(("aer", case, batch) for case in ("phase-exact", "rge-exact") for batch in (1, 8)),
    *(("fake_manila", case, 8) for case in ("phase-exact", "rge-exact")),
    *(("fake_manila", case, 8) for case in ("phase-trotter-ising", "rge-trotter-ising")),
]


def widest(backend, case, batch, seed, steps, has_goal):
    kind, evolution, terms = CASES[case]
    protocol = kind(evolution(hamiltonian(seed, terms)))
    loop = ClosedLoop(protocol, backend)
    spec = loop.spec(seed=seed)
    spec["design"] |= {"strategy": "information", "goal": protocol.energies if has_goal else ()}
    result = loop.run(Estimator(spec), Budget(steps), batch=batch, say=lambda line: None)
    return max(q.std for q in result.answers[0].quantities if not q.name.startswith("w"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--steps", type=int, default=64)
    options = parser.parse_args()
    for row in ROWS:
        stds = [
            [widest(*row, seed, options.steps, has_goal) for has_goal in (True, False)]
            for seed in range(options.first_seed, options.first_seed + options.runs)
        ]
        ratios = np.divide(*np.transpose(stds))
        print(
            f"{row[0]}, {row[1]}, {row[2]} a job: with a goal, {np.median(ratios):.2g} times the"
            f" error bar; narrower in {(ratios < 1).sum()} of {len(ratios)}",
            flush=True,
        )


if __name__ == "__main__":
    main()
