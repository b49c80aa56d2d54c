"""Metropolis-Hastings chains, one for each particle, and the proposals that they try."""

import math

import numpy as np

from sfilter.inference.smc.exploration import explored
from sfilter.inference.smc.noncentring import for_moves
from sfilter.inference.smc.population import Population
from sfilter.inference.smc.proposal import Proposal
from sfilter.kernels.native import compiled, log
from sfilter.kernels.sampling import Indices, take
from sfilter.kernels.weights import total
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

# A cluster that accepts fewer of its jumps than this gets random-walk steps too.
_LOW_ACCEPTANCE = 0.15
_CHANCE_ARRIVALS = 4
# A point this much less likely (as a log) to be proposed lies outside every known cluster.
_UNCHARTED = 8.0

# The proposal's log density at some points, and the cluster of each.
_Assessed = tuple[Floats, Indices]


class Chains:
    """They start at the `chosen` particles, and have the target prior × likelihood^`power`.

    Chains with one number in `originals` are copies of one point; −1 marks those that moved since.
    They move their `points`, which are the coordinates of their `positions` in the `chart`.
    """

    def __init__(
        self, model: Model, rows: Rows, power: float, population: Population, chosen: Indices
    ) -> None:
        self.prior = model.prior
        self._likelihood = model.likelihood
        self._rows = rows
        self._power = power
        self.chart = for_moves(model, rows, population, power)
        self.positions = take(population.positions, chosen)
        self.points, self._log_priors = self.chart.coordinates(self.positions)
        self.log_likelihoods = population.log_likelihoods.take(chosen)
        self.labels = population.labels.take(chosen)
        self.originals = chosen
        self._everyone = np.arange(len(chosen))
        # Each goes from 0 to 1 as its chain forgets where it began.
        self._renewal = np.zeros(len(chosen))

    def use(self, proposal: Proposal) -> None:
        self._proposal = proposal
        self._log_proposals, self.labels = proposal.assess(self.points)

    def progress(self) -> tuple[float, float]:
        """The mean renewal, and how many chains share a typical chain's point."""
        return _progress(self._renewal, self.originals)

    def jump(self, rng: np.random.Generator) -> tuple[Indices, bool]:
        """Independence moves, to any cluster.

        Returns the chains of clusters that seldom accept, and whether any has more than doubled.
        """
        before = self.labels.copy()
        points = self.prior.wrap(self._proposal.sample(len(before), rng))
        log_proposals, _ = assessed = self._proposal.assess(points)
        moved = self._step(
            self._everyone, points, assessed, self._log_proposals - log_proposals, rng
        )
        self._renewal[moved] = 1
        return _after_jumps(before, self.labels, moved, len(self._proposal.weights))

    def walk(self, chains: Indices, rng: np.random.Generator) -> None:
        """Random-walk steps in the shape of each chain's cluster."""
        # The cluster may be far wider than its fringes, so steps come in many sizes.
        sizes, before = 10 ** (-2 * rng.random(len(chains)) ** 2), self.labels.take(chains)
        steps = self._proposal.steps(before, sizes, rng)
        points = self.prior.wrap(take(self.points, chains) + steps)
        _, labels = assessed = self._proposal.assess(points)
        # A step takes its cluster's shape, so only one that stays there is reversible.
        moved = self._step(chains, points, assessed, np.where(labels == before, 0, -math.inf), rng)
        self._renewal[chains[moved]] = np.minimum(
            1, self._renewal[chains[moved]] + sizes[moved] ** 2
        )

    def explore(self, count: int, rng: np.random.Generator) -> float:
        """Move one parameter of so many chains, however far.

        Returns the highest log likelihood that it finds outside every cluster, or −inf.
        """
        size = len(self.labels)
        chains = (rng.permutation(count) * size + int(size * rng.random())) // count
        starts, before = take(self.points, chains), self._log_proposals.take(chains)
        points, log_odds = explored(starts, self.prior, self._proposal.widths(), rng)
        log_proposals, _ = assessed = self._proposal.assess(points)
        moved = self._step(chains, points, assessed, log_odds, rng)
        finds = moved[log_proposals[moved] < before[moved] - _UNCHARTED]
        return float(self.log_likelihoods[chains[finds]].max()) if len(finds) else -math.inf

    def _step(
        self,
        chains: Indices,
        points: Floats,
        assessed: _Assessed,
        log_odds: Floats,
        rng: np.random.Generator,
    ) -> Indices:
        """The Metropolis-Hastings test of a point for each of these chains; returns which pass.

        `log_odds` are those of proposing the way back to proposing the way there.
        """
        positions, log_priors = self.chart.positions(points)
        offers, inside = _possible(positions, log_priors, log_odds)
        log_likelihoods = self._likelihood.log_likelihood(inside, self._rows)
        moved = _accept(
            chains,
            (self.points, self._log_priors, self._log_proposals, self.labels),
            (points, log_priors, *assessed),
            (self.log_likelihoods, log_likelihoods, self._power),
            (offers, log_odds, rng.random(len(offers))),
            self.originals,
        )
        if self.positions is not self.points:
            self.positions[:, chains[moved]] = positions[:, moved]
        return moved


