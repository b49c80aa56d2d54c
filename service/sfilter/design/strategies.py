"""The next settings. Each strategy but plain PGH is a window of times and a utility."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from sfilter.design.departures import Rivals, for_departures
from sfilter.design.forecast import Forecast
from sfilter.design.goal import RECENT, for_a_test, for_goal, still_pending
from sfilter.design.pgh import Guess, guess, limited_time, pgh
from sfilter.design.sample import Hypotheses, Sample
from sfilter.design.search import search
from sfilter.design.settings import DesignSettings
from sfilter.design.space import FRESH, Space, Window
from sfilter.design.utilities import Information
from sfilter.inference.average import ModelAverage
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Experiment

# A cluster matters if its mass is above a floor that is drawn anew each time: from `branch_floor`
# to this much less, or between these two when tracking.
_FLOOR_RANGE, _LOCK_FLOOR = 1000.0, (0.05, 0.5)
# `information` tries these multiples of 1/width, and is content with this share of the best.
_TRIAL_TIMES, _NEARLY_BEST = (0.25, 4.0), 0.75
# A cluster has stalled if it is so many times wider than the latest rows would leave a strong line.
_STALLED = 12.0
# Times are then tried from this multiple of 1/width, to this multiple of the latest rows' longest.
_FOOT, _HEAD = 2.0, 10.0
# This share of the best information is enough there, drawn anew so that fainter lines get turns.
_ENOUGH = 0.1, 0.6
# The largest standard deviation of a drifting phase, in radians.
_PHASE_SPREAD = 0.9
# The share of rows that check a lock: always, and more for each unit of doubt in it.
_CHECKS, _CHECKS_PER_DOUBT = 0.12, 20.0
# A check's t, as a share of the longest. It must differ, or a jump by a whole fringe goes unseen.
_CHECK_TIMES = 0.08, 0.4
_LOCKED = 0.9
# Of `limited_time`: the shortest time that is of use.
_LEAST_SHARE = 1e-3
# One row in so many is left to the plain model, and fewer once that is refuted.
_PLAIN_EVERY, _REFUTED_EVERY = 3, 6


class Request(NamedTuple):
    """For a suggestion of this `number`, with so many `shots`, after the `rows` so far.

    With `robust` there may be `rivals`. `needs_testing` holds while a precision is met that too
    few rows have put to the test.
    """

    design: DesignSettings
    shots: int
    rows: Rows
    outstanding: Collection[Experiment]
    number: int
    rng: np.random.Generator
    rivals: Rivals | None = None
    needs_testing: bool = False


def next_settings(
    average: ModelAverage, models: Sequence[Model], request: Request
) -> Sequence[float]:
    """t, theta and the named settings."""
    design, shots, rows, outstanding, number, rng, rivals, needs_testing = request
    if (
        rivals
        and not needs_testing
        and number % (_REFUTED_EVERY if rivals.is_departed else _PLAIN_EVERY)
    ):
        pending = still_pending(outstanding, number, design)
        return for_departures(rivals, design, shots, rows[-RECENT:], pending, rng)
    hypotheses = [(models[x], average.populations[x], y) for x, y in average.probabilities.items()]
    doubted = _for_a_check(hypotheses, rng) if design.is_tracking else None
    if needs_testing:
        return for_a_test(
            Sample(hypotheses, shots, rows, rng), design, rows, outstanding, number, rng
        )
    if design.goal:
        sample = Sample(doubted or hypotheses, shots, rows, rng)
        return for_goal(sample, design, rows, outstanding, number, bool(doubted), rng)
    if not design.is_timed:
        return _most_informative(hypotheses, request, None)
    if design.is_tracking:
        found = guess(average, models, _log_uniform(*_LOCK_FLOOR, rng), rng)
        window = _lock(found, request, bool(doubted))
        return _most_informative(
            doubted or hypotheses, request, window, overhead=design.timed_overhead
        )
    floor, is_pgh = design.branch_floor * _FLOOR_RANGE ** -rng.random(), design.strategy == "pgh"
    found = guess(average, models, floor, rng, needs_width=bool(design.width_cap) or not is_pgh)
    if longer := _past_a_stall(found, request):
        return longer
    t, theta, *_ = (
        pgh(found, design, rng) if is_pgh else _by_information(hypotheses, found, request)
    )
    # The named settings are those that tell most at this time.
    return (
        _most_informative(hypotheses, request, None, fixed=(t, theta))
        if design.named
        else (t, theta)
    )


def _by_information(hypotheses: Hypotheses, found: Guess, request: Request) -> list[float]:
    design, rng = request.design, request.rng
    scale = design.pgh_constant / found.width if found.width else math.inf
    shortest, longest = (scale * each for each in _TRIAL_TIMES)
    # Where a limit and not the fringes keeps t short, any good time will do, and it should vary.
    wish = _limited(shortest, found, design, 1 - rng.random())
    window = _limited(shortest, found, design, _LEAST_SHARE), _limited(longest, found, design)
    return _most_informative(
        hypotheses, request, window, _NEARLY_BEST, wish, design.timed_overhead, design.trials
    )


def _most_informative(
    hypotheses: Hypotheses,
    request: Request,
    window: Window | None,
    nearly_best: float = 1.0,
    wish: float = 0.0,
    overhead: float | None = None,
    count: int = FRESH,
    fixed: tuple[float, float] = (0.0, 0.0),
) -> list[float]:
    design, shots, rows, _, _, rng, *_ = request
    sample = Sample(hypotheses, shots, rows, rng)
    space = Space(sample.model, sample.draws, design, rows.settings[-RECENT:], window, rng, fixed)
    utility = Information(Forecast(sample), nearly_best, wish, overhead)
    return search(space, utility, count + FRESH * bool(design.named))


def _limited(wish: float, found: Guess, design: DesignSettings, share: float = 1.0) -> float:
    return limited_time(wish, found.position, found.model, design, share)


def _past_a_stall(found: Guess, request: Request) -> list[float] | None:
    """A longer time, if the usual rule for t, one over the width, has stopped teaching anything.

    That width may come from a faint line, or run along a ridge that short times cannot see.
    """
    (model, population, _, _, label, width), (design, _, rows, _, _, rng, *_) = found, request
    if width * design.t_max < 2 * _FOOT or not width:
        return None
    times = rows.settings[-RECENT:, 0]
    if width * math.sqrt(request.shots * times.dot(times)) < _STALLED:
        return None
    longest = _limited(_HEAD * times.max(), found, design)
    if width * longest < 2 * _FOOT:
        return None
    enough, alone = _log_uniform(*_ENOUGH, rng), [(model, population.cluster(label), 1.0)]
    settings = _most_informative(alone, request, (_FOOT / width, longest), enough)
    return settings if settings[0] > 1.2 * _FOOT / width else None


def _lock(found: Guess, request: Request, is_check: bool) -> Window:
    """Times for a posterior that widens again: short enough for no fringe to be skipped.

    PGH sits on the top of a fringe and lets t grow, which suits one that only narrows.
    """
    design, width = request.design, found.width
    longest = _limited(
        design.pgh_constant * _PHASE_SPREAD / width if width else math.inf, found, design
    )
    if not found.model.frequencies:
        return _limited(longest, found, design, _LEAST_SHARE), longest
    if is_check:
        longest = _limited(longest * _log_uniform(*_CHECK_TIMES, request.rng), found, design)
    return longest / (1.3 if is_check else 3), longest


def _for_a_check(hypotheses: Hypotheses, rng: np.random.Generator) -> Hypotheses | None:
    """Now and then, the same with half of the weight on the clusters that doubt the lock.

    The steepest slope is nearly blind to a jump, so the most informative row for these is a check.
    """
    masses = np.concatenate([share * each.masses for _, each, share in hypotheses])
    is_rival = masses < (1 - _LOCKED) / 2
    doubt = masses[is_rival].sum()
    if not 0 < doubt < 1 - _LOCKED or rng.random() > min(_CHECKS + _CHECKS_PER_DOUBT * doubt, 0.7):
        return None
    roots = np.sqrt(masses * is_rival)
    masses = (roots / roots.sum() + masses * ~is_rival / (1 - doubt)) / 2
    parts = np.split(masses, np.cumsum([len(each.masses) for _, each, _ in hypotheses])[:-1])
    pairs = zip(hypotheses, parts, strict=True)
    return [(model, each.with_masses(x), x.sum()) for (model, each, _), x in pairs if x.any()]


def _log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return float(low * (high / low) ** rng.random())
