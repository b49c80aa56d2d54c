"""A walk that looks ahead at its row: the proposal of a guided particle filter.

A row much sharper than the step leaves few of the particles that walked blindly, and their rates
and constants are lost with the rest. So each particle steps to where the row wants it, and is
weighted by how likely that step was. The proposal is the optimal one of a signal that is linear
around each particle.
"""

import numpy as np

from sfilter.inference.smc.population import Population
from sfilter.inference.smc.tracking.transition import shifted, stepped
from sfilter.kernels.sampling import standard_normals
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

# So many walk blindly all the same, which bounds the weights where the signal is far from linear.
_DEFENSIVE = 0.05
_ITERATIONS = 4
# For finite differences, in standard deviations of the step.
_NUDGE = 1e-3


def guided(
    start: Population, row: Rows, model: Model, seconds: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The points after so long a walk, and the log (n,) of each step's chance over its proposal's.

    Only one direction of each step is guided: that in which the row's fit changes fastest.
    """
    positions, likelihood, law = start.positions, model.likelihood, model.likelihood.law
    noise, measured = likelihood.noise(positions[:-1] @ start.weights), law.measured(row.columns)

    def signal(normals: Floats) -> Floats:
        return likelihood.signal(shifted(positions, normals, model, seconds)[:-1], row.settings)[:, 0]

    def linearised(normals: Floats, direction: Floats) -> tuple[Floats, Floats]:
        """The score and the Fisher information (n,) along a direction."""
        here = signal(normals)
        slopes = (signal(normals + _NUDGE * direction) - here) / _NUDGE
        scaled = slopes * law.precision(row.columns, here, noise) / law.unit_variance(law.inside(here))
        score, information = (scaled * (measured - here)).sum(axis=0), (scaled * slopes).sum(axis=0)
        is_valid = np.isfinite(score + information)
        return np.where(is_valid, score, 0.0), np.where(is_valid, information, 0.0)

    normals = standard_normals((len(model.drifts), start.size), rng)
    direction = np.ones((1, 1))
    with np.errstate(all="ignore"):
        if len(normals) > 1:
            axes = np.eye(len(normals))[:, :, None]
            direction = np.array([linearised(0 * normals, axis)[0] for axis in axes])
            direction[0, ~direction.any(axis=0)] = 1
            direction /= np.abs(direction).max(axis=0)
            direction /= np.linalg.norm(direction, axis=0)
        blind = (direction * normals).sum(axis=0)
        across, mean = normals - direction * blind, np.zeros(start.size)
        for _ in range(_ITERATIONS):
            score, information = linearised(across + direction * mean, direction)
            precision = 1 + information
            change = (score - mean) / precision
            mean += change
            if start.weights @ (precision * change**2 > 1) < _DEFENSIVE:
                break
        along = np.where(rng.random(start.size) < _DEFENSIVE, blind, mean + blind / np.sqrt(precision))
        ratios = np.sqrt(precision) * np.exp((along**2 - precision * (along - mean) ** 2) / 2)
    log_ratios = -np.log(_DEFENSIVE + (1 - _DEFENSIVE) * ratios)
    return stepped(positions, across + direction * along, model, seconds), log_ratios
