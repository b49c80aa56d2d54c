"""Rows that come in visits, of a value that moves more within one than a random walk would."""

import numpy as np

from sfilter import Estimator
from sfilter.estimator.tracking.visits import _is_within_a_visit
from tests.support.drifting import one_over_f, tracked
from tests.support.schedules import ERROR, KalmanGrid, voltage

CLOCKS = (300.0 * np.arange(40)[:, None] + np.arange(8)).ravel()


def followed(seed, path, rng):
    estimator = Estimator(voltage(seed) | {"filter": {"particles": 800}})
    for clock, x in zip(CLOCKS, path, strict=True):
        estimator.observe(value=rng.normal(x, ERROR), error=ERROR, clock=clock)
    return estimator


def as_a_plain_walk(estimator):
    exact, found = KalmanGrid(), []
    for row in estimator.history():
        exact.observe(value=row.value, error=row.error, clock=row.clock)
        variances = exact.variances + (exact.means - exact.mean) ** 2
        found.append((exact.mean, np.sqrt(exact.weights @ variances)))
    return np.array(found).T


def test_bands_hold_under_one_over_f_noise():
    held = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        path = one_over_f(rng, CLOCKS, 0.7)
        estimator = followed(seed, path, rng)
        both = tracked(estimator, "x"), as_a_plain_walk(estimator)
        held.append([np.mean((np.abs(x - path) < 1.96 * y)[100:]) for x, y in both])
    ours, plain = np.mean(held, axis=0)
    assert plain < 0.85 < 0.9 < ours < 0.99

    restored = Estimator.restore(estimator.spec, estimator.history(), snapshot=estimator.snapshot())
    for each in (estimator, restored):
        each.observe(value=path[-1], error=ERROR, clock=CLOCKS[-1] + 1)
    assert (restored.track(), restored.due()) == (estimator.track(), estimator.due())


def test_a_true_walk_gets_error_bars_that_are_seldom_much_wider():
    ratios = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        steps = np.sqrt(np.diff(CLOCKS, prepend=0)) * rng.normal(size=len(CLOCKS))
        estimator = followed(seed, 0.1 * steps.cumsum(), rng)
        ratios.append(tracked(estimator, "x")[1] / as_a_plain_walk(estimator)[1])
    least, usual, most = np.percentile(ratios, [2, 50, 95])
    assert 0.85 < least < usual < 1.1
    assert most < 1.5


def test_gaps_of_every_length_are_no_visits():
    rng = np.random.default_rng(0)
    uneven = 0.1 * 3000 ** rng.random((200, 100))
    jittered = np.diff(CLOCKS)[:100] * rng.uniform(0.5, 2, (200, 100))
    assert np.mean([*map(_is_within_a_visit, uneven)]) < 0.02
    assert np.mean([*map(_is_within_a_visit, jittered)]) > 0.95
