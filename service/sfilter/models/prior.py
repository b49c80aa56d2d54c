"""Independent priors over the free parameters."""

import copy
import itertools
import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray

from sfilter.kernels.native import compiled, log
from sfilter.models.symmetry import Symmetry, transformed
from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Floats

# A range such as [−3.14, 3.14] is meant as a whole turn.
_TURN_TOLERANCE = 0.01
_TAIL = 3.2e-5
_MAX_REDRAWS = 10_000
_MASS_DRAWS = 50_000
# `near` is a mixture of normals so many times its width, with these weights, and of the whole
# distribution with the rest. The wider ones keep particles on the fringes next to it.
_NEAR_WIDTHS, _NEAR_WEIGHTS = np.array([[1, 5, 25], [0.6, 0.1, 0.1]])


@dataclass(frozen=True, slots=True)
class Distribution:
    """A family and its two numbers, as the spec gives them.

    `near` is where it probably lies. Only a `Prior` takes that into account.
    """

    family: Literal["uniform", "log_uniform", "normal", "beta", "cauchy"]
    first: float
    second: float
    near: tuple[float, float] | None = None

    @property
    def bounds(self) -> tuple[float, float]:
        if self.family in ("normal", "cauchy"):
            return -math.inf, math.inf
        return (0.0, 1.0) if self.family == "beta" else (self.first, self.second)

    @property
    def edges(self) -> tuple[float, float]:
        """The bounds, or where a tail begins that is as light as four standard deviations'."""
        if self.family == "normal":
            return self.first - 4 * self.second, self.first + 4 * self.second
        if self.family == "cauchy":  # its tails are never light
            return self.first - 30 * self.second, self.first + 30 * self.second
        if self.family == "beta":
            from scipy.special import betaincinv

            low, high = betaincinv(self.first, self.second, [_TAIL, 1 - _TAIL]).tolist()
            return low if self.first > 1 else 0.0, high if self.second > 1 else 1.0
        return self.bounds

    @property
    def spans_a_turn(self) -> bool:
        width = self.second - self.first
        return self.family == "uniform" and abs(width - math.tau) < _TURN_TOLERANCE

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        if self.family == "normal":
            return rng.normal(self.first, self.second, count)
        if self.family == "cauchy":
            return self.first + self.second * rng.standard_cauchy(count)
        if self.family == "beta":
            return np.clip(rng.beta(self.first, self.second, count), 1e-300, 1 - 2**-53)
        # One draw from each of `count` equal strata, so that no stretch is left empty by chance.
        quantiles = (rng.permutation(count) + rng.random(count)) / count
        if self.family == "uniform":
            values = self.first + quantiles * (self.second - self.first)
        else:
            low, high = math.log(self.first), math.log(self.second)
            values = np.exp(low + quantiles * (high - low))
        return np.minimum(np.maximum(values, self.first), self.second)

    @property
    def log_mass(self) -> float:
        """The log of the integral of the density that `exponents` describe."""
        first, second = self.first, self.second
        if self.family == "normal":
            return math.log(second * math.sqrt(math.tau))
        if self.family == "cauchy":
            return math.log(second * math.pi)
        if self.family == "beta":
            return math.lgamma(first) + math.lgamma(second) - math.lgamma(first + second)
        return math.log(second - first if self.family == "uniform" else math.log(second / first))

    @property
    def exponents(self) -> tuple[float, float, float, float]:
        """a, b, μ and 1/σ, for a density of xᵃ·(1 − x)ᵇ·exp(−(x − μ)²/2σ²) inside the bounds."""
        if self.family == "normal":
            return 0.0, 0.0, self.first, 1 / self.second
        if self.family == "beta":
            return self.first - 1, self.second - 1, 0.0, 0.0
        return -1.0 if self.family == "log_uniform" else 0.0, 0.0, 0.0, 0.0


def complex_pairs(names: Collection[str]) -> list[tuple[str, str]]:
    """The names x_i and x_q, which together are the complex x."""
    return [(x, f"{x[:-1]}q") for x in names if x.endswith("_i") and f"{x[:-1]}q" in names]


