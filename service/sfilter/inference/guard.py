"""The guard against false confidence.

A filter that has lost the truth predicts worse than one that knows nothing. The guard bets on
that, row by row. When it has won too much for chance, the history is filtered again from the
prior, and the evidence decides which posterior stays.

It does the same for recorded rows that come in a bad order. A long time taken in too early cuts
the posterior into more fringes than there are particles, and that loss causes no surprise.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfilter.inference.filter import StructuredFilter
from sfilter.inference.history import merged
from sfilter.inference.particles import normalise, spread
from sfilter.inference.tree import Branch, leaves, log_sum
from sfilter.models.likelihood import Likelihood
from sfilter_api.values import Floats

_SCOUTS = 64
# The odds against so much surprise, for a filter that is right, are e to this power.
_ALARM = 7.0
# A second opinion must be this much more probable (as a log); less is Monte Carlo noise.
_DECISIVE = 3.0
# A row is premature if its t times the posterior's width is above this.
_PREMATURE = 20.0


class Watch(NamedTuple):
    """`surprise` is the running bet. After a search the guard rests until row `rests_until`.

    `is_disordered` says that a far shorter time has followed `premature_t` since the last search.
    """

    surprise: float = 0.0
    rests_until: int = 0
    vain_searches: int = 0
    recoveries: int = 0
    longest_t: float = 0.0
    premature_t: float = 0.0
    is_disordered: bool = False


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

    def note_order(self, watch: Watch, before: Branch, t: float) -> Watch:
        if t > 2 * watch.longest_t:
            leaf, _ = max(leaves(before), key=lambda each: each[1])
            radians = self.searcher.models[leaf.hypothesis].radians
            width = spread(leaf.particles.positions, leaf.particles.weights, radians)
            premature_t = t if t * width > _PREMATURE else watch.premature_t
            return watch._replace(longest_t=t, premature_t=premature_t)
        return watch._replace(is_disordered=True) if t < watch.premature_t / 4 else watch

    def watch(self, watch: Watch, row: Floats, log_predicted: float) -> Watch:
        """A CUSUM of log(½ + ½·ignorant/predicted): a fair bet if the filter is right."""
        _, log_total, _ = normalise(self.likelihood.log_likelihood(self.scouts, row))
        log_ratio = log_total - math.log(_SCOUTS) - log_predicted
        surprise = watch.surprise + log_sum((0.0, log_ratio)) - math.log(2)
        return Watch(max(0.0, surprise), *watch[1:])

    def is_alarmed(self, watch: Watch, rows: int) -> bool:
        return (watch.surprise > _ALARM or watch.is_disordered) and rows >= watch.rests_until

    def search(
        self, watch: Watch, rows: Floats, log_evidence: float, rng: np.random.Generator
    ) -> tuple[Watch, tuple[Branch, float] | None]:
        """The calmed watch, and a tree with its log evidence if it should replace this one."""
        found, count = self._filter_again(merged(rows), rng), len(rows)
        gain, is_surprised = found[1] - log_evidence, watch.surprise > _ALARM
        # Rows in a good order are trusted over rows in a bad one, unless they do clearly worse.
        is_kept = gain > (-_DECISIVE if watch.is_disordered else _DECISIVE)
        recoveries, vain = watch.recoveries, watch.vain_searches
        if not is_surprised:
            rest = 2 + count // 5
        elif gain > _DECISIVE:
            rest = 5
        else:
            # Under a wrong model the alarm never ends; ever longer rests bound what that costs.
            rest, vain = 5 + count * 2 ** min(vain, 5) // 16, vain + 1
        recoveries += gain > _DECISIVE
        calmed = Watch(0.0, count + rest, vain, recoveries, watch.longest_t, watch.premature_t)
        return calmed, found if is_kept else None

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
