"""Resample-move (Gilks and Berzuini, 2001): resampling, then Metropolis-Hastings sweeps.

Errors do not add up, because every move is judged on the whole history. The particles follow
prior × likelihood^(1 − flattening) and carry the rest as weight, so that a peak which the data
disfavour for a while keeps particles and can come back.
"""

import math
from typing import NamedTuple

import numpy as np

from sfilter.inference.clustering import clusters
from sfilter.inference.clustering.partition import refine
from sfilter.inference.smc.chains import Chains
from sfilter.inference.smc.population import Population
from sfilter.inference.smc.proposal import Proposal
from sfilter.inference.smc.sampler import Run
from sfilter.kernels.native import compiled
from sfilter.kernels.sampling import systematic, take
from sfilter.kernels.weights import multiply, normalise
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

# Sweeps end when this share of the chains has moved, and a typical point has so few copies.
_MOVED_ENOUGH, _MOST_COPIES = 0.5, 1.6
_SWEEPS_PER_FIT = 3
# A move is doubtful if it renews fewer of the chains than this...
_STUCK = 0.04
# ...or stumbles on a point that is this much likelier (as a log) than all that it began with.
_UPSET = 5.0
# Flattening may multiply the number of particles by no more than this.
MOST_GROWTH = 3
# A good fit has a deviance of about 1 for each row, and a sweep over a worse one is charged.
_MISFIT = 2.5


class Metropolis(NamedTuple):
    """It keeps as many particles as make an effective sample size of `particles`.

    `exploration` is the share of chains that look for missed peaks. Between two rows the weights
    of the peaks are nearly right already, so jumps go mostly by those: see `Proposal.fit`.
    """

    particles: int
    threshold: float
    splits: tuple[int, ...]
    max_depth: int
    max_sweeps: int
    flattening: float
    exploration: float
    focus: float = 3.0
    max_clusters: int = 1

    def placed(self, depth: int, max_clusters: int) -> "Metropolis":
        return self._replace(max_clusters=max_clusters if depth < self.max_depth else 1)

    def for_table(self, particles: int) -> "Metropolis":
        return self._replace(particles=particles, exploration=0.5, focus=0.0)

    def is_due(self, population: Population) -> bool:
        return population.effective_size < self.threshold * self.particles

    def __call__(self, run: Run, model: Model, rows: Rows, rng: np.random.Generator) -> Run:
        before = run.population
        if len(clusters.distinct(rows.settings.T.copy())[0]) < 0.8 * len(rows):
            rows = model.likelihood.merged(rows)
        flattening, weights, growth = _flattened(
            before.weights, before.log_likelihoods, self.flattening
        )
        chosen = systematic(weights, round(growth * self.particles), rng.random())
        chains = Chains(model, rows, 1 - flattening, before, chosen)
        sweeps, is_doubtful = self._sweep(chains, before, rng)
        weights, _, _ = normalise(flattening * chains.log_likelihoods)
        after = Population.of(chains.positions, weights, chains.log_likelihoods, chains.labels)
        is_charged = run.budget < math.inf and _is_misfit(before.best, model, rows)
        budget = run.budget - is_charged * (sweeps + math.ceil(sweeps / _SWEEPS_PER_FIT))
        return Run(after, run.log_evidence, budget, run.is_doubtful or is_doubtful)

    def _sweep(
        self, chains: Chains, before: Population, rng: np.random.Generator
    ) -> tuple[int, bool]:
        """Move the chains. Returns the number of sweeps, and whether they are doubtful."""
        size, prior, focus, is_upset = len(chains.labels), chains.prior, self.focus, False
        explorers = usual = math.ceil(self.exploration * size)
        for sweep in range(self.max_sweeps):
            if sweep % _SWEEPS_PER_FIT == 0:
                fitted = self._fit(chains, before, rng)
                chains.use(Proposal.fit(fitted, prior.periods, focus))
            walkers, is_shifting = chains.jump(rng)
            if len(walkers):
                chains.walk(walkers, rng)
            if explorers:
                find = chains.explore(explorers, rng)
                is_upset |= find > -math.inf and find > before.log_likelihoods.max() + _UPSET
                explorers = size if find > -math.inf else usual if len(walkers) else 0
            renewal, copies = chains.progress()
            if focus and (is_shifting or explorers == size):
                # A faint cluster is gaining, or a new one has been found: give them their turns.
                chains.use(Proposal.fit(fitted, prior.periods, focus := 0.0))
            elif renewal >= _MOVED_ENOUGH and copies <= _MOST_COPIES:
                break
        return sweep + 1, bool(is_upset or renewal < _STUCK)

    def _fit(
        self, chains: Chains, before: Population, rng: np.random.Generator
    ) -> clusters.Clusters:
        """Clusters of the chains. Resampling makes copies, which would pass for narrow peaks."""
        periods = chains.prior.periods
        distinct, chains.originals = clusters.distinct(chains.points)
        weights = np.bincount(chains.originals) / len(chains.originals)
        positions, labels = take(chains.points, distinct), chains.labels.take(distinct)
        labels = refine(positions, weights, labels, periods, self.splits, self.max_clusters, rng)
        fitted = clusters.describe(positions, weights, labels, periods)
        if fitted.sizes.max() < clusters.enough_points(len(periods)):
            # Too few survivors to show a shape: search as widely as the particles lay before.
            evenly = np.full(before.size, 1 / before.size)
            earlier = np.nan_to_num(chains.chart.coordinates(before.positions)[0])
            fitted.covariances[:] = clusters.whole_moments(earlier, evenly, periods)[1]
        return fitted


def _is_misfit(best: Floats, model: Model, rows: Rows) -> bool:
    """Whether even the best particle is far worse than a model that fits every row exactly."""
    deviance = model.likelihood.deviances(best, rows).sum()
    return bool(deviance > _MISFIT * (np.maximum(rows.powers, 1).sum() + 10))


@compiled
def _flattened(
    weights: Floats, log_likelihoods: Floats, most: float
) -> tuple[float, Floats, float]:
    """The largest affordable flattening γ, weights for posterior ÷ likelihood^γ, and the growth.

    The growth, E[L^γ]·E[L^−γ], is how many such particles make one effective sample.
    """
    for attempt in range(8 if most else 0):
        flattening = most * 0.8**attempt
        flattened, down, _ = multiply(weights, log_likelihoods, -flattening)
        growth = math.exp(down + multiply(weights, log_likelihoods, flattening)[1])
        if 0 < growth < MOST_GROWTH:
            return flattening, flattened, growth
    return 0.0, weights, 1.0