class Prior:
    """The joint prior. Positions are (d, n), in the order of `names`.

    `phases` wrap around when their prior is uniform over a whole turn. The parameters in
    `shares` together never exceed `share_budget`, and `ranges` cut off unphysical tails. With a
    `symmetry`, only its fundamental domain is supported. `scales` are sizes of noise and rates of
    drift, which come last and may lie anywhere over many decades. `motions` say how each drifts.

    The `linear` parameters are those with a Cauchy distribution. Two parts of a complex one share
    a distribution that is alike in all directions.
    """

    def __init__(
        self,
        distributions: Mapping[str, Distribution],
        phases: Collection[str] = (),
        shares: Collection[str] = (),
        share_budget: float = 1.0,
        ranges: Mapping[str, tuple[float, float]] | None = None,
        scales: Collection[str] = (),
        motions: Mapping[str, Hashable] | None = None,
    ) -> None:
        self.names = tuple(distributions)
        self.scales = [axis for axis, name in enumerate(self.names) if name in scales]
        self.motions = dict(motions or {})
        linear = [name for name, each in distributions.items() if each.family == "cauchy"]
        self.linear = [*map(self.names.index, linear)]
        self._pairs = [[*map(self.names.index, pair)] for pair in complex_pairs(linear)]
        # The axes of each linear parameter: one, or two if it is complex.
        self.factors = self._pairs + [
            [x] for x in self.linear if all(x not in y for y in self._pairs)
        ]
        wraps = [name in phases and distributions[name].spans_a_turn for name in self.names]
        self.distributions = tuple(
            replace(each, second=each.first + math.tau) if wrapping else each
            for each, wrapping in zip(distributions.values(), wraps, strict=True)
        )
        self._near = {axis: each.near for axis, each in enumerate(self.distributions) if each.near}
        self.periods = np.where(wraps, math.tau, 0.0)
        self.phases = self.periods.nonzero()[0].tolist()
        self.lower, self.upper = np.array(
            [each.bounds for each in self.distributions], float
        ).T.copy()
        for name, (least, most) in (ranges or {}).items():
            axis = self.names.index(name)
            self.lower[axis], self.upper[axis] = (
                max(self.lower[axis], least),
                min(self.upper[axis], most),
            )
        self.shares = [axis for axis, name in enumerate(self.names) if name in shares]
        self.share_budget = share_budget
        self.symmetry = Symmetry(len(self.names))
        wall = [*(float(name in shares) for name in self.names), -share_budget]
        self._walls = self._budget_wall = np.array([wall])[: bool(self.shares)]

    @property
    def bounds(self) -> Floats:
        """The lower and the upper ends (2, d). A phase that wraps has none."""
        return np.where(self.periods > 0, [[-np.inf], [np.inf]], [self.lower, self.upper])

    @cached_property
    def edges(self) -> Floats:
        """Finite ends (2, d): the bounds, or where a tail has become very light."""
        edges = np.array([each.edges for each in self.distributions], float).T
        return np.asarray(np.clip(edges, self.lower, self.upper))

    def folded(self, symmetry: Symmetry) -> Self:
        prior = copy.copy(self)
        prior.symmetry, prior._walls = symmetry, np.vstack([self._budget_wall, symmetry.walls])
        return prior

    @property
    def has_flat_simplex(self) -> bool:
        """Whether several weights, with the one that they leave, are uniform on their simplex."""
        shares = [self.distributions[axis] for axis in self.shares]
        return len(shares) > 1 and all(each == Distribution("uniform", 0, 1) for each in shares)

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        draws = self._unconstrained(256, rng := np.random.default_rng(0))
        for axis in self._near:
            draws[axis] = self.distributions[axis].sample(256, rng)
        means, stds = draws.mean(axis=1), draws.std(axis=1)
        for axis in self.linear:
            means[axis], stds[axis] = (
                self.distributions[axis].first,
                self.distributions[axis].second,
            )
        return means, stds

    @property
    def widths(self) -> Floats:
        """About the standard deviation (d,) of each parameter, before any folding or `near`."""
        return self._moments[1]

    @cached_property
    def quantiles(self) -> Floats:
        """Rising values (d, k) with equal shares of each parameter's prior between them."""
        draws = self._unconstrained(_MASS_DRAWS, np.random.default_rng(0))
        for axis in self._near:
            is_inside = (draws[axis] >= self.lower[axis]) & (draws[axis] <= self.upper[axis])
            draws[axis] = np.resize(draws[axis, is_inside], _MASS_DRAWS)
        return np.quantile(draws, np.linspace(0, 1, 65), axis=1).T.copy()

    @cached_property
    def similar_pairs(self) -> NDArray[np.int64]:
        """The pairs of axes (k, 2) whose priors overlap so far that they might change places."""
        means = self._moments[0]
        pairs = [
            pair
            for pair in map(list, itertools.combinations(range(len(self.names)), 2))
            if max(np.ptp(means[pair]), self.widths[pair].max()) < 3 * self.widths[pair].min()
        ]
        return np.array(pairs, np.int64).reshape(-1, 2)

    def typical(self, draws: Floats) -> Floats:
        """The mean (d,) of points (d, n), but the median where heavy tails leave no mean."""
        means = draws.mean(axis=1)
        if self.linear:
            means[self.linear] = np.median(draws[self.linear], axis=1)
        return np.asarray(means)

    def kind(self, axis: int) -> Hashable:
        """Equal for parameters that the prior does not tell apart."""
        if axis in self.scales:
            return self.names[axis]
        bounds = self.lower[axis], self.upper[axis], self.periods[axis]
        motion = self.motions.get(self.names[axis])
        return self.distributions[axis], *bounds, axis in self.shares, motion

    def centre(self, axis: int) -> float | None:
        """The point about which a parameter's prior is symmetric, if there is one."""
        each, low, high = self.distributions[axis], self.lower[axis], self.upper[axis]
        if axis in self.scales or each.near:
            return None
        if self.periods[axis]:
            return 0.0
        if axis in self.shares:
            if len(self.shares) > 1:
                return None
            high = min(high, self.share_budget)
        if each.family in ("normal", "cauchy"):
            return each.first if each.first - low == high - each.first else None
        is_even = each.family == "beta" and each.first == each.second and high == 1
        return float(low + high) / 2 if each.family == "uniform" or is_even else None

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        positions = self._unconstrained(count, rng)
        for _ in range(_MAX_REDRAWS):
            outside = np.flatnonzero(~self._allows(positions))
            if not len(outside):
                return self.fold(positions)
            if len(outside) == count > 100:
                break
            positions[:, outside] = self._unconstrained(len(outside), rng)
        raise InvalidInputError(
            "prior", "lies nearly all outside the physical range, or has weights that sum above 1"
        )

    def _unconstrained(self, count: int, rng: np.random.Generator) -> Floats:
        positions = np.array([each.sample(count, rng) for each in self.distributions])
        for pair in self._pairs:
            *normals, divisors = rng.standard_normal((3, count))
            for axis, values in zip(pair, normals, strict=True):
                each = self.distributions[axis]
                positions[axis] = each.first + each.second * values / np.abs(divisors)
        for axis, (mean, std) in self._near.items():
            kinds = _NEAR_WEIGHTS.cumsum().searchsorted(rng.random(count))
            own = np.flatnonzero(kinds < len(_NEAR_WIDTHS))
            positions[axis, own] = rng.normal(mean, std * _NEAR_WIDTHS[kinds[own]])
        # Rejection would seldom hit the simplex of many flat weights, so draw from it directly.
        if self.has_flat_simplex:
            simplex = rng.dirichlet(np.ones(len(self.shares) + 1), count).T[:-1]
            positions[self.shares] = self.share_budget * simplex
        return self.wrap(positions) if self._near else positions

    def supports(self, positions: Floats) -> NDArray[np.bool_]:
        return _within(positions, self.lower, self.upper, self._walls)

    def _allows(self, positions: Floats) -> NDArray[np.bool_]:
        """As `supports`, in any image of the fundamental domain."""
        return _within(positions, self.lower, self.upper, self._budget_wall)

    @cached_property
    def log_mass(self) -> float:
        """The log of the integral of exp(`log_density`). What cuts remove is found by counting."""
        draws = self._unconstrained(_MASS_DRAWS, np.random.default_rng(0))
        kept = max(int(self._allows(draws).sum()), 1) / _MASS_DRAWS
        if self.has_flat_simplex:
            kept *= self.share_budget ** len(self.shares) / math.factorial(len(self.shares))
        whole = sum(each.log_mass for each in self.distributions)
        whole += len(self._pairs) * math.log(2 / math.pi)
        return whole + math.log(kept / self.symmetry.order)

    def log_density(self, positions: Floats, *, any_image: bool = False) -> Floats:
        """Up to a constant; −inf outside the support, or outside all of its images."""
        walls = self._budget_wall if any_image else self._walls
        total = _log_density(positions, self.lower, self.upper, walls, self.exponents)
        for axis in self._near:
            with np.errstate(all="ignore"):
                nearness = np.log(np.exp(self._log_parts(axis, positions)).sum(axis=0))
            np.add(total, nearness, total, where=total > -math.inf)
        return total + self._log_tails(positions) if self.linear else total

    def ruling_normals(self, position: Floats) -> dict[int, tuple[float, float]]:
        """By axis, the mean and the width of the normal of a `near` that rules at a point (d,)."""
        found = {}
        for axis, (mean, std) in self._near.items():
            if (part := self._log_parts(axis, position[:, None]).argmax()) < len(_NEAR_WIDTHS):
                if period := self.periods[axis]:
                    mean += period * round((position[axis] - mean) / period)
                found[axis] = mean, std * _NEAR_WIDTHS[part]
        return found

    def confirmed(self, position: Floats) -> int:
        """How many parameters of a point (d,) lie where their `near` has them."""
        return sum(
            x == self._near[axis][1] for axis, (_, x) in self.ruling_normals(position).items()
        )

    @np.errstate(all="ignore")
    def _log_parts(self, axis: int, positions: Floats) -> Floats:
        """The density (4, n) of each part of a `near`, over that of the distribution alone."""
        (mean, std), period, ends = self._near[axis], self.periods[axis], np.full(1, math.inf)
        values, exponents = positions[axis : axis + 1].copy(), self.exponents[axis : axis + 1]
        whole = _log_density(values, -ends, ends, np.empty((0, 2)), exponents)
        offsets, widths = values - mean, std * _NEAR_WIDTHS[:, None]
        offsets -= period * np.rint(offsets / period) if period else 0
        heights = np.log(_NEAR_WEIGHTS[:, None] / widths / math.sqrt(math.tau))
        normals = heights - (offsets / widths) ** 2 / 2 - whole + self.distributions[axis].log_mass
        return np.vstack([normals, np.full_like(whole, math.log(1 - _NEAR_WEIGHTS.sum()))])

    @np.errstate(all="ignore")
    def _log_tails(self, positions: Floats) -> Floats:
        means, widths = self._moments
        squares = {x: ((positions[x] - means[x]) / widths[x]) ** 2 for x in self.linear}
        total = sum(1.5 * np.log1p(squares.pop(i) + squares.pop(q)) for i, q in self._pairs)
        return np.asarray(-np.fmin(total + sum(map(np.log1p, squares.values())), math.inf))

    @cached_property
    def exponents(self) -> Floats:
        """Those (d, 4) of each distribution."""
        return np.array([each.exponents for each in self.distributions], float)

    def fold(self, positions: Floats) -> Floats:
        """Bring points into the fundamental domain, in place."""
        return self.wrap(self.symmetry.fold(self.wrap(positions)))

    def wrap(self, positions: Floats) -> Floats:
        """Bring phases back into their range, in place."""
        for axis in self.phases:
            low, turns = self.lower[axis], (positions[axis] - self.lower[axis]) / math.tau
            positions[axis] = low + math.tau * (turns - np.floor(turns))
        return positions


