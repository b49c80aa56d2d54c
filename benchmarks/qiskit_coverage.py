"""On a noisy fake device, does the 95% region hold the Hamiltonian's true energies?

The region is over the energies alone. The truth is one numbering of them, fixed beforehand, so a
run that loses that mode counts as a miss. So does one misled by the error of a product formula.
"""

import argparse
from functools import partial
from statistics import median

from benchmarks.qiskit_problems import ISING, TERMS, hamiltonian, save
from sfilter.estimator import Estimator
from sfilter_client.qiskit import (
    Budget,
    ClosedLoop,
    ExactEvolution,
    GapEstimation,
    PhaseEstimation,
    ProductFormula,
)

# A controlled step has four times the two-qubit gates, so fewer of them fit.
SHALLOW = partial(ProductFormula, max_depth=12)
CASES = {
    "phase-exact": (PhaseEstimation, ExactEvolution, TERMS),
    "rge-exact": (GapEstimation, ExactEvolution, TERMS),
    "phase-trotter-ising": (PhaseEstimation, SHALLOW, ISING),
    "rge-trotter-ising": (GapEstimation, ProductFormula, ISING),
    "phase-trotter": (PhaseEstimation, SHALLOW, TERMS),
    "rge-trotter": (GapEstimation, ProductFormula, TERMS),
}


def run(case, seed, options):
    kind, evolution, terms = CASES[case]
    protocol = kind(evolution(hamiltonian(seed, terms)))
    loop = ClosedLoop(protocol, options.backend)
    estimator = Estimator(loop.spec(seed=seed))
    result = loop.run(estimator, Budget(options.steps), batch=options.batch, say=lambda line: None)
    region = estimator.region(0.95, parameters=protocol.energies)
    held = [bool(region.contains(truth)) for truth in protocol.exact_modes()]
    energies = [q for q in result.answers[0].quantities if not q.name.startswith("w")]
    return {
        "seed": seed,
        "held": held[0],
        "held_any_numbering": any(held),
        "std": max(q.std for q in energies),
        "error": max(abs(q.value - q.exact) for q in energies),
        "probability": result.answers[0].probability,
        "shift_bound": protocol.shift_bound,
        "noise": {
            k: v for k, v in result.estimate.modes[0].mean.items() if k in protocol.noise_prior()
        },
        "warnings": [warning.code for warning in result.estimate.warnings],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--batch", type=int, default=4)
    parser.add_argument("--backend", default="fake_manila")
    parser.add_argument("--only", choices=CASES, nargs="+", default=list(CASES))
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.runs)
    results = {}
    for case in options.only:
        runs = results[case] = [run(case, seed, options) for seed in seeds]
        missed = [run["seed"] for run in runs if not run["held"]]
        print(
            f"{case}: held in {len(runs) - len(missed)} of {len(runs)} "
            f"({sum(run['held_any_numbering'] for run in runs)} under any numbering); "
            f"median std {median(run['std'] for run in runs):.1e}, "
            f"error {median(run['error'] for run in runs):.1e}; missed seeds {missed}",
            flush=True,
        )
    save("qiskit_coverage", results)


if __name__ == "__main__":
    main()
