"""Find the three hyperfine lines of an NV centre from photon counts.

Start `sfilter serve`, then run this [HOST:PORT]. Times are in µs and frequencies in MHz.
"""

import sys

import numpy as np

from sfilter_client import Client

TRUTH = {"detuning": 4.37, "splitting": 2.16, "t2": 3.0, "rate": 0.03, "contrast": 0.15}
rng = np.random.default_rng(1)


def measure(t: float, phase: float, shots: int) -> int:
    """Replace with your instrument: run `shots` Ramsey sequences, and count all their photons.

    The spin precesses for a time t, and the second pulse is shifted by `phase`. Each of the three
    states of the nitrogen-14 nucleus gives a line of its own.
    """
    lines = TRUTH["detuning"] + TRUTH["splitting"] * np.array([-1, 0, 1])
    fringe = np.cos(2 * np.pi * lines * t + phase).mean() * np.exp(-((t / TRUTH["t2"]) ** 2))
    return int(rng.poisson(shots * TRUTH["rate"] * (1 + TRUTH["contrast"] * fringe)))


spec = {
    "outcome": "photons",
    "signal": "rate * (1 + contrast * exp(-(t/t2)**2) * cos(2*pi*detuning*t + phase)"
    " * (1 + 2*cos(2*pi*splitting*t)) / 3)",
    "shots": 100_000,
    "seed": 1,
    "prior": {
        "detuning": {"uniform": [0, 10]},
        "splitting": {"uniform": [1, 3.5]},
        "t2": {"uniform": [1, 6]},
        "rate": {"uniform": [0.02, 0.04]},
        "contrast": {"uniform": [0.05, 0.25]},
    },
    "settings": {"phase": {"values": [0, np.pi / 2, np.pi, 3 * np.pi / 2]}},
    "design": {"strategy": "information", "t_max": 5},
}
with Client(*sys.argv[1:]) as client:
    session = client.create_session("my-nv", spec, exist_ok=True)
    with session.loop(steps=160) as loop:
        for experiment in loop:
            photons = measure(experiment.t, experiment.settings["phase"], experiment.shots)
            loop.observe(photons=photons)
    estimate = session.estimate()

if not estimate.trusted:
    sys.exit("\n".join(["Not trusted.", *(each.message for each in estimate.warnings)]))
answer = estimate.answers[0]

# The covariance is in the order of the prior, which begins with the detuning and the splitting.
for name, side in (("lower", -1), ("centre", 0), ("upper", 1)):
    line = answer.mean["detuning"] + side * answer.mean["splitting"]
    std = np.sqrt([1, side] @ answer.covariance[:2, :2] @ [1, side])
    print(f"{name} = {line:.4f} +/- {std:.2g} MHz")
