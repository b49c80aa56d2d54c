"""Resampling by Metropolis moves across leaves, against the exact posterior.

Errors do not add up, because every move is judged on the whole history. The particles follow
prior × likelihood^(1 − flattening) and carry the rest as weight, so that a peak which the data
disfavour for a while keeps particles and can come back.
"""

import math
from dataclasses import dataclass

import numpy as np

from sfilter.inference import clusters, tree
from sfilter.inference.history import merged
from sfilter.inference.particles import Indices, Particles, normalise, systematic
from sfilter.inference.partition import refine
from sfilter.inference.population import as_mixture, pool
from sfilter.inference.proposal import Proposal
from sfilter.inference.resampler import Site
from sfilter.inference.tree import Node
from sfilter.models.model import Model
from sfilter_api.values import Floats

_MOVED_ENOUGH = 0.5
_MOST_COPIES = 1.6
_LOW_ACCEPTANCE = 0.15
_SWEEPS_PER_FIT = 3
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

    def is_due(self, subtree: Node) -> bool:
        return subtree.effective_size < self.threshold * self.particles

    def resample(self, subtree: Node, site: Site, rng: np.random.Generator) -> Node:
        leaves = tree.leaves(subtree)
        old, labels = pool(leaves)
        flattening, weights, cost = self._flatten(old)
        chosen = systematic(weights, round(cost * self.particles), rng.random())
        chains = _Chains(
            site.model,
            merged(site.rows),
            1 - flattening,
            clusters.take(old.positions, chosen),
            old.log_likelihood()[chosen],
            labels[chosen],
        )
        limit = len(leaves) + site.room if site.depth < self.max_depth else 1
        for sweep in range(self.max_sweeps):
            if sweep % _SWEEPS_PER_FIT == 0:
                chains.use(self._fit(chains, old.positions, limit, rng))
            chains.sweep(rng)
            if chains.are_mixed():
                break
        log_weights = flattening * chains.log_likelihood
        return as_mixture(
            chains.positions, log_weights, chains.log_likelihood, chains.labels, subtree
        )

    def _flatten(self, particles: Particles) -> tuple[float, Floats, float]:
        """The largest affordable flattening γ, weights for posterior ÷ likelihood^γ, and the cost.

        The cost, E[L^γ]·E[L^−γ], is how many such particles make one effective sample.
        """
        log_weights = particles.log_weights()
        log_likelihood = np.where(particles.weights > 0, particles.log_likelihood(), 0.0)
        for flattening in self.flattening * 0.8 ** np.arange(8):
            weights, down, _ = normalise(log_weights - flattening * log_likelihood)
            _, up, _ = normalise(log_weights + flattening * log_likelihood)
            if up + down < math.log(_FLATTENING_COST):
                return float(flattening), weights, math.exp(up + down)
        return 0.0, particles.weights, 1.0

    def _fit(
        self, chains: "_Chains", before: Floats, limit: int, rng: np.random.Generator
    ) -> Proposal:
        periods = chains.model.prior.periods
        distinct, chains.originals = clusters.distinct(chains.positions)
        weights = np.bincount(chains.originals) / len(chains.originals)
        positions = clusters.take(chains.positions, distinct)
        labels = refine(
            positions, weights, chains.labels[distinct], periods, self.clusters, limit, rng
        )
        fitted = clusters.describe(positions, weights, labels, periods)
        if fitted.sizes.max() < clusters.enough_points(len(periods)):
            # Too few survivors to show a shape: search as widely as the particles lay before.
            evenly = np.full(before.shape[1], 1 / before.shape[1])
            fitted.covariances[:] = clusters.whole_moments(before, evenly, periods)[1]
        return Proposal.fit(fitted, periods)


class _Chains:
    """One Markov chain for each particle, all with the target prior × likelihood^power."""

    def __init__(
        self,
        model: Model,
        rows: Floats,
        power: float,
        positions: Floats,
        log_likelihood: Floats,
        labels: Indices,
    ) -> None:
        self.model = model
        self._rows = rows
        self._power = power
        self.positions = positions
        self.log_likelihood = log_likelihood
        self.labels = labels
        self._log_target = model.prior.log_density(positions) + power * log_likelihood
        self._moved = np.zeros(len(labels), dtype=bool)
        # Chains with one number here are copies of one point; −1 marks those that moved since.
        self.originals = np.zeros(len(labels), dtype=np.int64)

    def use(self, proposal: Proposal) -> None:
        self._proposal = proposal
        self._log_proposal, self.labels = proposal.assess(self.positions)

    def are_mixed(self) -> bool:
        """Whether enough chains have moved, and few copies of any one point remain."""
        copies = np.bincount(self.originals + 1)[1:]
        mean_copies = 1 + copies @ (copies - 1) / len(self._moved)
        return bool(self._moved.mean() >= _MOVED_ENOUGH and mean_copies <= _MOST_COPIES)

    def sweep(self, rng: np.random.Generator) -> None:
        """Offer every chain a jump to anywhere, then a local step in leaves that seldom jump."""
        everyone, before = np.arange(len(self.labels)), self.labels.copy()
        jumped = self._offer(everyone, self._proposal.sample(len(everyone), rng), False, rng)
        count = len(self._proposal.weights)
        tried = np.bincount(before, minlength=count)
        sticky = np.bincount(before[jumped], minlength=count) < _LOW_ACCEPTANCE * tried
        walkers = np.flatnonzero(sticky[self.labels])
        if len(walkers):
            # The leaf may be far wider than its fringes, so steps come in many sizes.
            scales = 10 ** rng.uniform(-2, 0, len(walkers))
            steps = self._proposal.steps(self.labels[walkers], scales, rng)
            self._offer(walkers, clusters.take(self.positions, walkers) + steps, True, rng)

    def _offer(
        self, chains: Indices, points: Floats, is_local: bool, rng: np.random.Generator
    ) -> Indices:
        """Accept or reject one point for each of these chains; returns those that moved."""
        log_prior = self.model.prior.log_density(self.model.prior.wrap(points))
        inside = np.flatnonzero(log_prior > -np.inf)
        chains, points = chains[inside], clusters.take(points, inside)
        log_likelihood = self.model.likelihood.log_likelihood(points, self._rows)
        log_target = log_prior[inside] + self._power * log_likelihood
        log_proposal, labels = self._proposal.assess(points)
        with np.errstate(invalid="ignore"):
            log_ratio = log_target - self._log_target[chains]
            if is_local:
                # A step takes its leaf's shape, so only one that stays there is reversible.
                log_ratio[labels != self.labels[chains]] = -np.inf
            else:
                log_ratio += self._log_proposal[chains] - log_proposal
        accepted = np.flatnonzero(log_ratio > -rng.standard_exponential(len(chains)))
        chains = chains[accepted]
        for current, offered in (
            *zip(self.positions, points, strict=True),
            (self.log_likelihood, log_likelihood),
            (self._log_target, log_target),
            (self._log_proposal, log_proposal),
            (self.labels, labels),
        ):
            current[chains] = offered[accepted]
        self._moved[chains] = True
        self.originals[chains] = -1
        return chains
