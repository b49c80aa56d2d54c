"""`robust`: answers that hold on an imperfect instrument, and departures that are named."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest
from scipy.io import netcdf_file
from scipy.special import logsumexp

import sfilter
from sfilter import Estimator
from sfilter.models.departures import DEPARTURES
from sfilter.models.formula import names_in
from sfilter_api.errors import InvalidInputError
from tests.support import oracles
from tests.support.calibrations import TEMPLATES
from tests.support.imperfect import KNOWN, TYPICAL, exact
from tests.support.seeds import on_seeds

T = np.linspace(0, 200, 60)
UNIT = {"uniform": [0, 1]}
DECAY = {"model": "formula", "p0": "0.05 + 0.9*exp(-t/T)", "prior": {"T": {"uniform": [10, 90]}}}


def table(p0, rng, shots=1000, **settings):
    return settings | {"shots": shots, "zeros": rng.binomial(shots, p0)}


def found(estimate):
    return {each.name: each for each in estimate.departures if each.probability > 0.9}


def offered(p0, prior, **spec):
    """The names of the departures that a formula gets."""
    estimator = Estimator({"model": "formula", "p0": p0, "robust": True, "prior": prior} | spec)
    estimator.observe(t=1, shots=1, zeros=1, settings=dict.fromkeys(spec.get("settings", ()), 0.5))
    return {each.name for each in estimator.estimate().departures}


@pytest.mark.parametrize("name", KNOWN)
@on_seeds(0.75, lead=2)
def test_an_imperfect_instrument_gives_a_trusted_answer_that_holds(seed, name):
    result = KNOWN[name].run(seed)
    assert result.score < 2.5
    assert result.estimate.trusted


@pytest.mark.parametrize("name", TYPICAL)
@on_seeds(0.75)
def test_each_template_is_trusted_on_an_exact_instrument(seed, name):
    result = exact(name).run(seed)
    assert result.score < 2.5
    assert result.estimate.trusted
    assert not found(result.estimate)


@pytest.mark.parametrize("name", ["resonator", "leakage_rb", "cross_resonance"])
@on_seeds(0.75)
def test_points_counts_and_labels_are_trusted_on_an_exact_instrument(seed, name):
    problem = replace(TEMPLATES[name], spec=TEMPLATES[name].spec | {"filter": {"particles": 1000}})
    estimator, truth = problem.run(seed, experiments=50)
    answer, goal = (estimate := estimator.estimate()).answers[0], problem.goal
    assert abs(answer.mean[goal] - truth[goal]) < 2.5 * answer.std[goal]
    assert estimate.trusted


@pytest.mark.parametrize("power", [1, 0.93, 0.7])
@on_seeds(0.75)
def test_the_average_over_a_departure_is_that_of_a_grid(seed, rng, power):
    data = table(0.05 + 0.9 * np.exp(-((T / 40) ** power)), rng, 200, t=T)
    estimate = sfilter.fit(DECAY | {"robust": ["stretch"], "seed": seed}, data).estimate()

    times, logs = oracles.cells(25, 55, 300), np.append(0, oracles.cells(-1, 1, 200))
    p0 = 0.05 + 0.9 * np.exp(-((T / times[:, None, None]) ** np.exp(logs)[:, None]))
    density = sum(np.exp(-(((logs - x) / y) ** 2) / 2) / y for x, y in ((-0.25, 0.2), (0.2, 0.35)))
    odds = np.where(logs == 0, 1, 0.6 * density / density[1:].sum())
    masses = oracles.log_binomial(data["zeros"], 200, p0).sum(axis=2) + np.log(odds / 1.6)
    weights = np.exp(masses - logsumexp(masses))
    mean = weights.sum(axis=1) @ times
    std = np.sqrt(weights.sum(axis=1) @ (times - mean) ** 2)

    (answer,), (stretch,) = estimate.answers, estimate.departures
    assert answer.mean["T"] == pytest.approx(mean, abs=0.15 * std)
    assert answer.std["T"] == pytest.approx(std, rel=0.1)
    assert stretch.probability == pytest.approx(weights[:, 1:].sum(), abs=0.05)
    assert estimate.log_evidence == pytest.approx(logsumexp(masses) + np.log(0.1 / 80), abs=0.4)


@pytest.mark.parametrize("outcome", ["binomial", "photons", "analog"])
@on_seeds(0.75)
def test_a_stretch_is_named_and_predicted_for_every_outcome(seed, rng, outcome):
    p0 = 0.05 + 0.9 * np.exp(-((T / 40) ** 0.68))
    data, levels, noise = table(p0, rng, 4000, t=T), {}, {"outliers": "learn"}
    if outcome != "binomial":
        levels, data = {"level0": 1, "level1": 0}, {"t": T, "shots": 4000}
        data |= {"photons": rng.poisson(4000 * p0)} if outcome == "photons" else {}
        data |= {"value": rng.normal(p0, 0.005)} if outcome == "analog" else {}
        noise = {"sigma": "learn"} if outcome == "analog" else {}
    spec = DECAY | {"prior": DECAY["prior"] | levels, "outcome": outcome, "noise": noise}
    estimator = sfilter.fit(spec | {"robust": True, "seed": seed}, data)
    estimate = estimator.estimate()

    (answer,), stretch = estimate.answers, found(estimate).get("stretch")
    assert estimate.trusted
    assert stretch
    assert stretch.mean["k"] == pytest.approx(0.68, abs=3 * stretch.std["k"])
    assert stretch.description.startswith("the decay is stretched, k = 0.")
    assert answer.mean["T"] == pytest.approx(40, abs=3 * answer.std["T"])
    assert estimator.predict(T) == pytest.approx(p0, abs=0.02)
    # The readers keep to the user's parameters, and agree with the answer.
    points, weights = estimator.particles()
    assert estimator.parameters() == ("T", *noise) == estimator.region().parameters
    assert weights @ points[:, 0] == pytest.approx(answer.mean["T"], abs=0.1 * answer.std["T"])
    assert estimate.models == {"formula": 1}


@pytest.mark.parametrize(
    ("p0", "has", "lacks"),
    [
        ("a**t/2 + b/2", {"stretch", "second_rate"}, {"phase", "skew"}),
        ("exp(-(t/a)**(1 + b))", {"second_rate", "contrast"}, {"stretch"}),
        ("b*sin(a*t)**2", {"fade", "phase", "second_tone", "bend"}, {"dead_time", "stretch"}),
        ("sin(a*t + b)**2", {"fade"}, {"phase", "dead_time"}),
        ("sin(b*x/a)**2 + 0*t", {"bend", "fade"}, {"second_tone"}),
        ("sin(b*(x - a)*t)**2", {"bow"}, set()),
        ("sin(sqrt(1 + ((a - x)/b)**2)*t)**2", {"bow"}, set()),
        ("b*sin((x - a)*t)**2", {"bend"}, {"bow"}),
        ("sin((a + b*x)*t)**2", {"bend"}, {"bow"}),
        ("b**2/(b**2 + 4*(x - a)**2) + 0*t", {"skew", "wings", "second_line"}, {"fade"}),
        ("exp(-(a - x)**2/(2*b**2)) + 0*t", {"wings", "second_line"}, {"stretch"}),
        ("sinc((x - a)/b)**2 + 0*t", {"skew"}, {"phase"}),
        ("(1 + tanh((x - a)/b))/2 + 0*t", {"smooth", "background"}, {"skew", "stretch"}),
    ],
)
def test_departures_follow_from_the_formula_however_it_is_written(p0, has, lacks):
    settings = {"settings": {"x": {"range": [0, 1]}}} if "x" in p0.replace("exp", "") else {}
    names = offered(p0, {name: {"uniform": [0.2, 0.9]} for name in "ab"}, **settings)
    assert has <= names
    assert not lacks & names


@on_seeds(0.75)
def test_a_null_is_found_where_the_turn_is_not_linear_in_its_setting(seed, rng):
    t, beta = (x.ravel() for x in np.meshgrid([2, 5, 11, 20], np.linspace(-1, 1, 21)))
    turn = 0.4 * (beta - 0.2) * (1 + 0.05 * (beta - 0.2))
    data = table(0.5 + 0.45 * np.exp(-t / 500) * np.cos(turn * t), rng, 300, t=t, beta=beta)
    estimate = sfilter.fit(TEMPLATES["drag"].spec | {"seed": seed}, data).estimate()
    answer = estimate.answers[0]
    assert abs(answer.mean["beta0"] - 0.2) < 3 * answer.std["beta0"] < 0.02
    assert found(estimate).keys() == {"bow"}


@on_seeds(0.75)
def test_near_counts_in_the_fits_with_departures_too(seed, rng):
    t, floor = T[:8], {"floor": {"uniform": [0, 0.2], "near": [0.1, 0.002]}}
    spec = DECAY | {"p0": "floor + 0.8*exp(-t/T)", "prior": DECAY["prior"] | floor, "seed": seed}
    data = table(0.1 + 0.8 * np.exp(-t / 50), rng, t=t)
    plain, robust = (
        sfilter.fit(spec | {"robust": each}, data).estimate().answers[0].std["floor"]
        for each in (False, ["stretch"])
    )
    assert robust < 1.2 * plain


@on_seeds(0.75)
def test_the_line_of_larger_area_is_the_answer(seed, rng):
    x = np.linspace(4960, 5040, 161)
    p0 = 0.95 - 0.3 / (1 + ((x - 5010) / 2.5) ** 2) - 0.5 / (1 + ((x - 4992) / 1.0) ** 2)
    spec = TEMPLATES["spectroscopy"].spec | {"seed": seed}
    estimate = sfilter.fit(spec, table(p0, rng, drive=x)).estimate()
    assert "second_line" in found(estimate)
    assert estimate.answers[0].mean["f0"] == pytest.approx(5010, abs=0.3)
    assert estimate.answers[0].mean["fwhm"] == pytest.approx(5, abs=0.6)


@on_seeds(0.75)
def test_a_fringe_that_starts_low_is_no_alias(seed, rng):
    t, ramsey = np.arange(0.01, 50, 0.5), TEMPLATES["ramsey"].spec
    p0 = 0.5 - 0.45 * np.exp(-t / 30) * np.cos(2 * np.pi * 0.256 * t)
    spec = ramsey | {"seed": seed, "prior": ramsey["prior"] | {"f": UNIT}}
    estimate = sfilter.fit(spec, table(p0, rng, t=t)).estimate()
    assert estimate.trusted
    assert "swap" in found(estimate)
    assert estimate.answers[0].mean["f"] == pytest.approx(0.256, abs=0.004)


@on_seeds(0.75)
def test_a_real_qubit_is_not_asked_for_times_without_end(seed, rng):
    spec = {"model": "rabi", "robust": True, "shots": 20, "prior": {"omega": UNIT}}
    estimator = Estimator(spec | {"seed": seed})
    for _ in range(50):
        each = estimator.suggest()
        p0 = 0.5 + 0.46 * np.exp(-each.t / 300) * np.cos(0.6 * each.t)
        estimator.observe(each, zeros=rng.binomial(20, p0))
    answer = estimator.estimate().answers[0]
    assert np.median([each.t for each in estimator.history()[-15:]]) < 1000
    assert answer.mean["omega"] == pytest.approx(0.6, abs=3 * answer.std["omega"])


@on_seeds(0.75)
def test_candidates_are_weighed_with_their_departures(seed, rng):
    shapes = {"plain": "exp(-t/T)", "power": "(1 + t/T)**-1.5"}
    spec = {
        "candidates": [
            {"name": name, "model": "formula", "p0": f"0.05 + 0.9*{each}"}
            for name, each in shapes.items()
        ],
        "prior": DECAY["prior"],
    }
    data = table(0.05 + 0.9 * np.exp(-T / 40), rng, 300, t=T)
    estimate = sfilter.fit(spec | {"robust": True, "seed": seed}, data).estimate()
    assert estimate.models == pytest.approx({"plain": 1, "power": 0}, abs=0.01)
    assert estimate.trusted


def test_a_restored_session_carries_on_exactly():
    estimator, _ = KNOWN["`rabi`, compression"].loop(3, rows=40)
    given = {"suggested": estimator.suggested}
    copies = [
        Estimator.restore(estimator.spec, estimator.history(), snapshot=snapshot, **given)
        for snapshot in (None, estimator.snapshot())
    ]
    suggestions = [[each.suggest() for _ in range(3)] for each in (estimator, *copies)]
    assert suggestions[0] == suggestions[1] == suggestions[2]
    assert estimator.estimate() == copies[0].estimate() == copies[1].estimate()


def test_a_tracking_session_takes_the_key_and_weighs_nothing():
    spec = TEMPLATES["ramsey"].spec | {"drift": {"f": {"rate": 0.001}}, "seed": 1}
    pair = Estimator(spec), Estimator(spec | {"robust": False})
    for each in pair:
        each.observe(t=0.1, shots=100, zeros=80, clock=0)
    assert pair[0].estimate() == pair[1].estimate()


@pytest.mark.parametrize(
    ("robust", "message"),
    [(["strech"], "stretch"), ("yes", "true, false or a list"), (1, "true, false or a list")],
)
def test_a_mistaken_key_is_refused_by_name(robust, message):
    with pytest.raises(InvalidInputError, match=f"robust.*{message}"):
        Estimator(DECAY | {"robust": robust})


def test_a_function_has_no_departures_to_derive():
    with pytest.raises(InvalidInputError, match=r"robust.*not a function"):
        Estimator({"robust": True, "prior": {"p": UNIT}}, lambda x, t, theta: x["p"])


def test_the_manual_s_spec_runs(request):
    page = (request.config.rootpath / "docs" / "robust.md").read_text(encoding="utf-8")
    spec = tomllib.loads(page.partition("```toml")[2].partition("```")[0])
    assert 0 <= Estimator(spec).suggest().settings["drive"] <= 1
    assert [x for x in DEPARTURES if f"| `{x}` |" not in page] == []


def test_measured_rabi_curves_are_trusted_and_agree_with_a_bent_fit(request):
    folder = request.config.rootpath.parent / "shared" / "data" / "tergite-tune-up"
    if not folder.is_dir():
        pytest.skip("needs the measured data")
    spec = {
        "outcome": "analog",
        "signal": "offset + amplitude*cos(pi*drive/pi_drive)",
        "robust": True,
        "seed": 1,
        "prior": {"pi_drive": {"uniform": [0.1, 0.9]}, "amplitude": UNIT, "offset": UNIT},
        "settings": {"drive": {}},
        "noise": {"sigma": "learn"},
    }
    lines = np.genfromtxt(folder / "reference.csv", None, delimiter=",", names=True, encoding=None)
    agree = 0
    with netcdf_file(folder / "rabi.hdf5", mmap=False) as file:
        for line in lines[lines["curve"] == "rabi"]:
            points, drive = (file.variables[x + line["qubit"]][:] for x in ("y", "mw_amplitudes"))
            points = points - points.mean(axis=0)
            along = points @ np.linalg.svd(points)[2][0]
            data = {"drive": drive, "value": 0.5 + along * np.sign(along[0]) / np.ptp(along)}
            estimate = sfilter.fit(spec, data).estimate()
            gap = estimate.answers[0].mean["pi_drive"] - line["bent_value"]
            agree += estimate.trusted and abs(gap) < 2 * line["bent_error"]
    assert agree >= 9


@pytest.mark.parametrize("decay", ["exp(-(t + 0.02)/T)", "1/exp(t/T)", "exp(log(0.99) - t/T)"])
@on_seeds(0.75)
def test_a_decay_keeps_its_meaning_however_it_is_written(seed, rng, decay):
    data = table(0.05 + 0.9 * np.exp(-((T / 40) ** 0.7)), rng, t=T)
    spec = DECAY | {"p0": f"0.05 + 0.9*{decay}", "robust": True, "seed": seed}
    answer = sfilter.fit(spec, data).estimate().answers[0]
    assert answer.mean["T"] == pytest.approx(40, abs=1 + 2 * answer.std["T"])


@on_seeds(0.75)
def test_another_shape_is_not_trusted_where_nothing_gives_the_parameters_a_meaning(seed, rng):
    data = table(0.05 + 0.9 * np.exp(-T / 40), rng, t=T)
    spec = DECAY | {"p0": "0.05 + 0.9/(1 + t/T)", "robust": True, "seed": seed}
    assert not sfilter.fit(spec, data).estimate().trusted


_FACTORS = (
    *("cos(a*t)", "sin(a*t + b)**2", "cos(pi*x/a)", "cos(b*x*t + theta)", "cos((a - theta)*t)"),
    *("exp(-t/b)", "b**t", "exp(-(x/a)**2)", "exp(-(t - b)**2)", "1/(1 + ((x - a)/b)**2)"),
    *("sinc((y - b)/a)", "tanh(x/a - b)", "1/(1 + a*t)", "a*y", "min(a, x)", "sqrt(b*x)"),
)


def random_loop(seed, robust):
    """A product of two or three factors, on an instrument that is rather unlike it."""
    rng = np.random.default_rng(seed)
    p0 = "0.5 + 0.4*a*b*" + "*".join(rng.choice(_FACTORS, rng.integers(2, 4), replace=False))
    settings = {x: {"range": [0, 1]} for x in "xy" if x in names_in(p0)}
    spec = {"model": "formula", "p0": p0, "robust": robust, "seed": seed, "settings": settings}
    prior = {"a": {"uniform": [0.3, 1]}, "b": {"normal": [0.7, 0.05]}}
    design = {"t_max": 20, "goal": ["a"] * int(rng.integers(2))}
    estimator = Estimator(spec | {"prior": prior, "design": design, "shots": 200})
    for _ in range(16):
        each = estimator.suggest()
        place = each.t + sum(each.settings.values())
        estimator.observe(each, zeros=rng.binomial(200, 0.5 + 0.2 * np.cos(place)))
    return estimator


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(6))
def test_any_formula_gives_numbers(seed):
    estimator = random_loop(seed, robust=bool(seed % 3))
    answer = estimator.estimate().answers[0]
    assert np.isfinite([*answer.mean.values(), *answer.std.values()]).all()
    assert estimator.region().parameters == ("a", "b")


def test_waves_along_two_settings_can_both_bend():
    prior = {name: {"uniform": [0.2, 0.9]} for name in "ab"}
    settings = {"x": {"range": [0, 1]}}
    assert "bend" in offered("0.5 + 0.4*cos(pi*x/a)*cos(b*t)", prior, settings=settings)
