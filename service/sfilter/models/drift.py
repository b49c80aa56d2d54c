"""How parameters move with the clock: a random walk, and jumps to anywhere in the prior."""

from typing import NamedTuple

from sfilter.models.prior import Distribution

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
    """The motion of one axis. A learned rate is the axis `rate_axis`, and then `rate` is 0."""

    axis: int
    rate: float
    rate_axis: int | None
    jumps: float


def rate_name(parameter: str) -> str:
    return f"{parameter}_rate"
