"""Checks of a posterior against its prior, its Fisher information and float64."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import astuple

import numpy as np

from sfilter.inference.smc.best_fit import BestFit, best_fit, linearised
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats, Peak

# Crossing a bound must raise the log likelihood by this: three standard deviations.
BEYOND_EDGE = 4.5
_HOLDING_EDGE = 1.0
# A fit stops when it gains little, which may be this many standard deviations short of a bound.
_AT_EDGE = 0.5
# What no prior of a family could reach beyond.
_REACH = {"log_uniform": (1e-300, np.inf), "beta": (0.0, 1.0)}
# The data say nothing along a direction whose slope is within rounding of zero, beside the steepest
# one, and which moves the residuals by less than `_UNSEEN` across the whole posterior.
_ROUNDING = 1e-8
_UNSEEN = 0.1
# A parameter is caught in a combination if its own share of that direction would be seen: the χ²
# of such a move, with the others held, is above this.
_NOTICEABLE = 2.0
# A level is out of reach at this share of its prior's width, and tied at this correlation.
_UNREACHED, _TIED = 0.7, 0.95
# In standard deviations.
_CONFLICT = 3.0


def edges(model: Model, position: Floats) -> Floats:
    """Where the prior ends (2, d), for a fit that starts at `position` (d,)."""
    prior = model.prior
    bounds = np.clip(np.array([each.edges for each in prior.distributions]).T, *prior.bounds)
    # The data may have dragged the particles past the edge of a prior with tails.
    bounds = np.array([np.minimum(bounds[0], position), np.maximum(bounds[1], position)])
    endless = prior.phases + prior.linear
    bounds[:, endless] = prior.bounds[:, endless]
    return bounds


def crossed_edges(
    model: Model,
    rows: Rows,
    fit: BestFit,
    scales: Floats,
    bounds: Floats,
    others: Sequence[Model],
    goal: Collection[str],
) -> Iterator[tuple[str, float]]:
    """The parameters, and their bounds, beyond which the likelihood is clearly higher.

    This is a likelihood-ratio test. Less will do for a `goal` that the bound holds several error
    bars from its best fit, since that error bar is the bound's work. A bound is no edge if it is
    physical, or if the prior of one of the `others` carries on from it.
    """
    for side, axis in np.argwhere(np.abs(fit.position - bounds) <= _AT_EDGE * scales).tolist():
        edge, distribution = bounds[side, axis], model.prior.distributions[axis]
        beyond = edge + (scales[axis] if side else -scales[axis])
        is_seam = any(x.prior.lower[axis] < beyond < x.prior.upper[axis] for x in others)
        wider = bounds.copy()
        wider[side, axis] = model.physical_ranges[side, axis]
        wider[:, axis] = np.clip(wider[:, axis], *_REACH.get(distribution.family, (None, np.inf)))
        if is_seam or edge == wider[side, axis]:
            continue
        released = best_fit(model, rows, fit.position, scales, wider)
        is_beyond = (released.position[axis] > edge) == bool(side)
        is_held = abs(released.position[axis] - edge) > _CONFLICT * scales[axis]
        needed = _HOLDING_EDGE if is_held and model.prior.names[axis] in goal else BEYOND_EDGE
        if is_beyond and released.log_likelihood > fit.log_likelihood + needed:
            yield model.prior.names[axis], float(distribution.edges[side])


def passed_edges(model: Model, position: Floats, margins: Floats) -> list[tuple[str, float]]:
    """The parameters of a point (d,) that lie beyond the prior by these margins, and its edges."""
    prior = model.prior
    is_past = ((prior.edges - position) * [[1], [-1]] > margins) & (prior.periods == 0)
    is_past &= prior.edges != model.physical_ranges
    is_past[:, prior.linear] = False
    return [(prior.names[x], float(prior.edges[side, x])) for side, x in np.argwhere(is_past)]


def in_conflict(model: Model, draws: Floats) -> list[str]:
    """The parameters whose posterior (d, n) lies further from a normal prior's mean than rows from
    that prior would move it (Box's predictive check)."""
    each = zip(model.prior.names, model.prior.distributions, draws, strict=True)
    return [
        name
        for name, (family, mean, std, _), values in ((x, astuple(y), z) for x, y, z in each)
        if family == "normal"
        if (values.mean() - mean) ** 2 > _CONFLICT**2 * max(std**2 - values.var(), std**2 / 4)
    ]


def unidentified(model: Model, rows: Rows, points: Floats, scales: Floats) -> list[str]:
    """The parameters that the data fix only in combination, at most of these points (d, n).

    They make up the null space of the Fisher information, though each alone would move the signal.
    """
    votes, misses = np.zeros(len(scales)), 0
    for position in points.T:
        _, slopes = linearised(model, rows, position, scales)
        # From the slopes themselves, since squaring them would lose the smallest values.
        _, values, vectors = np.linalg.svd(np.linalg.qr(slopes, mode="r"))
        values = np.append(values, np.zeros(len(scales) - len(values)))
        rounding = max(_ROUNDING, 1e7 * float((np.spacing(np.abs(position)) / scales).max()))
        null = vectors[values <= min(rounding * values[0], _UNSEEN)]
        is_caught = (null**2).sum(axis=0) * (slopes**2).sum(axis=0) > _NOTICEABLE
        votes += is_caught
        misses += int(is_caught.sum() < 2)
        if 2 * misses > points.shape[1]:
            return []
    needed = points.shape[1] - misses
    return [
        name for name, count in zip(model.prior.names, votes, strict=True) if 2 * count >= needed
    ]


def extrapolated(model: Model, draws: Floats, goal: Collection[str]) -> list[str]:
    """A level that the rows have not come near, with the parameters that stand or fall with it.

    Only the tail of its prior then ends the ridge, as for a decay that has hardly begun. With a
    `goal`, the others do not matter. `draws` (d, n) are from the posterior.
    """
    prior, own = model.prior, draws[: model.likelihood.signal_dimension]
    if not (prior.linear and own.std(axis=1).all()):
        return []
    aimed = [
        x for x in model.axes_of(goal) or range(len(own)) if x < len(own) and x not in prior.linear
    ]
    correlations = np.atleast_2d(np.corrcoef(own))
    for axes in prior.factors:
        if np.linalg.norm(own[axes].std(axis=1)) > _UNREACHED * prior.widths[axes[0]]:
            tied = [x for x in aimed if np.abs(correlations[x, axes]).max() > _TIED]
            if tied:
                return [prior.names[x] for x in (*tied, *axes)]
    return []


def is_at_resolution(peak: Peak, model: Model) -> bool:
    """Whether the peak is so narrow that float64, not the data, limits the next t."""
    position = list(peak.mean.values())
    width = np.linalg.norm(np.array(list(peak.std.values())) * model.radians)
    return bool(model.radians.any() and width * model.longest_time(position) < 1)
