"""Find a Rabi frequency with any instrument. Start `sfilter serve`, then run this [HOST:PORT]."""

import math
import random
import sys

from sfilter_client import Client


def measure(t: float, shots: int) -> int:
    """Replace with your instrument: drive for t seconds, `shots` times, and count the zeros."""
    return sum(random.random() < math.cos(7.3e6 * t / 2) ** 2 for _ in range(shots))


spec = {
    "model": "rabi",
    "robust": True,
    "shots": 20,
    "seed": 1,
    "prior": {"omega": {"uniform": [0, 2e7]}},
    "design": {"t_max": 5e-5},  # the longest pulse, in seconds
}
with Client(*sys.argv[1:]) as client:
    session = client.create_session("my-qubit", spec, exist_ok=True)
    for _ in range(50):
        experiment = session.suggest()
        session.observe(experiment, zeros=measure(experiment.t, experiment.shots))
    estimate = session.estimate()

if not estimate.trusted:
    sys.exit("\n".join(["Not trusted.", *(each.message for each in estimate.warnings)]))
answer = estimate.answers[0]
print(f"omega = {answer.mean['omega']:.3f} +/- {answer.std['omega']:.2g} rad/s")
