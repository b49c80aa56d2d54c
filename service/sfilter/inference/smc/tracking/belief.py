"""One hypothesis's posterior: what has been followed so far, and the chance of a recent jump.

A jump is too rare to happen to any one particle of the first population. So it has one of its own,
which is refilled from the prior before every row and joins the first when the data favour it.
"""

import math
from typing import NamedTuple

import numpy as np

from sfilter.inference.smc.population import Population, pooled
from sfilter.inference.smc.sampler import enough_for_an_answer
from sfilter.inference.smc.tracking.guided_walk import guided
from sfilter.inference.smc.tracking.lateness import Lateness
from sfilter.inference.smc.tracking.smoothing import Smoothing
from sfilter.inference.smc.tracking.transition import NEVER, jumped, walked
from sfilter.kernels.sampling import take
from sfilter.kernels.weights import normalise
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

# The least chance of a jump before any row, so that a lost lock is always found again.
_UNFORESEEN = 1e-8
_JOINS_ABOVE = 0.04
_RENEW_BELOW = 0.35
# A row that keeps less of the effective size is worth walking again for.
_GUIDE_BELOW = 0.5
_WORTH_TEMPERING = 1e-3


class Belief(NamedTuple):
    """`jump_chance` is the probability of those that have `jumped`, and the rest are `locked`."""

    locked: Population
    jumped: Population | None = None
    jump_chance: float = 0.0

    @classmethod
    def of(cls, population: Population) -> "Belief":
        positions = np.vstack([population.positions, np.full(population.size, NEVER)])
        return cls(population._replace(positions=positions))

    @property
    def parts(self) -> list[tuple[Population, float]]:
        rivals = [(self.jumped, self.jump_chance)] if self.jumped else []
        return [(self.locked, 1 - self.jump_chance + 1e-300), *rivals]

    def population(self) -> Population:
        """Over the parameters alone, as readers and the design expect."""
        whole = pooled(self.parts)
        return whole._replace(positions=whole.positions[:-1])

    def later(self, model: Model, seconds: float, row: int, rng: np.random.Generator) -> "Belief":
        """The prediction for the row of this number, so many seconds on."""
        if not model.drifts:
            return self
        locked = self.locked._replace(positions=walked(self.locked.positions, model, seconds, rng))
        chances = np.array([-math.expm1(-each.jumps * seconds) for each in model.drifts])
        chances = np.maximum(chances, _UNFORESEEN)
        new = float(-np.expm1(np.log1p(-np.minimum(chances, 1 - 1e-12)).sum()))
        total, count = new + self.jump_chance * (1 - new), max(2, locked.size // 4)
        rivals = jumped(locked, model, chances, count, row, rng)
        if self.jumped:
            positions, weights = _thinned(self.jumped, count, rng)
            rivals = Population.of(
                np.hstack([walked(positions, model, seconds, rng), rivals.positions]),
                np.append(weights * (total - new), rivals.weights * new),
            )
        return Belief(locked, rivals, total)

    def after(
        self,
        row: Rows,
        origin: Population,
        seconds: float,
        late: Lateness,
        model: Model,
        move: Smoothing,
        rng: np.random.Generator,
    ) -> tuple["Belief", float]:
        """Bayes' rule, and the row's log probability. `locked` has walked here from `origin`."""
        of_parameters = late.log_likelihood(self.locked, row, model, rng)

        def log_likelihood(points: Floats) -> Floats:
            return of_parameters(points[:-1])

        before, odds = zip(*self.parts, strict=True)
        updates = [each.reweighted(log_likelihood(each.positions)) for each in before]
        kept = updates[0][0].effective_size
        if seconds and model.drifts and kept < _GUIDE_BELOW * origin.effective_size:
            points, log_ratios = guided(origin, row, model, seconds, rng)
            redone = origin._replace(positions=points).reweighted(
                log_likelihood(points) + log_ratios
            )
            if redone[1] > -math.inf and redone[0].effective_size > kept:
                updates[0] = redone
        shares, log_total, _ = normalise(np.log(odds) + [log_mean for _, log_mean in updates])
        if log_total == -math.inf:
            return self, log_total
        for index, (each, share) in enumerate(zip(before, shares, strict=True)):
            enough = enough_for_an_answer(each, move.particles)
            if share > _WORTH_TEMPERING and updates[index][0].effective_size < enough:
                redone = move.tempered(each, log_likelihood, model, rng)
                updates[index] = redone if redone[1] > -math.inf else updates[index]
        shares, log_total, _ = normalise(np.log(odds) + [log_mean for _, log_mean in updates])
        locked, *others = (each for each, _ in updates)
        if not others or not shares[1]:
            return Belief(locked), log_total
        belief = Belief(locked, others[0], float(shares[1]))
        return (Belief(pooled(belief.parts)) if shares[1] > _JOINS_ABOVE else belief), log_total

    def is_due(self, move: Smoothing) -> bool:
        is_swollen = self.locked.size > move.particles
        return is_swollen or self.locked.effective_size < _RENEW_BELOW * move.particles


def _thinned(population: Population, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """At most so many points, and their weights. The heaviest keep theirs, so none is copied."""
    positions, weights, *_ = population
    if len(weights) <= count:
        return positions, weights
    # Priority sampling (Duffield, Lund and Thorup, 2007), which is unbiased.
    priorities = weights / (1 - rng.random(len(weights)))
    order = np.argpartition(-priorities, count)
    weights = np.maximum(weights[order[:count]], priorities[order[count]])
    return take(positions, order[:count]), weights / weights.sum()
