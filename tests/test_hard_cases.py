"""Extremes that must end well, and the warnings that tell a user when they have not."""

import numpy as np
import pytest

from sfilter import Estimator
from tests.support import oracles
from tests.support.oracles import RABI, RGE, UNIT, closed_loop, scan
from tests.support.seeds import on_seeds

pytestmark = pytest.mark.filterwarnings("error")
PRESETS = ["default", "paper", "liu-west"]
POSITIVE_RABI = RABI | {"prior": {"omega": UNIT}}


def codes(estimator):
    return {warning.code for warning in estimator.estimate().warnings}


def assert_finite(estimator):
    estimate, experiment = estimator.estimate(), estimator.suggest()
    numbers = [estimate.log_evidence, experiment.t, experiment.theta, *estimator.particles()]
    for mode in estimate.modes:
        numbers += [mode.covariance, *mode.mean.values()]
    for method in ("ellipsoid", "hull", "mvee"):
        numbers += [piece.axes for piece in estimator.region(method=method).pieces]
    assert all(np.isfinite(each).all() for each in numbers)
    assert sum(mode.weight for mode in estimate.modes) == pytest.approx(1)


@on_seeds(0.9, lead=2)
def test_a_5_ghz_line_is_found_to_1_hz(seed):
    def p0(f, t, theta):
        return (1 + np.cos(2 * np.pi * f * t + theta)) / 2

    spec = {"model": "ramsey", "seed": seed, "shots": 5, "prior": {"f": {"uniform": [4e9, 6e9]}}}
    mode = closed_loop(spec, p0, 5_000_000_123.4, 120, seed).estimate().modes[0]
    assert mode.std["f"] < 1
    assert mode.mean["f"] == pytest.approx(5_000_000_123.4, abs=1)


@pytest.mark.usefixtures("brief_searches")
@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("particles", [2, 50])
def test_few_particles(preset, particles):
    settings = {"preset": preset, "particles": particles, "min_particles": 2}
    assert_finite(closed_loop(RGE | {"filter": settings}, oracles.rge, (0.75, 0.15), 200))


@pytest.mark.parametrize("preset", PRESETS)
def test_a_million_shots_in_a_row(preset):
    estimator = scan(RABI | {"filter": {"preset": preset}}, oracles.rabi, 0.62, [2, 900], 10**6)
    assert_finite(estimator)


@on_seeds(0.9, lead=2)
def test_a_million_shots_give_the_textbook_error_bar(seed):
    modes = scan(RABI | {"seed": seed}, oracles.rabi, 0.62, [2], 10**6, seed).estimate().modes
    assert [mode.std["omega"] for mode in modes] == pytest.approx([1 / 2000] * 2, rel=0.1)
    assert [mode.weight for mode in modes] == pytest.approx([0.5] * 2, abs=0.1)


def test_20000_steps_stop_at_the_resolution_of_float64_and_keep_serving():
    estimator = closed_loop(RABI | {"filter": {"particles": 500}}, oracles.rabi, 0.62, 20_000)
    assert_finite(estimator)
    assert codes(estimator) == {"RESOLUTION_LIMIT"}
    assert [abs(m.mean["omega"]) for m in estimator.estimate().modes] == pytest.approx(
        [0.62] * 2, abs=1e-13
    )


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("spec", [RABI, RGE])
def test_an_impossible_outcome_is_stored_reported_and_not_used(preset, spec):
    estimator = Estimator(spec | {"filter": {"preset": preset}})
    before = estimator.particles()
    assert estimator.observe(t=0, shots=100, zeros=97).observations == 1
    assert codes(estimator) == {"IMPOSSIBLE_OUTCOME"}
    np.testing.assert_array_equal(estimator.particles()[1], before[1])
    assert_finite(closed_loop(estimator, lambda *_: 0.6, None, 20))


@on_seeds(0.25, lead=3)
def test_a_truth_outside_the_prior_presses_on_its_edge(seed):
    times = np.linspace(0.1, 3, 20)
    estimate = scan(POSITIVE_RABI | {"seed": seed}, oracles.rabi, 1.03, times, 200, seed).estimate()
    assert [w.code for w in estimate.warnings if "omega = 1" in w.message] == ["PRIOR_EDGE"]
    assert not codes(scan(POSITIVE_RABI | {"seed": seed}, oracles.rabi, 0.9, times, 200, seed))
    assert not codes(Estimator(POSITIVE_RABI | {"seed": seed}))


@on_seeds(0.9, lead=2)
def test_the_edge_of_a_log_uniform_prior_is_judged_in_ratios(seed):
    spec = {"model": "formula", "p0": "1 - rate", "seed": seed}
    estimator = Estimator(spec | {"prior": {"rate": {"log_uniform": [1e-12, 1]}}})
    estimator.observe(t=0, shots=1000, zeros=999)
    assert not codes(estimator)


@on_seeds(0.9, lead=2)
def test_a_physical_limit_is_no_edge(seed):
    spec = RABI | {"prior": {"omega": UNIT, "contrast": UNIT}}
    assert not codes(
        scan(spec | {"seed": seed}, oracles.rabi, 0.5, np.linspace(0, 20, 40), 200, seed)
    )


@pytest.mark.parametrize("shots", [5, 1000])
@on_seeds(0.75)
def test_a_wrong_model_is_a_misfit_and_the_right_one_is_not(seed, shots):
    def faded(omega, t, theta):
        return 0.5 + np.exp(-t / 30) * (oracles.rabi(omega, t) - 0.5)

    times = np.linspace(0.5, 40, 80)
    assert "MODEL_MISFIT" in codes(
        scan(POSITIVE_RABI | {"seed": seed}, faded, 0.5, times, shots, seed)
    )
    right = RABI | {"prior": {"omega": UNIT, "T2": {"uniform": [1, 100]}}}
    assert not codes(scan(right | {"seed": seed}, faded, 0.5, times, shots, seed))


@pytest.mark.parametrize("guard", [True, False])
@on_seeds(1 / 3, lead=2)
def test_the_guard_recovers_a_truth_that_the_filter_had_lost(seed, rng, guard):
    # Twelve rows from another frequency leave no particle near the truth.
    spec = POSITIVE_RABI | {"prior": {"omega": UNIT, "contrast": 0.8}, "filter": {"guard": guard}}
    estimator = Estimator(spec | {"seed": seed})
    for omega, times in ((0.3, 1.6 ** np.arange(12)), (0.7, rng.uniform(1, 200, 60))):
        for t in times:
            zeros = rng.binomial(40, 0.1 + 0.8 * oracles.rabi(omega, t))
            estimator.observe(t=t, shots=40, zeros=zeros)
    is_right = estimator.estimate().modes[0].mean["omega"] == pytest.approx(0.7, abs=0.002)
    assert is_right == ("GUARD_RECOVERY" in codes(estimator)) == guard
    if guard:
        p0 = lambda x, t, _: 0.1 + 0.8 * oracles.rabi(x, t)  # noqa: E731
        _, exact = oracles.grid_posterior(p0, oracles.cells(0, 1, 50_000), estimator.history())
        assert estimator.estimate().log_evidence == pytest.approx(exact, abs=0.5)
