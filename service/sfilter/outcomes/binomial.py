"""Single-shot readout: so many of a row's shots gave 0, each with the probability P(0).

With `scatter`, each row draws its own P(0) from a beta distribution (the beta-binomial law), whose
standard deviation is `scatter` at P(0) = ½. A junk row is equally likely to hold any count.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sfilter.kernels.expression import Expression, constant
from sfilter.outcomes.law import FEW_SHOTS, Columns, Law, Noise, Quadratic, Repeats, column
from sfilter.outcomes.special import at_least, log, log_rising
from sfilter_api import scalars
from sfilter_api.errors import InvalidInputError
from sfilter_api.readings import Reading
from sfilter_api.values import Floats, Observation

# Rounding may carry a probability this far outside [0, 1] without ruling the particle out.
SLACK = 1e-9
# An outcome less likely than this is rounding error on an impossible one.
NEGLIGIBLE = 1e-15

ZEROS, ONES = column("zeros"), column("ones")


def concentration(scatter: Expression) -> Expression:
    """Of the beta distribution that has this standard deviation at a mean of ½."""
    return 1 / (4 * scatter * scatter + 1e-18) - 1


class Binomial(Law):
    name = "binomial"
    fields = ("zeros",)
    columns = ("zeros", "ones")
    components = ("zeros",)
    default_shots = None
    levels = ()
    signal_range = (-SLACK, 1 + SLACK)
    noise_limits = {"outliers": 0.5, "scatter": 0.49}
    variance_function = (0.0, 1.0, -1.0)

    def checked(self, reading: Reading) -> dict[str, Any]:
        shots = self.checked_shots(reading)
        if (zeros := scalars.bounded("zeros", reading.zeros, 0, 10**9)) > shots:
            raise InvalidInputError("zeros", f"{zeros} is above shots, {shots}")
        return {"shots": shots, "zeros": zeros}

    def outcomes(self, observation: Observation) -> tuple[float, ...]:
        assert observation.zeros is not None
        return observation.zeros, observation.shots - observation.zeros

    def most_noise(self, name: str, largest_signal: Callable[[], float]) -> float:
        # A full fringe has a standard deviation of 0.35, and must not pass for scatter.
        return 0.25

    def log_density(self, signal: Sequence[Expression], noise: Noise[Expression]) -> Expression:
        zero, one = (at_least(p, NEGLIGIBLE, SLACK) for p in (signal[0], 1 - signal[0]))
        orderings = log_rising(ONES + 1, ZEROS) - log_rising(constant(1), ZEROS)
        if noise.scatter.equals(0):
            return orderings + ZEROS * log(zero) + ONES * log(one)
        size = concentration(noise.scatter)
        drawn = log_rising(size * zero, ZEROS) + log_rising(size * one, ONES)
        return orderings + drawn - log_rising(size, ZEROS + ONES)

    def log_junk(self, signal: Sequence[Expression], noise: Noise[Expression]) -> Expression:
        return -log(ZEROS + ONES + 1)

    def shots(self, columns: Columns) -> Floats:
        return np.asarray(columns[0] + columns[1])

    def measured(self, columns: Columns) -> Floats:
        return np.asarray(columns[:1] / np.maximum(self.shots(columns), 1e-300))

    def variance(self, columns: Columns, noise: Noise[float]) -> Quadratic:
        shots = columns[0] + columns[1] + 1e-200
        scale = (1 + 4 * noise.scatter**2 * (shots - 1)) / shots
        return 0.0, scale, -scale

    def precision(self, columns: Columns, signal: Floats, noise: Noise[float]) -> Floats:
        return np.asarray(np.ones(signal.shape) / self.variance(columns, noise)[1])

    def unit_deviance(self, measured: Floats, signal: Floats) -> Floats:
        zero, one = np.maximum(measured, 1e-300), np.maximum(1 - measured, 1e-300)
        return np.asarray(2 * (zero * np.log(zero / signal) + one * np.log(one / (1 - signal))))

    def spreads(self, columns: Columns) -> tuple[str, ...]:
        return ("scatter",) if self.shots(columns).max() > 1 else ()

    def inside(self, signal: Floats) -> Floats:
        return np.minimum(np.maximum(signal, 1e-12), 1 - 1e-12)

    def deviance_moments(self, precision: Floats, signal: Floats) -> tuple[Floats, Floats]:
        """Summed over the outcomes where few are likely; elsewhere those of a χ²."""
        mean, variance = super().deviance_moments(precision, signal)
        shots, rarer = np.maximum(np.rint(precision), 1), np.minimum(signal, 1 - signal)
        few = (shots <= FEW_SHOTS) | (shots * rarer < FEW_SHOTS / 4)
        mean[few], variance[few] = self.summed_moments(shots[few], rarer[few])
        return mean, variance

    def homogeneity_moments(self, repeats: Repeats) -> tuple[Floats, Floats]:
        """Haldane's, which are exact given the totals, and so hold for rare outcomes too."""
        r, n, inverses, p = repeats
        n = np.where((n > np.maximum(r, 3)) & (p > 0) & (p < 1), n, np.nan)
        uneven_rows = (n * inverses - r**2) / (n - 2)
        uneven_outcomes = (1 / self.unit_variance(self.inside(p)) - 4) / (n - 2)
        variance = (
            2 * n / (n - 3)
            * ((r - 1) * (n - r) / (n - 1) - uneven_rows)
            * ((n - 2) / (n - 1) - uneven_outcomes)
            + n**2 / (n - 1) * uneven_rows * uneven_outcomes
        )  # fmt: skip
        return (r - 1) * n / (n - 1), variance
