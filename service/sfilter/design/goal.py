"""The goal-directed strategy: the row that most shrinks the variance of what is wanted.

Taking that row each time is Wynn's algorithm for a c-optimal design, which tends to the Cramér-Rao
bound. But a covariance is blind to a fringe or a line that is not yet found. Until then the design
searches, with rows that tell much about the parameters as a whole.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from sfilter.design.aims import aims
from sfilter.design.forecast import Forecast, Pending
from sfilter.design.model_tests import TEST_EVERY, surprising, untried
from sfilter.design.sample import Sample
from sfilter.design.settings import DesignSettings
from sfilter.design.space import Space
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Experiment, Floats

# The goal gives way where its best row gains less than this share of the most information.
_SEARCH_BELOW = 0.02
_NEARLY_BEST = 0.25, 0.7
# With several goals, this share of the rows is for the one that has narrowed least. Or one that
# gains at every row would leave none for another that has yet to be found.
_FOR_THE_LAGGARD = 0.4
_RECENT = 64
# A suggestion is taken for abandoned once so many later ones have been answered.
_OVERTAKEN = 8
_FINALISTS = 4
_REFINEMENTS = 4


class _Search(NamedTuple):
    """The goal needs `least_gain` of the most information, or the row goes to a search.

    That takes the shortest t with `nearly_best` of it: a longer one would only add fringes.
    """

    least_gain: float
    nearly_best: float


_CHECK_OF_THE_LOCK = _Search(np.inf, 1.0)


def for_goal(
    sample: Sample,
    design: DesignSettings,
    rows: Rows,
    outstanding: Collection[Experiment],
    number: int,
    is_check: bool,
    rng: np.random.Generator,
) -> Floats:
    """The settings (k,) for the suggestion of this `number`. `is_check` is for a drifting lock."""
    pending = _expected(outstanding, number, rows.settings.shape[1])
    may_repeat = not sample.model.drifts and number % 2 == 1
    again = surprising(sample, rows, pending.settings) if may_repeat else None
    if again is not None and design.allows(again):
        return again
    earlier = np.concatenate([rows.settings[-_RECENT:], pending.settings])
    space, yardsticks = Space(sample, design, earlier, rng), design.targets
    if not yardsticks and len(design.goal) > 1 and rng.random() < _FOR_THE_LAGGARD:
        yardsticks = design.prior_widths
    forecast = Forecast(sample, aims(sample, design.goal, yardsticks), pending)
    if is_check:
        return _best(space, forecast, _CHECK_OF_THE_LOCK)
    if number % TEST_EVERY == 0:
        return untried(space, earlier, forecast, number, rng)
    # A goal that can gain keeps half of the rows, or a drifting nuisance could take them all.
    search = _Search(_SEARCH_BELOW * (rng.random() < 0.5), rng.uniform(*_NEARLY_BEST))
    return _best(space, forecast, search)


def _expected(outstanding: Collection[Experiment], number: int, columns: int) -> Pending:
    newest_first = list(outstanding)[: -_RECENT - 1 : -1]
    kept = [x for age, x in enumerate(newest_first, 1) if number - x.id - age < _OVERTAKEN]
    settings = np.array([(x.t, x.theta, *x.settings.values()) for x in kept], float)
    return Pending(settings.reshape(-1, columns), [each.shots for each in kept])


def _best(space: Space, forecast: Forecast, search: _Search) -> Floats:
    settings = space.candidates()
    gains = forecast(settings)
    for _ in range(space.rounds):
        ranked = np.argsort(-_merits(settings[:, 0], gains, space, search), kind="stable")
        nearby = space.near(settings[ranked[:_FINALISTS].repeat(_REFINEMENTS)])
        settings = np.concatenate([settings, nearby])
        gains = np.concatenate([gains, forecast(nearby)], axis=1)
    return np.asarray(settings[_merits(settings[:, 0], gains, space, search).argmax()])


def _merits(times: Floats, gains: Floats, space: Space, search: _Search) -> Floats:
    aimed, information = gains[0], np.log1p(gains[1])
    if not (most := information.max()):
        return -times
    if aimed.max() > search.least_gain * most:
        return space.per_cost(aimed, times)
    # Among rows of one t, as where nothing is timed, the most informative wins.
    shortness = most / (1 + times / space.reach) + 1e-9 * information
    is_good = information >= search.nearly_best * most
    return np.asarray(np.where(is_good, most + shortness, information))
