"""What a row would teach, from the covariances of its signal over draws of the posterior.

A row y with the signal p lowers the variance of a quantity g by Cov(g, p)²/Var(y), if g is
estimated linearly. Rows that are still to come lower every covariance in the same way (Gaussian
conditioning), which makes outstanding suggestions complement one another.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sfilter.design.sample import Sample
from sfilter.inference.particles import dot
from sfilter.kernels.native import compiled
from sfilter_api.values import Floats

# Over n draws, a signal that is not linear in the parameters shows a squared covariance of about
# its variance over n by chance. So many times that is not believed.
_CHANCE = 70.0
# The share of the signal's own variance that counts in Var(y). All of it would be right for the
# last row; but later rows will pin down the other parameters, and make more of this one.
_HINDSIGHT = 0.1


class Pending(NamedTuple):
    """Suggestions that have no answer yet, with their settings (m, k)."""

    settings: Floats
    shots: Sequence[int]


class Forecast:
    """For the `aims` (a, n) of a sample."""

    def __init__(self, sample: Sample, aims: Floats, pending: Pending) -> None:
        self._sample = sample
        self._point = sample.draws[:, :1].copy()
        self._aims, self._known = aims, aims[:0]
        self._linear = _orthonormal(np.concatenate([aims, sample.parameters()]))
        if pending.shots:
            rows = self.deviations(pending.settings, pending.shots)
            strengths, directions = np.linalg.eigh(rows @ rows.T)
            self._known = (directions / np.sqrt(1 + np.abs(strengths))).T @ rows
            self._aims = aims - (aims @ self._known.T) @ self._known

    def __call__(self, settings: Floats) -> Floats:
        """For settings (m, k): about the share of the aims' variance that each row would remove,
        and its signal-to-noise ratio (2, m)."""
        signals, scales = self._centred(settings, ())
        return _gains(signals, scales, self._aims, self._known, self._linear)

    def deviations(self, settings: Floats, shots: Sequence[int] = ()) -> Floats:
        """Signals (m, n) less their means, so scaled that the products of two rows sum to their
        covariance over the noise."""
        signals, scales = self._centred(settings, shots)
        return np.asarray(signals * np.sqrt(scales)[:, None])

    def _centred(self, settings: Floats, shots: Sequence[int]) -> tuple[Floats, Floats]:
        law, (signals, means) = self._sample.law, self._sample.signals(settings)
        # V(μ) is at most quadratic, so its mean is that at one standard deviation to each side.
        below, above = law.unit_variance(_centre(signals, means))
        noise = np.maximum(below + above, 1e-30) * (signals.shape[1] / 2)
        is_sharp = self._sample.model.is_sharp(self._point, settings)
        return signals, is_sharp * self._sample.precision(means, shots) / noise


@compiled
def _centre(signals: Floats, means: Floats) -> Floats:
    """Subtract the means in place. Returns them less and plus one standard deviation (2, m)."""
    sides = np.empty((2, len(means)))
    for row in range(len(means)):
        values, mean = signals[row], means[row]
        for i in range(len(values)):
            values[i] -= mean
        std = np.sqrt(dot(values, values) / len(values))
        sides[0, row], sides[1, row] = mean - std, mean + std
    return sides


@compiled
def _gains(signals: Floats, scales: Floats, aims: Floats, known: Floats, linear: Floats) -> Floats:
    """`known` (p, n) is what the pending rows will fix, and `linear` spans the parameters."""
    found = np.empty((2, len(signals)))
    for row in range(len(signals)):
        values, scale = signals[row], scales[row]
        variance = dot(values, values)
        ratio = scale * max(variance - _along(known, values), 0.0)
        curved = min(ratio, scale * max(variance - _along(linear, values), 0.0))
        shared = scale * _along(aims, values) - _CHANCE * curved / len(values)
        found[0, row], found[1, row] = shared / (1 + _HINDSIGHT * ratio), ratio
    return found


@compiled
def _along(rows: Floats, values: Floats) -> float:
    total = 0.0
    for number in range(len(rows)):
        total += dot(rows[number], values) ** 2
    return total


@compiled
def _orthonormal(rows: Floats) -> Floats:
    """Gram-Schmidt, in place. A row that adds nothing is dropped."""
    kept = 0
    for number in range(len(rows)):
        row = rows[number]
        size = dot(row, row)
        for earlier in range(kept):
            overlap = dot(row, rows[earlier])
            for i in range(len(row)):
                row[i] -= overlap * rows[earlier, i]
        left = dot(row, row)
        if left > 1e-12 * size:
            for i in range(len(row)):
                rows[kept, i] = row[i] / np.sqrt(left)
            kept += 1
    return rows[:kept]
