"""What a row would teach, from the covariances of its signal over draws of the posterior.

A row y with the signal p lowers the variance of a quantity g by Cov(g, p)²/Var(y), if g is
estimated linearly. Var(y) is the noise alone, since later rows will pin down the other parameters.
Rows that are still to come lower every covariance in the same way (Gaussian conditioning), which
makes outstanding suggestions complement one another. A signal's components count as rows.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sfilter.design.sample import Sample
from sfilter.kernels.native import compiled_brief, compiled_sums, internal
from sfilter.kernels.weights import dot, total
from sfilter_api.values import Floats

# Over n draws, a signal that is not linear in the parameters shows a squared covariance of about
# its variance over n by chance. So many times that is not believed.
_CHANCE = 70.0


class Pending(NamedTuple):
    """Suggestions that have no answer yet, with their settings (m, k)."""

    settings: Floats
    shots: Sequence[int]


class Forecast:
    """For a sample, and for any `aims` (a, n) of it."""

    def __init__(
        self, sample: Sample, aims: Floats | None = None, pending: Pending | None = None
    ) -> None:
        self._sample = sample
        self._variances = sample.variances([sample.shots])
        self._aims = self._known = self._linear = np.empty((0, sample.bounds[-1]))
        if aims is not None:
            self._aims, self._linear = aims, _orthonormal(aims, sample.parameters())
        if pending and pending.shots:
            deviations = self.deviations(pending.settings, pending.shots)
            self._known, self._aims = conditioned(self._aims, deviations)

    def __call__(self, settings: Floats) -> Floats:
        """For settings (m, k), two numbers each (m, 2): about the share of the aims' variance that
        the row would remove, and its information, log(1 + signal-to-noise ratio)."""
        signals, ends = self._signals(settings), self._sample.law.signal_range
        return _gains(signals, self._variances, *ends, self._aims, self._known, self._linear)

    def deviations(self, settings: Floats, shots: Sequence[int] = ()) -> Floats:
        """Signals (c, m, n) less their means, so scaled that the products of two rows sum to their
        covariance over the noise."""
        variances = self._sample.variances(shots) if shots else self._variances
        return _deviations(self._signals(settings), variances, *self._sample.law.signal_range)

    def _signals(self, settings: Floats) -> Floats:
        signals, model = self._sample.signals(settings), self._sample.model
        if model.angle.variables:
            signals[:, model.is_blurred(self._sample.draws[:, :1].copy(), settings)] = math.nan
        return signals


def conditioned(aims: Floats, deviations: Floats) -> tuple[Floats, Floats]:
    """What rows with these deviations (c, m, n) will fix (c·m, n), and what is left of the aims."""
    rows = deviations.reshape(-1, deviations.shape[2])
    strengths, directions = np.linalg.eigh(rows @ rows.T)
    known = (directions / np.sqrt(1 + np.abs(strengths))).T @ rows
    return known, aims - (aims @ known.T) @ known


@compiled_brief
def _deviations(signals: Floats, variances: Floats, low: float, high: float) -> Floats:
    """In place. A draw that gives no valid signal gets the mean, and so has no say."""
    low, high = max(low, -1e150), min(high, 1e150)
    for component in range(len(signals)):
        for row in range(signals.shape[1]):
            values = signals[component, row]
            constant, linear, square = variances[
                row % len(variances), :, component % variances.shape[2]
            ]
            mean = _mean_within(values, low, high)
            for i in range(len(values)):
                values[i] = values[i] - mean if (low <= values[i]) & (values[i] <= high) else 0.0
            spread = dot(values, values) / len(values)
            noise = constant + linear * mean + square * (mean * mean + spread)
            scale = 1 / math.sqrt(max(noise, constant, 1e-30 * abs(linear), 1e-300) * len(values))
            for i in range(len(values)):
                values[i] *= scale
    return signals


@compiled_sums
def _mean_within(values: Floats, low: float, high: float) -> float:
    summed, count = 0.0, 0
    for i in range(len(values)):
        is_valid = (values[i] >= low) & (values[i] <= high)
        summed += values[i] if is_valid else 0.0
        count += is_valid
    return summed / max(count, 1)


@compiled_brief
def _gains(
    signals: Floats,
    variances: Floats,
    low: float,
    high: float,
    aims: Floats,
    known: Floats,
    linear: Floats,
) -> Floats:
    """`known` (p, n) is what the pending rows will fix, and `linear` spans the parameters."""
    found = np.zeros((signals.shape[1], 2))
    for component in range(len(_deviations(signals, variances, low, high))):
        for row in range(len(found)):
            values = signals[component, row]
            variance = dot(values, values)
            ratio = max(variance - _along(known, values), 0.0)
            curved = min(ratio, max(variance - _along(linear, values), 0.0))
            found[row, 0] += _along(aims, values) - _CHANCE * curved / len(values)
            found[row, 1] += math.log1p(ratio)
    return found


@internal
def _along(rows: Floats, values: Floats) -> float:
    summed = 0.0
    for number in range(len(rows)):
        summed += dot(rows[number], values) ** 2
    return summed


@compiled_brief
def _orthonormal(first: Floats, others: Floats) -> Floats:
    """Gram-Schmidt on all these rows, less their means. One that adds nothing is dropped."""
    rows, kept = np.empty((len(first) + len(others), others.shape[1])), 0
    for number in range(len(rows)):
        row = rows[kept]
        source = first[number] if number < len(first) else others[number - len(first)]
        mean = total(source) / len(source)
        for i in range(len(row)):
            row[i] = source[i] - mean
        size = dot(row, row)
        for earlier in range(kept):
            overlap = dot(row, rows[earlier])
            for i in range(len(row)):
                row[i] -= overlap * rows[earlier, i]
        left = dot(row, row)
        if left > 1e-12 * size:
            scale, kept = 1 / math.sqrt(left), kept + 1
            for i in range(len(row)):
                row[i] *= scale
    return rows[:kept]
