"""The guard against false confidence.

A filter that has lost the truth predicts worse than one that knows nothing. The guard bets on
that, row by row. When it has won too much for chance, the history is filtered again from the
prior, and the evidence decides which posterior stays.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfilter.inference.filter import StructuredFilter
from sfilter.inference.history import merged
from sfilter.inference.particles import normalise
from sfilter.inference.tree import Branch, log_sum
from sfilter.models.likelihood import Likelihood
from sfilter_api.values import Floats

_SCOUTS = 64
# The odds against so much surprise, for a filter that is right, are e to this power.
_ALARM = 7.0
# A second opinion must be this much more probable (as a log); less is Monte Carlo noise.
_DECISIVE = 3.0


class Watch(NamedTuple):
    """`surprise` is the running bet. After a search the guard rests until row `rests_until`."""

    surprise: float = 0.0
    rests_until: int = 0
    vain_searches: int = 0
    recoveries: int = 0


@dataclass(frozen=True, slots=True)
class Guard:
    """`scouts` (d, n) are prior draws that never learn; `searcher` gives second opinions."""

    likelihood: Likelihood
    scouts: Floats
    searcher: StructuredFilter

    @classmethod
    def of(cls, searcher: StructuredFilter, rng: np.random.Generator) -> "Guard":
        model = searcher.models[0]
        return cls(model.likelihood, model.prior.sample(_SCOUTS, rng), searcher)

    def watch(self, watch: Watch, row: Floats, log_predicted: float) -> Watch:
        """A CUSUM of log(½ + ½·ignorant/predicted): a fair bet if the filter is right."""
        _, log_total, _ = normalise(self.likelihood.log_likelihood(self.scouts, row))
        log_ratio = log_total - math.log(_SCOUTS) - log_predicted
        surprise = watch.surprise + log_sum((0.0, log_ratio)) - math.log(2)
        return Watch(max(0.0, surprise), *watch[1:])

    def is_alarmed(self, watch: Watch, rows: int) -> bool:
        return watch.surprise > _ALARM and rows >= watch.rests_until

    def search(
        self, watch: Watch, rows: Floats, log_evidence: float, rng: np.random.Generator
    ) -> tuple[Watch, tuple[Branch, float] | None]:
        """The calmed watch, and a tree with its log evidence if it decisively beats this one."""
        found = self._filter_again(merged(rows), rng)
        if found[1] > log_evidence + _DECISIVE:
            return Watch(0.0, len(rows) + 5, watch.vain_searches, watch.recoveries + 1), found
        # Under a wrong model the alarm never ends; ever longer rests bound what that costs.
        rest = 5 + len(rows) * 2 ** min(watch.vain_searches, 5) // 16
        return Watch(0.0, len(rows) + rest, watch.vain_searches + 1, watch.recoveries), None

    def _filter_again(self, rows: Floats, rng: np.random.Generator) -> tuple[Branch, float]:
        root, log_evidence = self.searcher.start(rng), 0.0
        for count in range(1, len(rows) + 1):
            root, log_factor = self.searcher.absorb(root, rows[:count], lambda: rng)
            log_evidence += log_factor
            if log_evidence == -math.inf:
                break
            if self.searcher.is_due(root):
                root = self.searcher.renew(root, rows[:count], rng)
        return root, log_evidence
