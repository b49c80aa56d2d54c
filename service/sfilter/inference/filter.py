"""Sequential Monte Carlo on a tree: start, absorb a row of data, renew the particles.

This is the main loop of the paper's Algorithm 1. `absorb` is its Bayes update and pruning, and
`renew` its resampling.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from sfilter.inference import tree
from sfilter.inference.pack import Pack
from sfilter.inference.particles import Particles, equally_weighted
from sfilter.inference.pruning import prune
from sfilter.inference.resampler import Effort, Resampler, Site
from sfilter.inference.tempering import temper
from sfilter.inference.tree import MANY, Branch, Context, Leaf, Node, Weighted
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows

MAX_PARTICLES_HELD = 4_000_000

# A row is tempered if, taken whole, it would leave less than this share of the effective size.
_TEMPER_BELOW = 0.1

# Makes the generator on first use: most rows need none, and making one is not free.
Randomness = Callable[[], np.random.Generator]


class Plan(NamedTuple):
    """A node of the starting tree; a leaf has no children, and the number of its hypothesis."""

    kind: Literal["decision", "mixture", "filter"]
    weight: float
    context: Context
    children: tuple["Plan", ...] = ()
    hypothesis: int = MANY

    def share(self, hypothesis: int) -> float:
        """The prior probability of a hypothesis, among those below this node."""
        if not self.children:
            return float(self.hypothesis == hypothesis)
        shares = sum(child.weight * child.share(hypothesis) for child in self.children)
        return shares / sum(child.weight for child in self.children)


@dataclass(frozen=True, slots=True)
class StructuredFilter:
    """The fixed parts of a filter. `models` holds one model for each hypothesis."""

    models: Sequence[Model]
    plan: Plan
    particles: int
    max_leaves: int
    resampler: Resampler
    tempering: bool

    def start(self, rng: np.random.Generator) -> Branch:
        root = self._grow(self.plan, rng)
        assert isinstance(root, Branch)
        return root

    def prior_leaf(self, hypothesis: int, context: Context, rng: np.random.Generator) -> Leaf:
        positions = self.models[hypothesis].prior.sample(self.particles, rng)
        return Leaf(equally_weighted(positions), hypothesis, context)

    def resized(self, factor: float) -> "StructuredFilter":
        """The same filter with so many times the particles, as far as they can be held."""
        particles = max(2, min(round(factor * self.particles), MAX_PARTICLES_HELD // 4))
        return replace(self, particles=particles, resampler=self.resampler.resized(particles))

    def absorb(
        self, root: Branch, rows: Rows, randomness: Randomness, effort: Effort
    ) -> tuple[Branch, float]:
        """Update on the last of the rows so far, and prune.

        Also returns the log probability of its outcomes, in one order: −inf if they are impossible.
        """

        row = rows[-1:]

        def update(subtree: Node, depth: int) -> Weighted:
            updated, log_factor = self._reweight(subtree, row)
            may_temper = self.tempering and log_factor > -math.inf and not effort.is_spent
            if may_temper and self._is_depleted(subtree, updated):
                site = self.site(root, subtree, rows, depth, effort)
                return temper(subtree, site, 1, self.resampler, randomness())
            return updated, log_factor

        updated_root, log_factor = tree.update_subtrees(root, update)
        return (prune(updated_root) if log_factor > -math.inf else root), log_factor

    def is_due(self, root: Branch) -> bool:
        return any(map(self.resampler.is_due, tree.subtrees(root)))

    def renew(self, root: Branch, rows: Rows, rng: np.random.Generator, effort: Effort) -> Branch:
        """Resample wherever it is due."""

        def resample(subtree: Node, depth: int) -> Weighted:
            if not self.resampler.is_due(subtree):
                return subtree, 0.0
            site = self.site(root, subtree, rows, depth, effort)
            return self.resampler.resample(subtree, site, rng), 0.0

        return prune(tree.update_subtrees(root, resample)[0])

    def _grow(self, plan: Plan, rng: np.random.Generator) -> Node:
        if plan.kind == "filter":
            return self.prior_leaf(plan.hypothesis, plan.context, rng)
        children = [(self._grow(child, rng), math.log(child.weight)) for child in plan.children]
        return tree.with_children(Branch(plan.kind, MANY, plan.context), children)[0]

    def site(self, root: Branch, subtree: Node, rows: Rows, depth: int, effort: Effort) -> Site:
        room = (self.max_leaves - tree.leaf_count(root)) // len(tree.subtrees(root))
        room = 0 if 2 * root.size > MAX_PARTICLES_HELD else max(0, room)
        most_leaves = tree.leaf_count(subtree) + room
        return Site(self.models[subtree.hypothesis], rows, depth, most_leaves, effort)

    def _reweight(self, subtree: Node, row: Rows) -> Weighted:
        likelihood = self.models[subtree.hypothesis].likelihood
        if (pack := Pack.of(subtree)) is not None:
            return pack.reweighted(likelihood, row)
        bayes = likelihood.update(row)

        def update(leaf: Leaf) -> Weighted:
            (positions, old, anchors, log_scale, _), hypothesis, context = leaf
            weights, log_factor, effective_size = bayes(positions, old)
            particles = Particles(
                positions, weights, anchors, log_scale + log_factor, effective_size
            )
            return Leaf(particles, hypothesis, context), log_factor

        return tree.update_leaves(subtree, update)

    def _is_depleted(self, before: Node, after: Node) -> bool:
        return after.effective_size < min(_TEMPER_BELOW * self.particles, before.effective_size / 3)
