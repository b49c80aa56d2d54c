"""Independent priors over the free parameters."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from sfilter.models.native import compiled
from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Floats

# A range such as [−3.14, 3.14] is meant as a whole turn.
_TURN_TOLERANCE = 0.01
_MAX_REDRAWS = 10_000


@dataclass(frozen=True, slots=True)
class Distribution:
    """A family and its two numbers, as the spec gives them."""

    family: Literal["uniform", "log_uniform", "normal", "beta"]
    first: float
    second: float

    @property
    def bounds(self) -> tuple[float, float]:
        if self.family == "normal":
            return -math.inf, math.inf
        return (0.0, 1.0) if self.family == "beta" else (self.first, self.second)

    @property
    def spans_a_turn(self) -> bool:
        width = self.second - self.first
        return self.family == "uniform" and abs(width - math.tau) < _TURN_TOLERANCE

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        if self.family == "normal":
            return rng.normal(self.first, self.second, count)
        if self.family == "beta":
            return np.clip(rng.beta(self.first, self.second, count), 1e-300, 1 - 2**-53)
        # One draw from each of `count` equal strata, so that no stretch is left empty by chance.
        quantiles = (rng.permutation(count) + rng.random(count)) / count
        if self.family == "uniform":
            values = self.first + quantiles * (self.second - self.first)
        else:
            low, high = math.log(self.first), math.log(self.second)
            values = np.exp(low + quantiles * (high - low))
        return np.clip(values, self.first, self.second)

    def log_density(self, x: Floats) -> Floats | float:
        """Up to a constant, inside the bounds."""
        if self.family == "normal":
            return -0.5 * ((x - self.first) / self.second) ** 2
        if self.family == "beta":
            return (self.first - 1) * np.log(x) + (self.second - 1) * np.log1p(-x)
        return -np.log(x) if self.family == "log_uniform" else 0.0


class Prior:
    """The joint prior. Positions are (d, n), in the order of `names`.

    `phases` wrap around when their prior is uniform over a whole turn. The parameters in
    `shares` together never exceed `share_budget`, and `ranges` cut off unphysical tails.
    """

    def __init__(
        self,
        distributions: Mapping[str, Distribution],
        phases: Collection[str] = (),
        shares: Collection[str] = (),
        share_budget: float = 1.0,
        ranges: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        self.names = tuple(distributions)
        wraps = [name in phases and distributions[name].spans_a_turn for name in self.names]
        self.distributions = tuple(
            Distribution("uniform", each.first, each.first + math.tau) if wrapping else each
            for each, wrapping in zip(distributions.values(), wraps, strict=True)
        )
        self.periods = np.where(wraps, math.tau, 0.0)
        self.lower, self.upper = np.array(
            [each.bounds for each in self.distributions], float
        ).T.copy()
        for name, (least, most) in (ranges or {}).items():
            axis = self.names.index(name)
            self.lower[axis], self.upper[axis] = (
                max(self.lower[axis], least),
                min(self.upper[axis], most),
            )
        self._shares = [axis for axis, name in enumerate(self.names) if name in shares]
        self._share_budget = share_budget

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        positions = self._unconstrained(count, rng)
        for _ in range(_MAX_REDRAWS):
            outside = np.flatnonzero(~self.supports(positions))
            if not len(outside):
                return positions
            if len(outside) == count > 100:
                break
            positions[:, outside] = self._unconstrained(len(outside), rng)
        raise InvalidInputError(
            "prior", "lies nearly all outside the physical range, or has weights that sum above 1"
        )

    def _unconstrained(self, count: int, rng: np.random.Generator) -> Floats:
        positions = np.array([each.sample(count, rng) for each in self.distributions])
        shares = [self.distributions[axis] for axis in self._shares]
        # Rejection would seldom hit the simplex of many flat weights, so draw from it directly.
        if len(shares) > 1 and all(each == Distribution("uniform", 0, 1) for each in shares):
            simplex = rng.dirichlet(np.ones(len(shares) + 1), count).T[:-1]
            positions[self._shares] = self._share_budget * simplex
        return positions

    def supports(self, positions: Floats) -> NDArray[np.bool_]:
        inside = _within(positions, self.lower, self.upper)
        if self._shares:
            inside &= positions[self._shares].sum(axis=0) <= self._share_budget
        return inside

    def log_density(self, positions: Floats) -> Floats:
        """Up to a constant; −inf outside the support."""
        with np.errstate(all="ignore"):
            total = sum(
                each.log_density(x) for each, x in zip(self.distributions, positions, strict=True)
            )
        return np.where(self.supports(positions) & np.isfinite(total), total, -np.inf)

    def wrap(self, positions: Floats) -> Floats:
        """Bring phases back into their range, in place."""
        for axis in self.periods.nonzero()[0]:
            low = self.lower[axis]
            positions[axis] = low + (positions[axis] - low) % self.periods[axis]
        return positions


@compiled
def _within(positions: Floats, lower: Floats, upper: Floats) -> NDArray[np.bool_]:
    inside = np.ones(positions.shape[1], np.bool_)
    for axis in range(len(positions)):
        values, low, high = positions[axis], lower[axis], upper[axis]
        for i in range(len(inside)):
            inside[i] &= (values[i] >= low) & (values[i] <= high)
    return inside
