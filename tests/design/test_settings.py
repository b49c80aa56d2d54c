import numpy as np
import pytest

from sfilter import Estimator
from sfilter_api.errors import InvalidInputError
from tests.support.oracles import UNIT
from tests.support.seeds import on_seeds

STRATEGIES = ["pgh", "information"]
LINE = {
    "model": "formula",
    "p0": "0.95 - 0.4 / (1 + ((drive - f0)/width)**2)",
    "seed": 1,
    "shots": 100,
    "settings": {"drive": {"range": [4.9e9, 5.1e9], "step": 1e3}},
    "prior": {"f0": {"uniform": [4.9e9, 5.1e9]}, "width": {"log_uniform": [1e6, 1e7]}},
}
CHEVRON = {
    "model": "formula",
    "p0": "1 - g**2/(g**2 + (flux - a0)**2) * sin(sqrt(g**2 + (flux - a0)**2)*t/2)**2",
    "seed": 1,
    "shots": 50,
    "settings": {"flux": {"range": [-2, 2]}},
    "prior": {"g": {"uniform": [0.05, 0.5]}, "a0": {"uniform": [-1, 1]}},
    "design": {"t_max": 200},
}


def line(t, drive, f0=5.0123e9, width=2e6):
    return 0.95 - 0.4 / (1 + ((drive - f0) / width) ** 2)


def chevron(t, flux, g=0.2, a0=-0.37):
    rate = np.hypot(g, flux - a0)
    return 1 - (g / rate * np.sin(rate * t / 2)) ** 2


def run(estimator, p0, steps, rng):
    for _ in range(steps):
        experiment = estimator.suggest()
        probability = p0(experiment.t, **experiment.settings)
        estimator.observe(experiment, zeros=rng.binomial(experiment.shots, probability))
    return estimator


def assert_finds(estimator, **truths_and_widths):
    estimate = estimator.estimate()
    assert not estimate.warnings
    answer = estimate.answers[0]
    for name, (truth, width) in truths_and_widths.items():
        assert answer.std[name] < width
        assert answer.mean[name] == pytest.approx(truth, abs=4 * answer.std[name])


@pytest.mark.parametrize("strategy", STRATEGIES)
@on_seeds(0.75)
def test_a_line_is_found_with_no_time_and_on_the_grid(seed, rng, strategy):
    estimator = run(
        Estimator(LINE | {"design": {"strategy": strategy}, "seed": seed}), line, 80, rng
    )
    assert_finds(estimator, f0=(5.0123e9, 1e5), width=(2e6, 2e5))
    drives = np.array([row.settings["drive"] for row in estimator.history()])
    assert 4.9e9 <= drives.min() < drives.max() <= 5.1e9
    assert not (drives % 1e3).any()
    assert {row.t for row in estimator.history()} == {0}


@pytest.mark.parametrize("strategy", STRATEGIES)
@on_seeds(0.75)
def test_a_time_and_a_signed_setting_are_chosen_together(seed, rng, strategy):
    design = CHEVRON["design"] | {"strategy": strategy}
    estimator = run(Estimator(CHEVRON | {"design": design, "seed": seed}), chevron, 60, rng)
    assert_finds(estimator, g=(0.2, 2e-3), a0=(-0.37, 5e-3))


@pytest.mark.parametrize("strategy", STRATEGIES)
@on_seeds(0.9, lead=2)
def test_listed_values_and_a_limit_on_theta_are_kept(seed, strategy):
    spec = {
        "model": "formula",
        "p0": "0.5 + 0.4*gain*cos(2*pi*f*t + theta)",
        "prior": {"f": UNIT},
        "settings": {"gain": {"values": [1, -0.5, 0.1]}, "theta": {"values": [0, 1.5]}},
        "design": {"strategy": strategy},
    }
    estimator = Estimator(spec | {"seed": seed})
    experiments = [estimator.suggest() for _ in range(30)]
    assert {each.settings["gain"] for each in experiments} == {1}
    assert {each.theta for each in experiments} <= {0, 1.5}


@on_seeds(0.75)
def test_competing_models_share_the_settings(seed, rng):
    gaussian = "0.95 - 0.4 * exp(-((drive - f0)/width)**2)"
    shapes = {"gaussian": gaussian, "lorentzian": LINE["p0"]}
    shared = {key: value for key, value in LINE.items() if key not in ("model", "p0")}
    candidates = [{"name": name, "model": "formula", "p0": p0} for name, p0 in shapes.items()]
    estimator = run(Estimator(shared | {"candidates": candidates, "seed": seed}), line, 120, rng)
    assert estimator.estimate().models["lorentzian"] > 0.99


@on_seeds(0.75)
def test_a_python_function_gets_the_settings_by_name(seed, rng):
    spec = {key: value for key, value in LINE.items() if key not in ("model", "p0")}
    spec["design"] = {"t_max": 1}
    estimator = Estimator(spec | {"seed": seed}, lambda x, t, theta, drive: line(t, drive, **x))
    assert_finds(run(estimator, line, 80, rng), f0=(5.0123e9, 1e5))
    at = np.array([5.0e9, 5.0123e9])
    assert estimator.predict(0, settings={"drive": at}) == pytest.approx(line(0, at), abs=0.01)


def test_what_really_ran_overrides_a_suggestion():
    estimator = Estimator(CHEVRON)
    estimator.observe(experiment := estimator.suggest(), zeros=20, settings={"flux": 7}, clock=12)
    (row,) = estimator.history()
    assert (row.t, row.settings, row.clock) == (experiment.t, {"flux": 7}, 12)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (None, "settings.flux: is required"),
        ({"flux": 1, "flix": 1}, "settings.flix: .*flux"),
        ({"flux": np.inf}, "settings.flux: .*finite"),
        ({"flux": "1"}, "settings.flux"),
        ({"flux": 1, "t": 1}, "settings.t: has a field of its own"),
    ],
)
def test_a_row_needs_each_setting_and_no_other(settings, message):
    estimator = Estimator(CHEVRON)
    with pytest.raises(InvalidInputError, match=message):
        estimator.observe(t=1, shots=5, zeros=2, settings=settings)
    assert not estimator.history()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"flux": {"range": [1, -1]}}, "settings.flux"),
        ({"flux": {"range": [0, 1], "values": [1]}}, "settings.flux"),
        ({"flux": {"step": 1}}, "settings.flux"),
        ({"flux": {"range": [0, 1], "step": 0}}, "settings.flux.step"),
        ({"flux": {}, "g": {}}, "prior.g: is the name of a setting"),
        ({"flux": {}, "Shots": {}}, "Shots"),
        ({"flux": {}, "t": {"range": [0, 1]}}, "t_max"),
        ({f"x{number}": {} for number in range(9)}, "8"),
        ({}, "flux"),
        ({"flux": {"range": [0, 1], "step": 2}}, "settings.flux.step: is larger"),
        ({"flux": {}, "gain": {"range": [0, 1]}}, "settings.gain: is in no formula"),
    ],
)
def test_senseless_settings_are_refused(settings, message):
    with pytest.raises(InvalidInputError, match=message):
        Estimator(CHEVRON | {"settings": settings})


def test_a_setting_with_no_range_takes_rows_but_cannot_be_suggested():
    estimator = Estimator(CHEVRON | {"settings": {"flux": {}}})
    assert estimator.observe(t=1, shots=5, zeros=2, settings={"flux": 0}).observations == 1
    with pytest.raises(InvalidInputError, match=r"settings\.flux: needs a range"):
        estimator.suggest()
