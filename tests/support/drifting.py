"""A qubit whose frequency drifts and jumps, and its exact filter on a grid, in plain numpy."""

import math

import numpy as np
from scipy.ndimage import gaussian_filter1d

from sfilter import Estimator
from tests.support.oracles import cells

T2, AMPLITUDE, RATE, SHOTS = 20.0, 0.45, 0.002, 10
STEADY = {
    "model": "ramsey",
    "shots": SHOTS,
    "prior": {"f": {"uniform": [-1, 1]}, "T2": T2, "amplitude": AMPLITUDE},
}


def drifting(seed, rate=RATE, jumps=0, **prior):
    drift = {"f": {"rate": rate, "jumps": jumps}}
    return STEADY | {"seed": seed, "prior": STEADY["prior"] | prior, "drift": drift}


def p0(f, t, theta):
    return 0.5 + AMPLITUDE * np.exp(-t / T2) * np.cos(2 * np.pi * f * t + theta)


def random_walk(rng, steps, rate=RATE, start=None):
    """One value a second, reflected into [−1, 1]."""
    free = (rng.uniform(-1, 1) if start is None else start) + rate * rng.normal(size=steps).cumsum()
    return 1 - np.abs((free + 1) % 4 - 2)


def follow(spec, path, rng, model=p0, start=0):
    """An estimator, or one built from this spec, after one experiment a second along the path."""
    estimator = spec if isinstance(spec, Estimator) else Estimator(spec)
    for clock, f in enumerate(path, start):
        experiment = estimator.suggest()
        zeros = rng.binomial(experiment.shots, model(f, experiment.t, experiment.theta))
        estimator.observe(experiment, zeros=zeros, clock=clock)
    return estimator


def tracked(estimator, name="f"):
    """The track's means and standard deviations."""
    return np.array([(point.mean[name], point.std[name]) for point in estimator.track()]).T


def grid_filter(history, rate=RATE, size=4000):
    """The exact mean and standard deviation after each row, and the log evidence."""
    grid, weights = cells(-1, 1, size), np.full(size, 1 / size)
    found, log_evidence, clock = [], 0.0, history[0].clock
    for row in history:
        if row.clock > clock:
            weights = gaussian_filter1d(weights, rate * (row.clock - clock) ** 0.5 * size / 2)
        p = p0(grid, row.t, row.theta)
        weights = weights * p**row.zeros * (1 - p) ** (row.shots - row.zeros)
        log_evidence += math.log(math.comb(row.shots, row.zeros)) + np.log(weights.sum())
        weights, clock = weights / weights.sum(), row.clock
        mean = weights @ grid
        found.append((mean, np.sqrt(weights @ (grid - mean) ** 2)))
    return *np.array(found).T, log_evidence


def one_over_f(rng, clocks, size):
    """Noise of this standard deviation in each decade from a second to a day, at the clocks.

    It is a sum of Ornstein-Uhlenbeck processes, two to a decade.
    """
    times = np.geomspace(1, 1e5, 11)
    parts, path = rng.normal(size=len(times)), []
    for gap in np.diff(clocks, prepend=clocks[0]):
        kept = np.exp(-gap / times)
        parts = kept * parts + np.sqrt(1 - kept**2) * rng.normal(size=len(times))
        path.append(parts.sum())
    return size / math.sqrt(2) * np.array(path)
