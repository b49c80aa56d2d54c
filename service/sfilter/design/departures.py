"""Rows for the departures: those that most shrink the goal's variance over all of them.

So a departure gets rows by how likely it is, and by how far it would move the goal.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sfilter.design.aims import by_urgency
from sfilter.design.forecast import Pending, conditioned
from sfilter.design.search import search
from sfilter.design.settings import DesignSettings
from sfilter.design.space import Space, times_and_reach
from sfilter.design.utilities import GoalVariance, Information
from sfilter.kernels.sampling import systematic
from sfilter.models.departures.family import Family
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

# In error bars. A departure that would move the goal further is no more urgent.
_FARTHEST = 12.0
# Rows are chosen as if the plain model were this much less likely: a test must be able to fail.
_SUSPICION = 0.1
# Times are tried up to this multiple of the longer ones so far.
_BEYOND = 3.0
_REFUTED = 0.05
# Gains are blurred by this share, which spreads the rows and so shows shapes that no draw has.
_BLUR = 0.2


class Rivals(NamedTuple):
    """Weighted draws (D, n) of a family, and what they give (d, n) for the model's parameters.

    The first `plain` of them have no departure.
    """

    family: Family
    points: Floats
    weights: Floats
    reported: Floats
    plain: int

    @property
    def is_departed(self) -> bool:
        return bool(self.weights[: self.plain].sum() < _REFUTED)

    def aim(self, name: str) -> tuple[Floats, float]:
        """A parameter or a derived quantity as a unit vector (n,), and about its error bar."""
        values, weights = self.family.model.quantity(name, self.reported), self.weights
        low, middle, high = np.sort(values[systematic(weights, 100, 0.5)])[[16, 50, 84]].tolist()
        if not 0 < (width := (high - low) / 2) < math.inf:
            return np.zeros(len(values)), 0.0
        scores = np.fmax(np.fmin((values - middle) / width, _FARTHEST), -_FARTHEST)
        scores = (scores - scores @ weights) * np.sqrt(weights)
        return scores / (size := float(np.linalg.norm(scores))), width * size


class _Forecast:
    """As `Forecast`, for weighted draws. Some of these predict so differently that one row would
    refute them, so a row's variance counts along with its noise."""

    def __init__(
        self, rivals: Rivals, aims: Floats, shots: int, latest: Floats, pending: Pending | None
    ) -> None:
        self._rivals, self._roots, self._aims = rivals, np.sqrt(rivals.weights), aims
        likelihood = rivals.family.likelihood
        self._noise = noise = likelihood.noise(rivals.points @ rivals.weights)
        variance = likelihood.law.variance(likelihood.law.planned(shots, latest), noise)
        self._variance = np.reshape(variance, (3, -1, 1))
        self._known = np.empty((0, len(self._roots)))
        if pending:
            self._known, self._aims = conditioned(aims, self._deviations(pending.settings))

    def __call__(self, settings: Floats) -> Floats:
        rows = self._deviations(settings)
        ratios = np.einsum("cmn,cmn->cm", rows, rows) - ((rows @ self._known.T) ** 2).sum(axis=2)
        gains = ((rows @ self._aims.T) ** 2).sum(axis=2) / (1 + np.abs(ratios))
        return np.column_stack([gains.sum(axis=0), np.log1p(np.abs(ratios)).sum(axis=0)])

    def _deviations(self, settings: Floats) -> Floats:
        family, points, weights, *_ = self._rivals
        signals = family.likelihood.aligned(points, settings, self._noise)
        if not np.isfinite(means := signals @ weights).all():
            means = np.nan_to_num(signals, False, 0.0, 0.0, 0.0) @ weights
        constant, linear, square = self._variance
        noises = np.maximum(
            constant + means * (linear + square * means), constant + 0.2 * linear**2 + 1e-300
        )
        signals -= means[:, :, None]
        signals *= self._roots
        signals /= np.sqrt(noises)[:, :, None]
        return signals


def for_departures(
    rivals: Rivals,
    design: DesignSettings,
    shots: int,
    recent: Rows,
    pending: Pending | None,
    rng: np.random.Generator,
) -> list[float]:
    """Without a goal, the aim is the model's frequencies, or else all of its parameters."""
    model, names = rivals.family.model, rivals.family.model.prior.names
    goal: Sequence[str] = (*design.goal, *design.targets)
    goal = goal or [names[axis] for axis, _ in model.frequencies] or names
    weights = rivals.weights.copy()
    weights[: rivals.plain] *= _SUSPICION
    rivals = rivals._replace(weights=weights / weights.sum())
    aims = by_urgency({name: rivals.aim(name) for name in goal}, design.targets)
    earlier = np.concatenate([recent.settings, pending.settings]) if pending else recent.settings
    _, reach = times_and_reach(earlier, design)
    typical = rivals.reported[:, rivals.weights.argmax()].tolist()
    longest = min(design.t_max, _BEYOND * reach, model.longest_time(typical))
    space = Space(model, rivals.reported, design, earlier, (0.0, longest), rng)
    with np.errstate(all="ignore"):
        forecast = _Forecast(rivals, np.array(aims), shots, recent.outcomes[-1:], pending)

        def blurred(settings: Floats) -> Floats:
            return forecast(settings) * np.exp(_BLUR * rng.gumbel(size=(len(settings), 1)))

        return search(space, GoalVariance(Information(blurred, 1.0), 0.0, design, reach))
