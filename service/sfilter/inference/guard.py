"""A live session's test for a lost peak, and its recovery.

Two things raise the alarm. A filter that has lost the truth predicts worse than the prior does,
which a cumulative sum (CUSUM) of log likelihood ratios detects. And a move that fails to renew the
particles may have lost a peak unnoticed. Either way the history is fitted again from the prior, as
a table, and that independent run is pooled with the filter's particles.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sfilter.inference.average import ModelAverage
from sfilter.inference.checks.misfit import Residuals
from sfilter.inference.filter import Refit, StructuredFilter, Update
from sfilter.kernels.weights import log_mean
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

_PRIOR_DRAWS = 64
# The odds against so much surprise, for a filter that is right, are e to this power.
_ALARM = 7.0
# The filter was confidently wrong if it had missed all but e to minus this of the posterior.
_DECISIVE = 3.0
# The particles of each independent run, as a share of the filter's.
_SIZES = (0.2, 1.0)
_FIRST_BUDGET, _BUDGET_PER_ROW = 25.0, 0.25


class Health(NamedTuple):
    """How a filter is doing. After a refit the guard rests until row `rests_until`.

    `is_in_doubt` holds from a doubtful move, or a table's split runs, until two runs agree.
    `budget` is that of a `Run`, and each row adds to it.
    """

    cusum: float = 0.0
    rests_until: int = 0
    recoveries: int = 0
    is_in_doubt: bool = False
    budget: float = _FIRST_BUDGET

    def after(self, update: Update, rows: int = 0, surprise: float = 0.0) -> "Health":
        cusum, rests_until, recoveries, is_in_doubt, _ = self
        is_in_doubt = is_in_doubt or update.is_doubtful or update.budget <= 0
        budget = update.budget + _BUDGET_PER_ROW * rows
        return Health(max(0.0, cusum + surprise), rests_until, recoveries, is_in_doubt, budget)

    def is_alarmed(self, rows: int) -> bool:
        return (self.cusum > _ALARM or self.is_in_doubt) and rows >= self.rests_until


class Guard(NamedTuple):
    structured: StructuredFilter
    prior_draws: Floats

    @classmethod
    def of(cls, structured: StructuredFilter, rng: np.random.Generator) -> "Guard":
        return cls(structured, structured.models[0].prior.sample(_PRIOR_DRAWS, rng))

    def surprise(self, row: Rows, log_predicted: float) -> float:
        """log(½ + ½·prior's prediction/filter's): a fair bet if the filter is right."""
        likelihood = self.structured.models[0].likelihood
        gap = log_mean(likelihood.log_likelihood(self.prior_draws, row)) - log_predicted
        return max(gap, 0.0) + math.log((1 + math.exp(-abs(gap))) / 2)

    def recover(
        self,
        health: Health,
        average: ModelAverage,
        log_evidence: float,
        rows: Rows,
        rng: np.random.Generator,
    ) -> tuple[Health, Refit]:
        """The calmed health, and the posterior that the filter and fresh runs find together."""
        models = self.structured.models
        totals = models[0].likelihood.merged(rows.used())
        # Under a wrong model the alarm never ends. Refits grow rarer, and so may each cost more.
        budget = max(health.budget, _BUDGET_PER_ROW * len(rows))
        found = self.structured.fit(totals, _SIZES, rng, budget, average.populations)
        recoveries = health.recoveries + (found.evidence.log_value - log_evidence > _DECISIVE)
        rest = 3 * len(rows) if lacks_fit(found.average, models, totals) else len(rows) // 5
        until = len(rows) + 3 + rest
        return Health(0.0, until, recoveries, not found.is_converged, health.budget), found


def lacks_fit(average: ModelAverage, models: Sequence[Model], rows: Rows) -> bool:
    """Whether the best particle of the leading hypothesis misses the rows."""
    best = average.populations[average.leader].best
    return bool(len(rows)) and Residuals(models[average.leader].likelihood, best, rows).lacks_fit()
