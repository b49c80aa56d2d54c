"""An averaged signal, such as a voltage: a row's value is normal around the signal.

Its standard deviation is the row's own `error`, or else `sigma`/√shots. `scatter` adds to that in
quadrature. A junk row follows a Cauchy distribution ten times as wide.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sfilter.kernels.expression import Expression
from sfilter.outcomes.law import Columns, Law, Noise, Quadratic, column
from sfilter.outcomes.special import log
from sfilter_api import scalars
from sfilter_api.errors import InvalidInputError
from sfilter_api.readings import Reading
from sfilter_api.values import Floats, Observation

_VALUE, _ERROR, _AVERAGING = map(column, ("value", "error", "averaging"))
_JUNK_WIDTH = 10.0
_LARGEST = 1e100
_SMALLEST_ERROR = 1e-100
# No value is known to a smaller share of itself, or rows with no noise would have no bound.
_ROUNDING = 1e-15


class Analog(Law):
    name = "analog"
    fields = ("value", "error")
    # A row has an `error`, or `averaging` = 1/shots; the other is 0.
    columns = ("value", "shots", "error", "averaging")
    signal_range = (-math.inf, math.inf)
    noise_limits = {"outliers": 0.5, "scatter": math.inf, "sigma": math.inf}
    variance_function = (1.0, 0.0, 0.0)

    def checked(self, reading: Reading, shots: int, has_sigma: bool) -> dict[str, Any]:
        value = scalars.finite("value", reading.value, _LARGEST)
        if reading.error is None:
            if not has_sigma:
                reason = 'is required, unless the spec\'s [noise] has a sigma, such as "learn"'
                raise InvalidInputError("error", reason)
            return {"value": value}
        if (error := scalars.finite("error", reading.error, _LARGEST)) < _SMALLEST_ERROR:
            raise InvalidInputError(
                "error", f"must be above 0, and at least 1e-100 (got {error:g})"
            )
        return {"value": value, "error": error}

    def outcomes(self, observation: Observation) -> tuple[float, ...]:
        assert observation.value is not None
        error, shots = observation.error, observation.shots
        return observation.value, shots, error or 0.0, 0.0 if error else 1 / shots

    def planned(self, shots: int, latest: Floats) -> tuple[float, ...]:
        """An instrument that gave its own error is taken to go on in the same way."""
        for _, earlier_shots, error, _ in latest.tolist():
            if error:
                return 0.0, shots, error * math.sqrt(earlier_shots / shots), 0.0
        return 0.0, shots, 0.0, 1 / shots

    def most_noise(self, name: str, largest_signal: Callable[[], float]) -> float:
        # One shot may be far noisier than the signal that averaging digs out.
        return largest_signal() * (1000 if name == "sigma" else 10)

    def log_density(self, signal: Sequence[Expression], noise: Noise[Expression]) -> Expression:
        variance, miss = _variance(noise), _VALUE - signal[0]
        return -0.5 * (miss * miss / variance + log(math.tau * variance))

    def log_junk(self, signal: Sequence[Expression], noise: Noise[Expression]) -> Expression:
        square, miss = _JUNK_WIDTH**2 * _variance(noise), _VALUE - signal[0]
        return 0.5 * log(square) - log(math.pi * (square + miss * miss))

    def measured(self, columns: Columns) -> Floats:
        return np.asarray(columns[:1])

    def variance(self, columns: Columns, noise: Noise[float]) -> Quadratic:
        values, _, errors, averaging = columns
        if not (np.any(noise.sigma) or np.any(noise.scatter) or np.any(errors)):
            return self.variance_function  # before the first row, nothing is known of the noise
        rounding = (_ROUNDING * values) ** 2 + _SMALLEST_ERROR**2
        return errors**2 + noise.sigma**2 * averaging + noise.scatter**2 + rounding, 0.0, 0.0

    def spreads(self, columns: Columns) -> tuple[str, ...]:
        _, _, errors, _ = columns
        return ("scatter",) if errors.any() else ("sigma",)

    def unit_deviance(self, measured: Floats, signal: Floats) -> Floats:
        return (measured - signal) ** 2


def _variance(noise: Noise[Expression]) -> Expression:
    own = _ERROR * _ERROR + _ROUNDING**2 * _VALUE * _VALUE + _SMALLEST_ERROR**2
    return own + _AVERAGING * noise.sigma * noise.sigma + noise.scatter * noise.scatter
