"""Resample-move: resampling, then Metropolis-Hastings moves against the exact posterior.

It takes the place of the paper's Liu-West step. Errors do not add up, because every move is judged
on the whole history. The particles follow prior × likelihood^(1 − flattening) and carry the rest as
weight, so that a peak which the data disfavour for a while keeps particles and can come back.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from sfilter.inference import clusters
from sfilter.inference.chains import Chains
from sfilter.inference.clusters import Clusters
from sfilter.inference.particles import systematic
from sfilter.inference.partition import refine
from sfilter.inference.population import as_mixture, flat
from sfilter.inference.proposal import Proposal
from sfilter.inference.resampler import Site
from sfilter.inference.tree import Node
from sfilter.kernels.native import compiled
from sfilter.kernels.weights import normalise
from sfilter_api.values import Floats

_MOVED_ENOUGH = 0.5
_MOST_COPIES = 1.6
_SWEEPS_PER_FIT = 3
# A move is doubtful if it renews fewer of the chains than this...
_STUCK = 0.04
# ...or stumbles on a point that is this much likelier (as a log) than all that it began with.
_UPSET = 5.0
# Flattening may multiply the number of particles by no more than this.
_FLATTENING_COST = 3.0


@dataclass(frozen=True, slots=True)
class Metropolis:
    """Renews all the leaves of a hypothesis together, as one mixture.

    It keeps as many particles as make an effective sample size of `particles`.
    """

    particles: int
    threshold: float
    clusters: tuple[int, ...]
    max_depth: int
    max_sweeps: int
    flattening: float

    def resized(self, particles: int) -> "Metropolis":
        return replace(self, particles=particles)

    def is_due(self, subtree: Node) -> bool:
        return subtree.effective_size < self.threshold * self.particles

    def resample(self, subtree: Node, site: Site, rng: np.random.Generator) -> Node:
        positions, log_weights, log_likelihood, labels = flat(subtree)
        flattening, weights, cost = self._flatten(log_weights, log_likelihood)
        rows = site.rows
        if len(clusters.distinct(rows.settings.T.copy())[0]) < len(rows):
            rows = site.model.likelihood.merged(rows)
        chosen = systematic(weights, round(cost * self.particles), rng.random())
        chains = Chains(
            site.model,
            rows,
            1 - flattening,
            clusters.take(positions, chosen),
            log_likelihood.take(chosen),
            labels.take(chosen),
        )
        self._move(chains, positions, site, rng)
        log_weights = flattening * chains.log_likelihood
        return as_mixture(
            chains.positions, log_weights, chains.log_likelihood, chains.labels, subtree
        )

    def _move(self, chains: Chains, before: Floats, site: Site, rng: np.random.Generator) -> None:
        effort, size = site.effort, len(chains.labels)
        limit = site.most_leaves if site.depth < self.max_depth else 1
        explorers = usual = math.ceil(effort.exploration * size)
        highest, periods = chains.log_likelihood.max(), chains.model.prior.periods
        focus = effort.focus
        is_charged = chains.is_misfit(site.untaken)
        for sweep in range(self.max_sweeps):
            if sweep % _SWEEPS_PER_FIT == 0:
                fitted = self._fit(chains, before, limit, rng)
                chains.use(Proposal.fit(fitted, periods, focus))
                effort.allowance -= is_charged
            if len(walkers := chains.jump(rng)):
                chains.walk(walkers, rng)
            if chains.model.prior.scales:
                chains.rescale(rng)
            if explorers:
                finds = chains.explore(explorers, rng)
                effort.is_doubtful |= bool(len(finds) and finds.max() > highest + _UPSET)
                explorers = size if len(finds) else usual if len(walkers) else 0
            effort.allowance -= is_charged
            renewal, copies = chains.progress()
            if focus and (chains.is_shifting or explorers == size):
                # A faint cluster is gaining, or a new one has been found: give them their turns.
                chains.use(Proposal.fit(fitted, periods, focus := 0.0))
            elif renewal >= _MOVED_ENOUGH and copies <= _MOST_COPIES:
                break
        effort.is_doubtful |= renewal < _STUCK

    def _flatten(self, log_weights: Floats, log_likelihood: Floats) -> tuple[float, Floats, float]:
        """The largest affordable flattening γ, weights for posterior ÷ likelihood^γ, and the cost.

        The cost, E[L^γ]·E[L^−γ], is how many such particles make one effective sample.
        """
        for attempt in range(8):
            flattening = self.flattening * 0.8**attempt
            flattened, log_cost = _flattened(log_weights, log_likelihood, flattening)
            if log_cost < math.log(_FLATTENING_COST):
                return flattening, flattened, math.exp(log_cost)
        return 0.0, normalise(log_weights)[0], 1.0

    def _fit(
        self, chains: Chains, before: Floats, limit: int, rng: np.random.Generator
    ) -> Clusters:
        periods = chains.model.prior.periods
        distinct, chains.originals = clusters.distinct(chains.positions)
        weights = np.bincount(chains.originals) / len(chains.originals)
        positions = clusters.take(chains.positions, distinct)
        labels = refine(
            positions, weights, chains.labels.take(distinct), periods, self.clusters, limit, rng
        )
        fitted = clusters.describe(positions, weights, labels, periods)
        if fitted.sizes.max() < clusters.enough_points(len(periods)):
            # Too few survivors to show a shape: search as widely as the particles lay before.
            evenly = np.full(before.shape[1], 1 / before.shape[1])
            fitted.covariances[:] = clusters.whole_moments(before, evenly, periods)[1]
        return fitted


@compiled
def _flattened(log_weights: Floats, log_likelihood: Floats, power: float) -> tuple[Floats, float]:
    lowered, raised = np.empty(len(log_weights)), np.empty(len(log_weights))
    for i in range(len(log_weights)):
        shift = power * log_likelihood[i] if log_weights[i] > -math.inf else 0.0
        lowered[i], raised[i] = log_weights[i] - shift, log_weights[i] + shift
    weights, down, _ = normalise(lowered)
    return weights, down + normalise(raised)[1]
