"""The posterior of a whole table: independent runs from the prior, until two of them agree."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sfilter.inference.smc.evidence import Evidence, Weighed, bridged
from sfilter.inference.smc.multistart import missed_peaks
from sfilter.inference.smc.population import Population, pooled
from sfilter.inference.smc.proposal import Proposal
from sfilter.inference.smc.sampler import Move, Run
from sfilter.inference.smc.table import Listener, run_table
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

# Two runs agree if they are this close in log evidence, and in total variation.
_AGREED_LOG_EVIDENCE, _AGREED_VARIATION = 0.7, 0.3


class Fit(NamedTuple):
    """`impossible` numbers the rows that nothing could explain, and that were left out."""

    found: Weighed
    impossible: list[int]
    is_converged: bool = False


def fit(
    model: Model,
    rows: Rows,
    move: Move,
    sizes: Sequence[int],
    budget: float,
    rng: np.random.Generator,
    known: Population | None = None,
    listener: Listener | None = None,
    least: float = -math.inf,
) -> Fit:
    """Add runs of so many particles to the one `known`, until another agrees with the best.

    A first run whose log evidence is below `least` is the only one.
    """
    periods = model.prior.periods

    def possible(impossible: list[int]) -> Rows:
        return model.likelihood.merged(rows[np.delete(np.arange(len(rows)), impossible)])

    def weighed(population: Population, rows: Rows) -> Weighed:
        return Weighed(population, bridged(population, model, rows, rng))

    runs = [Fit(weighed(known, rows), [])] if known else []
    for size in sizes:
        start = Run(Population.of(model.prior.sample(size, rng)), budget=budget)
        run, impossible = run_table(start, model, rows, move.for_table(size), rng, listener)
        runs.append(Fit(weighed(run.population, possible(impossible)), impossible))
        runs.sort(key=lambda each: (len(each.impossible), -each.found.evidence.log_value))
        impossible, budget = runs[0].impossible, run.budget
        best, *others = found = [each.found for each in runs if each.impossible == impossible]
        if best.evidence.log_value < least:
            return runs[0]
        is_converged = any(_agree(best, other, periods) for other in others)
        if is_converged or budget <= 0:
            break
    used = possible(impossible)

    def merged(parts: Sequence[Weighed]) -> Weighed:
        """Each counts by its evidence. A move then weighs the peaks that only some had found."""
        most = max(each.evidence.log_value for each in parts)
        pool = pooled([(x, math.exp(evidence.log_value - most)) for x, evidence in parts])
        return weighed(move(Run(pool), model, used, rng).population, used)

    def completed(part: Weighed) -> tuple[Weighed, bool]:
        """With the narrow peaks that it had missed, and whether the search was thorough."""
        peaks, is_thorough = missed_peaks(part, model, used, rng)
        # The first move spends most of its particles on the old background.
        return (merged([merged([part, *peaks])]) if peaks else part), is_thorough

    population, (log_value, variance) = merged(found)
    # What the best runs found differently, the pool may lack as well.
    variance += float(np.mean([(x.evidence.log_value - log_value) ** 2 for x in found[:2]]))
    result = Weighed(population, Evidence(log_value, variance))
    if budget <= 0:
        return Fit(result, impossible, is_converged)
    result, is_thorough = completed(result)
    if is_thorough and others and not is_converged:
        # Runs may differ only by a narrow peak, which one hit by luck and the search finds anyway.
        second, _ = completed(others[-1])
        is_converged = second is not others[-1] and _agree(result, second, periods)
    return Fit(result, impossible, is_converged and is_thorough)


def _agree(first: Weighed, second: Weighed, periods: Floats) -> bool:
    if abs(first.evidence.log_value - second.evidence.log_value) > _AGREED_LOG_EVIDENCE:
        return False
    # The total variation, over the cells that the clusters of both mark out.
    both = pooled([(first.population, 1), (second.population, 1)])
    _, cells = Proposal.fit(both.describe(periods), periods).assess(both.positions)
    signed = np.where(np.arange(both.size) < first.population.size, both.weights, -both.weights)
    return bool(np.abs(np.bincount(cells, signed)).sum() <= _AGREED_VARIATION)
