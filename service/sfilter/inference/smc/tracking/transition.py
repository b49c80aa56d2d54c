"""How particles move between two rows: a random walk, or a jump to anywhere in the prior."""

import numpy as np

from sfilter.inference.smc.population import Population
from sfilter.kernels.sampling import standard_normals
from sfilter.models.model import Model
from sfilter.models.prior import Prior
from sfilter_api.values import Floats

NEVER = -1


def walked(positions: Floats, model: Model, seconds: float, rng: np.random.Generator) -> Floats:
    """The points after so long a random walk, which reflects at the prior's edges."""
    if not seconds or not model.drifts:
        return positions
    normals = standard_normals((len(model.drifts), positions.shape[1]), rng)
    return stepped(positions, normals, model, seconds)


def stepped(positions: Floats, normals: Floats, model: Model, seconds: float) -> Floats:
    """The same, for given steps (drifts, n) in units of their standard deviations."""
    prior, moved = model.prior, positions.copy()
    for drift, steps in zip(model.drifts, normals, strict=True):
        moved[axis := drift.axis] += drift.spreads(drift.rates(moved), seconds) * steps
        if not prior.periods[axis]:
            _reflect(moved[axis], *prior.edges[:, axis])
    return settled(moved, positions, prior)


def jumped(
    start: Population, model: Model, chances: Floats, count: int, row: int, rng: np.random.Generator
) -> Population:
    """So many draws in which one parameter, each by its chance, jumps before this row."""
    starts = start.draws(count, rng.random())
    points, weights = starts.copy(), np.ones(count)
    # Each parameter gets as many particles, however rarely it jumps.
    owners = (np.arange(count) + rng.integers(len(chances))) % len(chances)
    for owner, drift in enumerate(model.drifts):
        own = (owners == owner).nonzero()[0]
        points[drift.axis, own] = model.prior.distributions[drift.axis].sample(len(own), rng)
        weights[own] = chances[owner]
    points[-1] = row
    return Population.of(settled(points, starts, model.prior), weights)


def settled(points: Floats, fallback: Floats, prior: Prior) -> Floats:
    """Bring points into the fundamental domain, in place. Those outside the prior fall back."""
    parameters = prior.fold(points[: len(prior.names)])
    if len(outside := (~prior.supports(parameters)).nonzero()[0]):
        parameters[:, outside] = fallback[: len(parameters), outside]
    return points


def _reflect(values: Floats, low: float, high: float) -> None:
    if len(outside := ((values < low) | (values > high)).nonzero()[0]):
        values[outside] = high - np.abs((values[outside] - low) % (2 * (high - low)) - (high - low))
