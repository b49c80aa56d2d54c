"""Whether rows show the model's signal at all, or would suit a constant as well."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sfilter.inference.checks.diagnostics import edges
from sfilter.inference.checks.misfit import Residuals
from sfilter.inference.checks.trends import find_trend
from sfilter.inference.smc.best_fit import best_fit, linearised
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

_FALSE_ALARM = 1e-4


def log_odds_of_signal(model: Model, rows: Rows, draws: Floats, log_evidence: float) -> float:
    """The model's evidence over the likelihood of the best constant, with the noise of `draws`.

    Rows with no signal pass e^k in at most e^−k of all runs, however their settings were chosen
    (universal inference; Wasserman, Ramdas and Balakrishnan, 2020). A model that is itself
    constant over these rows has nothing to show.
    """
    likelihood, some = model.likelihood, model.prior.sample(16, np.random.default_rng(0))
    if not np.ptp(likelihood.signal(some, rows.settings[:: 1 + len(rows) // 200]), axis=1).any():
        return math.inf
    levels = likelihood.level(draws[:, 0], rows)
    noises = draws[:, : len(draws.T) if likelihood.learned else 1]
    points = np.vstack([levels[:, None].repeat(noises.shape[1], axis=1), noises])
    return log_evidence - float(likelihood.constant.log_likelihood(points, rows).max())


def without_the_goal(
    model: Model, rows: Rows, start: Floats, scales: Floats, goal: Sequence[str]
) -> float:
    """The best log likelihood with a factor at 0 that leaves a goal no effect; −inf if none does.

    What remains, such as a cable's delay, may vary and still be no signal.
    """
    prior, found = model.prior, -math.inf
    aimed = [axis for axis in model.axes_of(goal) if axis not in prior.linear]
    for axes in prior.factors if aimed and not model.likelihood.levels else ():
        position, bounds = start.copy(), edges(model, start)
        position[axes] = bounds[:, axes] = 0.0
        _, slopes = linearised(model, rows, position, scales)
        slopes[:, axes] = 0.0
        if any(_is_spanned(slopes, axis) for axis in aimed):
            found = max(found, best_fit(model, rows, position, scales, bounds).log_likelihood)
    return found


def _is_spanned(slopes: Floats, axis: int) -> bool:
    units = slopes / (np.linalg.norm(slopes, axis=0) + 1e-300)
    own, others = units[:, axis], np.delete(units, axis, axis=1)
    return bool(np.linalg.norm(own - others @ np.linalg.lstsq(others, own, rcond=1e-6)[0]) < 1e-3)


def varies(model: Model, rows: Rows, position: Floats) -> bool:
    """Whether the rows are plainly no constant, with the noise of one point (d,)."""
    likelihood = model.likelihood
    point = np.append(likelihood.level(position, rows), position)
    flat = replace(model, likelihood=likelihood.constant)
    if Residuals(flat.likelihood, point, rows).lacks_fit():
        return True
    return find_trend(flat, rows, point, np.abs(point) + 1e-30).of_any < _FALSE_ALARM


def may_be_faint(model: Model, rows: Rows) -> bool:
    """Whether some of the prior's signals vary less over these rows than one row's noise does."""
    likelihood, rows = model.likelihood, rows[:: 1 + len(rows) // 200]
    draws = model.prior.sample(64, np.random.default_rng(0))
    signals = likelihood.signal(draws, rows.settings)
    _, signals, precision, _ = likelihood.compared(
        signals, likelihood.noise(draws), rows.columns[:, :, None]
    )
    noises = (likelihood.law.unit_variance(signals) / precision).mean(axis=1)
    return bool((signals.var(axis=1) < noises).all(axis=0).any())
