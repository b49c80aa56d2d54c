"""Metropolis-Hastings chains, one for each particle, and the kinds of move that they make."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sfilter.inference import clusters
from sfilter.inference.exploration import explored
from sfilter.inference.particles import Indices
from sfilter.inference.proposal import Proposal
from sfilter.kernels.native import compiled, log
from sfilter.kernels.weights import sum_and_squares
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

_LOW_ACCEPTANCE = 0.15
_CHANCE_ARRIVALS = 4
# A point this much less likely (as a log) to be proposed lies outside every known cluster.
_UNCHARTED = 8.0
# A good fit has a deviance of about 1 for each row.
_MISFIT = 2.5


class _Offers(NamedTuple):
    """New `points` (d, m) for some `chains`, and what the Metropolis test needs of each.

    One is accepted if its `margins` entry is above 0.
    """

    chains: Indices
    points: Floats
    log_likelihood: Floats
    log_target: Floats
    margins: Floats


class Chains:
    """All have the target prior × likelihood^`power`. `labels` give each chain's cluster.

    `renewal` (n,) goes from 0 to 1 as a chain forgets where it began. `is_shifting` says that the
    latest jumps have more than doubled a cluster, whose weight is thus not yet right.
    """

    def __init__(
        self,
        model: Model,
        rows: Rows,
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
        self.renewal = np.zeros(len(labels))
        self.is_shifting = False
        self._everyone = np.arange(len(labels))
        self._log_target = model.prior.log_density(positions) + power * log_likelihood
        # Chains with one number here are copies of one point; −1 marks those that moved since.
        self.originals = np.zeros(len(labels), dtype=np.int64)

    def use(self, proposal: Proposal) -> None:
        self._proposal = proposal
        self._log_proposal, self.labels = proposal.assess(self.positions)

    def progress(self) -> tuple[float, float]:
        """The mean renewal, and how many chains share a typical chain's point."""
        return _progress(self.renewal, self.originals)

    def is_misfit(self, untaken: float) -> bool:
        """Whether even the best chain is far worse than a model that fits every row exactly."""
        rows, best = self._rows, self.log_likelihood.argmax()
        position, log_likelihood = self.positions[:, best], float(self.log_likelihood[best])
        deviance = self.model.likelihood.deviance(position, log_likelihood, rows)
        return bool(deviance > _MISFIT * (np.add.reduce(np.maximum(rows.powers, 1)) - untaken + 10))

    def jump(self, rng: np.random.Generator) -> Indices:
        """Independence moves, to any cluster. Returns the chains of clusters that seldom accept."""
        before, proposal = self.labels.copy(), self._proposal
        points = proposal.sample(len(before), rng)
        offers = self._offers(self._everyone, points, rng, self._log_proposal)
        log_proposal, labels = proposal.assess(offers.points)
        jumped = self._accept(offers, offers.margins > log_proposal, log_proposal, labels)
        self.renewal[jumped] = 1
        walkers, self.is_shifting = _after_jumps(before, self.labels, jumped, len(proposal.weights))
        return walkers

    def walk(self, chains: Indices, rng: np.random.Generator) -> None:
        """Random-walk steps in the shape of each chain's cluster."""
        # The cluster may be far wider than its fringes, so steps come in many sizes.
        scales = np.empty(len(self.labels))
        scales[chains] = own = 10 ** (-2 * rng.random(len(chains)) ** 2)
        steps = self._proposal.steps(self.labels.take(chains), own, rng)
        offers = self._passed(chains, clusters.take(self.positions, chains) + steps, rng)
        log_proposal, labels = self._proposal.assess(offers.points)
        # A step takes its cluster's shape, so only one that stays there is reversible.
        stays = labels == self.labels.take(offers.chains)
        moved = self._accept(offers, stays, log_proposal, labels)
        self.renewal[moved] = np.minimum(1, self.renewal[moved] + scales[moved] ** 2)

    def rescale(self, rng: np.random.Generator) -> None:
        """Multiply one size of noise in half the chains, by up to several decades."""
        chains = rng.permutation(len(self.labels))[: -(-len(self.labels) // 2)]
        points, count = clusters.take(self.positions, chains), len(chains)
        log_factors = 10 ** rng.uniform(-1, 0.7, count) * rng.standard_normal(count)
        points[rng.choice(self.model.prior.scales, count), np.arange(count)] *= np.exp(log_factors)
        offers = self._passed(chains, points, rng, log_factors)
        self._accept(offers, offers.margins > 0, *self._proposal.assess(offers.points))

    def explore(self, count: int, rng: np.random.Generator) -> Floats:
        """Move one parameter of so many chains, however far.

        Returns the log likelihoods of the points that it finds outside every cluster.
        """
        size = len(self.labels)
        chains = (rng.permutation(count) * size + int(size * rng.random())) // count
        starts, prior = clusters.take(self.positions, chains), self.model.prior
        points, log_odds = explored(starts, prior, self._proposal.widths(), rng)
        offers = self._passed(chains, points, rng, log_odds, any_image=True)
        prior.wrap(prior.symmetry.fold(offers.points))
        log_proposal, labels = self._proposal.assess(offers.points)
        is_find = log_proposal < self._log_proposal.take(offers.chains) - _UNCHARTED
        self._accept(offers, offers.margins > 0, log_proposal, labels)
        return np.asarray(offers.log_likelihood[is_find])

    def _offers(
        self,
        chains: Indices,
        points: Floats,
        rng: np.random.Generator,
        log_odds: Floats,
        any_image: bool = False,
    ) -> _Offers:
        """The points inside the prior. `log_odds` are those of the way back to the way there."""
        log_prior = self.model.prior.log_density(self.model.prior.wrap(points), any_image=any_image)
        chains, points, log_target, log_odds, _ = _above(
            chains, points, log_prior, log_odds, log_prior, -math.inf
        )
        log_likelihood = self.model.likelihood.log_likelihood(points, self._rows)
        margins = rng.random(len(chains))
        _judge(log_target, log_likelihood, self._power, log_odds, self._log_target, chains, margins)
        return _Offers(chains, points, log_likelihood, log_target, margins)

    def _passed(
        self,
        chains: Indices,
        points: Floats,
        rng: np.random.Generator,
        log_odds: Floats | None = None,
        any_image: bool = False,
    ) -> _Offers:
        """Those of the `_offers` that pass the test."""
        log_odds = np.zeros(len(chains)) if log_odds is None else log_odds
        return _Offers(*_above(*self._offers(chains, points, rng, log_odds, any_image), 0.0))

    def _accept(
        self, offers: _Offers, accepted: NDArray[np.bool_], log_proposal: Floats, labels: Indices
    ) -> Indices:
        """Move the chains whose offers are `accepted`, and say which they are."""
        return _move(
            offers.chains,
            accepted,
            (self.positions, offers.points),
            (self.log_likelihood, self._log_target, self._log_proposal),
            (offers.log_likelihood, offers.log_target, log_proposal),
            (self.labels, labels, self.originals),
        )


@compiled
def _above(
    chains: Indices, points: Floats, first: Floats, second: Floats, scores: Floats, least: float
) -> tuple[Indices, Floats, Floats, Floats, Floats]:
    """The entries of all five whose scores are above the least; themselves if that is all."""
    count = 0
    for i in range(len(scores)):
        count += scores[i] > least
    if count == len(scores):
        return chains, points, first, second, scores
    kept, numbers, count = np.empty(len(scores), np.int64), np.empty((3, count)), 0
    for i in range(len(scores)):
        kept[count] = i
        count += scores[i] > least
    points = clusters.take(points, kept[:count])
    for slot in range(count):
        i = kept[slot]
        numbers[0, slot], numbers[1, slot], numbers[2, slot] = first[i], second[i], scores[i]
        kept[slot] = chains[i]
    return kept[:count], points, numbers[0], numbers[1], numbers[2]


@compiled
def _judge(
    offered: Floats,
    log_likelihood: Floats,
    power: float,
    log_odds: Floats,
    current: Floats,
    chains: Indices,
    uniforms: Floats,
) -> None:
    """In place, `offered` log priors become log targets, and the uniform numbers margins."""
    for i in range(len(uniforms)):
        offered[i] += power * log_likelihood[i]
        uniforms[i] = offered[i] + log_odds[i] - log(1 - uniforms[i])
    for i in range(len(uniforms)):
        uniforms[i] -= current[chains[i]]


@compiled
def _move(
    chains: Indices,
    accepted: NDArray[np.bool_],
    points: tuple[Floats, Floats],
    current: tuple[Floats, Floats, Floats],
    offered: tuple[Floats, Floats, Floats],
    numbers: tuple[Indices, Indices, Indices],
) -> Indices:
    chosen, count = np.empty(len(chains), np.int64), 0
    for i in range(len(chains)):
        chosen[count] = i
        count += accepted[i]
    chosen, (positions, new_positions), (labels, new_labels, originals) = (
        chosen[:count],
        points,
        numbers,
    )
    for row in range(len(positions) + len(current)):
        is_axis = row >= len(current)
        target = positions[row - len(current)] if is_axis else current[row]
        source = new_positions[row - len(current)] if is_axis else offered[row]
        for offer in chosen:
            target[chains[offer]] = source[offer]
    for slot, offer in enumerate(chosen):
        chosen[slot] = chain = chains[offer]
        labels[chain], originals[chain] = new_labels[offer], -1
    return chosen


@compiled
def _after_jumps(
    before: Indices, after: Indices, jumped: Indices, count: int
) -> tuple[Indices, bool]:
    """The chains of clusters that seldom accept, and whether any cluster has more than doubled."""
    tried, left, arrived = np.zeros(count), np.zeros(count), np.zeros(count)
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
    copies, pairs = np.zeros(len(originals) + 1), 0.0
    for original in originals:
        copies[original + 1] += 1
    for count in copies[1:]:
        pairs += count * (count - 1)
    return sum_and_squares(renewal)[0] / len(renewal), 1 + pairs / len(originals)
