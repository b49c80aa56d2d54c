"""How parameters move with the clock: a random walk, and jumps to anywhere in the prior."""

import math
from typing import NamedTuple

import numpy as np

from sfilter.models.prior import Distribution
from sfilter_api.values import Floats

# "learn" is even in the logarithm, between these shares of the prior's range a √second.
_LEARNED_RATES = 1e-7, 0.1


class Motion(NamedTuple):
    """As the spec gives it: a `rate` of None is learned, from a broad prior."""

    rate: Distribution | float | None
    jumps: float

    def rate_prior(self, own: Distribution) -> Distribution | float:
        """Given the prior of the parameter that moves."""
        if self.rate is not None:
            return self.rate
        low, high = own.edges
        least, most = ((high - low) * share for share in _LEARNED_RATES)
        return Distribution("log_uniform", least, most)


class Drift(NamedTuple):
    """The motion of one axis. A learned rate is the axis `rate_axis`, and then `rate` is 0.

    `flicker` is a variance that every step has besides, however short it is.
    """

    axis: int
    rate: float
    rate_axis: int | None
    jumps: float
    flicker: float = 0.0

    def rates(self, positions: Floats) -> Floats:
        """Those (n,) of points (d, n)."""
        if self.rate_axis is None:
            return np.full(positions.shape[1], self.rate)
        return np.asarray(positions[self.rate_axis])

    def spreads(self, rates: Floats, seconds: float) -> Floats:
        """The standard deviations of one step, at these rates."""
        walk = math.sqrt(seconds) * rates
        return np.sqrt(walk * walk + self.flicker) if self.flicker else walk


def rate_name(parameter: str) -> str:
    return f"{parameter}_rate"