@compiled
def _within(positions: Floats, lower: Floats, upper: Floats, walls: Floats) -> NDArray[np.bool_]:
    """Which points lie in the box, and beyond none of the walls (k, d + 1)."""
    inside = np.ones(positions.shape[1], np.bool_)
    for axis in range(len(positions)):
        values, low, high = positions[axis], lower[axis], upper[axis]
        for i in range(len(inside)):
            inside[i] &= (values[i] >= low) & (values[i] <= high)
    for heights in transformed(walls, positions):
        for i in range(len(inside)):
            inside[i] &= heights[i] <= 0
    return inside


@compiled
def _log_density(
    positions: Floats, lower: Floats, upper: Floats, walls: Floats, exponents: Floats
) -> Floats:
    total, inside = np.zeros(positions.shape[1]), _within(positions, lower, upper, walls)
    for axis in range(len(positions)):
        values, (power, other_power, mean, sharpness) = positions[axis], exponents[axis]
        for i in range(len(total) if power else 0):
            total[i] += power * log(values[i])
        for i in range(len(total) if other_power else 0):
            total[i] += other_power * math.log1p(-values[i])
        for i in range(len(total) if sharpness else 0):
            total[i] -= 0.5 * ((values[i] - mean) * sharpness) ** 2
    for i in range(len(total)):
        total[i] = total[i] if inside[i] & (total[i] < math.inf) else -math.inf
    return total
