"""Whether rows show the model's signal at all, or would suit a constant as well."""

import math

import numpy as np

from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats


def log_odds_of_signal(model: Model, rows: Rows, draws: Floats, log_evidence: float) -> float:
    """The model's evidence over the likelihood of the best constant, with the noise of `draws`.

    Rows with no signal pass e^k in at most e^−k of all runs, however their settings were chosen
    (universal inference; Wasserman, Ramdas and Balakrishnan, 2020). A model that is itself a
    constant has nothing to show.
    """
    likelihood, signal = model.likelihood, model.likelihood.signal
    if model.kind != "function" and not any(
        x.variables & {*signal.settings} for x in signal.components
    ):
        return math.inf
    levels = likelihood.level(draws[:, 0], rows)
    noises = draws[likelihood.signal_dimension :, : len(draws.T) if likelihood.learned else 1]
    points = np.vstack([levels[:, None].repeat(noises.shape[1], axis=1), noises])
    return log_evidence - float(likelihood.constant.log_likelihood(points, rows).max())
