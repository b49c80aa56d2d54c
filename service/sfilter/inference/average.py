"""The whole posterior: a population for each hypothesis, averaged by their probabilities."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from sfilter.inference.smc.population import Population, pooled
from sfilter.inference.structure import tree
from sfilter.inference.structure.pruning import Rule, prune, prune_clusters, survivors
from sfilter.inference.structure.tree import Context, Node


class ModelAverage(NamedTuple):
    """A hypothesis is a leaf of the starting tree, and `root` is what is left of that tree.

    `populations` and `log_weights` hold the same hypotheses: those that have not been pruned.
    """

    root: Node
    log_weights: Mapping[int, float]
    populations: Mapping[int, Population]

    @classmethod
    def of(cls, root: Node, populations: Mapping[int, Population]) -> "ModelAverage":
        log_weights = tree.leaves(root)
        return cls(root, log_weights, {number: populations[number] for number in log_weights})

    @property
    def probabilities(self) -> dict[int, float]:
        return {number: math.exp(log_weight) for number, log_weight in self.log_weights.items()}

    @property
    def leader(self) -> int:
        return max(self.log_weights, key=self.log_weights.__getitem__)

    @property
    def effective_size(self) -> float:
        shares = self.probabilities.items()
        return 1 / sum(share**2 / self.populations[x].effective_size for x, share in shares)

    @property
    def nbytes(self) -> int:
        return sum([x.positions.nbytes + 2 * x.weights.nbytes for x in self.populations.values()])

    def reweighted(
        self, populations: Mapping[int, Population], log_factors: Mapping[int, float]
    ) -> tuple["ModelAverage", float]:
        """After each hypothesis has given this probability to some rows; and their log average."""
        if len(populations) == 1:
            (log_total,) = log_factors.values()
            return ModelAverage(self.root, self.log_weights, populations), log_total
        log_masses = {x: self.log_weights[x] + log_factors[x] for x in self.log_weights}
        root, log_total = tree.weighed(self.root, log_masses)
        return ModelAverage.of(root, populations), log_total

    def among(self, numbers: Iterable[int]) -> "ModelAverage":
        """Given that one of these hypotheses holds."""
        kept = {x: self.log_weights[x] for x in numbers if x in self.log_weights}
        return ModelAverage.of(tree.weighed(self.root, kept)[0], self.populations)

    def pruned(self, contexts: Mapping[int, Context], rule: Rule = survivors) -> "ModelAverage":
        """`contexts` are those of the starting leaves."""
        root, log_weights, populations = self
        if len(log_weights) > 1:
            assert root.context
            log_weights = tree.leaves(root := prune(root, root.context, rule))
        populations = {x: prune_clusters(populations[x], contexts[x], rule) for x in log_weights}
        return ModelAverage(root, log_weights, populations)

    def pooled(self) -> Population:
        """Of hypotheses that have the same parameters."""
        return pooled([(self.populations[x], share) for x, share in self.probabilities.items()])
