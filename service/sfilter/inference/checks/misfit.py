"""Goodness of fit at the best point: rows against the signal, and against one another.

Junk rows are left out, and scatter widens the others, so every law is judged in the same way.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sfilter.models.likelihood import Likelihood
from sfilter.outcomes.law import Repeats
from sfilter.outcomes.rows import Rows, grouped
from sfilter_api.values import Floats

# Excess deviance of this many standard deviations is a misfit.
_SIGNIFICANCE = 4.0
# So is an error of this share of the signal's span, or a reduced χ² of 1.75, but no less. No real
# device follows its model exactly, and enough shots would always show it.
_TOLERATED_ERROR = 0.015
_TOLERATED_EXCESS = 0.75
# Repeats owe nothing to the model, so they are held to a stricter standard.
_SCATTER_SIGNIFICANCE = 2.9
_RESTLESS = 2.0
_TOLERATED_SCATTER = 1.3
_TOLERATED_CORRELATION = 0.3
_TOLERATED_JUNK = 0.25
_TAIL_JUNK, _TAIL_CHI2 = 0.08, 1.4
# As a log: how unlikely it must be that so much junk lies side by side.
_JUNK_RUNS = -10.0
# In standard deviations. Rows with no noise miss by less, and always in a pattern.
NEGLIGIBLE_MISS = 0.1


class _Statistic(NamedTuple):
    """A χ²-like sum, with its mean and variance under the model."""

    value: float
    mean: float
    variance: float

    @property
    def score(self) -> float:
        """In standard deviations of a Gaussian, by Wilson and Hilferty's cube root."""
        spread = max(self.variance / (9 * self.mean**2), 1e-12)
        return (math.cbrt(self.value / self.mean) - 1 + spread) / math.sqrt(spread)


