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

_VALUE, _ERROR, AVERAGING = map(column, ("value", "error", "averaging"))
JUNK_WIDTH = 10.0
LARGEST = 1e100
_SMALLEST_ERROR = 1e-100
# No value is known to a smaller share of itself, or rows with no noise would have no bound.
_ROUNDING = 1e-15


class Analog(Law):
    name = "analog"
    fields = ("value", "error")
    components: tuple[str, ...] = ("value",)
    # A row has an `error`, or `averaging` = 1/shots; the other is 0.
    columns: tuple[str, ...] = ("value", "shots", "error", "averaging")
    is_unscaled = True
    signal_range = (-math.inf, math.inf)
    noise_limits = {"outliers": 0.5, "scatter": math.inf, "sigma": math.inf}
    variance_function = (1.0, 0.0, 0.0)

    def checked(self, reading: Reading) -> dict[str, Any]:
        row = {"shots": self.checked_shots(reading), "value": self.checked_value(reading.value)}
        if reading.error is None:
            return row
        if (error := scalars.finite("error", reading.error, LARGEST)) < _SMALLEST_ERROR:
            reason = f"must be above 0, and at least 1e-100 (got {error:g})"
            raise InvalidInputError("error", reason)
        return row | {"error": error}

    def checked_value(self, value: object) -> complex:
        if isinstance(value, complex | np.complexfloating):
            raise InvalidInputError("value", 'is complex, which needs outcome = "iq"')
        return scalars.finite("value", value, LARGEST)

    def outcomes(self, observation: Observation) -> tuple[float, ...]:
        error, shots = observation.error, observation.shots
        return *self.split(observation.value), shots, error or 0.0, 0.0 if error else 1 / shots

    def planned(self, shots: int, latest: Floats) -> tuple[float, ...]:
        """An instrument that gave its own error is taken to go on in the same way."""
        value = [0.0] * len(self.components)
        for *_, earlier_shots, error, _ in latest.tolist():
            if error:
                return *value, shots, error * math.sqrt(earlier_shots / shots), 0.0
        return *value, shots, 0.0, 1 / shots

    def most_noise(self, name: str, largest_signal: Callable[[], float]) -> float:
        # One shot may be far noisier than the signal that averaging digs out.
        return largest_signal() * (1000 if name == "sigma" else 10)

    def log_density(self, signal: Sequence[Expression], noise: Noise[Expression]) -> Expression:
        variance, miss = self.row_variance(noise), _VALUE - signal[0]
        return -0.5 * (miss * miss / variance + log(math.tau * variance))

    def log_junk(self, signal: Sequence[Expression], noise: Noise[Expression]) -> Expression:
        square, miss = JUNK_WIDTH**2 * self.row_variance(noise), _VALUE - signal[0]
        return 0.5 * log(square) - log(math.pi * (square + miss * miss))

    def row_variance(self, noise: Noise[Expression]) -> Expression:
        own = _ERROR * _ERROR
        for value in map(column, self.components):
            own += _ROUNDING**2 * value * value
        own += _SMALLEST_ERROR**2
        return own + AVERAGING * noise.sigma * noise.sigma + noise.scatter * noise.scatter

    def measured(self, columns: Columns) -> Floats:
        return np.asarray(columns[:-3])

    def variance(self, columns: Columns, noise: Noise[float]) -> Quadratic:
        *values, _, errors, averaging = columns
        if not (np.any(noise.sigma) or np.any(noise.scatter) or np.any(errors)):
            return np.ones_like(errors), 0.0, 0.0  # before the first row, no noise is known
        rounding = sum((_ROUNDING * each) ** 2 for each in values) + _SMALLEST_ERROR**2
        return errors**2 + noise.sigma**2 * averaging + noise.scatter**2 + rounding, 0.0, 0.0

    def spreads(self, columns: Columns) -> tuple[str, ...]:
        return ("scatter",) if columns[-2].any() else ("sigma",)

    def unit_deviance(self, measured: Floats, signal: Floats) -> Floats:
        return (measured - signal) ** 2
