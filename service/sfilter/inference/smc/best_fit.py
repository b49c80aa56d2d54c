"""The maximum of the likelihood near a particle, by Fisher scoring within bounds."""

from typing import NamedTuple

import numpy as np

from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

_ITERATIONS = 40
_SETTLED = 0.01
# Levenberg's damping, in units of the posterior's precision. Each iteration tries them all.
_DAMPINGS = 10.0 ** np.arange(-5, 6, 2)
# The size of a noise moves no residual, so it is tried at these multiples.
_FACTORS = np.exp([-1, -0.2, -0.04, -0.01, 0.01, 0.04, 0.2, 1])


class BestFit(NamedTuple):
    position: Floats
    log_likelihood: float


def linearised(model: Model, rows: Rows, position: Floats, scales: Floats) -> tuple[Floats, Floats]:
    """Pearson residuals (m·c,) at a point (d,), and the signal's slopes (m·c, d) in their units.

    The c components of a row are adjacent. Slopes are per `scales` (d,), and their Gram matrix is
    the Fisher information.
    """
    steps = np.diag(np.maximum(1e-6 * scales, 8 * np.spacing(np.abs(position))))
    points = position[:, None] + np.hstack([steps, -steps])
    likelihood = model.likelihood
    measured, signal, precision, genuine = likelihood.compare(position, rows)
    weights = np.sqrt(rows.powers * genuine * precision / likelihood.law.unit_variance(signal))
    above, below = np.split(
        likelihood.aligned(points, rows.settings, likelihood.noise(position)), 2, axis=2
    )
    with np.errstate(all="ignore"):
        slopes = (above - below) * scales / np.diag(np.subtract(*np.split(points, 2, axis=1)))
        slopes *= weights[:, :, None]
    slopes[~(np.abs(slopes) < 1e100)] = 0.0
    slopes = slopes.swapaxes(0, 1).reshape(-1, len(position))
    return ((measured - signal) * weights).T.ravel(), slopes


def best_fit(model: Model, rows: Rows, start: Floats, scales: Floats, bounds: Floats) -> BestFit:
    """Climb from `start` (d,) within `bounds` (2, d). `scales` (d,) are the posterior's widths."""
    prior, (lower, upper) = model.prior, bounds
    best = BestFit(start, model.likelihood.log_likelihood(start[:, None].copy(), rows)[0])
    is_scale = np.eye(len(start))[prior.scales]
    rescalings = (_FACTORS[:, None, None] ** is_scale).reshape(-1, len(start))
    for _ in range(_ITERATIONS):
        position = best.position
        residuals, slopes = linearised(model, rows, position, scales)
        gradient = residuals @ slopes
        is_free = np.where(gradient < 0, position > lower, position < upper)
        slopes *= is_free
        values, vectors = np.linalg.eigh(slopes.T @ slopes)
        along = (gradient * is_free) @ vectors
        steps = vectors @ (along[:, None] / (np.abs(values)[:, None] + _DAMPINGS))
        trials = np.vstack([position + scales * steps.T, position * rescalings])
        trials = np.clip(trials, lower, upper).T.copy()
        if prior.shares:
            total = trials[prior.shares].sum(axis=0)
            trials[prior.shares] *= prior.share_budget / np.maximum(total, prior.share_budget)
        log_likelihoods = model.likelihood.log_likelihood(trials, rows)
        winner = int(log_likelihoods.argmax())
        if not log_likelihoods[winner] > best.log_likelihood + _SETTLED:
            break
        best = BestFit(trials[:, winner], float(log_likelihoods[winner]))
    return best
