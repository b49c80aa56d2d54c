"""The six terms of a cross-resonance drive, in the simulation of Dutt and others (2112.14553)."""

import math
from dataclasses import replace

import numpy as np

from benchmarks.accuracy.cells import HIGHER, LOWER, Mean, Median, Runs, Share
from benchmarks.accuracy.goals import fisher_bar, tomography
from benchmarks.accuracy.pool import Pool
from benchmarks.accuracy.tables import Table
from sfilter import Estimator
from tests.support.calibrations import PLAIN
from tests.support.calibrations import cross_resonance as instrument

TERMS = {"IX": -4.568, "IY": -1.465, "IZ": -0.290, "ZX": 6.500, "ZY": 1.391, "ZZ": 0.414}
KNOWN = {"t0": 0.0094, "e0": 0.0078, "e1": 0.0332}
TIMES = np.linspace(0.1, 0.6, 81)
_TEMPLATE = PLAIN["cross_resonance"]
PROBLEM = replace(
    _TEMPLATE.with_design(t_min=0.1, t_step=0.00625),
    p0=lambda x, **settings: instrument(x | KNOWN, **settings),
    grid=_TEMPLATE.grid | {"t": TIMES},
    experiments=486,
    shots=255,
)


async def cross_resonance(pool: Pool) -> list[Table]:
    bars, errors, holds = np.array(await pool.map(_run, 40), float).T
    peers = fisher_bar(PROBLEM, TERMS, tomography(TIMES)), PROBLEM.bound(TERMS)
    error = Mean(errors, HIGHER, ".3f", average=lambda x: np.sqrt(np.mean(x**2)))
    found = Median(bars, HIGHER, ".3f"), error, Share(holds, LOWER)
    header = "Runs", "Root of the summed variances", "Real error", "95% region holds"
    row = "{:.3f}; {:.3f}".format(*peers), Runs(len(bars)), *found
    return [Table(("An even sweep; the bound", *header), [row])]


def _run(seed: int) -> tuple[float, float, bool]:
    spec, rng = PROBLEM.spec, np.random.default_rng([seed, 1])
    estimator = Estimator(spec | {"prior": spec["prior"] | KNOWN, "seed": seed})
    for _ in range(PROBLEM.experiments):
        experiment = estimator.suggest(PROBLEM.shots)
        estimator.observe(experiment, **PROBLEM.outcome(TERMS, experiment, rng))
    answer = estimator.estimate().answers[0]
    error = math.dist(TERMS.values(), [answer.mean[name] for name in TERMS])
    return math.hypot(*answer.std.values()), error, estimator.region().contains(TERMS)
