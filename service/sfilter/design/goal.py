"""The goal-directed strategy: most rows shrink the goal's variance, and some test the model.

Now and then a row goes where none has been. If a row is a surprise, it is measured again until the
surprise has faded, or is plain enough for the check of the fit to see it.
"""

from collections.abc import Collection

import numpy as np

from sfilter.design.aims import aims
from sfilter.design.forecast import Forecast, Pending
from sfilter.design.sample import Sample
from sfilter.design.search import search
from sfilter.design.settings import DesignSettings
from sfilter.design.space import Space, times_and_reach
from sfilter.design.utilities import GoalVariance, Information, Novelty
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Experiment, Floats

RECENT = 64
# The goal gives way where its best row gains less than this share of the most information.
_SEARCH_BELOW = 0.02
_NEARLY_BEST = 0.5
# With several goals, this share of the rows is for the one that has narrowed least. Or one that
# gains at every row would leave none for another that has yet to be found.
_FOR_THE_LAGGARD = 0.4
# A suggestion is taken for abandoned once so many later ones have been answered.
_OVERTAKEN = 8
_TEST_EVERY = 18
_LARGE_JOB = 10
# In multiples of the longer times so far. Two lines that beat look like a decay until they revive.
_BEYOND = 1.3, 2.7
# In standard deviations, of all the rows at one setting together.
_SURPRISE = 3.0
_MOST_REPEATS = 10


def for_goal(
    sample: Sample,
    design: DesignSettings,
    rows: Rows,
    outstanding: Collection[Experiment],
    number: int,
    is_check: bool,
    rng: np.random.Generator,
) -> list[float]:
    """The settings for the suggestion of this `number`. `is_check` is for a drifting lock."""
    earlier, pending = rows.settings[-RECENT:], still_pending(outstanding, number, design)
    if pending:
        earlier = np.concatenate([earlier, pending.settings])
    if number % 2 and not sample.model.drifts:
        again = _surprising(sample, rows[-RECENT // 2 :], pending)
        if again is not None and design.allows(again):
            return [float(each) for each in again]
    # The posterior's own fringes would keep all of a large job at short times.
    if pending and len(pending.shots) >= _LARGE_JOB and sample.model.frequencies:
        planned = [sample.law.planned(each, rows.outcomes[-1:]) for each in pending.shots]
        job = Rows(pending.settings, np.array(planned, float), np.ones(len(planned)))
        if narrowed := sample.foreseen(job, rng):
            sample, pending = narrowed, None
    laggard, turn = rng.random(2).tolist()
    yardsticks = design.targets
    if not yardsticks and len(design.goal) > 1 and laggard < _FOR_THE_LAGGARD:
        yardsticks = design.prior_widths
    forecast = Forecast(sample, aims(sample, design.goal, yardsticks), pending)
    _, reach = times_and_reach(earlier, design)
    window = 0.0, reach if sample.is_at_resolution() else design.t_max
    utility: GoalVariance | Information | Novelty
    if is_check:
        utility = Information(forecast, 1.0)
    elif number % _TEST_EVERY == 0:
        # Tests take turns to look beyond the earlier times, and between them.
        beyond = min(reach * rng.uniform(*_BEYOND), window[1])
        window = (beyond, beyond) if number // _TEST_EVERY % 2 else (reach / 100, reach)
        utility = Novelty(forecast, forecast.deviations(earlier))
    else:
        # A goal that can gain keeps half of the rows, or a drifting nuisance could take them all.
        otherwise = Information(forecast, _NEARLY_BEST)
        utility = GoalVariance(otherwise, _SEARCH_BELOW * (turn < 0.5), design, reach)
    return search(Space(sample.model, sample.draws, design, earlier, window, rng), utility)


def for_a_test(
    sample: Sample,
    design: DesignSettings,
    rows: Rows,
    outstanding: Collection[Experiment],
    number: int,
    rng: np.random.Generator,
) -> list[float]:
    """Fresh settings, at which another answer or another model would predict something else."""
    earlier, pending = rows.settings[-RECENT:], still_pending(outstanding, number, design)
    earlier = np.concatenate([earlier, pending.settings]) if pending else earlier
    _, reach = times_and_reach(earlier, design)
    # Times that are in no simple ratio tell fringes apart.
    t = min(reach * _BEYOND[0] * 30 ** -rng.random(), design.t_max)
    forecast = Forecast(sample)
    space = Space(sample.model, sample.draws, design, earlier, (t, t), rng)
    return search(space, Novelty(forecast, forecast.deviations(earlier)))


def still_pending(
    outstanding: Collection[Experiment], number: int, design: DesignSettings
) -> Pending | None:
    newest_first = list(outstanding)[: -RECENT - 1 : -1]
    kept = [x for age, x in enumerate(newest_first, 1) if number - x.id - age < _OVERTAKEN]
    if not kept:
        return None
    settings = [[each.t, each.theta, *each.settings.values()] for each in kept]
    for named in design.named:
        for row in settings if named.labels else ():
            row[named.column] = named.labels.index(row[named.column])
    return Pending(np.array(settings, float), [each.shots for each in kept])


def _surprising(sample: Sample, rows: Rows, pending: Pending | None) -> Floats | None:
    """The settings (k,) of recent rows that the posterior cannot explain, if more would help."""
    likelihood, law, point = sample.model.likelihood, sample.law, sample.draws[:, 0]
    if not len(rows) or not (deviances := likelihood.deviances(point, rows)).max() > _SURPRISE**2:
        return None
    worst = rows.settings[deviances.argmax()]
    repeats = rows[(rows.settings == worst).all(axis=1)]
    waiting = (pending.settings == worst).all(axis=1).sum() if pending else 0
    if len(repeats) + waiting >= _MOST_REPEATS:
        return None
    # One draw is a cheap sieve. The test is against the mean of all.
    signal = likelihood.signal(point[:, None].copy(), repeats.settings)[:, :, 0]
    measured, _, precision, genuine = likelihood.compared(signal, sample.noise, repeats.columns)
    signals, weights = sample.signals(worst[None])[:, 0], genuine * precision
    expected = law.inside(np.nan_to_num(signals).mean(axis=1))
    seen = (weights * measured).sum(axis=1) / weights.sum(axis=1)
    deviance = weights.sum(axis=1) @ law.unit_deviance(seen, expected)
    return np.asarray(worst) if deviance > _SURPRISE**2 else None
