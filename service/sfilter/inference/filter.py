"""The structured filter: the main loop of the paper's Algorithm 1, over all the hypotheses.

`update` is its Bayes update and pruning, and `renew` its resampling. `fit` starts again from the
prior, for a table or a recovery.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from sfilter.inference.average import ModelAverage
from sfilter.inference.smc import runs
from sfilter.inference.smc.evidence import Evidence
from sfilter.inference.smc.population import Population
from sfilter.inference.smc.sampler import Move, Run, enough_for_an_answer, take_in
from sfilter.inference.structure import tree
from sfilter.inference.structure.tree import Context, Node
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows

MAX_PARTICLES_HELD = 4_000_000

# A hypothesis this far behind (as a log) is lost, even if its runs have missed its best peak.
_HOPELESS = 30.0


class Update(NamedTuple):
    """The fields of a `Run`, for all the hypotheses together, and those that a row `ruled_out`."""

    average: ModelAverage
    log_evidence: float
    budget: float
    is_doubtful: bool
    ruled_out: Sequence[int] = ()


class Refit(NamedTuple):
    """`impossible` numbers the rows that no hypothesis could explain, and that were left out."""

    average: ModelAverage
    evidence: Evidence
    is_converged: bool
    impossible: list[int]


@dataclass(frozen=True)
class StructuredFilter:
    """The fixed parts of a filter. `models` holds one model for each leaf of the tree `start`."""

    models: Sequence[Model]
    start: Node
    particles: int
    max_leaves: int
    move: Move
    tempering: bool

    @cached_property
    def contexts(self) -> Mapping[int, Context]:
        return {leaf.number: leaf.context for leaf, _ in tree.walk(self.start) if leaf.context}

    def prior(self, rng: np.random.Generator) -> ModelAverage:
        draws = (model.prior.sample(self.particles, rng) for model in self.models)
        return ModelAverage.of(self.start, dict(enumerate(map(Population.of, draws))))

    def update(
        self,
        average: ModelAverage,
        seen: Rows,
        row: Rows,
        budget: float,
        rng: Callable[[], np.random.Generator],
    ) -> Update:
        """Take in one row, and prune. An impossible one has the log evidence −inf.

        Most rows need no random numbers, so `rng` makes the generator on first use.
        """
        populations, log_factors, is_doubtful = {}, {}, False
        for number, population in average.populations.items():
            populations[number], log_factors[number], budget, is_doubtful = take_in(
                Run(population, 0.0, budget, is_doubtful),
                self.models[number],
                row,
                lambda: seen,
                lambda run, rows, number=number: self._moved(average, number, run, rows, rng()),  # type: ignore[misc]
                enough_for_an_answer(population, self.particles) * self.tempering,
            )
        updated, log_evidence = average.reweighted(populations, log_factors)
        average = updated.pruned(self.contexts) if log_evidence > -math.inf else average
        ruled_out = [number for number, each in log_factors.items() if each == -math.inf]
        return Update(average, log_evidence, budget, is_doubtful, ruled_out)

    def is_due(self, average: ModelAverage) -> bool:
        return any(map(self.move.is_due, average.populations.values()))

    def renew(
        self, average: ModelAverage, rows: Rows, budget: float, rng: np.random.Generator
    ) -> Update:
        """Resample wherever it is due."""
        populations, is_doubtful = dict(average.populations), False
        for number, population in average.populations.items():
            if budget > 0 and self.move.is_due(population):
                run = Run(population, 0.0, budget, is_doubtful)
                populations[number], _, budget, is_doubtful = self._moved(
                    average, number, run, rows, rng
                )
        renewed = average._replace(populations=populations).pruned(self.contexts)
        return Update(renewed, 0.0, budget, is_doubtful)

    def fit(
        self,
        rows: Rows,
        sizes: Sequence[float],
        rng: np.random.Generator,
        budget: float = math.inf,
        known: Mapping[int, Population] | None = None,
        listener: Callable[[int, Population, Rows], None] | None = None,
    ) -> Refit:
        """Grow the starting tree again, by runs with these `sizes` as shares of the particles."""
        fits: dict[int, runs.Fit] = {}
        for leaf, depth in tree.walk(self.start):
            model = self.models[number := leaf.number]
            # Few parameters get few particles by default, too few to be split between runs.
            whole = self.particles * max(1.0, 5 / max(2, len(model.prior.names)))
            counts = [max(2, min(round(x * whole), MAX_PARTICLES_HELD // 4)) for x in sizes]
            move = self.move.placed(depth, self.max_leaves // len(self.models))
            own = (known or {}).get(number), listener and partial(listener, number)
            # A swap follows its model. It is far better or far worse, which one run will show.
            least = fits[number - 1].found.evidence.log_value if model.is_swapped else -math.inf
            fits[number] = runs.fit(
                model,
                rows,
                move.for_table(self.particles),
                counts,
                budget,
                rng,
                *own,
                least - _HOPELESS,
            )
        impossible = min((each.impossible for each in fits.values()), key=len)
        populations = {number: each.found.population for number, each in fits.items()}
        average, log_evidence = ModelAverage.of(self.start, populations).reweighted(
            populations,
            {
                number: each.found.evidence.log_value
                if each.impossible == impossible
                else -math.inf
                for number, each in fits.items()
            },
        )
        shares = average.probabilities.items()
        variance = sum(share * fits[number].found.evidence.variance for number, share in shares)
        is_converged = all(
            each.is_converged or each.found.evidence.log_value < log_evidence - _HOPELESS
            for each in fits.values()
        )
        evidence = Evidence(log_evidence, variance)
        return Refit(average.pruned(self.contexts), evidence, is_converged, impossible)

    def _moved(
        self, average: ModelAverage, number: int, run: Run, rows: Rows, rng: np.random.Generator
    ) -> Run:
        """One hypothesis's move, with its share of the room for more leaves."""
        held, own = average.populations.values(), len(average.populations[number].masses)
        room = (self.max_leaves - sum([len(each.masses) for each in held])) // len(held)
        if 2 * sum([each.size for each in held]) > MAX_PARTICLES_HELD:
            room = 0
        depth = next(depth for leaf, depth in tree.walk(average.root) if leaf.number == number)
        # The only-child rule merges a decision into the root, which is one too.
        below, context = run.population.tree, self.contexts[number]
        if len(held) == depth == 1 and context.prune and context == average.root.context:
            depth -= bool(below and below.kind == "decision")
        return self.move.placed(depth, own + max(0, room))(run, self.models[number], rows, rng)
