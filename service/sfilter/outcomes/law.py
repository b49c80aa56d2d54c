"""The interface of an observation law: how a row is distributed, given the signal.

A signal has one or more components μ, and a row measures each of them once. A law gives the row's
log probability, for the filter; its residuals, for the checks; and its variance, whose inverse is
its Fisher information, for the design. As in a generalised linear model, that variance is
V(μ)/precision, and it is at most quadratic in μ (Morris, 1982).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from sfilter.kernels.expression import Expression, variable
from sfilter_api.readings import Reading
from sfilter_api.values import Floats, Observation

_Size = TypeVar("_Size")

# The columns of some rows, each an array (m,); or those of one row, each a number.
Columns = Any
# a, b and c of a + b·μ + c·μ².
Quadratic = tuple[Any, Any, Any]


def column(name: str) -> Expression:
    """A column of the row, under a name that no parameter or setting can have."""
    return variable(f"row.{name}")


class Noise(NamedTuple, Generic[_Size]):
    """The entries of the spec's `[noise]`, with 0 for one that is absent."""

    outliers: _Size
    scatter: _Size
    sigma: _Size

    @classmethod
    def of(cls, sizes: Mapping[str, _Size], absent: _Size) -> "Noise[_Size]":
        return cls(*(sizes.get(name, absent) for name in cls._fields))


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
    # The numbers that are kept of a row.
    columns: ClassVar[tuple[str, ...]]
    # The shots of a row that gives none; None if it must.
    default_shots: ClassVar[int | None] = 1
    # For each component, the parameters that are its value in the states 0 and 1. With none, the
    # signal is P(0) itself.
    levels: ClassVar[tuple[tuple[str, str], ...]] = (("level0", "level1"),)
    # A signal outside this range rules its particle out.
    signal_range: ClassVar[tuple[float, float]]
    # The entries of `[noise]` that it takes, each with the most that it can be.
    noise_limits: ClassVar[Mapping[str, float]]
    # V(μ).
    variance_function: ClassVar[Quadratic]

    # What a row holds.

    @abstractmethod
    def checked(self, reading: Reading, shots: int, has_sigma: bool) -> dict[str, Any]:
        """The reading's `fields` as plain numbers, or an error that names the faulty one."""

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

    # Its residuals.

    @abstractmethod
    def measured(self, columns: Columns) -> Floats:
        """The signal as each row saw it."""

    @abstractmethod
    def unit_deviance(self, measured: Floats, signal: Floats) -> Floats:
        """Twice the log likelihood that a row of precision 1 loses against a perfect fit."""

    def deviance_moments(self, precision: Floats, signal: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of each deviance, if the signal is right."""
        return np.ones(signal.shape), np.full(signal.shape, 2.0)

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
        signal = self.inside(signal)
        return self.unit_variance(signal) / _at(self.variance(columns, noise), signal)


def _at(quadratic: Quadratic, signal: Floats) -> Floats:
    constant, linear, square = quadratic
    return np.asarray(constant + signal * (linear + square * signal))
