"""Random walks whose rate is to be learned, and the exact posterior of that rate, on a grid."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct

from sfilter import Estimator
from tests.support.drifting import RATE, drifting, follow, p0, random_walk
from tests.support.oracles import cells


class Walk(NamedTuple):
    """An estimator after its rows, and the truth. `log_likelihood` takes values and a row."""

    estimator: Estimator
    name: str
    rate: float
    ends: tuple[float, float]
    log_likelihood: Callable
    jumps: float = 0.0

    def learned(self):
        """The rate's mean and standard deviation."""
        answer, name = self.estimator.estimate().answers[0], f"{self.name}_rate"
        return answer.mean[name], answer.std[name]

    def exact(self, size=1024):
        """The same from a grid over the value and the rate: a coarse one, and then a fine one."""
        ends = np.ptp(self.ends) * np.array([1e-7, 0.1])
        for _ in range(2):
            logs = cells(*np.log(ends), 24)
            rates, weights = np.exp(logs), self._weights(np.exp(logs), size)
            kept = logs[weights > 1e-5 * weights.max()][[0, -1]]
            ends = np.clip(np.exp(kept + np.array([-1, 1]) * (logs[1] - logs[0])), *ends)
        mean = weights @ rates
        return mean, np.sqrt(weights @ (rates - mean) ** 2)

    def _weights(self, rates, size):
        """A walk that reflects at both ends damps each cosine of the density on its own."""
        grid, waves = cells(*self.ends, size), np.pi * np.arange(size) / np.ptp(self.ends)
        joint, rows = np.ones((len(rates), size)), self.estimator.history()
        for row, seconds in zip(rows, np.diff([x.clock for x in rows], prepend=0), strict=True):
            damping = np.exp(
                -seconds * (np.outer(rates, waves) ** 2 / 2 + self.jumps * (waves > 0))
            )
            logs = self.log_likelihood(grid, row)
            joint = np.maximum(idct(dct(joint) * damping), 0) * np.exp(logs - logs.max())
            joint /= joint.sum()
        return joint.sum(axis=1)


def brightness(seed, rng, rows=400, jumps=1e-4):
    """Sharp rows: each step is some six times a row's error."""
    rate, ends, clocks = 40.0, (2000, 20_000), 225.0 * np.arange(rows)
    path = _path(rng, rate, ends, clocks)
    spec = {"outcome": "photons", "signal": "x"} | _spec(seed, ends, jumps)
    estimator = Estimator(spec)
    for clock, value in zip(clocks, path, strict=True):
        estimator.observe(photons=rng.poisson(value), clock=clock)
    return Walk(estimator, "x", rate, ends, lambda x, row: row.photons * np.log(x) - x, jumps)


def voltage(seed, rng, rows=400, is_even=True, error=0.7):
    """Steps of 0.02 to 0.4 a tick. Uneven rows are from a tenth of a tick to 300 apart."""
    rate, ends = 0.02 * 20 ** rng.random(), (-50, 50)
    clocks = np.cumsum(np.ones(rows) if is_even else 0.1 * 3000 ** rng.random(rows))
    path = _path(rng, rate, ends, clocks)
    estimator = Estimator({"outcome": "analog", "signal": "x"} | _spec(seed, ends, 0))
    for clock, value in zip(clocks, path, strict=True):
        estimator.observe(value=rng.normal(value, error), error=error, clock=clock)
    return Walk(estimator, "x", rate, ends, lambda x, row: -(((row.value - x) / error) ** 2) / 2)


def qubit(seed, rng, rows=400):
    """Blunt rows, whose likelihood has many fringes."""

    def log_likelihood(f, row):
        p = p0(f, row.t, row.theta)
        return row.zeros * np.log(p) + (row.shots - row.zeros) * np.log1p(-p)

    estimator = follow(drifting(seed, rate="learn"), random_walk(rng, rows), rng)
    return Walk(estimator, "f", RATE, (-1, 1), log_likelihood)


def _spec(seed, ends, jumps):
    drift = {"x": {"rate": "learn", "jumps": jumps}}
    return {"seed": seed, "prior": {"x": {"uniform": list(ends)}}, "drift": drift}


def _path(rng, rate, ends, clocks):
    steps, span = np.sqrt(np.diff(clocks, prepend=clocks[0])), np.ptp(ends)
    free = rng.uniform(0, span) + rate * np.cumsum(steps * rng.normal(size=len(clocks)))
    return ends[1] - np.abs(free % (2 * span) - span)
