"""Importance weights: sums, normalising, and the effective sample size 1/Σw²."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sfilter.kernels.native import compiled, compiled_brief, compiled_sums, exp, internal
from sfilter_api.values import Floats

# A weight up to this counts as none: if it alone were left, scaling it up again could overflow.
NEGLIGIBLE = 1e-290


@compiled_brief
def normalise(log_weights: Floats) -> tuple[Floats, float, float]:
    """The weights, scaled to a sum of 1; the log of their old sum; and their effective size."""
    return multiply(np.ones(len(log_weights)), log_weights, 1.0)


@compiled_brief
def log_mean(log_values: Floats) -> float:
    return normalise(log_values)[1] - math.log(len(log_values))


@compiled_brief
def multiply(weights: Floats, log_factors: Floats, power: float) -> tuple[Floats, float, float]:
    """As `normalise`, for weights × factors^`power`. A sum of 0 has the effective size 0."""
    peak = _largest(log_factors, weights, power < 0)
    if not peak > -math.inf:
        return weights, -math.inf, 0.0
    result = np.empty(len(weights))
    for i in range(len(weights)):
        product = weights[i] * exp(power * (log_factors[i] - peak))
        result[i] = product if weights[i] > NEGLIGIBLE else 0.0
    mass = total(result)
    return result, power * peak + math.log(mass), 1 / _scale(result, 1 / mass)


@internal
def _largest(values: Floats, weights: Floats, is_reversed: bool) -> float:
    """Among those that have weight; or the smallest."""
    # Flipping the low bits of negative doubles orders them as integers, whose maximum vectorises.
    bits, top, flip = values.view(np.int64), np.empty(1, np.int64), -np.int64(is_reversed)
    highest = lowest = np.int64(-(2**63 - 1))
    for i in range(len(bits)):
        rank = bits[i] ^ ((bits[i] >> 63) & (2**63 - 1)) ^ flip
        highest = max(highest, rank if weights[i] > NEGLIGIBLE else lowest)
    highest ^= flip
    top[0] = highest ^ ((highest >> 63) & (2**63 - 1))
    return float(top.view(np.float64)[0])


@compiled
def argmax(values: NDArray[Any]) -> int:
    """For kernels, where numpy's `argmax` and `max` take far longer to compile."""
    best = 0
    for i in range(len(values)):
        if values[i] > values[best]:
            best = i
    return best


@compiled_sums
def _scale(values: Floats, factor: float) -> float:
    """In place. Returns the new sum of squares."""
    squares = 0.0
    for i in range(len(values)):
        values[i] *= factor
        squares += values[i] * values[i]
    return squares


@compiled_sums
def total(values: Floats) -> float:
    result = 0.0
    for i in range(len(values)):
        result += values[i]
    return result


@compiled_sums
def dot(first: Floats, second: Floats) -> float:
    result = 0.0
    for i in range(len(first)):
        result += first[i] * second[i]
    return result


@compiled_sums
def moments(values: Floats, weights: Floats) -> tuple[float, float]:
    """The weighted mean and variance. Summing offsets keeps a width of 1 Hz at 5 GHz."""
    mass = first = second = 0.0
    for i in range(len(weights)):
        offset = _difference(values[i], values[0])
        mass += weights[i]
        first += weights[i] * offset
        second += weights[i] * offset * offset
    shift = first / mass
    return _difference(values[0], -shift), max(0.0, second / mass - shift * shift)


@compiled
def _difference(first: float, second: float) -> float:
    """A subtraction that a reordered sum cannot take apart."""
    return first - second


def mean_and_std(values: Floats, weights: Floats) -> tuple[float, float]:
    """Of the values that are numbers; NaN if the others have over a twentieth of the weight."""
    is_number = np.abs(values) < 1e150
    if not weights @ is_number >= 0.95 * weights.sum() > 0:
        return math.nan, math.nan
    mean, variance = moments(values[is_number], weights[is_number])
    return mean, math.sqrt(variance)
