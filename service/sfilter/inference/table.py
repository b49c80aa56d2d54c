"""One run over a whole table: an SMC sampler from the prior, over tempered blocks of rows."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sfilter.inference import tree
from sfilter.inference.particles import Indices
from sfilter.inference.resampler import Resampler, Site
from sfilter.inference.tempering import temper
from sfilter.inference.tree import Leaf, Node
from sfilter.outcomes.rows import Rows

_FIRST_BLOCK = 32
# A row is ripe once its t times the width of the frequencies is below this many radians.
_RIPE_PHASE = 6.0
_LEAF_THAT_MATTERS = 1e-3

# Is told the particles after each block, and the rows that are in them.
Listener = Callable[[Node, Rows], None]


class Run(NamedTuple):
    """`impossible` numbers the rows that no particle could explain, and that were left out."""

    subtree: Node
    impossible: list[int]


def run_table(
    start: Leaf,
    site: Site,
    resampler: Resampler,
    rng: np.random.Generator,
    listener: Listener | None = None,
) -> Run:
    """Take particles of the prior through all the site's rows. Their order does not matter."""
    runner, times = _Runner(start, site, resampler, rng), site.rows.t
    waiting = rng.permutation(site.rows.order())
    while len(waiting):
        is_ripe = times[waiting] <= runner.horizon()
        if not is_ripe.any():
            runner.complete()
            is_ripe = times[waiting] <= max(runner.horizon(), 2 * times[waiting].min())
        # No block more than doubles the data, which keeps the many early stages cheap.
        chosen = np.flatnonzero(is_ripe)[: max(_FIRST_BLOCK, len(runner.taken))]
        runner.take(waiting[chosen])
        waiting = np.delete(waiting, chosen)
        if not len(waiting):
            runner.complete()
            runner.renew()
        if listener:
            listener(runner.subtree, site.rows[runner.taken])
    return Run(runner.subtree, sorted(runner.impossible))


class _Runner:
    """Takes a heavy row in two parts, the second as late as it can.

    Under an imperfect model, a few rows taken whole would pin the posterior where the others
    disagree, and many stages would be spent on dragging it away.
    """

    def __init__(
        self, start: Leaf, site: Site, resampler: Resampler, rng: np.random.Generator
    ) -> None:
        self.subtree: Node = start
        self.taken = np.empty(0, np.int64)
        self.impossible: list[int] = []
        self._rows = site.rows
        self._site = site._replace(rows=site.rows[:0])
        self._postponed = site.rows[:0]
        self._resampler = resampler
        self._rng = rng

    def horizon(self) -> float:
        """The longest t that will not cut the posterior into more fringes than it can hold."""
        width = max(
            leaf.particles.spread(self._site.model.radians)
            for leaf, weight in tree.leaves(self.subtree)
            if weight > _LEAF_THAT_MATTERS
        )
        longest = self._rows.t[self.taken].max(initial=0)
        return max(2 * longest, _RIPE_PHASE / width) if width else math.inf

    def take(self, numbers: Indices) -> None:
        rows = self._rows[numbers]
        powers = self._site.model.likelihood.first_powers(rows)
        if self._absorb(rows.raised(powers)):
            self.taken = np.append(self.taken, numbers)
            self._postponed += rows.raised(1 - powers)[powers < 1]
        elif len(numbers) == 1:
            self.impossible.append(int(numbers[0]))
        else:
            for half in np.array_split(numbers, 2):
                self.take(half)

    def complete(self) -> None:
        if len(self._postponed):
            self._absorb(self._postponed)
            self._postponed = self._postponed[:0]

    def renew(self) -> None:
        if not self._site.effort.is_spent:
            self.subtree = self._resampler.resample(self.subtree, self._site, self._rng)

    def _absorb(self, rows: Rows) -> bool:
        """False, with nothing changed, if the rows rule out every particle."""
        if self._resampler.is_due(self.subtree):
            self.renew()
        site = self._site._replace(rows=self._site.rows + rows)
        subtree, log_factor = temper(self.subtree, site, len(rows), self._resampler, self._rng)
        if log_factor > -math.inf:
            self.subtree, self._site = subtree, site
        return log_factor > -math.inf
