"""Rows beside what the fit expects of them, in the terms that all laws share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sfilter.outcomes import LAWS
from sfilter.outcomes.law import Law
from sfilter.outcomes.rows import grouped
from sfilter.plots.fit import Fit
from sfilter_api.values import Floats, Observation

_MANY_COUNTS = 10
_OF_COMPONENTS = ("measured", "fitted", "precision", "variance")
_OF_POINTS = ("columns", "shots", "is_junk", *_OF_COMPONENTS)


@dataclass(frozen=True, slots=True)
class Tally:
    """Points, each of one or more rows. A junk row is a point of its own.

    The points run along the last axis of every array, and `columns` (k, m) are their settings.
    `measured` and `fitted` are means, weighted by the rows' `precision`. `variance` is that of
    precision × measured, if the fit is right. Those four are (c, m), or (m,) for one `component`.
    """

    fit: Fit
    columns: Floats
    shots: Floats
    is_junk: NDArray[np.bool_]
    measured: Floats
    fitted: Floats
    precision: Floats
    variance: Floats
    component: int = 0

    @classmethod
    def of(
        cls, rows: Sequence[Observation], first: int, is_junk: NDArray[np.bool_], fit: Fit
    ) -> "Tally":
        """A point for each distinct setting at which the model has a value.

        `first` is the place of the first row in the history.
        """
        law, settings = fit.law, fit.settings(rows, first)
        outcomes = np.array([law.outcomes(row) for row in rows], dtype=float).T
        groups, firsts = distinct(np.column_stack([settings, is_junk * np.cumsum(is_junk)]))
        signal = fit.signal(settings[firsts])
        measured, fitted = law.measured(outcomes), np.nan_to_num(signal)[:, groups]
        precision = fit.precision(outcomes, fitted)
        variance = precision * _marginal(law).unit_variance(fitted)
        shots = law.shots(outcomes)
        each = cls(fit, settings.T, shots, is_junk, measured, fitted, precision, variance)
        # Equal settings must stay equal to the last bit, which their mean would not.
        points = replace(each._added(groups), columns=settings[firsts].T, is_junk=is_junk[firsts])
        return points[np.flatnonzero(np.isfinite(signal).all(axis=0))]

    @staticmethod
    def joined(parts: Sequence["Tally"]) -> "Tally":
        arrays = {x: np.concatenate([getattr(p, x) for p in parts], axis=-1) for x in _OF_POINTS}
        return replace(parts[0], **arrays)  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self.shots)

    def __getitem__(self, index: NDArray[Any]) -> "Tally":
        return replace(self, **{name: getattr(self, name)[..., index] for name in _OF_POINTS})

    def of_component(self, number: int) -> "Tally":
        arrays = {name: getattr(self, name)[number] for name in _OF_COMPONENTS}
        return replace(self, component=number, **arrays)

    @property
    def genuine(self) -> "Tally":
        return self[~self.is_junk]

    @property
    def junk(self) -> "Tally":
        return self[self.is_junk]

    @property
    def is_counted(self) -> bool:
        return math.isfinite(self.fit.law.signal_range[0])

    @property
    def is_probability(self) -> bool:
        return math.isfinite(self.fit.law.signal_range[1])

    @property
    def is_coarse(self) -> bool:
        """Whether a typical point holds too few counts to be worth plotting alone."""
        largest = 1 if self.is_probability else self.fitted.max()
        return self.is_counted and bool(np.median(self.shots) * largest < _MANY_COUNTS)

    def distinct_values(self) -> NDArray[np.intp]:
        """How many each setting takes."""
        return np.array([len(np.unique(column)) for column in self.columns])

    def held(self, swept: Sequence[int]) -> Floats:
        """The settings (m, k), with 0 for those that are swept."""
        return np.where(np.isin(np.arange(len(self.columns)), swept), 0, self.columns.T)

    def levels(self, swept: Sequence[int]) -> list["Tally"]:
        """The points at each combination of the other settings."""
        levels, firsts = distinct(self.held(swept))
        return [self[levels == level] for level in range(len(firsts))]

    def thinned(self, most: int) -> "Tally":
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
        """Pairs (low, high): the signals within one standard deviation of what was measured.

        This is the score interval (Wilson's, for a probability), which keeps a width when every
        shot agrees. Each law's V(μ) is a quadratic, so three values give its slope and curvature.
        """
        variance = _marginal(self.fit.law).unit_variance
        below, at, above = (variance(self.measured + step) for step in (-1, 0, 1))
        slope, stiffness = (above - below) / 2, self.precision - ((above + below) / 2 - at)
        center = slope / (2 * stiffness)
        reach = np.sqrt(center**2 + np.maximum(at, 0) / stiffness)
        return np.stack([self.measured + center + side * reach for side in (-1, 1)], axis=-1)

    def _added(self, groups: NDArray[np.intp]) -> "Tally":
        def total(values: Floats) -> Floats:
            return np.apply_along_axis(partial(np.bincount, groups), -1, values).astype(np.float64)

        def mean(values: Floats, weights: Floats) -> Floats:
            return total(values * (weights / total(weights)[..., groups]))

        return replace(
            self,
            columns=mean(self.columns, np.atleast_2d(self.precision).sum(axis=0)),
            shots=total(self.shots),
            is_junk=np.zeros(groups.max(initial=-1) + 1, dtype=bool),
            measured=mean(self.measured, self.precision),
            fitted=mean(self.fitted, self.precision),
            precision=total(self.precision),
            variance=total(self.variance),
        )


def _marginal(law: Law) -> Law:
    """The law of one component alone: the count of one label among several is binomial."""
    return LAWS["binomial"] if law.constraints else law


def distinct(keys: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Each row's number among the distinct rows, in rising order, and one row of each number."""
    order, starts = grouped(keys)
    numbers = np.empty(len(keys), dtype=np.intp)
    numbers[order] = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(keys)))
    return numbers, order[starts]
