"""Simulates ramsey.csv: a Ramsey fringe that beats between two frequencies.

python examples/data/simulate.py > examples/data/ramsey.csv
"""

import numpy as np

TRUTH = {"f1": 0.82, "f2": 1.07, "T2": 14.0, "amplitude": 0.45, "offset": 0.51}
SHOTS = 200


def p0(t: float, theta: float) -> float:
    fringe = np.mean([np.cos(2 * np.pi * TRUTH[f] * t + theta) for f in ("f1", "f2")])
    return float(TRUTH["offset"] + TRUTH["amplitude"] * np.exp(-t / TRUTH["T2"]) * fringe)


def main() -> None:
    generator = np.random.default_rng(1)
    print("# Simulated counts. t is in microseconds and theta in radians.")
    print("t,theta,shots,zeros")
    for step in range(61):
        for theta in (0.0, 1.5708):
            t = step / 5
            print(f"{t},{theta},{SHOTS},{generator.binomial(SHOTS, p0(t, theta))}")


if __name__ == "__main__":
    main()
