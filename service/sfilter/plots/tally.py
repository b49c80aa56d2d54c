"""Rows beside what the fit expects of them, in the terms that all laws share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sfilter.outcomes.law import Law
from sfilter.outcomes.rows import grouped
from sfilter.plots.fit import Fit
from sfilter_api.values import Floats, Observation

MAX_POINTS = 2000
_MANY_COUNTS = 10
_COLUMNS = ("settings", "shots", "measured", "fitted", "precision", "variance", "is_junk")


@dataclass(frozen=True, slots=True)
class Tally:
    """Points, each of one or more rows. A junk row is a point of its own.

    `measured` and `fitted` are means, weighted by the rows' `precision`. `variance` is that of
    precision × measured, if the fit is right.
    """

    law: Law
    settings: Floats
    shots: Floats
    measured: Floats
    fitted: Floats
    precision: Floats
    variance: Floats
    is_junk: NDArray[np.bool_]

    @classmethod
    def of(cls, rows: Sequence[Observation], first: int, junk: Sequence[int], fit: Fit) -> "Tally":
        """A point for each distinct setting at which the model has a value.

        `first` and `junk` are places in the history.
        """
        law, settings = fit.law, fit.settings(rows, first)
        columns = np.array([law.outcomes(row) for row in rows], dtype=float).T
        is_junk = np.isin(first + np.arange(len(rows)), junk)
        groups, firsts = distinct(np.column_stack([settings, is_junk * np.cumsum(is_junk)]))
        signal = fit.signal(settings[firsts])
        (measured,), fitted = law.measured(columns), np.nan_to_num(signal)[groups]
        precision = law.precision(columns, fitted, fit.noise)
        variance = precision * law.unit_variance(fitted)
        shots = law.shots(columns)
        each = cls(law, settings, shots, measured, fitted, precision, variance, is_junk)
        # Equal settings must stay equal to the last bit, which their mean would not.
        points = replace(each._added(groups), settings=settings[firsts], is_junk=is_junk[firsts])
        return points[np.isfinite(signal)]

    @classmethod
    def joined(cls, parts: Sequence["Tally"]) -> "Tally":
        columns = (np.concatenate([getattr(part, name) for part in parts]) for name in _COLUMNS)
        return cls(parts[0].law, *columns)

    def __len__(self) -> int:
        return len(self.shots)

    def __getitem__(self, index: NDArray[Any]) -> "Tally":
        return Tally(self.law, *(getattr(self, name)[index] for name in _COLUMNS))

    @property
    def genuine(self) -> "Tally":
        return self[~self.is_junk]

    @property
    def junk(self) -> "Tally":
        return self[self.is_junk]

    @property
    def is_counted(self) -> bool:
        return math.isfinite(self.law.signal_range[0])

    @property
    def is_probability(self) -> bool:
        return math.isfinite(self.law.signal_range[1])

    @property
    def is_coarse(self) -> bool:
        """Whether a typical point holds too few counts to be worth plotting alone."""
        largest = 1 if self.is_probability else self.fitted.max()
        return self.is_counted and bool(np.median(self.shots) * largest < _MANY_COUNTS)

    def distinct_values(self) -> NDArray[np.intp]:
        """How many each setting takes."""
        return np.array([len(np.unique(column)) for column in self.settings.T])

    def thinned(self, most: int = MAX_POINTS) -> "Tally":
        """An even spread of the points."""
        return self[np.linspace(0, len(self) - 1, min(len(self), most)).round().astype(np.intp)]

    def pooled(self, pools: NDArray[Any]) -> "Tally":
        """One point for each value in `pools`, in rising order. Junk is left out."""
        return self.genuine._added(np.unique(pools[~self.is_junk], return_inverse=True)[1])

    def residuals(self) -> Floats:
        """Measured less fitted, in the law's standard deviations."""
        # The floor of half a count keeps an outcome that the fit rules out on the page.
        variance = np.maximum(self.variance, 0.25 * self.is_counted)
        return (self.measured - self.fitted) * (self.precision / np.sqrt(variance))

    def intervals(self) -> Floats:
        """Rows (low, high): the signals within one standard deviation of what was measured.

        This is the score interval (Wilson's, for a probability), which keeps a width when every
        shot agrees. Each law's V(μ) is a quadratic, so three values give its slope and curvature.
        """
        below, at, above = (self.law.unit_variance(self.measured + step) for step in (-1, 0, 1))
        slope, stiffness = (above - below) / 2, self.precision - ((above + below) / 2 - at)
        center = slope / (2 * stiffness)
        reach = np.sqrt(center**2 + np.maximum(at, 0) / stiffness)
        return self.measured[:, None] + np.column_stack([center - reach, center + reach])

    def _added(self, groups: NDArray[np.intp]) -> "Tally":
        def total(values: Floats) -> Floats:
            return np.bincount(groups, values).astype(np.float64)

        precision = total(self.precision)
        shares = self.precision / precision[groups]
        return Tally(
            self.law,
            np.column_stack([total(shares * column) for column in self.settings.T]),
            total(self.shots),
            total(shares * self.measured),
            total(shares * self.fitted),
            precision,
            total(self.variance),
            np.zeros(len(precision), dtype=bool),
        )


def distinct(keys: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Each row's number among the distinct rows, in rising order, and one row of each number."""
    order, starts = grouped(keys)
    numbers = np.empty(len(keys), dtype=np.intp)
    numbers[order] = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(keys)))
    return numbers, order[starts]
