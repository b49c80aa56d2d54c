"""The steps of the structured filter: start, absorb a row of data, renew the particles."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from sfilter.inference import tree
from sfilter.inference.particles import equally_weighted, normalise, reweight
from sfilter.inference.population import pool
from sfilter.inference.pruning import prune
from sfilter.inference.resampler import Resampler, Site
from sfilter.inference.tree import MANY, Branch, Context, Leaf, Node, Weighted
from sfilter.models.model import Model
from sfilter_api.values import Floats

MAX_PARTICLES_HELD = 4_000_000

# A row is tempered if, taken whole, it would leave less than this share of the effective size.
_TEMPER_BELOW = 0.1
_KEPT_PER_STAGE = 0.45
_MAX_STAGES = 100

# Makes the generator on first use: most rows need none, and making one is not free.
Randomness = Callable[[], np.random.Generator]


class Plan(NamedTuple):
    """A node of the starting tree; a leaf has no children, and the number of its hypothesis."""

    kind: Literal["decision", "mixture", "filter"]
    weight: float
    context: Context
    children: tuple["Plan", ...] = ()
    hypothesis: int = MANY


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

    def absorb(self, root: Branch, rows: Floats, randomness: Randomness) -> tuple[Branch, float]:
        """Update on the last of the rows so far, and prune.

        Also returns the log probability of its outcomes, in one order: −inf if they are impossible.
        """
        row = rows[-1:]

        def update(subtree: Node, depth: int) -> Weighted:
            updated, log_factor = self._reweight(subtree, row)
            if self.tempering and log_factor > -math.inf and self._is_depleted(subtree, updated):
                return self._temper(subtree, self._site(root, subtree, rows, depth), randomness())
            return updated, log_factor

        updated_root, log_factor = tree.update_subtrees(root, update)
        return (prune(updated_root) if log_factor > -math.inf else root), log_factor

    def is_due(self, root: Branch) -> bool:
        return any(map(self.resampler.is_due, tree.subtrees(root)))

    def renew(self, root: Branch, rows: Floats, rng: np.random.Generator) -> Branch:
        """Resample wherever it is due."""

        def resample(subtree: Node, depth: int) -> Weighted:
            if not self.resampler.is_due(subtree):
                return subtree, 0.0
            return self.resampler.resample(
                subtree, self._site(root, subtree, rows, depth), rng
            ), 0.0

        return prune(tree.update_subtrees(root, resample)[0])

    def _grow(self, plan: Plan, rng: np.random.Generator) -> Node:
        if plan.kind == "filter":
            positions = self.models[plan.hypothesis].prior.sample(self.particles, rng)
            return Leaf(equally_weighted(positions), plan.hypothesis, plan.context)
        children = [(self._grow(child, rng), math.log(child.weight)) for child in plan.children]
        return tree.with_children(Branch(plan.kind, MANY, plan.context), children)[0]

    def _site(self, root: Branch, subtree: Node, rows: Floats, depth: int) -> Site:
        room = (self.max_leaves - len(tree.leaves(root))) // len(tree.subtrees(root))
        if 2 * root.size > MAX_PARTICLES_HELD:
            room = 0
        return Site(self.models[subtree.hypothesis], rows, depth, max(0, room))

    def _reweight(self, subtree: Node, row: Floats) -> Weighted:
        probabilities = self.models[subtree.hypothesis].likelihood.probabilities
        _, _, zeros, ones = row.tolist()[0]

        def update(leaf: Leaf) -> Weighted:
            p0 = probabilities(leaf.particles.positions, row)[0]
            particles, log_factor = reweight(leaf.particles, p0, zeros, ones)
            return Leaf(particles, leaf.hypothesis, leaf.context), log_factor

        return tree.update_leaves(subtree, update)

    def _is_depleted(self, before: Node, after: Node) -> bool:
        return after.effective_size < min(_TEMPER_BELOW * self.particles, before.effective_size / 3)

    def _temper(self, subtree: Node, site: Site, rng: np.random.Generator) -> Weighted:
        """Bring the last row in by fractions that hold the effective size, resampling between."""
        row, done, log_total = site.rows[-1:], 0.0, 0.0
        most_leaves = len(tree.leaves(subtree)) + site.room
        for stage in range(1, _MAX_STAGES + 1):
            left = 1 - done
            step = left if stage == _MAX_STAGES else _largest_step(subtree, site.model, row, left)
            subtree, log_factor = self._reweight(subtree, row * (1, 1, step, step))
            log_total += log_factor
            if step == left or log_total == -math.inf:
                break
            done += step
            rows = np.vstack([site.rows[:-1], row * (1, 1, done, done)])
            room = max(0, most_leaves - len(tree.leaves(subtree)))
            subtree = self.resampler.resample(subtree, site._replace(rows=rows, room=room), rng)
        return subtree, log_total


def _largest_step(subtree: Node, model: Model, row: Floats, most: float) -> float:
    """The largest fraction of the row, up to `most`, that keeps enough of the effective size."""
    particles, _ = pool(tree.leaves(subtree))
    log_weights = particles.log_weights()
    log_likelihood = model.likelihood.log_likelihood(particles.positions, row)

    def size_after(step: float) -> float:
        return normalise(log_weights + step * log_likelihood)[2]

    # Measured from a vanishing step, since particles that the row rules out go at any fraction.
    low, high = most * 1e-12, most
    wanted = _KEPT_PER_STAGE * size_after(low)
    if size_after(most) >= wanted:
        return most
    for _ in range(9):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if size_after(middle) >= wanted else (low, middle)
    return low
