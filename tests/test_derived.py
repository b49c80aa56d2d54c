import json
import math
import tomllib

import numpy as np
import pytest
from scipy import stats

import sfilter
from sfilter import Estimator
from sfilter.cli import main
from sfilter.spec.templates import TEMPLATES, template
from sfilter_api.display import verdict
from sfilter_api.errors import InvalidInputError
from tests.support.calibrations import PROBLEMS, Calibration
from tests.support.oracles import RABI, UNIT
from tests.support.seeds import on_seeds

DECAY = {
    "model": "formula",
    "p0": "A*exp(-t/T)",
    "seed": 0,
    "prior": {"T": {"uniform": [1, 20]}, "A": {"uniform": [0.5, 1]}},
}
ROWS = {"t": [1.0, 3, 9], "shots": [50] * 3, "zeros": [38, 22, 7]}


@on_seeds(0.75)
def test_a_derived_quantity_has_the_moments_of_a_grid_posterior(seed):
    derived = {"double": "2*slope", "slope": "A/T"}
    answer = sfilter.fit(DECAY | {"derived": derived, "seed": seed}, ROWS).estimate().answers[0]
    time, size = np.meshgrid(np.linspace(1, 20, 800), np.linspace(0.5, 1, 200))
    rows = zip(ROWS["t"], ROWS["zeros"], strict=True)
    weights = np.prod([stats.binom.pmf(k, 50, size * np.exp(-t / time)) for t, k in rows], axis=0)
    mean = np.average(size / time, weights=weights)
    std = np.sqrt(np.average((size / time - mean) ** 2, weights=weights))
    assert list(answer.mean) == list(answer.std) == ["T", "A", "double", "slope"]
    assert answer.covariance.shape == (2, 2)
    assert answer.mean["slope"] == pytest.approx(mean, abs=0.1 * std)
    assert answer.std["slope"] == pytest.approx(std, rel=0.07)
    assert answer.mean["double"] == pytest.approx(2 * answer.mean["slope"])


def test_deriving_changes_nothing_else():
    plain, more = (sfilter.fit(DECAY | x, ROWS).estimate() for x in ({}, {"derived": {"r": "1/T"}}))
    assert plain.answers[0].mean.items() < more.answers[0].mean.items()
    assert (plain.warnings, plain.log_evidence) == (more.warnings, more.log_evidence)


@on_seeds(0.9, lead=2)
def test_each_mode_has_its_own_value(seed):
    t = np.linspace(1, 20, 20)
    rows = {"t": t, "shots": 100, "zeros": (100 * np.cos(0.3 * t) ** 2).round()}
    derived = {"period": "2*pi/omega", "root": "sqrt(omega)"}
    modes = sfilter.fit(RABI | {"derived": derived, "seed": seed}, rows).estimate().modes
    negative, positive = sorted(modes, key=lambda mode: mode.mean["omega"])
    assert positive.mean["period"] == -negative.mean["period"] == pytest.approx(10.47, abs=0.03)
    assert positive.mean["root"] == pytest.approx(math.sqrt(0.6), abs=0.002)
    assert math.isnan(negative.mean["root"])


@pytest.mark.parametrize(("formula", "trusted"), [("sqrt(T - 2)", True), ("sqrt(2 - T)", False)])
def test_a_goal_that_is_no_number_is_not_trusted(formula, trusted):
    t = np.linspace(0, 20, 40)
    rows = {"t": t, "shots": 100, "zeros": (90 * np.exp(-t / 5)).round()}
    spec = DECAY | {"derived": {"root": formula}, "design": {"goal": ["root"]}}
    estimate = sfilter.fit(spec, rows).estimate()
    assert not estimate.warnings
    assert estimate.trusted == trusted == math.isfinite(estimate.answers[0].mean["root"])
    assert trusted or verdict(estimate).endswith("or give no number for root.")


@on_seeds(0.75, lead=2)
def test_a_phase_at_the_end_of_its_range_stays_in_one_piece(seed):
    theta = np.linspace(0, 6, 30)
    spec = {"model": "ramsey", "seed": seed, "derived": {"degrees": "phi*180/pi"}}
    prior = {"f": 0, "amplitude": 0.4, "phi": {"uniform": [-math.pi, math.pi]}}
    rows = {"t": 0, "theta": theta, "shots": 100, "zeros": (50 - 40 * np.cos(theta)).round()}
    answer = sfilter.fit(spec | {"prior": prior}, rows).estimate().answers[0]
    assert answer.mean["degrees"] == pytest.approx(math.degrees(answer.mean["phi"]), abs=0.1)
    assert answer.std["degrees"] == pytest.approx(math.degrees(answer.std["phi"]), rel=0.05)


