"""Photon counting: a row's photons are Poisson, with the mean shots × signal.

With `scatter`, each row draws its own brightness from a gamma distribution (the negative binomial
law), whose relative standard deviation is `scatter`. A junk row may be dark, or many times too
bright.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sfilter.kernels.expression import Expression, constant
from sfilter.outcomes.law import Columns, Law, Noise, Quadratic, Repeats, column
from sfilter.outcomes.special import at_least, log, log1p, log_rising
from sfilter_api import scalars
from sfilter_api.readings import Reading
from sfilter_api.values import Floats, Observation

# Beyond this, float64 would blur the log likelihood.
MAX_PHOTONS = 10**12

_PHOTONS, _SHOTS = column("photons"), column("shots")
_SLACK = 1e-12
_DARKEST = 1e-30
_FEW_PHOTONS = 4


class Photons(Law):
    name = "photons"
    fields = ("photons",)
    columns = ("photons", "shots")
    components = ("photons",)
    signal_range = (-_SLACK, math.inf)
    noise_limits = {"outliers": 0.5, "scatter": math.inf}
    variance_function = (0.0, 1.0, 0.0)

    def checked(self, reading: Reading) -> dict[str, Any]:
        return {
            "shots": self.checked_shots(reading),
            "photons": scalars.bounded("photons", reading.photons, 0, MAX_PHOTONS),
        }

    def outcomes(self, observation: Observation) -> tuple[float, ...]:
        assert observation.photons is not None
        return observation.photons, observation.shots

    def most_noise(self, name: str, largest_signal: Callable[[], float]) -> float:
        return 0.5

    def log_density(self, signal: Sequence[Expression], noise: Noise[Expression]) -> Expression:
        mean, log_factorial = _mean(signal[0]), log_rising(constant(1), _PHOTONS)
        if noise.scatter.equals(0):
            return _PHOTONS * log(mean) - mean - log_factorial
        size = 1 / (noise.scatter * noise.scatter + 1e-18)
        drawn = _PHOTONS * log(mean / (size + mean)) - size * log1p(mean / size)
        return log_rising(size, _PHOTONS) + drawn - log_factorial

    def log_junk(self, signal: Sequence[Expression], noise: Noise[Expression]) -> Expression:
        """k photons or more have the probability m/(m + k), where m is one above the mean."""
        median = _mean(signal[0]) + 1
        return log(median / ((median + _PHOTONS) * (median + _PHOTONS + 1)))

    def measured(self, columns: Columns) -> Floats:
        return np.asarray(columns[:1] / columns[1])

    def variance(self, columns: Columns, noise: Noise[float]) -> Quadratic:
        return 0.0, 1 / columns[1], noise.scatter**2

    def unit_deviance(self, measured: Floats, signal: Floats) -> Floats:
        return 2 * (measured * np.log(np.maximum(measured, 1e-200) / signal) - (measured - signal))

    def inside(self, signal: Floats) -> Floats:
        return np.maximum(signal, _DARKEST)

    def deviance_moments(self, precision: Floats, signal: Floats) -> tuple[Floats, Floats]:
        """Summed over the counts where few are expected; elsewhere those of a χ²."""
        mean, variance = super().deviance_moments(precision, signal)
        few = precision * signal < _FEW_PHOTONS
        expected = (precision * signal)[few]
        chance, first, second = np.exp(-expected), np.zeros(len(expected)), np.zeros(len(expected))
        for count in range(4 * _FEW_PHOTONS + 1):
            deviance = self.unit_deviance(np.full(len(expected), count), expected)
            first += chance * deviance
            second += chance * deviance**2
            chance = chance * expected / (count + 1)
        mean[few], variance[few] = first, np.maximum(second - first**2, 0)
        return mean, variance

    def homogeneity_moments(self, repeats: Repeats) -> tuple[Floats, Floats]:
        """Those of a multinomial, which shares a setting's photons out among its rows."""
        rows, shots, inverses, mean = repeats
        photons = np.where(shots * mean > 1.5, shots * mean, np.nan)
        variance = 2 * (rows - 1) + (shots * inverses - rows**2 - 2 * rows + 2) / photons
        return rows - 1, variance


def _mean(signal: Expression) -> Expression:
    return _SHOTS * at_least(signal, _DARKEST, _SLACK)
