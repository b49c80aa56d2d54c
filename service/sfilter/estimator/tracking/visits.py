"""Rows that come in visits, whose short gaps show how far each parameter flickers."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sfilter.estimator.assembly import Assembly
from sfilter.estimator.state import Tracking
from sfilter.inference.smc.tracking.flicker import Flicker
from sfilter.models.model import Model
from sfilter_api.values import Floats

# A gap lies within a visit if two of the latest gaps are so many times longer. One is a mere pause.
_LATEST_GAPS, _SHORTER = 256, 8.0
# In short gaps: the longest that is still within a visit, and the shortest between two.
_WITHIN, _BETWEEN = 3.0, 24.0


def flickering(parts: Assembly, tracking: Tracking) -> Sequence[Model]:
    """The models, with the flicker that the rows have shown."""
    flickers = zip(parts.drifting, tracking.flickers, strict=False)
    if not (variances := {name: each.variance for name, each in flickers if each.variance}):
        return parts.filter.models

    def of(model: Model) -> Model:
        names = model.prior.names
        drifts = (x._replace(flicker=variances.get(names[x.axis], 0.0)) for x in model.drifts)
        return replace(model, drifts=tuple(drifts))

    return [*map(of, parts.filter.models)]


def with_flicker(parts: Assembly, tracking: Tracking) -> Tracking:
    """After a new point of the track. Only a learned rate has flicker: a given one is obeyed."""
    track, model = tracking.track, parts.filter.models[tracking.leader]
    flickers = [each.faded() for each in tracking.flickers]
    learned = [drift for drift in model.drifts if drift.rate_axis is not None]
    gaps = np.diff(track.clocks[-_LATEST_GAPS:])
    if learned and _is_within_a_visit(gaps):
        flickers = flickers or [Flicker()] * len(parts.drifting)
        positions, weights, *_ = tracking.beliefs[tracking.leader].locked
        for drift in learned:
            column = parts.drifting.index(model.prior.names[drift.axis])
            (old, new), (then, now) = track.means[-2:, column], track.stds[-2:, column]
            period, flicker = model.prior.periods[drift.axis], flickers[column]
            shift = math.remainder(new - old, period) if period else new - old
            step = gaps[-1] * (weights @ drift.rates(positions) ** 2) + flicker.variance
            flickers[column] = flicker.after(*map(float, (then**2 + step, now**2, shift)))
    return tracking._replace(flickers=tuple(flickers))


def _is_within_a_visit(gaps: Floats) -> bool:
    """Of the last gap. Only gaps of two distinct lengths tell flicker from the walk.

    With any others the rate allows for both, and a flicker found by chance would bias it.
    """
    if np.count_nonzero(gaps > _SHORTER * gaps[-1:]) < 2:
        return False
    short = np.quantile(gaps, 0.25)
    pauses = np.count_nonzero(gaps > _BETWEEN * short)
    return bool(pauses > 4 * (np.count_nonzero(gaps > _WITHIN * short) - pauses))