class Residuals:
    """One or more rows against the signal at a point (d,), each alone and summed by setting.

    Arrays have a line for each component of the signal.
    """

    def __init__(self, likelihood: Likelihood, position: Floats, rows: Rows) -> None:
        self._likelihood = likelihood
        self._law = likelihood.law
        self._rows = likelihood.compare(position, rows)
        self.is_junk = self._rows.genuine < 0.5
        self._order, self._starts = grouped(rows.settings)
        firsts = self._order[self._starts]
        self._settings, self._signal = rows.settings[firsts], self._rows.signal[:, firsts]
        self._weights = np.where(self.is_junk, 0.0, rows.powers * self._rows.precision)
        self._precision = self._summed(self._weights)
        totals = self._summed(self._weights * self._rows.measured)
        self._mean = totals / np.maximum(self._precision, 1e-300)

    def reduced_chi2(self) -> float | None:
        """Pearson's χ² for each degree of freedom; None if there is none."""
        measured, signal, precision, genuine = self._rows
        if (freedom := self._law.freedom * genuine.sum() - self._likelihood.signal_dimension) < 1:
            return None
        squares = precision * (measured - signal) ** 2 / self._law.unit_variance(signal)
        return float((genuine * squares).sum() / freedom)

    def unexplained_share(self) -> float:
        """Of the variance between the settings' means."""
        weights = self._precision / self._law.unit_variance(self._signal) + 1e-300
        level = np.average(self._mean, 1, weights, keepdims=True)
        left, whole = ((weights * (self._mean - x) ** 2).sum() for x in (self._signal, level))
        return float(left / (whole + 1e-300))

    def lacks_fit(self) -> bool:
        """The lack-of-fit test: whether the settings' means lie too far from the signal."""
        deviance, mean, variance = self._deviance()
        # The constant allows for the long tail of a sum of few deviances.
        by_chance = _SIGNIFICANCE * math.sqrt(variance) + 8
        return deviance - mean > math.hypot(self.tolerated_deviance(), by_chance)

    def scatter(self) -> float | None:
        """If repeats of a setting differ too much: their variance over the expected."""
        within = self._between_repeats()
        tolerated = 1 + _TOLERATED_EXCESS if self._likelihood.is_noisy else _TOLERATED_SCATTER
        if within.value <= tolerated * within.mean:
            return None
        # Scatter shows in each setting's total as well, which helps where the repeats are few.
        both = _Statistic(*np.add(within, self._deviance()))
        # And a row may have been repeated because it stood out, while all the others are calm.
        alone = within.score - min(max(_RESTLESS - both.score, 0), _RESTLESS)
        is_clear = max(alone, min(both.score, 2 * within.score)) > _SCATTER_SIGNIFICANCE
        return within.value / within.mean if is_clear else None

    def is_serial(self) -> bool:
        """Whether neighbours along a setting miss on the same side (Durbin and Watson's test).

        Learned noise grows to hide a wrong model from χ², but cannot hide that.
        """
        variance = self._law.unit_variance(self._signal)
        misses = np.clip((self._mean - self._signal) * np.sqrt(self._precision / variance), -3, 3)
        for pairs in self._neighbours():
            first, second = (misses[:, each].ravel() for each in pairs)
            correlation = (
                2
                * first
                @ second
                / (first @ first + second @ second + len(first) * NEGLIGIBLE_MISS**2)
            )
            if correlation > max(_TOLERATED_CORRELATION, _SIGNIFICANCE / math.sqrt(len(first))):
                return True
        return False

    def is_junk_a_feature(self) -> bool:
        """Whether the junk is too much, or lies too close together, to be chance."""
        junk, count = int(self.is_junk.sum()), len(self.is_junk)
        if junk > _TOLERATED_JUNK * count + 2 or junk == count:
            return True
        is_lost = self._precision[0] == 0
        for pairs in self._neighbours() if junk else ():
            runs = int(is_lost[pairs].all(axis=0).sum())
            expected = pairs.shape[1] * float(is_lost.mean()) ** 2
            # Chernoff's bound on the tail of a Poisson count.
            if runs > expected and runs * (1 + math.log(expected / runs)) - expected < _JUNK_RUNS:
                return True
        return False

    def is_junk_a_tail(self) -> bool:
        """Whether the junk is only the tail of rows that all scatter more than is allowed for."""
        is_much = self.is_junk.sum() > _TAIL_JUNK * len(self.is_junk) + 2
        return bool(is_much and (self.reduced_chi2() or 0) > _TAIL_CHI2)

    def _summed(self, values: Floats) -> Floats:
        return np.add.reduceat(values[:, self._order], self._starts, axis=1)

    def _neighbours(self) -> Iterator[NDArray[np.int64]]:
        """For each setting that was swept: the pairs (2, p) that are one step apart along it."""
        for axis, swept in enumerate(self._settings.T):
            held = np.delete(self._settings, axis, axis=1)
            order = np.lexsort([swept, *held.T])
            pairs = np.array([order[:-1], order[1:]])
            is_step = (held[pairs[0]] == held[pairs[1]]).all(axis=1)
            if 3 * is_step.sum() > len(order):
                yield pairs[:, is_step]
            elif len(np.unique(swept)) > len(order) / 2 > 1:
                # Off a grid, no two rows share their other settings.
                order = np.argsort(swept)
                yield np.array([order[:-1], order[1:]])

    def _deviance(self) -> _Statistic:
        kept = self._precision > 0
        precision, signal = self._precision[kept], self._signal[kept]
        deviances = precision * self._law.unit_deviance(self._mean[kept], signal)
        moments = self._law.deviance_moments(precision, signal)
        return _Statistic(*(float(each.sum()) for each in (deviances, *moments)))

    def tolerated_deviance(self) -> float:
        """What a real device may add without being a misfit."""
        if self._likelihood.is_noisy:
            return _TOLERATED_EXCESS * self._law.freedom * len(self._settings)
        ends = np.array(self._law.signal_range)
        if not np.isfinite(ends).all():
            widest = self._signal[np.ptp(self._signal, axis=1).argmax()]
            ends = np.array([widest.min(), widest.max()])
        variance = self._law.unit_variance(ends.mean(keepdims=True))
        errors = self._precision * (_TOLERATED_ERROR * np.ptp(ends)) ** 2 / variance
        return float(np.minimum(errors, _TOLERATED_EXCESS).sum())

    def _between_repeats(self) -> _Statistic:
        """Pearson's test of homogeneity, summed over the settings."""
        weights, setting = self._weights, np.empty_like(self._order)
        sizes = np.diff(self._starts, append=len(setting))
        setting[self._order] = np.repeat(np.arange(len(sizes)), sizes)
        squares = self._summed(weights * (self._rows.measured - self._mean[:, setting]) ** 2)
        inverses = self._summed(np.divide(1, weights, np.zeros(weights.shape), where=weights > 0))
        counts = self._summed(np.sign(weights))
        repeats = Repeats(*(x[counts > 1] for x in (counts, self._precision, inverses, self._mean)))
        chi2 = squares[counts > 1] / self._law.unit_variance(self._law.inside(repeats.mean))
        terms = np.array([chi2, *self._law.homogeneity_moments(repeats)])
        return _Statistic(*terms[:, np.isfinite(terms).all(axis=0)].sum(axis=1).tolist())
