"""When a drifting parameter must be measured again: the forecast of its leaving its tolerance."""

import math
from typing import NamedTuple

import numpy as np

from sfilter.estimator.assembly import Assembly
from sfilter.estimator.state import Tracking
from sfilter.estimator.tracking.visits import flickering
from sfilter.inference.smc.population import Population
from sfilter.models.drift import Drift, Motion
from sfilter.models.prior import Prior
from sfilter_api.values import Floats

# In seconds: sooner than the first is now, and later than the second is never.
_SOONEST, _LATEST = 1e-9, 1e18
# Particles are merged into cells: so many to a tolerance, and to a factor of e in the rate.
_OFFSET_CELLS, _RATE_CELLS = 12, 4
# A hypothesis or a jump with less than this share of the risk is left out.
_NEGLIGIBLE = 1e-4


def due(parts: Assembly, tracking: Tracking | None, risk: float) -> float | None:
    """The first clock at which a parameter has this chance of being beyond its tolerance."""
    tolerances = {name: x.tolerance for name, x in parts.spec.drift.items() if x.tolerance}
    if not (tracking and tolerances):
        return None
    if (latest := tracking.track.latest) is None:
        return 0.0
    waits = []
    for name, estimate in zip(parts.drifting, tracking.track.means[-1].tolist(), strict=True):
        # A parameter that the leading model lacks has no estimate to keep true.
        if name in tolerances and not math.isnan(estimate):
            forecasts = [
                (_Forecast.of(population, model.prior, drift, estimate, tolerances[name]), weight)
                for model, belief, log_weight in zip(
                    flickering(parts, tracking), tracking.beliefs, tracking.log_weights, strict=True
                )
                for drift in model.drifts
                if model.prior.names[drift.axis] == name
                for population, share in belief.parts
                if (weight := share * math.exp(log_weight)) > _NEGLIGIBLE * risk
            ]
            waits.append(_wait(forecasts, risk))
    return latest + min(waits, default=math.inf)


class _Forecast(NamedTuple):
    """Walks from these `offsets` (n,) from the estimate, at `rates` (n,), with `weights` (n,).

    By the method of images, a walk that reflects or wraps is a free one over copies of its range.
    The `borders` (8,) are the two ends of three copies, and between them those of the tolerance
    in each. After a jump, the value is within the tolerance with the chance `lands_within`.
    """

    offsets: Floats
    rates: Floats
    weights: Floats
    borders: Floats
    drift: Drift
    lands_within: float

    @classmethod
    def of(
        cls, population: Population, prior: Prior, drift: Drift, estimate: float, tolerance: float
    ) -> "_Forecast":
        offsets, period = population.positions[drift.axis] - estimate, prior.periods[drift.axis]
        low, high = prior.edges[:, drift.axis] - estimate
        if period:
            offsets -= period * np.rint(offsets / period)
            low, high = -period / 2, period / 2
        else:
            # The tail of a prior with no bounds may hold the posterior, until its next step.
            low, high = min(low, offsets.min()), max(high, offsets.max())
        band = np.clip([-tolerance, tolerance], low, high)
        copies = 2 * low - band[::-1], band, 2 * high - band[::-1]
        borders = np.concatenate([[2 * low - high], *copies, [2 * high - low]])
        lands_within = np.ptp(band) / (high - low)
        if drift.jumps and not period:
            quantiles = prior.quantiles[drift.axis]
            shares = np.interp(estimate + band, quantiles, np.linspace(0, 1, len(quantiles)))
            lands_within = np.ptp(shares)
        rates, weights = drift.rates(population.positions), population.weights
        if prior.motions[prior.names[drift.axis]] == Motion(None, drift.jumps):
            # Most of the prior of "learn" is on rates too slow to see, which no row refutes until
            # the wait has been far too long. These weights make it even in the variance of a step.
            weights = weights * rates**2 / (weights @ rates**2)
        return cls(
            *_merged(offsets, rates, weights, tolerance), borders, drift, float(lands_within)
        )

    def chance(self, seconds: float) -> float:
        """Of being beyond the tolerance, so long after the latest row."""
        from scipy.special import ndtr

        span = self.borders[-1] - self.borders[0]
        spreads = np.clip(self.drift.spreads(self.rates, seconds), 1e-100 * span, 1e3 * span)
        masses = np.diff(ndtr((self.borders[:, None] - self.offsets) / spreads), axis=0)
        # What has left all three copies is spread like the rest, so a long walk ends up even.
        walked = self.weights @ (masses[::2].sum(axis=0) / masses.sum(axis=0))
        jumped = -math.expm1(-self.drift.jumps * seconds)
        return float((1 - jumped) * walked + jumped * (1 - self.lands_within))


def _merged(
    offsets: Floats, rates: Floats, weights: Floats, tolerance: float
) -> tuple[Floats, Floats, Floats]:
    """The mean offset, the mean rate and the weight of each cell. None straddles the tolerance."""
    columns = np.floor(np.clip(offsets, -2 * tolerance, 2 * tolerance) / tolerance * _OFFSET_CELLS)
    rows = np.floor(_RATE_CELLS * np.log(np.maximum(rates, 1e-300)))
    cells = (rows - rows.min()) * (4 * _OFFSET_CELLS + 1) + columns + 2 * _OFFSET_CELLS
    sums = np.array([np.bincount(cells.astype(int), weights * x) for x in (offsets, rates, 1)])
    offsets, rates, weights = sums[:, sums[-1] > 1e-100]
    return offsets / weights, rates / weights, weights


def _wait(forecasts: list[tuple[_Forecast, float]], risk: float) -> float:
    """The seconds until a mixture of forecasts, in these proportions, reaches the risk."""
    from scipy.optimize import brentq

    total = sum(weight for _, weight in forecasts)

    def excess(log_seconds: float) -> float:
        seconds = math.exp(log_seconds)
        chance = sum(weight * each.chance(seconds) for each, weight in forecasts) / total
        return math.log((chance + risk) / (2 * risk))

    soonest, latest = math.log(_SOONEST), math.log(_LATEST)
    if excess(soonest) >= 0:
        return 0.0
    if excess(latest) <= 0:
        return math.inf
    return math.exp(brentq(excess, soonest, latest, xtol=1e-3))
