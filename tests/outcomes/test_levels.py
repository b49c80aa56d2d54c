"""Levels, gains, offsets and noise for which the spec gives no range."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp

import sfilter
from sfilter import Estimator
from sfilter.spec.templates import template
from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Observation
from tests.support.calibrations import ReadOut
from tests.support.oracles import cells
from tests.support.seeds import on_seeds

FEW = {"filter": {"particles": 1000}}
DECAY = {"model": "formula", "p0": "exp(-t/T)", "prior": {"T": {"log_uniform": [1, 1000]}}} | FEW
TIMES = np.linspace(0, 60, 30)


def points(rng, signal, noise=0.03):
    return signal + noise * (rng.normal(size=len(signal)) + 1j * rng.normal(size=len(signal)))


def fitted(spec, seed, values, times=TIMES, **more):
    rows = [Observation(t, 0.0, 1, value=x, **more) for t, x in zip(times, values, strict=True)]
    return Estimator.of_table(spec | {"seed": seed}, rows)


def holds(estimate, name, truth):
    answer = estimate.answers[0]
    return abs(answer.mean[name] - truth) < 2.5 * answer.std[name]


@on_seeds(0.75)
def test_a_gain_an_offset_and_the_noise_are_those_of_a_grid(seed, rng):
    values = 7 - 2 * np.exp(-TIMES / 20) + 0.1 * rng.normal(size=len(TIMES))
    estimate = fitted(DECAY | {"outcome": "analog"}, seed, values).estimate()
    # The documented priors: Cauchy, 1.5 spreads wide, and a flat sigma up to 6 spreads.
    centre, spread = values.mean(), values.std()
    axes = cells(2.3, 3.9, 32), cells(4.6, 5.4, 16), cells(6.6, 8, 35), cells(0.05, 0.2, 12)
    log_T, zero, one, sigma = np.meshgrid(*axes, indexing="ij", sparse=True)
    squares = sum(
        (x - one - (zero - one) * np.exp(-t / np.exp(log_T))) ** 2
        for t, x in zip(TIMES, values, strict=True)
    )
    log_joint = -squares / (2 * sigma**2) - len(values) * np.log(sigma * np.sqrt(2 * np.pi))
    for level in (zero, one):
        log_joint -= np.log(np.pi * 1.5 * spread * (1 + ((level - centre) / (1.5 * spread)) ** 2))
    volume = np.prod([x[1] - x[0] for x in axes]) / (np.log(1000) * 6 * spread)
    weights, (answer,) = np.exp(log_joint - logsumexp(log_joint)), estimate.answers
    for name, grid in {"T": np.exp(log_T), "level0": zero, "sigma": sigma}.items():
        std = np.sqrt((weights * (grid - (mean := (weights * grid).sum())) ** 2).sum())
        assert answer.mean[name] == pytest.approx(mean, abs=0.2 * std)
        assert answer.std[name] == pytest.approx(std, rel=0.2)
    assert estimate.log_evidence == pytest.approx(logsumexp(log_joint, b=volume), abs=0.3)


@on_seeds(0.75)
def test_no_answer_changes_when_the_points_are_scaled_turned_and_shifted(seed, rng):
    values, factor = points(rng, (1 + 0.5j) * np.exp(-TIMES / 20)), 1e-6 * np.exp(2j)
    first, second = (
        fitted(DECAY | {"outcome": "iq"}, seed, x).estimate()
        for x in (values, factor * (values + 3e4 - 1e5j))
    )
    (one,), (other,) = first.answers, second.answers
    assert (first.trusted, second.trusted) == (True, True)
    assert other.mean["T"] == pytest.approx(one.mean["T"], abs=0.15 * one.std["T"])
    assert other.std["T"] == pytest.approx(one.std["T"], rel=0.15)
    assert other.mean["sigma"] == pytest.approx(1e-6 * one.mean["sigma"], rel=0.05)
    # The evidence is a density of the rows, so it carries their unit.
    unit = -2 * len(values) * np.log(1e-6)
    assert second.log_evidence - unit == pytest.approx(first.log_evidence, abs=0.5)


@on_seeds(0.75)
def test_a_decay_that_has_hardly_begun_is_not_trusted(seed, rng):
    estimator = fitted(DECAY | {"outcome": "iq"}, seed, points(rng, np.exp(-TIMES / 600), 0.003))
    messages = " ".join(each.message for each in estimator.estimate().warnings)
    assert "only a combination of T, level1_i and level1_q" in messages


@pytest.mark.parametrize("noise", [0.0, 1.0], ids=["stuck", "noise"])
@on_seeds(0.75)
def test_points_with_no_signal_are_not_trusted(seed, rng, noise):
    estimate = fitted(
        DECAY | {"outcome": "iq"}, seed, points(rng, 0 * TIMES + 5j, noise)
    ).estimate()
    assert (estimate.trusted, estimate.warnings[0].code) == (False, "NO_SIGNAL")


@on_seeds(0.75)
def test_a_cable_with_no_resonator_is_no_signal(seed, rng):
    frequency = np.linspace(6990, 7010, 60)
    data = {"frequency": frequency, "value": points(rng, np.exp(-0.3j * frequency))}
    spec = tomllib.loads(template("resonator")) | FEW | {"seed": seed}
    estimate = sfilter.fit(spec, data).estimate()
    assert (estimate.trusted, estimate.warnings[0].code) == (False, "NO_SIGNAL")


@on_seeds(0.75)
def test_drift_in_the_first_rows_is_not_kept_as_noise(seed, rng):
    spec = {"outcome": "analog", "signal": "b", "prior": {"b": "any"}, "drift": {"b": {"rate": 1}}}
    estimator = Estimator(spec | FEW | {"seed": seed})
    for clock, b in enumerate(rng.normal(size=30).cumsum()):
        for value in rng.normal(b, 0.05, 3):
            estimator.observe(value=value, clock=clock)
    assert holds(estimator.estimate(), "sigma", 0.05)


@on_seeds(0.9, lead=10)
def test_a_walk_that_outruns_the_noise_keeps_an_honest_band(seed, rng):
    spec = {
        "outcome": "analog",
        "signal": "b + a*cos(2*pi*f*t + theta)",
        "prior": {"f": {"uniform": [0, 1]}, "a": {"uniform": [0.2, 2]}, "b": {"uniform": [0, 3]}},
        "settings": {"theta": {"range": [0, 6.3]}},
        "design": {"goal": ["f"], "t_max": 20},
        "drift": {"f": {"rate": 3e-4}},
    }
    estimator = Estimator(spec | {"seed": seed})
    walk = rng.uniform(0.1, 0.9) + 3e-4 * rng.normal(size=50).cumsum()
    for clock, f in enumerate(walk):
        experiment = estimator.suggest(clock=clock)
        signal = 1.5 + np.cos(2 * np.pi * f * experiment.t + experiment.theta)
        estimator.observe(experiment, value=rng.normal(signal, 0.01), clock=clock)
    for point, f in zip(estimator.track()[20:], walk[20:], strict=True):
        assert abs(point.mean["f"] - f) < 3.3 * point.std["f"]


@on_seeds(0.75)
def test_a_junk_row_does_not_set_the_scale(seed, rng):
    values = points(rng, 2j * np.exp(-TIMES / 20))
    values[[3, 17]] = 1e12
    estimate = fitted(
        DECAY | {"outcome": "iq", "noise": {"outliers": "learn"}}, seed, values
    ).estimate()
    assert (estimate.junk_rows, estimate.trusted) == ((3, 17), True)
    assert holds(estimate, "T", 20)


@on_seeds(0.75)
def test_terms_of_any_size_in_any_unit_keep_their_symmetry(seed, rng):
    x = 5e9 + np.linspace(0, 1e7, 80)
    place = {"uniform": [x[0], x[-1]]}
    spec = FEW | {
        "outcome": "analog",
        "signal": "offset + slope*x + a/(1 + ((x - xa)/4e5)**2) + b/(1 + ((x - xb)/4e5)**2)",
        "settings": {"x": {}},
        "prior": {"xa": place, "xb": place} | dict.fromkeys(("a", "b", "slope", "offset"), "any"),
    }
    lines = [size / (1 + ((x - at) / 4e5) ** 2) for size, at in ((2, 5.003e9), (-1, 5.007e9))]
    values = 1e-4 * (sum(lines) + 1e-7 * x + 0.1 * rng.normal(size=len(x)))
    rows = [
        Observation(0, 0, 1, value=y, settings={"x": at}) for at, y in zip(x, values, strict=True)
    ]
    estimate = Estimator.of_table(spec | {"seed": seed}, rows).estimate()
    assert (estimate.trusted, estimate.answers[0].multiplicity) == (True, 2)
    assert all(
        holds(estimate, *each) for each in {"xa": 5.003e9, "b": -1e-4, "slope": 1e-11}.items()
    )


def test_noise_is_learned_only_once_a_row_lacks_its_own_error():
    spec = {"outcome": "analog", "signal": "level", "prior": {"level": {"uniform": [-5, 5]}}}
    estimator = Estimator(spec)
    estimator.observe(value=1.0, error=0.1)
    assert estimator.parameters() == ("level",)
    estimator.observe(value=1.3)
    assert estimator.parameters() == ("level", "sigma")
    tracking = Estimator(spec | {"drift": {"level": {"rate": 0.1}}})
    tracking.observe(value=1.0, error=0.1, clock=0)
    with pytest.raises(InvalidInputError, match="error: is required, as the first rows had one"):
        tracking.observe(value=1.3, clock=1)


def test_a_snapshot_a_replay_and_an_undo_carry_on_bit_for_bit_across_a_new_scale():
    live = Estimator(DECAY | {"outcome": "iq", "filter": {"particles": 200}, "seed": 1})
    for t, value in enumerate([1j, 1.001j, 0.999j]):
        live.observe(t=t, value=value)
    before, undo = live.snapshot(), live.bookmark()
    live.observe(t=50, value=40 + 0j)
    undo()
    assert live.snapshot() == before
    live.observe(t=40, value=3 + 0j)
    copies = [
        Estimator.restore(live.spec, live.history(), snapshot=each)
        for each in (None, before, live.snapshot())
    ]
    expected = live.estimate(), live.suggest()
    assert [(each.estimate(), each.suggest()) for each in copies] == [expected] * 3


@pytest.mark.parametrize(
    ("name", "outcome"), [("spectroscopy", "iq"), ("rb", "analog"), ("t1", "photons")]
)
@on_seeds(0.75)
def test_a_template_closes_its_loop_on_another_readout(seed, name, outcome):
    problem = ReadOut.of(name, outcome)
    estimator, truth = replace(problem, spec=problem.spec | FEW).run(seed, experiments=70)
    assert holds(estimate := estimator.estimate(), problem.goal, truth[problem.goal])
    assert estimate.trusted


@on_seeds(0.75)
def test_a_departure_is_found_behind_unknown_levels(seed, rng):
    values = points(rng, (3 - 1j) * np.exp(-((TIMES / 20) ** 1.6)) + 9, 0.02)
    estimate = fitted(DECAY | {"outcome": "iq", "robust": True}, seed, values).estimate()
    assert (estimate.departures[0].name, estimate.trusted) == ("stretch", True)
    assert holds(estimate, "T", 20)


@on_seeds(0.5)
def test_a_frequency_is_tracked_behind_unknown_levels(seed, rng):
    problem, truth = ReadOut.of("ramsey"), {"T2": 20, "amplitude": 0.45, "offset": 0.5, "phi": 0}
    spec = problem.spec | {"drift": {"f": {"rate": 1e-3}}, "filter": {"particles": 2000}}
    estimator, path = Estimator(spec | {"seed": seed}), 0.4 + 1e-3 * rng.normal(size=70).cumsum()
    for clock, f in enumerate(path):
        asked = estimator.suggest()
        estimator.observe(asked, clock=clock, **problem.outcome(truth | {"f": f}, asked, rng))
        if clock == 5:
            early = estimator.snapshot()
    means, stds = np.array([(x.mean["f"], x.std["f"]) for x in estimator.track()]).T
    assert np.mean(np.abs(means - path) < 2 * stds) > 0.85
    assert (stds[-1] < 0.004, estimator.estimate().warnings) == (True, ())
    copy = Estimator.restore(estimator.spec, estimator.history()[:8], snapshot=early)
    assert copy.track() == estimator.track()[:8]


def test_a_python_function_may_give_complex_values():
    spec = {"outcome": "iq", "prior": {"w": {"uniform": [0, 1]}}, "noise": {"sigma": 0.1}}
    estimator = Estimator(spec | {"seed": 1}, lambda x, t, theta: np.exp(1j * x["w"] * t))
    for t in (1, 2, 4, 8):
        estimator.observe(t=t, value=np.exp(0.3j * t))
    np.testing.assert_allclose(estimator.predict([5]), [np.exp(1.5j)], atol=0.03)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"signal": "exp(g*t)"}, 'prior.g: can be "any" only as a factor or an offset'),
        ({"signal": "g*g*t"}, "prior.g: .* times another"),
        ({"signal": "t/g"}, "prior.g: .* in a divisor"),
        ({"signal": "t"}, "prior.g: does not appear"),
        ({"settings": {"theta": {"values": ["x", "y"]}}}, "settings.theta: is a number"),
        (DECAY | {"signal": None, "prior": DECAY["prior"] | {"level_0_i": 1}}, "unknown level"),
        ({"outcome": "photons"}, 'prior.g: can be "any" only .* "analog" or "iq"'),
        ({"prior": {"g": "any", "g_i": 1}}, "prior.g_i: is a part of g"),
        ({"filter": {"preset": "paper"}}, "filter: needs a range for every level"),
        ({"noise": {"projection": 1}}, "noise.projection: needs p0"),
        (DECAY | {"signal": None, "prior": {"T": 1, "level0": 1}}, "give level0_i and level0_q"),
    ],
)
def test_what_cannot_be_of_any_size_is_refused(change, message):
    with pytest.raises(InvalidInputError, match=message):
        Estimator({"outcome": "iq", "signal": "g*t", "prior": {"g": "any"}} | change)


def test_a_template_for_another_readout_needs_no_levels():
    assert Estimator(tomllib.loads(template("t1", "iq"))).parameters() == (
        *("T1", "level0_i", "level0_q", "level1_i", "level1_q"),
    )
    with pytest.raises(InvalidInputError, match="outcome: resonator is only for iq"):
        template("resonator", "analog")
