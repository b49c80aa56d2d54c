"""The binomial law without `[noise]`, which most sessions run, in as few logarithms as can be.

These leave out the binomial coefficient, so the rows of one setting add up.
"""

import math

from sfilter.kernels.expression import Expression, Term, apply
from sfilter.outcomes.binomial import NEGLIGIBLE, ONES, SLACK, ZEROS
from sfilter.outcomes.special import log

# Up to so many shots, a row's probability is a product that needs no logarithm.
FEW_SHOTS = 3
# So many factors of at least NEGLIGIBLE cannot underflow, and can share one logarithm.
SHOTS_PER_LOGARITHM = 18


def log_probability(p0: Expression) -> Expression:
    """Of the row's shots in one order. Counts may be fractional, which is how a row is tempered."""
    zeros, ones = (_if_below(0, n, n * log(p), 0) for n, p in ((ZEROS, p0), (ONES, 1 - p0)))
    return _if_possible(p0, zeros + ones, -math.inf)


def probability(p0: Expression) -> Expression:
    """The same for up to `FEW_SHOTS`, and no logarithm."""
    factors = []
    for shot in range(FEW_SHOTS):
        # A line in P(0): itself for a zero, its complement for a one, and 1 for no shot.
        intercept = _if_below(shot, ZEROS, 0, 1)
        slope = _if_below(shot, ZEROS, 1, _if_below(shot, ZEROS + ONES, -1, 0))
        factors.append(intercept + slope * p0)
    return _if_possible(p0, math.prod(factors[1:], start=factors[0]), 0)


def _if_possible(p0: Expression, value: Expression, otherwise: float) -> Expression:
    """Only an outcome that was seen can be impossible."""
    low = _if_below(0, ZEROS, NEGLIGIBLE, -SLACK)
    high = _if_below(0, ONES, 1 - NEGLIGIBLE, 1 + SLACK)
    return _if_below(low, p0, _if_below(p0, high, value, otherwise), otherwise)


def _if_below(x: Term, bound: Term, then: Term, otherwise: Term) -> Expression:
    return apply("if_below", x, bound, then, otherwise)
