"""Counts beside what the fit expects of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sfilter_api.values import Floats, Observation

MAX_SETTINGS = 2000

Predict = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True, slots=True)
class Tally:
    """One entry for each distinct setting; an even spread of them if `settings` is too many."""

    t: Floats
    theta: Floats
    shots: Floats
    zeros: Floats
    fitted: Floats
    settings: int

    @classmethod
    def of(cls, history: Sequence[Observation], predict: Predict) -> "Tally":
        rows = np.array([(row.t, row.theta, row.shots, row.zeros) for row in history], dtype=float)
        settings, inverse = np.unique(rows[:, 0] + 1j * rows[:, 1], return_inverse=True)
        kept = np.linspace(0, len(settings) - 1, min(len(settings), MAX_SETTINGS)).round()
        index = kept.astype(np.intp)
        t, theta = settings.real[index], settings.imag[index]
        shots, zeros = (pooled(inverse, rows[:, column])[index] for column in (2, 3))
        return cls(t, theta, shots, zeros, probabilities(predict, t, theta), len(settings))

    @property
    def excess(self) -> Floats:
        """Zeros seen, less zeros expected."""
        return self.zeros - self.shots * self.fitted

    def residuals(self, excess: Floats, groups: NDArray[np.intp] | None = None) -> Floats:
        """Excesses in binomial standard deviations, pooled over `groups` numbered from 0."""
        variance = self.shots * self.fitted * (1 - self.fitted)
        if groups is not None:
            excess, variance = pooled(groups, excess), pooled(groups, variance)
        # The floor of half a count keeps an outcome that the fit rules out on the page.
        return excess / np.sqrt(np.maximum(variance, 0.25))


def pooled(groups: NDArray[np.intp], values: Floats) -> Floats:
    return np.bincount(groups, values).astype(np.float64)


def probabilities(predict: Predict, t: Floats, theta: Floats) -> Floats:
    """A formula may have no value between the measured settings."""
    return np.clip(np.nan_to_num(predict(t, theta), nan=0.5), 0, 1)


def wilson_interval(zeros: Floats, shots: Floats) -> Floats:
    """One standard error, as rows (low, high). It keeps a width when every shot agrees."""
    center = (zeros + 0.5) / (shots + 1)
    reach = np.sqrt(zeros * (shots - zeros) / shots + 0.25) / (shots + 1)
    return np.column_stack([center - reach, center + reach])
