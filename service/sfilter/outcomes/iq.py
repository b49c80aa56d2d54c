"""An averaged point of the IQ plane: a row's value is normal around a complex signal.

Each quadrature has the noise of `analog`. A qubit adds its own projection noise along the line
between the two levels, with the variance `projection`²·P(0)·P(1)·|level0 − level1|²/shots. Levels
that are found from the rows are those of the prepared states, which hold a share `impurity` of the
other state. A row's own `error` includes all that. A junk row follows a Cauchy distribution ten
times as wide.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sfilter.kernels.expression import Expression, apply
from sfilter.outcomes.analog import AVERAGING, JUNK_WIDTH, LARGEST, Analog
from sfilter.outcomes.law import Columns, Noise, Quadratic, column
from sfilter.outcomes.special import log
from sfilter_api import scalars
from sfilter_api.values import Floats, Prediction

_I, _Q = column("i"), column("q")
_TINY = 1e-150


class IQ(Analog):
    name = "iq"
    components = ("i", "q")
    columns = ("i", "q", *Analog.columns[1:])
    levels = (("level0_i", "level1_i"), ("level0_q", "level1_q"))
    noise_limits = {**Analog.noise_limits, "projection": math.inf, "impurity": 0.4}

    def checked_value(self, value: object) -> complex:
        point = value if type(value) is complex else scalars.point("value", value)
        return complex(*(scalars.finite("value", x, LARGEST) for x in (point.real, point.imag)))

    def split(self, value: Any) -> tuple[Any, ...]:
        return np.real(value), np.imag(value)

    def joined(self, components: Floats) -> Prediction:
        return components[0] + 1j * components[1]

    def most_noise(self, name: str, largest_signal: Callable[[], float]) -> float:
        # Twice the projection noise leaves room for rows of fewer shots than they say.
        return {"projection": 2.0, "impurity": 0.2}.get(name) or super().most_noise(
            name, largest_signal
        )

    def log_density(self, signal: Sequence[Expression], noise: Noise[Expression]) -> Expression:
        square, spread = self._squared_miss(signal, noise)
        return -0.5 * square - log(math.tau * spread)

    def log_junk(self, signal: Sequence[Expression], noise: Noise[Expression]) -> Expression:
        square, spread = self._squared_miss(signal, noise)
        return -1.5 * log(1 + square / JUNK_WIDTH**2) - log(math.tau * JUNK_WIDTH**2 * spread)

    def _squared_miss(
        self, signal: Sequence[Expression], noise: Noise[Expression]
    ) -> tuple[Expression, Expression]:
        """The squared Mahalanobis distance, and the product of the two standard deviations."""
        variance, (i, q) = self.row_variance(noise), (_I - signal[0], _Q - signal[1])
        if not noise.levels:
            return (i * i + q * q) / variance, variance
        axis = _Axis(noise, lambda x: apply("sqrt", x))
        (along, across), (place, _) = axis.turned(i, q), axis.aligned(*signal)
        projected = apply("max", place * (axis.length - place), 0) * AVERAGING
        wider = 1 + projected * (noise.projection * noise.projection) / variance
        return (along * along / wider + across * across) / variance, variance * apply("sqrt", wider)

    def aligned(self, values: Floats, noise: Noise[Any]) -> Floats:
        return np.array(_Axis(noise, np.sqrt).aligned(*values)) if noise.levels else values

    def variance(self, columns: Columns, noise: Noise[Any]) -> Quadratic:
        across, _, _ = super().variance(columns, noise)
        if not noise.levels:
            return across, 0.0, 0.0
        share = noise.projection**2 * columns[-1]
        across, linear, square = np.broadcast_arrays(
            across, share * _Axis(noise, np.sqrt).length, -share
        )
        return np.array([across, across]), *(np.array([x, 0 * x]) for x in (linear, square))  # type: ignore[return-value]


class _Axis:
    """The line from the cloud of state 1 to that of state 0, in numbers or in expressions."""

    def __init__(self, noise: Noise[Any], sqrt: Callable[[Any], Any]) -> None:
        zero_i, one_i, zero_q, one_q = noise.levels
        # The tiny step gives a direction to levels that are equal.
        i, q = zero_i - one_i + _TINY, zero_q - one_q
        apart = sqrt(i * i + q * q)
        inverse = 1 / apart
        self._cos, self._sin, self._origin = i * inverse, q * inverse, (one_i, one_q)
        self.length = apart / (1 - 2 * noise.impurity)
        self._start = noise.impurity * self.length

    def turned(self, i: Any, q: Any) -> tuple[Any, Any]:
        return i * self._cos + q * self._sin, q * self._cos - i * self._sin

    def aligned(self, i: Any, q: Any) -> tuple[Any, Any]:
        along, across = self.turned(i - self._origin[0], q - self._origin[1])
        return along + self._start, across
