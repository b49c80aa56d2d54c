"""A walk that looks ahead at its row: the proposal of a guided particle filter.

A row much sharper than the step leaves few of the particles that walked blindly, and their rates
and constants are lost with the rest. So each particle steps to where the row wants it, and is
weighted by how likely that step was. The proposal is the optimal one of a signal that is linear
around each particle.
"""

from typing import NamedTuple

import numpy as np

from sfilter.inference.smc.population import Population
from sfilter.inference.smc.tracking.transition import stepped
from sfilter.kernels.sampling import standard_normals
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

# So many walk blindly all the same, which bounds the weights where the signal is far from linear.
_DEFENSIVE = 0.05
_ITERATIONS = 4
# For finite differences, in standard deviations of the step.
_NUDGE = 1e-3
# Products of three such numbers must not overflow.
_LARGEST = 1e100


def guided(
    start: Population, row: Rows, model: Model, seconds: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The points after so long a walk, and the log (n,) of each step's chance over its proposal's.

    Only one direction of each step is guided: that in which the row's fit changes fastest.
    """
    fit = _Fit(start, row, model, seconds)
    normals = standard_normals((len(model.drifts), start.size), rng)
    direction = fit.steepest() if len(normals) > 1 else np.ones((1, 1))
    blind = (direction * normals).sum(axis=0)
    across, mean = normals - direction * blind, np.zeros(start.size)
    # Fisher scoring, towards the likeliest step of each particle.
    for _ in range(_ITERATIONS):
        score, information = fit.along(direction, across + direction * mean)
        precision = 1 + information
        change = (score - mean) / precision
        mean += change
        if start.weights @ (precision * change**2 > 1) < _DEFENSIVE:
            break
    along = np.where(rng.random(start.size) < _DEFENSIVE, blind, mean + blind / np.sqrt(precision))
    log_odds = (np.log(precision) + along**2 - precision * (along - mean) ** 2) / 2
    log_ratios = -np.logaddexp(np.log(_DEFENSIVE), np.log1p(-_DEFENSIVE) + log_odds)
    return stepped(start.positions, across + direction * along, model, seconds), log_ratios


class _Fit(NamedTuple):
    """How the row's fit depends on steps (drifts, n), in units of their standard deviations."""

    start: Population
    row: Rows
    model: Model
    seconds: float

    def steepest(self) -> Floats:
        """A unit vector for each particle."""
        count = len(self.model.drifts)
        still = np.zeros((count, self.start.size))
        scores = np.array([self.along(axis, still)[0] for axis in np.eye(count)[:, :, None]])
        scores[0, ~scores.any(axis=0)] = 1
        return np.asarray(scores / np.hypot.reduce(scores, axis=0))

    @np.errstate(all="ignore")
    def along(self, direction: Floats, steps: Floats) -> tuple[Floats, Floats]:
        """The score and the Fisher information (n,); both 0 where they are of no use."""
        likelihood, columns = self.model.likelihood, self.row.columns
        law, noise = (
            likelihood.law,
            likelihood.noise(self.start.positions[:-1] @ self.start.weights),
        )
        signal = law.aligned(self._signal(steps), noise)
        slopes = (law.aligned(self._signal(steps + _NUDGE * direction), noise) - signal) / _NUDGE
        inside = law.inside(signal)
        scaled = slopes * law.precision(columns, inside, noise) / law.unit_variance(inside)
        score = (scaled * (law.aligned(law.measured(columns), noise) - signal)).sum(axis=0)
        information = (scaled * slopes).sum(axis=0)
        is_usable = np.abs(score) + information < _LARGEST
        return np.where(is_usable, score, 0.0), np.where(is_usable, information, 0.0)

    def _signal(self, steps: Floats) -> Floats:
        points = stepped(self.start.positions, steps, self.model, self.seconds)[:-1]
        return self.model.likelihood.signal(points, self.row.settings)[:, 0]
