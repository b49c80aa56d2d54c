"""What each strategy wants of a row: information, a goal's variance, or a test of the model."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sfilter.design.forecast import Forecast
from sfilter.design.settings import DesignSettings
from sfilter.kernels.native import compiled_brief, exp, log
from sfilter_api.values import Floats

# Of two nearly equal rows the shorter wins, since a shot's cost grows by this power of t.
_THRIFT = 0.01
# As a share of the best t per shot. With less, rows near t = 0 would be taken without end.
_LEAST_OVERHEAD = 0.05


class Information(NamedTuple):
    """The t nearest to a `wish`, with `nearly_best` of the most information (Lindley, 1956).

    By default that is the shortest: a longer one would gain little, and cut the posterior into
    fringes. With an `overhead`, it is the most information a second.
    """

    forecast: Callable[[Floats], Floats]
    nearly_best: float
    wish: float = 0.0
    overhead: float | None = None

    def gains(self, settings: Floats) -> Floats:
        return self.forecast(settings)

    def merits(self, settings: Floats, gains: Floats) -> Floats:
        if self.overhead is not None:
            return _per_second(settings, gains[:, 1], self.overhead)
        return _nearest_good(settings, gains, self.nearly_best, self.wish)


class GoalVariance(NamedTuple):
    """The row that most shrinks the variance of the goal, for each shot or second.

    Taking that row each time is Wynn's algorithm for a c-optimal design, which tends to the
    Cramér-Rao bound. But a covariance is blind to a fringe or a line that is not yet found. So
    where the goal gains under `least_gain` of the most information, the row is for `otherwise`.
    """

    otherwise: Information
    least_gain: float
    design: DesignSettings
    reach: float

    def gains(self, settings: Floats) -> Floats:
        return self.otherwise.forecast(settings)

    def merits(self, settings: Floats, gains: Floats) -> Floats:
        aimed, information = _most(gains)
        if not aimed > self.least_gain * information:
            return self.otherwise.merits(settings, gains)
        merits = _per_shot(settings, gains, self.reach)
        if self.design.per == "shot":
            return merits
        overhead = max(self.design.overhead, _LEAST_OVERHEAD * settings[merits.argmax(), 0])
        return _per_second(settings, gains[:, 0], overhead) if overhead else merits


class Novelty(NamedTuple):
    """The row whose signal is least like that of any `earlier` one, whose `deviations` those are.

    The few settings of an optimal design would fit almost any model, so this tests it.
    """

    forecast: Forecast
    earlier: Floats

    def gains(self, settings: Floats) -> Floats:
        new, old = self.forecast.deviations(settings), self.earlier
        overlaps = (new @ old.swapaxes(1, 2)).sum(axis=0)
        explained = (overlaps**2 / ((old * old).sum(axis=(0, 2)) + 1e-300)).max(axis=1, initial=0)
        return np.asarray((new * new).sum(axis=(0, 2)) - explained)[:, None]

    def merits(self, settings: Floats, gains: Floats) -> Floats:
        return gains[:, 0]


@compiled_brief
def _most(gains: Floats) -> tuple[float, float]:
    aimed = information = -math.inf
    for i in range(len(gains)):
        aimed, information = np.maximum(aimed, gains[i, 0]), np.maximum(information, gains[i, 1])
    return aimed, information


@compiled_brief
def _nearest_good(settings: Floats, gains: Floats, nearly_best: float, wish: float) -> Floats:
    merits, most = np.empty(len(gains)), _most(gains)[1]
    for i in range(len(gains)):
        t, information = settings[i, 0], gains[i, 1]
        # Among rows of one t, as where nothing is timed, the most informative wins.
        nearness = (
            2000 - abs(log(t + 1e-300) - log(wish + 1e-300)) + 1e-9 * information / (most + 1e-300)
        )
        merits[i] = nearness if information >= nearly_best * most else information / most - 1
    return merits


@compiled_brief
def _per_shot(settings: Floats, gains: Floats, reach: float) -> Floats:
    merits = np.empty(len(gains))
    for i in range(len(gains)):
        merits[i] = gains[i, 0] * exp(-_THRIFT * log(1 + settings[i, 0] / reach))
    return merits


def _per_second(settings: Floats, gains: Floats, overhead: float) -> Floats:
    """A row that takes no time at all has no rate, and comes last."""
    seconds = settings[:, 0] + overhead
    return np.asarray(gains / np.where(seconds > 0, seconds, math.inf))
