"""Coordinates in which levels, gains and offsets follow the other parameters by themselves.

Each is measured from its least-squares value given the others, in standard errors, and learned
noise relative to what that fit leaves: a non-centred parametrisation (Papaspiliopoulos, Roberts and
Sköld, 2007). A move of the other parameters then fares as if these had been integrated out. Unlike
that integral, it stays exact with projection noise and with junk rows.
"""

import numpy as np

from sfilter.inference.clustering import clusters
from sfilter.inference.smc.population import Population
from sfilter.kernels.sampling import take
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

# The fit takes the prior for a normal one of so many widths.
_TAIL = 10.0
# The noise of the `reference` counts as so many rows.
_TRUSTED_ROWS = 2.0
# Plain moves do as well once each parameter is known to this share of its prior, and each size of
# noise to this share of itself: the posterior is then nearly normal.
_PINNED, _PINNED_NOISE = 0.05, 0.2


class Chart:
    """The parameters as their own coordinates."""

    def __init__(self, model: Model) -> None:
        self._prior = model.prior

    def coordinates(self, positions: Floats) -> tuple[Floats, Floats]:
        """Of positions (d, n); and the prior's log density over coordinates."""
        return positions, self._prior.log_density(positions)

    def positions(self, points: Floats) -> tuple[Floats, Floats]:
        """The inverse, with the same density."""
        return points, self._prior.log_density(points)


class NonCentring(Chart):
    """For the likelihood to this `power`. Rows are weighted by the noise at a `reference` (d,).

    Coordinates keep the centre and the width of the prior, and so its symmetries.
    """

    def __init__(self, model: Model, rows: Rows, reference: Floats, power: float) -> None:
        super().__init__(model)
        likelihood, prior = model.likelihood, model.prior
        assert model.least_squares
        self._fit, self._axes, self._settings = model.least_squares, prior.linear, rows.settings
        own = [prior.distributions[axis] for axis in self._axes]
        self._centres, self._widths = np.array([[[x.first], [x.second]] for x in own]).swapaxes(
            0, 1
        )
        _, _, precision, genuine = likelihood.compare(reference, rows)
        self._measured = likelihood.law.measured(rows.columns)
        self._weights = power * rows.powers * genuine * precision.min(axis=0)
        self._noise = _noise_axes(model, rows)
        self._lower, self._upper = prior.lower[:, None].copy(), prior.upper[:, None].copy()
        self._lower[self._noise], self._upper[self._noise] = 0.0, np.inf
        self._least = self._residual(self._sums(reference[:, None].copy()))

    @np.errstate(all="ignore")
    def coordinates(self, positions: Floats) -> tuple[Floats, Floats]:
        distinct, places = clusters.distinct(positions)
        points = take(positions, distinct)
        (*lower, fitted), noise, log_jacobians = self._factor(points)
        log_priors = self._prior.log_density(points) + log_jacobians
        offsets = (points[self._axes] - self._centres) / self._widths
        for i in range(len(lower)):
            offsets[i] = sum(lower[j][i] * offsets[j] for j in range(i, len(lower))) - fitted[i]
        points[self._axes] = self._centres + self._widths * offsets
        points[self._noise] /= noise
        return take(points, places), np.fmax(log_priors, -np.inf)[places]

    @np.errstate(all="ignore")
    def positions(self, points: Floats) -> tuple[Floats, Floats]:
        inside = np.flatnonzero(((points >= self._lower) & (points <= self._upper)).all(axis=0))
        (*lower, fitted), noise, log_jacobians = self._factor(own := take(points, inside))
        offsets = (own[self._axes] - self._centres) / self._widths
        for i in reversed(range(len(lower))):
            later = sum(lower[j][i] * offsets[j] for j in range(i + 1, len(lower)))
            offsets[i] = (offsets[i] + fitted[i] - later) / lower[i][i]
        own[self._axes] = self._centres + self._widths * offsets
        own[self._noise] *= noise
        positions, log_priors = points.copy(), np.full(points.shape[1], -np.inf)
        positions[:, inside] = own
        log_priors[inside] = np.fmax(self._prior.log_density(own) + log_jacobians, -np.inf)
        return positions, log_priors

    def _factor(self, points: Floats) -> tuple[list[list[Floats]], Floats, Floats]:
        """Cholesky's factor of the normal equations, the noise over that of the reference, and the
        log of the Jacobian."""
        sums, variance = self._sums(points), np.ones(points.shape[1])
        if self._noise:
            variance = self._residual(sums) / self._least
        lower, noise = _cholesky(sums, variance), np.sqrt(variance)
        logs = (np.log(row[-1]) for row in lower[:-1])
        return lower, noise, len(self._noise) * np.log(noise) - sum(logs)

    def _sums(self, points: Floats) -> list[list[Floats]]:
        return self._fit(points, self._settings, self._measured, self._weights)

    def _residual(self, sums: list[list[Floats]]) -> Floats:
        return _cholesky(sums, 1.0)[-1][-1] ** 2 + _TRUSTED_ROWS


def _cholesky(sums: list[list[Floats]], variance: Floats | float) -> list[list[Floats]]:
    """Of these over the variance, with the prior's precision. It stays above rounding error."""
    lower, inverse = list[list[Floats]](), 1 / variance
    for i, row in enumerate(sums):
        lower.append(own := list[Floats]())
        for j, entry in enumerate(row):
            left = whole = entry * inverse
            for k in range(j):
                left = left - own[k] * lower[j][k]
            own.append(
                left / lower[j][j] if j < i else np.sqrt(np.abs(left) + 1e-13 * whole + _TAIL**-2)
            )
    return lower


def for_moves(model: Model, rows: Rows, particles: Population, power: float = 1.0) -> Chart:
    if model.least_squares:
        draws, own = particles.draws(128), slice(model.likelihood.signal_dimension)
        noises = draws[_noise_axes(model, rows)]
        is_broad = draws[own].std(axis=1) > _PINNED * model.prior.widths[own]
        if is_broad.any() or (noises.std(axis=1) > _PINNED_NOISE * noises.mean(axis=1)).any():
            return NonCentring(model, rows, particles.best, power)
    return Chart(model)


def _noise_axes(model: Model, rows: Rows) -> list[int]:
    """Those that grow with the residuals."""
    names = *model.likelihood.law.spreads(rows.columns), "projection"
    return [axis for axis in model.prior.scales if model.prior.names[axis] in names]
