"""`sfilter run` on Aer, through its own server: is every eigenvalue or gap found to 1e-6?"""

import argparse
import io
import json
from contextlib import redirect_stderr, redirect_stdout
from statistics import median

from benchmarks.qiskit_problems import hamiltonian, save
from sfilter.cli import main as sfilter

TOLERANCE = 1e-6


def run(protocol, seed):
    command = ["run", protocol, f"--hamiltonian={hamiltonian(seed)}", f"--seed={seed}"]
    with redirect_stdout(io.StringIO()) as output, redirect_stderr(io.StringIO()) as errors:
        status = sfilter([*command, "--precision=1e-8", "--json"])
    if status:
        raise SystemExit(errors.getvalue())
    report = json.loads(output.getvalue())
    best = report["answers"][0]
    energies = [q for q in best["quantities"] if not q["name"].startswith("w")]
    return {
        "seed": seed,
        "error": max(abs(q["value"] - q["exact"]) for q in energies),
        "probability": best["probability"],
        "modes": best["modes"],
        "experiments": report["observations"],
        "warnings": [warning["code"] for warning in report["warnings"]],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--only", choices=["phase", "rge"])
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.runs)
    results = {}
    for protocol in [options.only] if options.only else ["phase", "rge"]:
        runs = results[protocol] = [run(protocol, seed) for seed in seeds]
        missed = [run["seed"] for run in runs if run["error"] > TOLERANCE]
        print(
            f"{protocol}: {len(runs) - len(missed)} of {len(runs)} within {TOLERANCE:g}; "
            f"median error {median(run['error'] for run in runs):.1e} after "
            f"{median(run['experiments'] for run in runs):g} experiments; missed seeds {missed}",
            flush=True,
        )
    save("qiskit_accuracy", results)


if __name__ == "__main__":
    main()
