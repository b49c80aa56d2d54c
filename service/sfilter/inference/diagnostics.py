"""Checks of a posterior against its data, its prior and float64."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from sfilter.inference.clusters import take
from sfilter.inference.history import merged
from sfilter.inference.particles import Particles, systematic
from sfilter.models.model import Model
from sfilter_api.values import Floats, Mode

# A misfit is this many standard deviations of excess deviance...
_SIGNIFICANCE = 4.0
# ...beyond what an error of this size in P(0) explains, up to a reduced χ² of 1.75. No real
# device follows its model exactly, and enough shots would always show it.
_TOLERATED_ERROR = 0.015
_TOLERATED_EXCESS = 0.75
_EXACT_SHOTS = 16
_EDGE_WEIGHT = 0.1


def misfit(model: Model, particles: Particles, rows: Floats) -> float | None:
    """If even the best fit explains the counts too badly: its deviance over the expected one."""
    rows = merged(rows[rows[:, 2:].any(axis=1)])
    if not len(rows):
        return None
    sample = take(particles.positions, systematic(particles.weights, 256, 0.5))
    best = np.argmax(model.likelihood.log_likelihood(sample, rows), keepdims=True)
    p = model.likelihood.probabilities(take(sample, best), rows[:, :2].copy())[:, 0]
    p = np.clip(np.nan_to_num(p, nan=0.5), 1e-15, 1 - 1e-15)
    zeros, shots = rows[:, 2], rows[:, 2] + rows[:, 3]
    mean, variance = _deviance_moments(shots, p)
    deviance = _deviance(zeros, shots, p).sum()
    tolerated = np.minimum(4 * _TOLERATED_ERROR**2 * shots, _TOLERATED_EXCESS).sum()
    # The constant allows for the long tail of a sum of few deviances.
    threshold = mean.sum() + tolerated + _SIGNIFICANCE * math.sqrt(variance.sum()) + 8
    return float(deviance / max(mean.sum(), 1.0)) if deviance > threshold else None


def _deviance(zeros: Floats | int, shots: Floats, p: Floats) -> Floats:
    ones = shots - zeros
    return 2 * (
        zeros * np.log(np.maximum(zeros, 1) / (shots * p))
        + ones * np.log(np.maximum(ones, 1) / (shots * (1 - p)))
    )


def _deviance_moments(shots: Floats, p: Floats) -> tuple[Floats, Floats]:
    """Each row's mean and variance: summed over outcomes where few are likely, else as χ²."""
    mean, variance = np.ones(len(p)), np.full(len(p), 2.0)
    rarer = np.minimum(p, 1 - p)
    few = (shots <= _EXACT_SHOTS) | (shots * rarer < _EXACT_SHOTS / 4)
    shots, rarer = shots[few], rarer[few]
    chance = np.exp(shots * np.log1p(-rarer))
    first, second = np.zeros(len(shots)), np.zeros(len(shots))
    for count in range(int(min(shots.max(initial=0), _EXACT_SHOTS)) + 1):
        deviance = _deviance(count, shots, rarer)
        first += chance * deviance
        second += chance * deviance**2
        chance = chance * np.maximum(shots - count, 0) / (count + 1) * rarer / (1 - rarer)
    mean[few], variance[few] = first, np.maximum(second - first**2, 0)
    return mean, variance


def pressed_edges(mode: Mode, hypotheses: Sequence[Model]) -> Iterator[tuple[str, float]]:
    """The parameters, and their bounds, at which the prior cuts off a narrow mode's peak."""
    if mode.weight < _EDGE_WEIGHT:
        return
    priors = [model.prior for model in hypotheses]
    for axis, (name, mean) in enumerate(mode.mean.items()):
        if any(prior.periods[axis] for prior in priors):
            continue
        std, ranges = mode.std[name], [(prior.lower[axis], prior.upper[axis]) for prior in priors]
        for prior, (low, high) in zip(priors, ranges, strict=True):
            family = prior.distributions[axis].family
            if family not in ("uniform", "log_uniform") or not low <= mean <= high:
                continue
            below, above = mean - low, high - mean
            if family == "log_uniform":
                below, above = mean * math.log(mean / low), mean * math.log(high / mean)
            for edge, distance, beyond in ((low, below, low - std), (high, above, high + std)):
                # Half a Gaussian has its mean 1.32 standard deviations from the cut.
                is_cut = distance < 1.45 * std and std < (below + above) / 10
                is_seam = any(start < beyond < end for start, end in ranges)
                if is_cut and not is_seam and (name, edge) not in hypotheses[0].physical_limits:
                    yield name, float(edge)


def is_at_resolution(mode: Mode, model: Model) -> bool:
    """Whether the mode is so narrow that float64, not the data, limits the next t."""
    position = list(mode.mean.values())
    width = np.linalg.norm(np.array(list(mode.std.values())) * model.radians)
    return bool(model.radians.any() and width * model.longest_time(position) < 1)
