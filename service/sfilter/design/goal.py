"""The goal-directed strategy: the row that most shrinks the variance of what is wanted.

Taking that row each time is Wynn's algorithm for a c-optimal design, which tends to the Cramér-Rao
bound. Two other kinds of row keep it honest. A covariance is blind to a fringe or a line that is
not yet found, so a row that would tell far more about the parameters as a whole goes first. And a
few optimal settings would fit any model, so now and then a row goes where none has been.
"""

from collections.abc import Collection

import numpy as np

from sfilter.design.aims import aims
from sfilter.design.forecast import Forecast, Pending
from sfilter.design.sample import Sample
from sfilter.design.settings import DesignSettings
from sfilter.design.space import Space
from sfilter.inference.history import History
from sfilter_api.values import Experiment, Floats

# The goal gives way where its best row gains less than this share of the most information.
_SEARCH_BELOW = 0.02
# A search takes the shortest t that has this share of the most information.
_ENOUGH = 0.25, 0.7
# Every so many rows, one tests the model.
_TEST_EVERY = 21
# With several goals, this share of the rows is for the one that has narrowed least. Or one that
# gains at every row would leave none for another that has yet to be found.
_FOR_THE_LAGGARD = 0.4
_RECENT = 64
_FINALISTS = 4
_REFINEMENTS = 4


def for_goal(
    sample: Sample,
    design: DesignSettings,
    history: History,
    outstanding: Collection[Experiment],
    is_check: bool,
    rng: np.random.Generator,
) -> list[float]:
    """The best settings that a random search finds. A check of a lock wants information alone."""
    rows, waiting = history.rows.settings[-_RECENT:], list(outstanding)[-_RECENT:]
    asked = np.array([(x.t, x.theta, *x.settings.values()) for x in waiting], float)
    pending = Pending(asked.reshape(-1, rows.shape[1]), [each.shots for each in waiting])
    earlier = np.concatenate([rows, pending.settings])
    space = Space(sample, design, earlier, rng)
    targets = design.targets
    if not targets and len(design.goal) > 1 and rng.random() < _FOR_THE_LAGGARD:
        targets = design.prior_widths
    forecast = Forecast(sample, aims(sample, design.goal, targets), pending)
    if (history.length + len(outstanding) + 1) % _TEST_EVERY == 0 and not is_check:
        best = _least_known(space.within_reach(), earlier, forecast)
    elif is_check:
        best = _searched(space, forecast, np.inf, 1.0)
    else:
        # Only half of the rows may search, or a drifting nuisance could take them all.
        share = _SEARCH_BELOW * (rng.random() < 0.5)
        best = _searched(space, forecast, share, rng.uniform(*_ENOUGH))
    chosen: list[float] = best.tolist()
    return chosen


def _searched(space: Space, forecast: Forecast, least_share: float, enough: float) -> Floats:
    settings = space.candidates()
    gains = forecast(settings)
    for _ in range(space.rounds):
        ranked = np.argsort(-_merits(settings, gains, space, least_share, enough), kind="stable")
        nearby = space.near(settings[ranked[:_FINALISTS].repeat(_REFINEMENTS)])
        settings = np.concatenate([settings, nearby])
        gains = np.concatenate([gains, forecast(nearby)], axis=1)
    return np.asarray(settings[_merits(settings, gains, space, least_share, enough).argmax()])


def _merits(
    settings: Floats, gains: Floats, space: Space, least_share: float, enough: float
) -> Floats:
    """What each row gains for the goal; or for a search, if that is under `least_share` of it."""
    costs = space.costs(settings[:, 0])
    aimed, information = gains[0] / costs, np.log1p(gains[1]) / costs
    if not (most := information.max()) or aimed.max() > least_share * most:
        return np.asarray(aimed if most else -costs)
    if not space.prefers_short_times:
        return np.asarray(information)
    # A longer time that tells little more would only cut the posterior into fringes.
    shortness = most * (1 + 1 / (1 + settings[:, 0] / space.reach))
    return np.asarray(np.where(information >= enough * most, shortness, information))


def _least_known(settings: Floats, earlier: Floats, forecast: Forecast) -> Floats:
    """The row whose signal is least like that of any earlier one, as the parameters vary."""
    deviations = forecast.deviations(np.concatenate([settings, earlier]))
    new, old = deviations[: len(settings)], deviations[len(settings) :]
    explained = (new @ old.T) ** 2 / ((old * old).sum(axis=1) + 1e-300)
    return np.asarray(settings[((new * new).sum(axis=1) - explained.max(axis=1)).argmax()])
