"""Normalising importance weights, and their effective sample size 1/Σw²."""

import math

import numpy as np

from sfilter.kernels.native import compiled, compiled_sums, exp
from sfilter_api.values import Floats


@compiled
def normalise(log_weights: Floats) -> tuple[Floats, float, float]:
    """The weights, scaled to a sum of 1; the log of their old sum; and their effective size."""
    weights = log_weights.copy()
    return rescaled(weights, _exponentiate(weights))


@compiled
def _exponentiate(log_weights: Floats) -> float:
    """Turn them, in place, into weights in units of the largest, and return the log of that."""
    # Flipping the low bits of negative doubles orders them as integers, whose maximum vectorises.
    bits, top = log_weights.view(np.int64), np.empty(1, np.int64)
    highest = -(2**63 - 1)
    for i in range(len(bits)):
        highest = max(highest, bits[i] ^ ((bits[i] >> 63) & (2**63 - 1)))
    top[0] = highest ^ ((highest >> 63) & (2**63 - 1))
    peak = top.view(np.float64)[0]

    peak = peak if peak > -math.inf else 0.0
    for i in range(len(log_weights)):
        log_weights[i] = exp(log_weights[i] - peak)
    return float(peak)


@compiled
def rescaled(weights: Floats, log_unit: float) -> tuple[Floats, float, float]:
    """As `normalise`, in place, for weights that are in units of exp(`log_unit`)."""
    total, squares = sum_and_squares(weights)
    if not squares > 0:
        return weights, -math.inf, 0.0
    scale = 1 / total
    for i in range(len(weights)):
        weights[i] *= scale
    return weights, log_unit + math.log(total), total * total / squares


@compiled
def normalise_in_place(values: Floats, are_logs: bool) -> tuple[float, float]:
    """Turn weights or their logs into weights that sum to 1; the rest is as `normalise`."""
    _, log_total, size = rescaled(values, _exponentiate(values) if are_logs else 0.0)
    return log_total, size


@compiled_sums
def sum_and_squares(values: Floats) -> tuple[float, float]:
    total = squares = 0.0
    for i in range(len(values)):
        total += values[i]
        squares += values[i] * values[i]
    return total, squares
