"""Each self-check speaks when it should, is silent otherwise, and gives advice that works."""

import functools
import re

import numpy as np
import pytest

import sfilter
from sfilter import Estimator
from tests.support import oracles
from tests.support.oracles import RABI, UNIT, closed_loop, scan
from tests.support.seeds import on_seeds

pytestmark = pytest.mark.filterwarnings("error")
POSITIVE_RABI = RABI | {"prior": {"omega": UNIT}}
TIMES = np.linspace(0.5, 30, 40)


def messages(estimator):
    return {warning.code: warning.message for warning in estimator.estimate().warnings}


def formula(p0, **ranges):
    prior = {name: {"uniform": each} for name, each in ranges.items()}
    return {"model": "formula", "p0": p0, "seed": 1, "prior": prior}


def test_repeats_that_disagree_are_a_misfit_though_their_sum_fits():
    spec = RABI | {"prior": {"omega": {"uniform": [0, 3]}}}
    estimator = sfilter.fit(spec, {"t": 1, "shots": 1000, "zeros": [100, 900]})
    assert estimator.estimate().reduced_chi2 == pytest.approx(1280, rel=0.01)
    assert "Repeats" in messages(estimator)["MODEL_MISFIT"]


@pytest.mark.parametrize(("chi2", "expected"), [(1, []), (3, ["MODEL_MISFIT"])])
@on_seeds(0.75, lead=2)
def test_sequences_that_scatter(seed, rng, chi2, expected):
    t = np.repeat([1, 10, 50, 100, 200, 400], 10)
    p = 0.5 + 0.4 * 0.997**t
    p += np.sqrt((chi2 - 1) * p * (1 - p) / 1000) * rng.standard_normal(len(t))
    spec = formula("0.5 + A*alpha**t", A=[0.3, 0.5], alpha=[0.99, 1])
    estimator = sfilter.fit(
        spec | {"seed": seed}, {"t": t, "shots": 1000, "zeros": rng.binomial(1000, p)}
    )
    assert list(messages(estimator)) == expected
    assert estimator.estimate().reduced_chi2 == pytest.approx(chi2, rel=0.4)


@pytest.mark.parametrize("shots", [[2] * 6, [1, 5, 30, 200], [1, 1, 1, 1, 2]])
@pytest.mark.parametrize("p", [0.03, 0.5])
@on_seeds(0.75)
def test_repeats_of_few_shots_and_rare_outcomes_are_no_misfit(seed, rng, shots, p):
    t, shots = np.repeat(np.arange(300), len(shots)), np.tile(shots, 300)
    data = {"t": t, "shots": shots, "zeros": rng.binomial(shots, p)}
    assert not messages(sfilter.fit(formula("p + 0*t", p=[0, 1]) | {"seed": seed}, data))


def test_there_is_no_reduced_chi2_without_a_degree_of_freedom():
    assert Estimator(RABI).estimate().reduced_chi2 is None
    assert scan(RABI, oracles.rabi, 0.5, [1], 10).estimate().reduced_chi2 is None


@pytest.mark.parametrize("second", [[0.2, 1.5], [0.5, 2]], ids=["unlike", "exchangeable"])
@pytest.mark.parametrize("shots", [100, 10_000])
@on_seeds(0.75)
def test_a_curved_ridge_is_one_mode_and_names_its_parameters(seed, second, shots):
    spec = formula("0.5 + c*cos(a*b*t)", a=[0.5, 2], b=second, c=[0.2, 0.5])
    estimator = scan(
        spec | {"seed": seed}, lambda x, t, _: 0.5 + 0.4 * np.cos(x * t), 1.1, TIMES, shots, seed
    )
    assert len(estimator.estimate().modes) == 1
    assert list(messages(estimator)) == ["NOT_IDENTIFIED"]
    assert "combination of a and b," in messages(estimator).get("NOT_IDENTIFIED", "")


@on_seeds(0.9, lead=10)
def test_an_arc_that_turns_square_to_an_axis_is_one_mode(seed, rng):
    estimator = Estimator(
        formula("cos(sqrt(a**2 + b**2)*t/2)**2", a=[0, 1], b=[0, 1]) | {"seed": seed}
    )
    for t in np.linspace(0.5, 20, 40):
        estimator.observe(t=t, shots=10_000, zeros=rng.binomial(10_000, np.cos(0.8 * t / 2) ** 2))
    assert len(estimator.estimate().modes) == 1


@on_seeds(0.9, lead=2)
def test_a_ridge_far_from_zero_is_named_too(seed):
    spec = formula("0.5 + 0.4*cos((f - g)*t)", f=[5e9, 5e9 + 1], g=[5e9 - 1, 5e9])
    estimator = scan(
        spec | {"seed": seed}, lambda x, t, _: 0.5 + 0.4 * np.cos(x * t), 1.1, TIMES, 100, seed
    )
    assert "NOT_IDENTIFIED" in messages(estimator)


@on_seeds(0.9, lead=2)
def test_one_setting_fixes_a_combination_and_a_second_ends_the_warning(seed):
    spec = formula("A*exp(-t/T1)", A=[0.5, 1], T1=[5, 50])
    estimator = scan(
        spec | {"seed": seed}, lambda *_: 0.8 * np.exp(-0.5), None, [10] * 5, 1000, seed
    )
    assert list(messages(estimator)) == ["NOT_IDENTIFIED"]
    estimator.observe(t=0, shots=1000, zeros=800)
    assert not messages(estimator)


