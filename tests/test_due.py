"""When a drifting parameter is due again, against Kalman filters and simulated futures."""

import math

import numpy as np
import pytest

from sfilter import Estimator
from sfilter_api.errors import InvalidInputError
from tests.support.schedules import BROAD, ERROR, RANGE, TOLERANCE, KalmanGrid, voltage


def measured(spec, value=0.0, error=ERROR, clock=100.0):
    estimator = Estimator(spec)
    estimator.observe(value=value, error=error, clock=clock)
    return estimator


# At first the forecast of "learn" rests on the far tail of the rate's posterior.
@pytest.mark.parametrize(
    ("rate", "particles", "factor"), [(0.1, 3000, 1.5), (BROAD, 3000, 1.5), ("learn", 30_000, 2.5)]
)
def test_the_exact_chance_is_the_risk_when_due(rate, particles, factor):
    ratios = []
    for seed in range(4):
        spec = voltage(seed, rate) | {"filter": {"particles": particles}}
        estimator, exact = Estimator(spec), KalmanGrid(rate)
        rng, clock, x = np.random.default_rng(seed), 0.0, 0.0
        for _ in range(25):
            row = {"value": rng.normal(x, ERROR), "error": ERROR, "clock": clock}
            estimator.observe(**row)
            exact.observe(**row)
            estimate = estimator.track()[-1].mean["x"]
            ratios += [exact.chance(estimator.due(y) - clock, estimate) / y for y in (0.01, 0.2)]
            wait = estimator.due() - clock
            clock, x = clock + wait, x + 0.1 * math.sqrt(wait) * rng.normal()
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)
    assert np.mean(np.abs(np.log(ratios)) < math.log(factor)) > 0.95


@pytest.mark.parametrize("start", [0.0, 96.0, 99.0])
@pytest.mark.parametrize("risk", [0.05, 0.6, 0.93])
def test_walks_reflect_and_jump(start, risk):
    rate, jumps, rng = 0.1, 1e-6, np.random.default_rng(0)
    estimator = measured(voltage(1, rate, jumps=jumps), start)
    (positions, weights), wait = estimator.particles(), estimator.due(risk) - 100
    free = rng.choice(positions[:, 0], 50_000, p=weights)
    free += rate * math.sqrt(wait) * rng.normal(size=len(free))
    walked = RANGE / 2 - np.abs((free + RANGE / 2) % (2 * RANGE) - RANGE)
    has_jumped = rng.exponential(1 / jumps, len(free)) < wait
    later = np.where(has_jumped, rng.uniform(-RANGE / 2, RANGE / 2, len(free)), walked)
    is_out = np.abs(later - estimator.estimate().answers[0].mean["x"]) > TOLERANCE
    assert is_out.mean() == pytest.approx(risk, abs=0.008)


def test_jumps_alone_make_a_value_due():
    estimator = measured(voltage(1, 0, jumps=1e-3), error=0.1)
    lands_outside = 1 - 2 * TOLERANCE / RANGE
    assert estimator.due() - 100 == pytest.approx(-1e3 * math.log1p(-0.01 / lands_outside), 0.01)


@pytest.mark.parametrize("phase", [0.0, math.pi])
def test_a_phase_wraps(phase):
    def wait(tolerance, risk):
        spec = {
            "seed": 1,
            "outcome": "analog",
            "signal": "cos(phi + theta)",
            "periodic": ["phi"],
            "prior": {"phi": {"uniform": [-math.pi, math.pi]}},
            "drift": {"phi": {"rate": 0.01, "tolerance": tolerance}},
        }
        estimator = Estimator(spec)
        for theta in (0, math.pi / 2):
            estimator.observe(theta=theta, value=math.cos(phase + theta), error=0.05, clock=0)
        return estimator.due(risk)

    assert wait(0.5, 0.01) == pytest.approx(((0.5 / 2.576) ** 2 - 0.05**2) / 0.01**2, rel=0.05)
    # In the end it is anywhere on the circle, of which half is within the tolerance.
    assert wait(math.pi / 2, 0.45) < wait(math.pi / 2, 0.55) == wait(4, 0.01) == math.inf


def test_the_first_of_several_parameters_decides():
    def due(**tolerances):
        spec = voltage(1) | {
            "signal": "x*t + y*(1 - t)",
            "prior": {name: {"uniform": [-5, 5]} for name in "xy"},
            "drift": {name: {"rate": 0.1, "tolerance": tolerances.get(name)} for name in "xy"},
        }
        estimator = Estimator(spec)
        for t in (0, 1):
            estimator.observe(t=t, value=0, error=0.3, clock=0)
        return estimator.due()

    assert 0 < due(x=3, y=2) == due(y=2) < due(x=3)


def test_due_at_once_never_and_without_a_tolerance():
    assert Estimator(voltage(1)).due() == 0
    assert measured(voltage(1), error=2 * TOLERANCE).due() == 100
    assert measured(voltage(1, 0)).due() == math.inf
    assert measured(voltage(1, tolerance=RANGE, jumps=1)).due() == math.inf
    assert measured(voltage(1, tolerance=None)).due() is None
    assert measured(voltage(1) | {"drift": {}}).due() is None


@pytest.mark.parametrize("scale", [1e-90, 1e-6, 1e90])
@pytest.mark.parametrize("key", ["rate", "tolerance", "jumps"])
def test_extreme_specs_give_a_clock(key, scale):
    assert measured(voltage(1, **{key: scale})).due() >= 100


def test_a_snapshot_is_due_at_the_same_clock():
    estimator = measured(voltage(1, jumps=1e-4))
    estimator.observe(value=1, error=ERROR, clock=200)
    restored = Estimator.restore(estimator.spec, estimator.history(), snapshot=estimator.snapshot())
    assert restored.due() == estimator.due() == estimator.posterior.due() > 200


@pytest.mark.parametrize("risk", [0, 1, -0.1, math.nan, "1%", None])
def test_a_risk_is_a_chance(risk):
    with pytest.raises(InvalidInputError, match="risk"):
        Estimator(voltage(1)).due(risk)
