"""Random two-qubit systems for the Qiskit benchmarks, and where their results go."""

import json
from pathlib import Path

import numpy as np

# All of these commute with ZZ, so the state 00 populates exactly two eigenvalues.
TERMS = ("II", "ZI", "IZ", "ZZ", "XX", "YY", "XY")
# An Ising pair, whose Trotter step is short enough for a noisy device.
ISING = ("II", "ZI", "IZ", "XX")


def hamiltonian(seed, terms=TERMS):
    """Coefficients uniform on [−0.5, 0.5], drawn until each of the two populations exceeds 0.1."""
    rng = np.random.default_rng([4, seed])
    while True:
        c = {term: round(rng.uniform(-0.5, 0.5), 6) * (term in terms) for term in TERMS}
        along, across = c["ZI"] + c["IZ"], np.hypot(c["XX"] - c["YY"], c["XY"])
        if abs(along) < 0.8 * np.hypot(along, across):
            return " ".join(f"{c[term]:+.6f}*{term}" for term in terms)


def save(name, results):
    path = Path(__file__).parent / "out" / f"{name}.json"
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps(results, indent=1))