@compiled
def _possible(points: Floats, log_priors: Floats, log_odds: Floats) -> tuple[Indices, Floats]:
    """The numbers and the points of the offers that are worth a likelihood."""
    offers, count = np.empty(len(log_priors), np.int64), 0
    for i in range(len(offers)):
        offers[count] = i
        count += log_priors[i] + log_odds[i] > -math.inf
    return offers[:count], take(points, offers[:count])


@compiled
def _accept(
    chains: Indices,
    current: tuple[Floats, Floats, Floats, Indices],
    offered: tuple[Floats, Floats, Floats, Indices],
    likelihoods: tuple[Floats, Floats, float],
    tests: tuple[Indices, Floats, Floats],
    originals: Indices,
) -> Indices:
    positions, log_priors, log_proposals, labels = current
    points, new_priors, new_proposals, new_labels = offered
    (old, new, power), (offers, log_odds, thresholds) = likelihoods, tests
    for i in range(len(offers)):
        thresholds[i] = log(1 - thresholds[i]) - power * new[i]
    passed, count = np.empty(len(offers), np.int64), 0
    for i, offer in enumerate(offers):
        chain, passed[count] = chains[offer], i
        gain = new_priors[offer] - log_priors[chain] + log_odds[offer] - power * old[chain]
        count += gain > thresholds[i]
    for slot in range(count):
        i = passed[slot]
        passed[slot] = offer = offers[i]
        chain = chains[offer]
        for axis in range(len(positions)):
            positions[axis, chain] = points[axis, offer]
        log_priors[chain], log_proposals[chain] = new_priors[offer], new_proposals[offer]
        old[chain], labels[chain], originals[chain] = new[i], new_labels[offer], -1
    return passed[:count]


@compiled
def _after_jumps(
    before: Indices, after: Indices, jumped: Indices, count: int
) -> tuple[Indices, bool]:
    tallies = np.zeros((3, count), np.int64)
    tried, left, arrived = tallies[0], tallies[1], tallies[2]
    for label in before:
        tried[label] += 1
    for chain in jumped:
        left[before[chain]] += 1
        arrived[after[chain]] += 1
    walkers, found, is_shifting = np.empty(len(after), np.int64), 0, False
    for chain, label in enumerate(after):
        walkers[found] = chain
        found += left[label] < _LOW_ACCEPTANCE * tried[label]
    for label in range(count):
        is_shifting |= arrived[label] - left[label] > tried[label] + _CHANCE_ARRIVALS
    return walkers[:found], is_shifting


@compiled
def _progress(renewal: Floats, originals: Indices) -> tuple[float, float]:
    copies, pairs = np.zeros(len(originals) + 1, np.int64), 0
    for original in originals:
        copies[original + 1] += 1
    for count in copies[1:]:
        pairs += count * (count - 1)
    return total(renewal) / len(renewal), 1 + pairs / len(originals)
