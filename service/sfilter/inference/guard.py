"""A live session's test for a lost peak, and its recovery.

Two things raise the alarm. A filter that has lost the truth predicts worse than the prior does,
which a cumulative sum (CUSUM) of log likelihood ratios detects. And a move that fails to renew the
particles may have lost a peak unnoticed. Either way the history is fitted again from the prior, as
a table, and that independent run is pooled with the filter's particles.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfilter.inference import tree
from sfilter.inference.consensus import Opinion
from sfilter.inference.evidence import bridged
from sfilter.inference.filter import StructuredFilter
from sfilter.inference.fitting import THOROUGH, Fit, Verdict, fit_each, fit_hypothesis
from sfilter.inference.misfit import Residuals
from sfilter.inference.resampler import Effort, Site
from sfilter.inference.tree import Branch, Node
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

_SCOUTS = 64
_EVENLY = np.full(_SCOUTS, 1 / _SCOUTS)
# The odds against so much surprise, for a filter that is right, are e to this power.
_ALARM = 7.0
# The filter was confidently wrong if it had missed all but e to minus this of the posterior.
_DECISIVE = 3.0
# The particles of each second opinion, as a share of the filter's.
_SIZES = (0.2, 1.0)
# In sweeps. A posterior that no particle fits never settles, and would be moved without end.
_FIRST_CREDIT = 25.0
_CREDIT_PER_ROW = 0.25
_SEARCH_CREDIT = 0.25


class Watch(NamedTuple):
    """`surprise` is the CUSUM. After a search the guard rests until row `rests_until`.

    `is_in_doubt` holds from a doubtful move, or a table's split runs, until two opinions agree.
    `credit` is the allowance for sweeps over rows that no particle fits; each row adds to it.
    """

    surprise: float = 0.0
    rests_until: int = 0
    recoveries: int = 0
    is_in_doubt: bool = False
    credit: float = _FIRST_CREDIT

    def after(self, effort: Effort, rows: int = 0) -> "Watch":
        is_in_doubt = self.is_in_doubt or effort.is_doubtful or effort.is_spent
        credit = effort.allowance + _CREDIT_PER_ROW * rows
        return Watch(self.surprise, self.rests_until, self.recoveries, is_in_doubt, credit)


@dataclass(frozen=True, slots=True)
class Guard:
    """`scouts` (d, n) are prior draws that never learn."""

    structured: StructuredFilter
    scouts: Floats

    @classmethod
    def of(cls, structured: StructuredFilter, rng: np.random.Generator) -> "Guard":
        return cls(structured, structured.models[0].prior.sample(_SCOUTS, rng))

    def watch(self, watch: Watch, row: Rows, log_predicted: float) -> Watch:
        """A CUSUM of log(½ + ½·ignorant/predicted): a fair bet if the filter is right."""
        likelihood = self.structured.models[0].likelihood
        _, log_ignorant, _ = likelihood.update(row)(self.scouts, _EVENLY)
        gap = log_ignorant - log_predicted
        surprise = watch.surprise + max(gap, 0.0) + math.log((1 + math.exp(-abs(gap))) / 2)
        return Watch(max(0.0, surprise), *watch[1:])

    def is_alarmed(self, watch: Watch, rows: int) -> bool:
        is_suspicious = watch.surprise > _ALARM or watch.is_in_doubt
        return is_suspicious and rows >= watch.rests_until

    def search(
        self,
        watch: Watch,
        root: Branch,
        log_evidence: float,
        rows: Rows,
        rng: np.random.Generator,
    ) -> tuple[Watch, Fit]:
        """The calmed watch, and the posterior that the filter and fresh runs find together."""
        own = {subtree.hypothesis: subtree for subtree in tree.subtrees(root)}
        # Under a wrong model the alarm never ends. Searches grow rarer, and so may each cost more.
        loan = max(0.0, _SEARCH_CREDIT * len(rows) - watch.credit)
        effort = Effort(THOROUGH, watch.credit + loan)

        def fit(leaf: Node, site: Site) -> Verdict:
            known = []
            if subtree := own.get(leaf.hypothesis):
                evidence = bridged(subtree, site.model, site.rows, rng)
                known = [Verdict(Opinion(subtree, evidence), False, [])]
            return fit_hypothesis(self.structured, leaf, site, rng, _SIZES, known)

        totals = self.structured.models[0].likelihood.merged(rows.used())
        found = fit_each(self.structured, totals, rng, effort, fit)
        recoveries = watch.recoveries + (found.evidence.log_value - log_evidence > _DECISIVE)
        rest = (
            3 * len(rows)
            if lacks_fit(found.root, self.structured.models, totals)
            else len(rows) // 5
        )
        credit = effort.allowance - loan
        return Watch(0.0, len(rows) + 3 + rest, recoveries, not found.is_converged, credit), found


def lacks_fit(root: Branch, models: Sequence[Model], rows: Rows) -> bool:
    """Whether the best particle of the heaviest leaf misses the rows."""
    (particles, hypothesis, _), _ = max(tree.leaves(root), key=lambda each: each[1])
    best = particles.positions[:, particles.log_likelihood().argmax()]
    return Residuals(models[hypothesis].likelihood, best, rows).lacks_fit()
