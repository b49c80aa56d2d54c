"""What is kept of each row: a point of the track, any jump, and its miss of the prediction."""

import math
from typing import NamedTuple

import numpy as np

from sfilter.estimator.assembly import Assembly
from sfilter.estimator.state import Tracking
from sfilter.estimator.tracking.visits import flickering
from sfilter.inference.clustering.clusters import whole_moments
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

# A point of the track covers the heaviest clusters, up to this weight.
_COVERED = 0.95
_SURE_OF_A_JUMP = 0.9
# In standard deviations of where the value would be without a jump.
_MOVED = 3.5


class Innovation(NamedTuple):
    """The row at this `place` of the log missed its prediction by `miss` times `std`."""

    place: int
    clock: float
    predicted: float = math.nan
    std: float = math.nan
    miss: float = math.nan
    is_junk: bool = False


def judged(innovation: Innovation, draws: Floats, model: Model, row: Rows) -> Innovation:
    """Hold the row against the prediction of these draws (d, n), from before it came."""
    likelihood, law = model.likelihood, model.likelihood.law
    noise = likelihood.noise(model.prior.typical(draws))
    signals = likelihood.aligned(draws, row.settings, noise)[:, 0]
    if not (is_valid := np.isfinite(signals).all(axis=0)).any():
        return innovation
    signals, measured = (
        law.inside(signals[:, is_valid]),
        law.aligned(law.measured(row.columns), noise),
    )
    means = signals.mean(axis=1, keepdims=True)
    variances = (
        law.unit_variance(signals).mean(axis=1) / law.precision(row.columns, means, noise)[:, 0]
    )
    # The components take turns, so that each miss has the same distribution.
    turn = innovation.place % len(signals)
    mean, std = means[turn, 0], math.sqrt(variances[turn] + signals[turn].var())
    innovation = innovation._replace(predicted=mean, std=std, miss=(measured[turn, 0] - mean) / std)
    if not noise.outliers or abs(innovation.miss) < 2:
        return innovation
    ranked = np.abs(signals - measured).sum(axis=0).argsort()
    nearest = draws[:, is_valid][:, ranked[len(ranked) // 8]]
    return innovation._replace(is_junk=likelihood.compare(nearest, row).genuine[0] < 0.5)


def recorded(parts: Assembly, tracking: Tracking, clock: float) -> Tracking:
    """With a point of the track. Faint clusters are left out, as they would swamp its band."""
    locked = tracking.beliefs[tracking.leader].locked
    prior = parts.filter.models[tracking.leader].prior
    masses, ranked = locked.masses.copy(), np.argsort(-locked.masses)
    masses[ranked[np.searchsorted(masses[ranked].cumsum(), _COVERED) + 1 :]] = 0
    positions, weights, *_ = locked.with_masses(masses)
    mean, covariance = whole_moments(positions[:-1], weights, prior.periods)
    mean = prior.wrap(mean[:, None])[:, 0]
    axes = [prior.names.index(name) if name in prior.names else -1 for name in parts.drifting]
    means, stds = (np.append(x, math.nan)[axes] for x in (mean, np.sqrt(covariance.diagonal())))
    return tracking._replace(track=tracking.track.extended(clock, means, stds))


def with_any_jump(parts: Assembly, tracking: Tracking, number: int) -> Tracking:
    """Count a jump once nearly all of the posterior descends from recent ones, and has moved."""
    positions, weights, *_ = tracking.beliefs[tracking.leader].locked
    jumped_at = positions[-1].astype(int)
    is_recent = jumped_at > max(tracking.last_jump, number - len(tracking.recent))
    if weights @ is_recent < _SURE_OF_A_JUMP:
        return tracking
    ages = np.bincount(number - jumped_at[is_recent], weights[is_recent])
    clock = Innovation(*tracking.recent[-1 - np.searchsorted(ages.cumsum(), ages.sum() / 2)]).clock
    track, model = tracking.track, flickering(parts, tracking)[tracking.leader]
    before = max(0, int(np.searchsorted(track.clocks, clock)) - 1)
    is_narrow = True
    for axis, rate, rate_axis, _, flicker in model.drifts:
        column, period = parts.drifting.index(model.prior.names[axis]), model.prior.periods[axis]
        (old, new), (then, now) = (x[[before, -1], column] for x in (track.means, track.stds))
        rate = rate if rate_axis is None else weights @ positions[rate_axis]
        walk = math.hypot(then, rate * math.sqrt(track.clocks[-1] - track.clocks[before]))
        walk = math.hypot(walk, math.sqrt(flicker))
        step = (new - old + period / 2) % period - period / 2 if period else new - old
        if abs(step) > _MOVED * math.hypot(walk, now):
            return tracking._replace(track=track.with_jump(clock), last_jump=number)
        is_narrow &= not now > 2 * walk
    # After a long pause nearly every particle has jumped, although the value may be where it was.
    return tracking._replace(last_jump=number) if is_narrow else tracking
