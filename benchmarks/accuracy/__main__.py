"""Accuracy over many seeds: tables and figures, written to benchmarks/out/accuracy.

python -m benchmarks.accuracy [SECTION ...] [--scale 0.1]
"""

import argparse

from benchmarks.accuracy import costs, drift, goals, ising, lab, paper, readouts, trust
from benchmarks.accuracy.pool import Pool
from sfilter.estimator import warm_up

SECTIONS = {
    "rge": paper.rge,
    "modes": trust.modes,
    "information": trust.information,
    "coverage": trust.coverage,
    "goals": goals.goals,
    "wrong-model": goals.wrong_model,
    "ising": ising.ising,
    "many-modes": lab.many_modes,
    "scans": lab.scans,
    "others": lab.others,
    "warnings": lab.warnings,
    "laws": readouts.laws,
    "noise": readouts.noise,
    "walk": drift.walk,
    "jumps": drift.jumps,
    "endurance": drift.endurance,
    "alarms": drift.alarms,
    "costs": costs.costs,
    "chevron": costs.chevron,
    "measured": trust.measured,
    "collapse-free": paper.collapse_free,
    "rabi": paper.rabi,
    "example": paper.example,
    "sweeps": paper.sweeps,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the number of runs")
    parser.add_argument("--first-seed", type=int, default=100_000, help="tune on lower seeds")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()}")
    warm_up()
    pool = Pool(options.first_seed, options.scale)
    for name in options.sections or SECTIONS:
        SECTIONS[name](pool)


if __name__ == "__main__":
    main()