@on_seeds(0.9, lead=2)
def test_a_parameter_that_the_data_do_not_touch_is_no_combination(seed):
    spec = formula("0.5 + 0.4*cos(f*t) + slope*theta", f=[0, 1], slope=[0, 0.01])
    assert not messages(
        scan(
            spec | {"seed": seed}, lambda x, t, _: 0.5 + 0.4 * np.cos(x * t), 0.6, TIMES, 100, seed
        )
    )


@on_seeds(0.9, lead=12)
def test_a_truth_on_the_edge_is_not_beyond_it(seed):
    assert not messages(
        scan(POSITIVE_RABI | {"seed": seed}, oracles.rabi, 1.0, TIMES[:15], 100, seed)
    )


@on_seeds(0.9, lead=2)
def test_a_normal_prior_that_the_data_contradict_has_an_edge(seed):
    spec = RABI | {"prior": {"omega": {"normal": [0.5, 0.002]}}}
    assert "PRIOR_EDGE" in messages(
        scan(spec | {"seed": seed}, oracles.rabi, 0.53, TIMES[:15], 100, seed)
    )


@pytest.mark.parametrize(
    ("model", "prior"),
    [
        ("rabi", {"omega": UNIT}),
        ("rabi", {"omega": UNIT, "decay": 0.0}),
        ("rge", {"lambda1": UNIT}),
        ("spectrum", {"E1": UNIT}),
        ("ramsey", {"f": UNIT}),
    ],
)
def test_the_model_takes_the_parameters_that_its_warnings_advise(model, prior):
    spec, data = {"model": model, "seed": 1}, {"t": [0, 1, 2, 3], "shots": 1000, "zeros": 700}
    found = messages(sfilter.fit(spec | {"prior": prior}, data))
    assert {"MODEL_MISFIT", "IMPOSSIBLE_OUTCOME"} <= found.keys()
    for code in ("MODEL_MISFIT", "IMPOSSIBLE_OUTCOME"):
        advised = re.split(", | or ", re.search("give (.*) a range", found[code])[1])
        ranges = {name: {"uniform": [0.1, 0.3]} for name in advised}
        cured = sfilter.fit(spec | {"prior": prior | ranges}, data)
        assert "IMPOSSIBLE_OUTCOME" not in messages(cured)


@on_seeds(0.75)
def test_a_live_session_doubts_particles_that_could_not_be_moved(seed, rng):
    spec = POSITIVE_RABI | {"filter": {"particles": 200}}
    estimator = scan(spec | {"seed": seed}, oracles.rabi, 0.62, [9000, 9700.3, 12000.9], 2000, seed)
    assert "NOT_CONVERGED" in messages(estimator)
    # Short times let an independent run confirm the answer.
    for t in np.geomspace(0.5, 5000, 40):
        estimator.observe(t=t, shots=200, zeros=rng.binomial(200, oracles.rabi(0.62, t)))
    assert "NOT_CONVERGED" not in messages(estimator)
    assert estimator.estimate().answers[0].mean["omega"] == pytest.approx(0.62, abs=1e-5)


@functools.cache
def work_on_a_wrong_model(seed):
    """Evaluations of the likelihood over those of a healthy run, and the wrong run's warnings."""

    def evaluations(truth):
        count = 0

        def p0(parameters, t, theta):
            nonlocal count
            count += len(parameters["omega"])
            return 0.05 + 0.9 * oracles.rabi(parameters["omega"], t)

        estimator = Estimator({"seed": seed, "shots": 100, "prior": {"omega": UNIT}}, p0)
        closed_loop(estimator, lambda *x: 0.05 + 0.9 * oracles.rabi(*x), truth, 60, seed)
        return count, estimator

    (healthy, _), (wrong, estimator) = evaluations(0.62), evaluations(1.7)
    return wrong / healthy, messages(estimator)


@on_seeds(0.75, lead=4)
def test_a_wrong_model_gets_a_bounded_share_of_the_work(seed):
    share, warnings = work_on_a_wrong_model(seed)
    assert list(warnings) == ["PRIOR_EDGE"]
    assert share < 7


@on_seeds(0.2, lead=2)
def test_a_wrong_model_often_costs_under_three_healthy_runs(seed):
    # That is the median. One run's share varies tenfold with the seed.
    assert work_on_a_wrong_model(seed)[0] < 3


@pytest.mark.parametrize("prior", [{"beta": [2000, 20]}, {"normal": [0.99, 0.0022]}])
@on_seeds(0.9, lead=2)
def test_a_prior_with_tails_has_an_edge_that_the_data_can_cross(seed, prior):
    spec = {"model": "formula", "p0": "0.5 + 0.5*a**t", "prior": {"a": prior}, "seed": seed}
    estimator = scan(spec, lambda a, t, _: 0.5 + 0.5 * a**t, 0.9, np.linspace(0, 10, 40), 20, seed)
    edge = re.search(r"a = ([\d.]+)", messages(estimator).get("PRIOR_EDGE", ""))
    assert edge
    assert float(edge[1]) == pytest.approx(0.98, 0.003)
