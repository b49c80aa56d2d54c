"""With `robust`: draws over the departures, which guide the design between two searches for them.

Each row reweights the draws. The search is run again whenever the rows have grown by some share,
so its cost for each row stays level.
"""

from typing import NamedTuple

import numpy as np

from sfilter.design.departures import Rivals
from sfilter.estimator.assembly import Assembly
from sfilter.estimator.randomness import Stream, generator
from sfilter.inference.average import ModelAverage
from sfilter.inference.clustering import clusters
from sfilter.inference.departures.selection import Member, Selection
from sfilter.kernels.weights import multiply
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

_DRAWS = 320
_FIRST_ROWS, _GROWTH = 6, 1.4
# Draws are spent below this effective size, and may then be replaced at this growth.
_FEWEST, _EARLY_GROWTH = 20, 1.1
# A posterior has found its peak once this share of it lies within so many of that peak's widths.
_NEAR_SHARE, _NEAR = 0.4, 4.0


class Guide(NamedTuple):
    """From a search after so many `rows`. `leader` is its best fit, if that has departures.

    `draws` are the fields of `Rivals` but the family, or none while no one peak stands out.
    """

    rows: int = 0
    hypothesis: int = 0
    leader: Member | None = None
    draws: tuple[Floats, Floats, Floats, int] | None = None
    is_spent: bool = False

    @property
    def nbytes(self) -> int:
        return sum([each.nbytes for each in (self.draws or ())[:3]])

    def is_due(self, rows: int) -> bool:
        return rows >= max(_FIRST_ROWS, self.rows * (_EARLY_GROWTH if self.is_spent else _GROWTH))

    def rivals(self, parts: Assembly) -> Rivals | None:
        if not self.draws or self.is_spent or not (family := parts.families[self.hypothesis]):
            return None
        return Rivals(family, *self.draws)

    def after(self, parts: Assembly, row: Rows) -> "Guide":
        if not (rivals := self.rivals(parts)):
            return self
        family, points, weights, reported, plain = rivals
        log_factors = family.likelihood.log_likelihood(points, row)
        weights, _, size = multiply(weights, log_factors, 1.0)
        return self._replace(draws=(points, weights, reported, plain), is_spent=not size >= _FEWEST)

    def earlier(self, hypothesis: int) -> Member | None:
        return self.leader if hypothesis == self.hypothesis else None


def renewed(parts: Assembly, guide: Guide, average: ModelAverage, rows: Rows) -> Guide:
    number, count = average.leader, len(rows)
    family, population = parts.families[number], average.populations[number]
    if not (family and family.rivals):
        return Guide(count, number)
    periods, rng = family.model.prior.periods, generator(parts.seed, Stream.DEPARTURES, count)
    totals = family.likelihood.merged(rows.whole())
    selection = Selection(family, totals, population.best, population.typical_widths(periods))
    plain = selection.draws(np.zeros(32, np.int64), rng)[family.own]
    offsets = clusters.offsets(population.draws(64), plain.mean(axis=1), periods)
    is_near = np.abs(offsets) <= _NEAR * plain.std(axis=1, keepdims=True)
    earlier = guide.earlier(number)
    if (
        is_near[: family.model.likelihood.signal_dimension].all(axis=0).mean() < _NEAR_SHARE
        and not earlier
    ):
        return Guide(count, number, is_spent=True)
    selection.search(earlier)
    fits, weights = selection.sample(_DRAWS, rng)
    points = selection.draws(fits, rng)
    leader = selection.member(selection.leader) if selection.leader else None
    draws = points, weights, np.nan_to_num(family.reported(points)), int((fits == 0).sum())
    return Guide(count, number, leader, draws)
