"""A search of the prior for points that can explain a row which no particle does.

A line may be so narrow that the signal underflows at every particle. The row is then not
impossible: the particles have only missed where it is possible.
"""

import numpy as np

from sfilter.inference.smc.population import Population
from sfilter.kernels.sampling import take
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows

_TRIES, _FEWEST_TRIES = 2**17, 2**10


def explaining(
    start: Population, model: Model, rows: Rows, failures: int, rng: np.random.Generator
) -> Population | None:
    """As many particles as `start` has, at which all the rows are possible; the first is in doubt.

    Each try changes one or two parameters of a particle: to a draw from the prior, or to near one
    of the row's settings, where a narrow line must lie. Earlier `failures` make it cheaper.
    """
    prior, count = model.prior, max(_TRIES // (1 + failures), _FEWEST_TRIES)
    points, axes = start.draws(count, rng.random()), rng.integers(len(prior.names), size=(2, count))
    for axis, distribution in enumerate(prior.distributions):
        own = np.flatnonzero((axes == axis).any(axis=0))
        values = distribution.sample(len(own), rng)
        near = values[::4]
        steps = 2 ** (-52 * rng.random(len(near))) * rng.standard_normal(len(near))
        near[:] = rng.choice(rows.settings[0], len(near)) + prior.widths[axis] * steps
        points[axis, own] = values
    points = take(points, np.flatnonzero(prior.supports(prior.fold(points))))
    hits = np.flatnonzero(model.likelihood.log_likelihood(points, rows[:1]) > -np.inf)
    points = take(points, rng.permutation(hits)[: start.size])
    points = points[:, model.likelihood.log_likelihood(points, rows) > -np.inf]
    return Population.of(Population.of(points).draws(start.size)) if points.size else None
