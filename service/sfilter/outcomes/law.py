"""The interface of an observation law: how a row is distributed, given the signal.

A signal has one or more components μ, and a row measures each of them once. A law gives the row's
log probability, for the filter; its residuals, for the checks; and its variance, whose inverse is
its Fisher information, for the design. As in a generalised linear model, that variance is
V(μ)/precision, and it is at most quadratic in μ (Morris, 1982). Residuals and variances are along
the axes on which the components are independent: see `aligned`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from sfilter.kernels.expression import Expression, apply, variable
from sfilter_api import scalars
from sfilter_api.limits import MAX_SHOTS
from sfilter_api.readings import Reading
from sfilter_api.values import Floats, Observation, Prediction

_Size = TypeVar("_Size")

# The columns of some rows, each an array (m,); or those of one row, each a number.
Columns = Any
# a, b and c of a + b·μ + c·μ².
Quadratic = tuple[Any, Any, Any]
NOISE_SIZES = ("outliers", "scatter", "sigma", "projection", "impurity")
# A fit may pass through points whose signal is none, and must find its way back.
_MARGIN = 1e-9
# Up to so many shots, a deviance is far from a χ².
FEW_SHOTS = 16


def column(name: str) -> Expression:
    """A column of the row, under a name that no parameter or setting can have."""
    return variable(f"row.{name}")


class Noise(NamedTuple, Generic[_Size]):
    """The entries of the spec's `[noise]`, with 0 for one that is absent.

    `levels` are those of the law, in its order, where the noise depends on them.
    """

    outliers: _Size
    scatter: _Size
    sigma: _Size
    projection: _Size
    impurity: _Size
    levels: Sequence[_Size]

    @classmethod
    def of(
        cls, sizes: Mapping[str, _Size], absent: _Size, levels: Sequence[_Size] = ()
    ) -> "Noise[_Size]":
        return cls._make([*(sizes.get(name, absent) for name in NOISE_SIZES), levels])


class Repeats(NamedTuple):
    """Settings that were measured several times, with an entry for each.

    `precision` and `inverses` are the sums of its rows' precisions and of their inverses.
    """

    rows: Floats
    precision: Floats
    inverses: Floats
    mean: Floats


class Law(ABC):
    """Signals, and what is measured of them, are (c, m) for c components and m rows."""

    # The spec's `outcome`, and the fields of an `Observation` that it takes, the needed one first.
    name: ClassVar[str]
    fields: ClassVar[tuple[str, ...]]
    # The numbers that are kept of a row, and the names of what it measures.
    columns: tuple[str, ...]
    components: tuple[str, ...]
    # So many of a row's components follow from the others.
    constraints: ClassVar[int] = 0
    # The shots of a row that gives none; None if it must.
    default_shots: ClassVar[int | None] = 1
    # For each component, the parameters that are its value in the states 0 and 1. With none, the
    # signal is a probability itself.
    levels: ClassVar[tuple[tuple[str, str], ...]] = (("level0", "level1"),)
    # Whether its values come in units of any size, so that the rows must set the scale.
    is_unscaled: ClassVar[bool] = False
    # A signal outside this range rules its particle out.
    signal_range: ClassVar[tuple[float, float]]
    # The entries of `[noise]` that it takes, each with the most that it can be.
    noise_limits: ClassVar[Mapping[str, float]]
    # V(μ).
    variance_function: ClassVar[Quadratic]

    @property
    def freedom(self) -> int:
        """The degrees of freedom of one row."""
        return len(self.components) - self.constraints

    # What a row holds.

    @abstractmethod
    def checked(self, reading: Reading) -> dict[str, Any]:
        """The reading's shots and `fields` as plain numbers, or an error that names the fault."""

    def checked_shots(self, reading: Reading) -> int:
        shots = self.default_shots if reading.shots is None else reading.shots
        return scalars.bounded("shots", shots, 1, MAX_SHOTS)

    def split(self, value: Any) -> tuple[Any, ...]:
        """The components of a signal as users write it."""
        return (value,)

    def joined(self, components: Floats) -> Prediction:
        """The inverse of `split`."""
        return components[0]

    @abstractmethod
    def outcomes(self, observation: Observation) -> tuple[float, ...]:
        """The `columns` of a checked row."""

    def planned(self, shots: int, latest: Floats) -> tuple[float, ...]:
        """Columns with the variance of a row to come. `latest` has up to one earlier row."""
        return 0, shots

    def shots(self, columns: Columns) -> Floats:
        return np.asarray(columns[self.columns.index("shots")])

    @abstractmethod
    def most_noise(self, name: str, largest_signal: Callable[[], float]) -> float:
        """The end of the flat prior that "learn" gives to `scatter` or `sigma`."""

    def spreads(self, columns: Columns) -> tuple[str, ...]:
        """The entries of `[noise]` that would widen these rows."""
        return ("scatter",)

    # Its log probability.

    @abstractmethod
    def log_density(self, signal: Sequence[Expression], noise: Noise[Expression]) -> Expression:
        """The log probability (or density) of a genuine row, with its scatter."""

    @abstractmethod
    def log_junk(self, signal: Sequence[Expression], noise: Noise[Expression]) -> Expression:
        """The same for a junk row: so broad that it says next to nothing of the signal."""

    def possible(self, signal: Sequence[Expression]) -> list[Expression]:
        """The nearest signal that rules out no row."""
        low, high = np.trunc(self.signal_range)
        signal = [apply("max", x, low + _MARGIN) if np.isfinite(low) else x for x in signal]
        return [apply("min", x, high - _MARGIN) if np.isfinite(high) else x for x in signal]

    # Its residuals.

    def aligned(self, values: Floats, noise: Noise[Any]) -> Floats:
        """Signals or measurements (c, …), on the axes along which this noise is independent."""
        return values

    @abstractmethod
    def measured(self, columns: Columns) -> Floats:
        """The signal as each row saw it."""

    @abstractmethod
    def unit_deviance(self, measured: Floats, signal: Floats) -> Floats:
        """Twice the log likelihood that a row of precision 1 loses against a perfect fit."""

    def deviance_moments(self, precision: Floats, signal: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of each deviance, if the signal is right."""
        return np.ones(signal.shape), np.full(signal.shape, 2.0)

    def summed_moments(self, shots: Floats, chances: Floats) -> tuple[Floats, Floats]:
        """The same for a binomial count, summed over its values up to `FEW_SHOTS`."""
        chance = np.exp(shots * np.log1p(-chances))
        first, second = np.zeros(len(shots)), np.zeros(len(shots))
        for count in range(int(min(shots.max(initial=0), FEW_SHOTS)) + 1):
            deviance = shots * self.unit_deviance(count / shots, chances)
            first += chance * deviance
            second += chance * deviance**2
            chance = chance * np.maximum(shots - count, 0) / (count + 1) * chances / (1 - chances)
        return first, np.maximum(second - first**2, 0)

    def homogeneity_moments(self, repeats: Repeats) -> tuple[Floats, Floats]:
        """The same for Pearson's χ² between a setting's rows; NaN where there can be no test."""
        return repeats.rows - 1, 2 * (repeats.rows - 1)

    # Its information.

    @abstractmethod
    def variance(self, columns: Columns, noise: Noise[float]) -> Quadratic:
        """Of each component that a row measures."""

    def inside(self, signal: Floats) -> Floats:
        """The nearest signal at which V(μ) is above zero."""
        return signal

    def unit_variance(self, signal: Floats) -> Floats:
        return _at(self.variance_function, signal)

    def precision(self, columns: Columns, signal: Floats, noise: Noise[float]) -> Floats:
        """V(μ) over the variance. For counts, these are the effective shots."""
        signal, variance = self.inside(signal), self.variance(columns, noise)
        return np.asarray(self.unit_variance(signal) / np.fmax(_at(variance, signal), variance[0]))


def _at(quadratic: Quadratic, signal: Floats) -> Floats:
    constant, linear, square = quadratic
    return np.asarray(constant + signal * (linear + square * signal))
