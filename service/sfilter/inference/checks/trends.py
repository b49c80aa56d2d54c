"""A specification test that needs no known noise level: do the residuals follow a setting?

Learned noise grows until χ² is 1, whatever the model lacks. But what it lacks is smooth along some
setting, where noise is not. So the offset, and each parameter in turn, is let vary along each
setting as a cosine series, and an F test asks whether that explains more than chance would.
"""

import itertools
from typing import NamedTuple

import numpy as np

from sfilter.inference.checks.misfit import NEGLIGIBLE_MISS
from sfilter.inference.smc.best_fit import linearised
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

_MOST_ROWS = 1500
_TERMS = (1, 2, 3, 5, 8, 16, 32)
# The chance of a false alarm, over all the series together.
_FALSE_ALARM, _HINT = 1e-3, 0.2
# No real device follows its model exactly, so this share of the variance is let pass.
_TOLERATED_SHARE = 0.2


class Trend(NamedTuple):
    """The chance of the strongest series, and that of the strongest that is too large to tolerate.

    Both allow for how many were tried.
    """

    of_any: float
    of_large: float

    @property
    def is_sure(self) -> bool:
        return self.of_large < _FALSE_ALARM

    @property
    def is_hinted(self) -> bool:
        return self.of_any < _HINT


def find_trend(model: Model, rows: Rows, best: Floats, scales: Floats) -> Trend:
    """At the `best` fit (d,), where `scales` (d,) are the posterior's widths."""
    from scipy.special import betainc

    rows = rows[np.random.default_rng(0).permutation(len(rows))[:_MOST_ROWS]]
    residuals, slopes = linearised(model, rows, best, scales)
    if (largest := 4 * np.sqrt(np.mean(residuals**2))) < 4 * NEGLIGIBLE_MISS:
        return Trend(1.0, 1.0)
    residuals = np.clip(residuals, -largest, largest)
    slopes = slopes[:, slopes.any(axis=0)]
    size, fitted = slopes.shape
    offsets = np.tile(np.eye(size // len(rows)), len(rows))
    free = model.likelihood.law.freedom * len(rows) - fitted
    shapes = [*offsets, *slopes.T]
    swept = [x.repeat(len(offsets)) for x in rows.settings.T if np.ptp(x)]
    chances = []
    for setting, shape in itertools.product(swept, shapes):
        levels, ranks, counts = np.unique(setting, return_inverse=True, return_counts=True)
        places = (counts.cumsum() - counts / 2)[ranks] / size
        most = min(_TERMS[-1] + 1, len(levels), free // 2)
        series = shape[:, None] * np.cos(np.pi * places[:, None] * np.arange(most))
        # Each entry of the last column is what one more regressor explains.
        columns = np.column_stack([slopes, series, residuals])
        squares = np.asarray(np.linalg.qr(columns, mode="r"))[fitted:, -1] ** 2
        for terms in (count + 1 for count in _TERMS if count < most and squares.any()):
            left, freedom = squares[terms:].sum() / squares.sum(), free - terms
            is_large = left * (freedom + terms) / freedom < 1 - _TOLERATED_SHARE
            chance = betainc(freedom / 2, terms / 2, left)
            chances.append((chance, chance if is_large else 1.0))
    return Trend(*(np.min(chances, axis=0) * len(chances) if chances else (1.0, 1.0)))