def test_a_candidate_reports_what_its_parameters_give():
    slow = {"name": "slow", "model": "formula", "p0": "A*exp(-t/T)", "prior": DECAY["prior"]}
    fast = {"name": "fast", "model": "formula", "p0": "exp(-k*t)", "prior": {"k": UNIT}}
    spec = {"seed": 0, "candidates": [slow, fast], "design": {"goal": ["life"], "t_max": 30}}
    estimator = Estimator(spec | {"derived": {"life": "1/k", "rate": "1/T"}})
    estimator.observe(estimator.suggest(1), zeros=1)
    names = {answer.model: list(answer.mean) for answer in estimator.estimate().answers}
    assert names == {"slow": ["T", "A", "rate"], "fast": ["k", "life"]}
    with pytest.raises(InvalidInputError, match=r"^derived\.both: .*no one candidate"):
        Estimator(spec | {"derived": {"life": "1/k", "both": "k*T"}})


@on_seeds(0.75)
def test_a_derived_goal_is_aimed_at_and_stops_the_session(seed, rng):
    t1 = PROBLEMS["T1"]
    spec = t1.with_design(goal=["start"]).spec | {"derived": {"start": "A + B"}, "seed": seed}
    estimator = Estimator(spec | {"stop": {"precision": {"start": 0.008}}})
    problem = Calibration(spec, t1.p0, t1.grid)
    truth = {"T1": 50, "A": 0.75, "B": 0.05}
    for _ in range(60):
        asked = estimator.suggest(100)
        if estimator.observe(asked, zeros=problem.measure(truth, asked, rng)).done:
            break
    # Rows at t = 0 measure it directly, and 25 of them are needed.
    assert 20 <= len(estimator.history()) <= 36
    assert estimator.estimate().answers[0].std["start"] <= 0.008


@pytest.mark.parametrize(
    ("derived", "message"),
    [
        ({"x": "1/TT"}, r"derived\.x: column 3.*'TT'"),
        ({"x": "1/"}, r"derived\.x: column 3"),
        ({"x": "T*t"}, r"derived\.x: uses the setting t"),
        ({"x": "y", "y": "x*T"}, r"derived\.[xy]: depends on itself"),
        ({"A": "2*T"}, r"derived\.A: is the name of a parameter"),
        ({"a b": "T"}, r"derived\.a b: cannot be a name"),
        ({"pi": "T"}, r"derived\.pi: cannot be a name"),
        ({"x": "2*pi"}, r"derived\.x: depends on no free parameter"),
        ({"x": "log(-T)"}, r"derived\.x: is not a number anywhere"),
        ({"x": "__import__('os')"}, r"derived\.x: column 1"),
        ({"x": 3}, r"derived\.x: must be a valid string"),
    ],
)
def test_a_senseless_formula_is_refused(derived, message):
    with pytest.raises(InvalidInputError, match=f"^{message}"):
        Estimator(DECAY | {"derived": derived})


@on_seeds(0.75)
def test_a_template_is_printed_fitted_and_drawn_with_its_derived_quantity(seed, tmp_path, capsys):
    assert main(["template", "RB"]) == 0
    spec, rows = tmp_path / "rb.toml", tmp_path / "rb.csv"
    spec.write_text(
        capsys.readouterr().out.replace("[derived]", '[derived]\nodd = "log(error - 0.04)"')
    )
    lengths = (1, 30, 100, 300, 1000, 3000)
    lines = (f"{t},1000,{round(500 + 450 * 0.996**t)}" for t in lengths)
    rows.write_text("\n".join(["t,shots,zeros", *lines]))
    command = ["fit", str(spec), str(rows), f"--seed={seed}"]
    assert main([*command, "--plot", str(tmp_path / "rb.png")]) == 0
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("fidelity", "0.99", "undefined"))
    assert main([*command, "--json"]) == 0
    mean = json.loads(capsys.readouterr().out)["answers"][0]["mean"]
    assert (mean["odd"], mean["fidelity"]) == (None, pytest.approx(0.998, abs=2e-4))


def test_templates_are_listed_and_an_unknown_one_is_refused(capsys):
    assert main(["template"]) == 0
    assert tuple(line.split()[0] for line in capsys.readouterr().out.splitlines()) == TEMPLATES
    assert main(["template", "ramsy"]) == 2
    assert "ramsey" in capsys.readouterr().err


@pytest.mark.parametrize("name", TEMPLATES)
def test_a_template_is_valid_with_its_options_switched_on(name):
    lines = (
        x.removeprefix("# ") if x.startswith(_OPTIONS) else x for x in template(name).splitlines()
    )
    assert Estimator(tomllib.loads("\n".join(lines))).suggest().shots == 100


_OPTIONS = tuple(
    f"# {word}"
    for word in ("[", "t_step =", "per =", "overhead =", "precision =", "f = {", "scatter =")
)
