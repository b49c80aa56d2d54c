"""When to measure a random walk again, by a Kalman filter for each rate on a grid."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from tests.support.oracles import cells

ERROR, TOLERANCE, RANGE = 0.7, 3.0, 200.0
# The prior of "learn", written out.
BROAD = {"log_uniform": [1e-7 * RANGE, 0.1 * RANGE]}


def voltage(seed, rate="learn", **drift):
    return {
        "seed": seed,
        "outcome": "analog",
        "signal": "x",
        "prior": {"x": {"uniform": [-RANGE / 2, RANGE / 2]}},
        "drift": {"x": {"rate": rate, "tolerance": TOLERANCE} | drift},
    }


class KalmanGrid:
    """The exact posterior of `voltage`, far from the ends of its range."""

    def __init__(self, rate="learn"):
        learned = np.exp(cells(*np.log(BROAD["log_uniform"]), 140))
        self.rates = learned if rate in ("learn", BROAD) else np.array([rate])
        # With "learn", the forecast's prior is even in the square of the rate.
        self.caution = self.rates**2 if rate == "learn" else 1
        self.weights = np.full(len(self.rates), 1 / len(self.rates))
        self.clock = None

    def observe(self, *, value, error, clock):
        if self.clock is None:
            self.means, self.variances = np.outer([value, error**2], np.ones(len(self.rates)))
        else:
            before = self.variances + self.rates**2 * (clock - self.clock)
            total, misses = before + error**2, value - self.means
            self.weights = self.weights * np.exp(-(misses**2) / total / 2) / np.sqrt(total)
            self.weights /= self.weights.sum()
            self.means = self.means + before / total * misses
            self.variances = before * error**2 / total
        self.clock, self.mean = clock, self.weights @ self.means

    def chance(self, seconds, estimate):
        stds, offsets = np.sqrt(self.variances + self.rates**2 * seconds), self.means - estimate
        tails = ndtr((offsets - TOLERANCE) / stds) + ndtr((-offsets - TOLERANCE) / stds)
        return np.average(tails, weights=self.weights * self.caution)

    def due(self, risk=0.01):
        def excess(log_seconds):
            return self.chance(np.exp(log_seconds), self.mean) - risk

        return self.clock + (np.exp(brentq(excess, -20, 40, xtol=1e-3)) if excess(-20) < 0 else 0)
