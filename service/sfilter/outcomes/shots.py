"""The binomial law without `[noise]`, which most sessions run, in as few logarithms as can be.

These leave out the binomial coefficient. Counts may be fractional, which is how a row is tempered.
"""

import numpy as np

from sfilter.kernels.blocks import load
from sfilter.kernels.compiler import BLOCK
from sfilter.kernels.native import call_kernel, compiled, log
from sfilter.kernels.weights import normalise, rescaled
from sfilter.outcomes.binomial import NEGLIGIBLE, SLACK
from sfilter_api.values import Floats

# So many factors of at least NEGLIGIBLE cannot underflow, and can share one logarithm.
_SHOTS_PER_LOGARITHM = 18


@compiled
def reweight(weights: Floats, p0: Floats, zeros: float, ones: float) -> tuple[Floats, float, float]:
    """Bayes' rule, given each particle's P(0), with the results of `normalise`."""
    updated = np.empty(len(weights))
    _reweigh(updated, weights, p0, zeros, ones)
    return rescaled(updated, 0.0) if _is_few(zeros, ones) else normalise(updated)


@compiled
def reweight_by_kernel(
    address: int,
    constants: Floats,
    settings: Floats,
    zeros: float,
    ones: float,
    positions: Floats,
    weights: Floats,
) -> tuple[Floats, float, float]:
    """As `reweight`, where a kernel gives P(0)."""
    updated, are_logs = multiplied(address, constants, settings, zeros, ones, positions, weights)
    return normalise(updated) if are_logs else rescaled(updated, 0.0)


@compiled
def multiplied(
    address: int,
    constants: Floats,
    settings: Floats,
    zeros: float,
    ones: float,
    positions: Floats,
    weights: Floats,
) -> tuple[Floats, bool]:
    """Weight × likelihood, and whether that is given as a logarithm."""
    block, p0, updated = np.zeros((len(positions), BLOCK)), np.empty(BLOCK), np.empty(len(weights))
    for start in range(0, len(weights), BLOCK):
        count = load(block, positions, start)
        call_kernel(address, block, constants, settings[0], count, p0)
        _reweigh(updated[start : start + count], weights[start:], p0, zeros, ones)
    return updated, not _is_few(zeros, ones)


@compiled
def _reweigh(updated: Floats, weights: Floats, p0: Floats, zeros: float, ones: float) -> None:
    """Weight × likelihood; for many shots its logarithm, since the product would underflow."""
    if _is_few(zeros, ones):
        for i in range(len(updated)):
            updated[i] = weights[i]
        _multiply_shots(updated, p0, int(zeros), int(zeros + ones))
    else:
        for i in range(len(updated)):
            updated[i] = log(weights[i])
        add_logarithms(updated, p0, zeros, ones)


@compiled
def log_likelihood(
    address: int,
    constants: Floats,
    positions: Floats,
    settings: Floats,
    outcomes: Floats,
    powers: Floats,
) -> Floats:
    """Σ zeros·log p + ones·log(1 − p) over the rows, (n,), where a kernel gives p."""
    size = positions.shape[1]
    block, out = np.zeros((len(positions), BLOCK)), np.zeros(size)
    p, products = np.empty(BLOCK), np.ones(BLOCK)
    for start in range(0, size, BLOCK):
        count = load(block, positions, start)
        total, product = out[start : start + count], products[:count]
        factors = 0
        for row in range(len(powers)):
            zeros, ones = outcomes[row, 0] * powers[row], outcomes[row, 1] * powers[row]
            if zeros + ones == 0:
                continue
            call_kernel(address, block, constants, settings[row], count, p)
            if not _is_few(zeros, ones):
                add_logarithms(total, p, zeros, ones)
                continue
            shots = int(zeros + ones)
            if factors + shots > _SHOTS_PER_LOGARITHM:
                _flush(total, product)
                factors = 0
            _multiply_shots(product, p, int(zeros), shots)
            factors += shots
        if factors:
            _flush(total, product)
    return out


@compiled
def perfect_fit(outcomes: Floats, powers: Floats) -> float:
    """The `log_likelihood` of a model that gives each row its own share of zeros."""
    total = 0.0
    for row in range(len(powers)):
        shots = outcomes[row, 0] + outcomes[row, 1]
        for count in outcomes[row]:
            total += powers[row] * count * log(count / shots) if count > 0 else 0.0
    return total


@compiled
def _outcome_probabilities(p: float) -> tuple[float, float]:
    valid = abs(p - 0.5) <= 0.5 + SLACK
    zero = p if valid & (p > NEGLIGIBLE) else 0.0
    one = 1.0 - p if valid & (p < 1.0 - NEGLIGIBLE) else 0.0
    return zero, one


@compiled
def add_logarithms(total: Floats, p: Floats, zeros: float, ones: float) -> None:
    for i in range(len(total)):
        zero, one = _outcome_probabilities(p[i])
        total[i] += (zeros * log(zero) if zeros > 0 else 0.0) + (
            ones * log(one) if ones > 0 else 0.0
        )


@compiled
def _is_few(zeros: float, ones: float) -> bool:
    """Whether `_multiply_shots` can take these counts."""
    return zeros + ones <= 3 and zeros == int(zeros) and ones == int(ones)


@compiled
def _multiply_shots(product: Floats, p: Floats, zeros: int, shots: int) -> None:
    """Multiply in up to three shots, with no branch that depends on the particle."""
    # As `_outcome_probabilities`, but only an outcome that was seen can be impossible.
    low, high = NEGLIGIBLE if zeros else -SLACK, 1 - NEGLIGIBLE if zeros < shots else 1 + SLACK
    (a, b), (c, d), (e, f) = _line(0, zeros, shots), _line(1, zeros, shots), _line(2, zeros, shots)
    for i in range(len(product)):
        factor = (a + b * p[i]) * (c + d * p[i]) * (e + f * p[i])
        product[i] = product[i] * factor if (p[i] > low) & (p[i] < high) else 0.0


@compiled
def _line(shot: int, zeros: int, shots: int) -> tuple[float, float]:
    """The intercept and slope that turn p into this shot's probability; 1 if it was not taken."""
    return (0.0, 1.0) if shot < zeros else (1.0, -1.0) if shot < shots else (1.0, 0.0)


@compiled
def _flush(total: Floats, product: Floats) -> None:
    for i in range(len(total)):
        total[i] += log(product[i])
        product[i] = 1.0
