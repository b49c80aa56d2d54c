"""Rows that test the model, since the few settings of an optimal design would fit almost any.

Now and then a row goes where none has been. If a row is a surprise, it is measured again until the
surprise has faded, or is plain enough for the check of the fit to see it.
"""

import numpy as np

from sfilter.design.forecast import Forecast
from sfilter.design.sample import Sample
from sfilter.design.space import Space
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

TEST_EVERY = 18
# In multiples of the longer times so far. Two lines that beat look like a decay until they revive.
_BEYOND = 1.3, 2.7
# In standard deviations, of all the rows at one setting together.
_SURPRISE = 3.0
_MOST_REPEATS = 10
_LATEST = 32


def untried(
    space: Space, earlier: Floats, forecast: Forecast, number: int, rng: np.random.Generator
) -> Floats:
    """The settings (k,) whose signal is least like that of any `earlier` row (m, k).

    Tests take turns, by their `number`, to look beyond the earlier times and between them.
    """
    beyond = number // TEST_EVERY % 2
    settings = space.at(space.reach * rng.uniform(*_BEYOND)) if beyond else space.within_reach()
    deviations = forecast.deviations(np.concatenate([settings, earlier]))
    new, old = deviations[: len(settings)], deviations[len(settings) :]
    explained = ((new @ old.T) ** 2 / ((old * old).sum(axis=1) + 1e-300)).max(axis=1, initial=0)
    return np.asarray(settings[((new * new).sum(axis=1) - explained).argmax()])


def surprising(sample: Sample, rows: Rows, pending: Floats) -> Floats | None:
    """The settings (k,) of recent rows that the posterior cannot explain, if more would help."""
    if not len(rows := rows[-_LATEST:]):
        return None
    likelihood = sample.model.likelihood
    measured, signal, precision, genuine = likelihood.compare(sample.draws[:, 0], rows)
    deviances = rows.powers * genuine * precision * likelihood.law.unit_deviance(measured, signal)
    if not deviances.max() > _SURPRISE**2:
        return None
    worst = rows.settings[deviances.argmax()]
    is_same = (rows.settings == worst).all(axis=1)
    if is_same.sum() + (pending == worst).all(axis=1).sum() >= _MOST_REPEATS:
        return None
    # One draw is a cheap sieve. The verdict is against the mean of all.
    _, (expected,) = sample.signals(worst[None])
    expected, weights = likelihood.law.inside(expected), (genuine * precision)[is_same]
    seen = weights @ measured[is_same] / weights.sum()
    deviance = weights.sum() * likelihood.law.unit_deviance(seen, expected)
    return np.asarray(worst) if deviance > _SURPRISE**2 else None
