"""The two lowest levels of an Ising chain, against QMEGS at equal total evolution time.

The problem and the peer are those of Ding, Li, Lin, Ni, Ying and Zhang, arXiv:2402.01013.
"""

from functools import cache, partial, reduce

import numpy as np

from benchmarks.accuracy.cells import (
    HIGHER,
    LOWER,
    Mean,
    Median,
    Runs,
    Share,
    Text,
)
from benchmarks.accuracy.pool import Pool
from benchmarks.accuracy.tables import Row, Table
from sfilter import Estimator
from sfilter_api.values import Floats

_SITES = 8
_LONGEST = 1600.0
_TIMES = 500
_WINDOW = 1.1
_SHOTS = 4
_SPEC = {
    "model": "spectrum",
    "prior": {
        **{name: {"uniform": [-_WINDOW, _WINDOW]} for name in ("E1", "E2")},
        "w1": {"uniform": [0, 1]},
        "contrast": {"uniform": [0.5, 1]},
    },
}
_GOAL = {"goal": ["E1", "E2"]}
DESIGNS = {
    "`pgh`, the same longest time": {"t_max": _LONGEST},
    "`goal`, the same longest time": _GOAL | {"t_max": _LONGEST},
    "`goal` per second, t free": _GOAL | {"per": "second"},
}


async def ising(pool: Pool) -> list[Table]:
    errors, times = np.array(await pool.map(_qmegs, 1000)).T
    peer, time = errors.mean(), times.mean()
    jobs = {name: pool.map(partial(estimated, each, time), 200) for name, each in DESIGNS.items()}
    products = (Text(f"{average(errors) * time:.0f}") for average in (np.mean, np.median))
    rows: list[Row] = [("QMEGS", Runs(len(errors)), *products, Text("1.00"), "")]
    for name, job in jobs.items():
        errors, holds = map(np.array, zip(*await job, strict=True))
        products = (average(errors * time, HIGHER, ".0f") for average in (Mean, Median))
        gain = Text(f"{peer / errors.mean():.2f}")
        rows.append((name, Runs(len(errors)), *products, gain, Share(holds, LOWER)))
    header = "Mean error × total time", "Median", "Times smaller", "95% intervals hold"
    return [Table(("Method", "Runs", *header), rows)]


@cache
def _levels() -> Floats:
    """Of −Σ ZZ − 4·Σ X on a ring, scaled to norm 1."""

    def on(sites: set[int], pauli: Floats) -> Floats:
        return reduce(np.kron, [pauli if site in sites else np.eye(2) for site in range(_SITES)])

    z, x = np.diag([1.0, -1.0]), np.eye(2)[::-1]
    terms = (on({site, (site + 1) % _SITES}, z) + 4 * on({site}, x) for site in range(_SITES))
    levels = np.linalg.eigvalsh(-sum(terms))
    return levels[:100] / np.abs(levels).max()


def _system(rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Energies and their populations."""
    return _levels() + rng.uniform(-0.05, 0.05), np.r_[0.4, 0.4, np.full(98, 0.2 / 98)]


def _qmegs(seed: int) -> tuple[float, float]:
    """The larger of the two errors, and the total time of all the shots."""
    rng = np.random.default_rng([seed, 1])
    energies, populations = _system(rng)
    times = _LONGEST * rng.standard_normal(4 * _TIMES)
    times = times[np.abs(times) <= _LONGEST][:_TIMES]
    exact = np.exp(-1j * np.outer(times, energies)) @ populations
    real, imaginary = (2 * rng.binomial(1, (1 + x) / 2) - 1 for x in (exact.real, exact.imag))
    measured = real + 1j * imaginary

    def heights(grid: Floats) -> Floats:
        return np.abs(np.exp(1j * np.outer(grid, times)) @ measured)

    # The grid covers the levels alone, which can only favour the peer.
    coarse = np.arange(-_WINDOW, -0.7, 1 / _LONGEST)
    found, remaining = [], heights(coarse)
    for _ in range(2):
        fine = coarse[remaining.argmax()] + np.linspace(-1, 1, 201) / _LONGEST
        found.append(fine[heights(fine).argmax()])
        remaining[np.abs(coarse - found[-1]) < 5 / _LONGEST] = 0
    return np.abs(np.sort(found) - energies[:2]).max(), 2 * np.abs(times).sum()


def estimated(design: dict[str, object], total: float, seed: int) -> tuple[float, np.ndarray]:
    """The larger error, and whether each interval holds. No row may pass the total time."""
    rng = np.random.default_rng([seed, 1])
    energies, populations = _system(rng)
    estimator = Estimator(_SPEC | {"seed": seed, "design": design})
    while (total := total - _SHOTS * (asked := estimator.suggest(_SHOTS)).t) >= 0:
        p0 = populations @ np.cos((energies - asked.theta) * asked.t / 2) ** 2
        estimator.observe(asked, zeros=rng.binomial(_SHOTS, min(p0, 1)))
    answer = estimator.estimate().answers[0]
    means, stds = (np.array([each["E1"], each["E2"]]) for each in (answer.mean, answer.std))
    errors = np.abs(means - energies[:2])
    return errors.max(), errors < 1.96 * stds
