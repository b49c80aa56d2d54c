"""Where a model misfits: would it fit beyond its prior, or with 0 and 1 swapped?

No climb from the best fit may lead there, so each gets a short run of its own from the prior.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sfilter.inference.checks import diagnostics
from sfilter.inference.smc.best_fit import BestFit, best_fit
from sfilter.inference.smc.population import Population
from sfilter.inference.smc.sampler import Move, Run
from sfilter.inference.smc.table import run_table
from sfilter.models.model import Model
from sfilter.models.prior import Distribution, Prior
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

_PARTICLES, _MOST_ROWS, _BUDGET = 2000, 200, 60.0
# A normal prior is often an earlier result, which may be stale by so many of its widths.
_STALE = 150.0


def searched(model: Model, rows: Rows, move: Move) -> BestFit:
    rng = np.random.default_rng(0)
    some = rows[np.sort(rng.permutation(len(rows))[:_MOST_ROWS])]
    start = Run(Population.of(model.prior.sample(_PARTICLES, rng)), budget=_BUDGET)
    population = run_table(start, model, some, move.for_table(_PARTICLES), rng, None)[0].population
    best, scales = population.best, population.typical_widths(model.prior.periods)
    return best_fit(model, rows, best, scales, diagnostics.edges(model, best))


def beyond_the_prior(
    model: Model, rows: Rows, start: Floats, scales: Floats, move: Move
) -> Iterator[BestFit]:
    """The best fit that a climb from `start` (d,) reaches in a wider prior, then that of a run."""
    wider = _widened(model)
    yield best_fit(wider, rows, start, scales, diagnostics.edges(wider, start))
    yield searched(wider, rows, move)


def needed_edges(model: Model, rows: Rows, fit: BestFit, scales: Floats) -> list[tuple[str, float]]:
    """The edges that a fit beyond the prior has passed, and could not do without."""
    wider, needed = _widened(model), []
    passed = diagnostics.passed_edges(model, fit.position, np.zeros(len(scales)))
    for name, edge in passed:
        bounds, axis = diagnostics.edges(wider, fit.position), model.prior.names.index(name)
        bounds[:, axis] = model.prior.edges[:, axis]
        held = best_fit(wider, rows, np.clip(fit.position, *bounds), scales, bounds)
        if held.log_likelihood < fit.log_likelihood - diagnostics.BEYOND_EDGE:
            needed.append((name, edge))
    return needed or passed


def _widened(model: Model) -> Model:
    """With each range three times as wide, as far as that is physical. Noise stays as it is."""
    prior, wider = model.prior, {}
    for axis, (name, each) in enumerate(zip(prior.names, prior.distributions, strict=True)):
        low, high = each.edges
        if axis in (*prior.scales, *prior.phases, *prior.shares, *prior.linear):
            wider[name] = each
        elif each.family == "beta":
            wider[name] = Distribution("uniform", 0.0, 1.0)
        elif each.family == "log_uniform":
            wider[name] = Distribution(each.family, low * (low / high), high * (high / low))
        elif each.family == "normal":
            wider[name] = Distribution(each.family, each.first, _STALE * each.second)
        else:
            wider[name] = Distribution("uniform", 2 * low - high, 2 * high - low)
    phases, shares, scales = (
        [prior.names[axis] for axis in axes] for axes in (prior.phases, prior.shares, prior.scales)
    )
    ranges = dict(zip(prior.names, map(tuple, model.physical_ranges.T), strict=True))
    return replace(model, prior=Prior(wider, phases, shares, prior.share_budget, ranges, scales))
