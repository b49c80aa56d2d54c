"""A table is fitted as a whole: right against an oracle, in any order, and the same at a replay."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import sfilter
from benchmarks.accuracy.lab_problems import three_lines
from benchmarks.accuracy.line_oracle import NEAR, exact_lines
from sfilter import Estimator
from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Observation, joined
from tests.support import oracles
from tests.support.oracles import RABI, RGE, UNIT, cells, grid_posterior, largest_cdf_gap
from tests.support.seeds import on_seeds

pytestmark = pytest.mark.filterwarnings("error")


def table(p0=oracles.rabi, truth=0.62, t=None, shots=50):
    t = np.linspace(0.5, 30, 40) if t is None else t
    return {"t": t, "shots": shots, "zeros": np.random.default_rng(0).binomial(shots, p0(truth, t))}


def rows_of(data):
    pairs = zip(data["t"].tolist(), data["zeros"].tolist(), strict=True)
    return [Observation(t, 0.0, data["shots"], zeros) for t, zeros in pairs]


def codes(estimator):
    return [warning.code for warning in estimator.estimate().warnings]


@pytest.mark.parametrize("as_table", [True, False])
@pytest.mark.parametrize("depths", [(0.3, 0.3, 0.3), (0.2, 0.3, 0.4)])
@on_seeds(0.75)
def test_three_narrow_lines(seed, depths, as_table):
    problem, places = three_lines(depths, 2), np.array([5400.3, 4700.1, 5051.6])
    truth = dict(zip(problem.spec["prior"], places, strict=True))
    data, estimator = (
        problem.table(truth, np.random.default_rng(0)),
        Estimator(problem.spec | {"seed": seed}),
    )
    rows = [Observation(0, x, 100, k) for x, k in zip(data["theta"], data["zeros"], strict=True)]
    estimator.observe_many(rows, as_table=as_table)
    exact, log_evidence = exact_lines(data, depths, places)
    positions, weights = estimator.particles()
    found = [weights @ (np.abs(positions - place) < NEAR).any(axis=1) for place in places]
    assert found == pytest.approx(exact, abs=0.1)
    if as_table:
        estimate = estimator.estimate()
        assert estimate.log_evidence == pytest.approx(log_evidence, abs=0.4)
        assert 0 < estimate.log_evidence_error < 0.4
        assert not estimate.warnings


@pytest.mark.parametrize("symmetry", [True, False])
@pytest.mark.parametrize("shots", [3, 2000])
@on_seeds(0.75)
def test_the_posterior_and_the_evidence_against_a_grid(seed, symmetry, shots):
    data = table(oracles.rge, (0.75, 0.15), np.geomspace(0.5, 40 if shots == 3 else 6, 25), shots)
    estimator = sfilter.fit(RGE | {"filter": {"symmetry": symmetry}, "seed": seed}, data)
    grid = oracles.lattice((0, 1), (0, 1), 400_000)
    exact, log_evidence = grid_posterior(oracles.rge, grid, estimator.history())
    positions, weights = estimator.particles()
    assert largest_cdf_gap(positions @ [1, 0.71], weights, [1, 0.71] @ grid, exact) < 0.06
    estimate = estimator.estimate()
    assert abs(estimate.log_evidence - log_evidence) < 4 * estimate.log_evidence_error < 0.6


@on_seeds(0.9, lead=2)
def test_the_probabilities_of_competing_models_against_a_grid(seed):
    data = table(t=np.linspace(0.5, 8, 10), shots=5)
    candidates = [
        {"name": "low", "model": "rabi", "prior": {"omega": {"uniform": [0, 0.6]}}, "weight": 3},
        {"name": "high", "model": "rabi", "prior": {"omega": {"uniform": [0.6, 2]}}},
    ]
    estimator = sfilter.fit({"seed": seed, "candidates": candidates}, data)
    low, high = (
        np.exp(grid_posterior(oracles.rabi, cells(*x, 5000), estimator.history())[1])
        for x in ((0, 0.6), (0.6, 2))
    )
    estimate = estimator.estimate()
    assert estimate.models["low"] == pytest.approx(3 * low / (3 * low + high), abs=0.03)
    assert estimate.log_evidence == pytest.approx(np.log((3 * low + high) / 4), abs=0.1)


@on_seeds(0.75, lead=2)
def test_times_over_many_decades_are_no_needle_in_a_haystack(seed):
    estimator = sfilter.fit(RABI | {"seed": seed}, table(t=np.geomspace(0.5, 1e9, 60)))
    (answer,) = estimator.estimate().answers
    assert abs(answer.mean["omega"] - 0.62) < 4 * answer.std["omega"] < 1e-9
    assert not codes(estimator)


@on_seeds(0.75, lead=3)
def test_runs_that_disagree_are_not_converged(seed):
    # A thousand lines fit the table, each about as well, and twenty particles find a few at most.
    data = table(t=np.array([5000.0, 5000.37, 5001.11, 7300.5]), shots=2000)
    spec = RABI | {"prior": {"omega": UNIT}, "filter": {"particles": 20}}
    assert "NOT_CONVERGED" in codes(sfilter.fit(spec | {"seed": seed}, data))


def test_the_order_of_the_rows_changes_nothing():
    rows, first, second = rows_of(table()), Estimator(RABI), Estimator(RABI)
    first.observe_many(rows, as_table=True)
    second.observe_many(rows[::-1], as_table=True)
    assert first.estimate() == second.estimate()


def test_a_replay_and_a_snapshot_give_the_same_bits():
    estimator = oracles.closed_loop(RABI, oracles.rabi, 0.62, 5)
    estimator.observe_many(rows_of(table()), as_table=True)
    snapshot, after_table = estimator.snapshot(), estimator.estimate()
    history = oracles.closed_loop(estimator, oracles.rabi, 0.62, 20).history()
    assert [row.with_next for row in history] == [False] * 5 + [True] * 39 + [False] * 21
    for saved in (None, snapshot):
        assert Estimator.restore(RABI, history, snapshot=saved).estimate() == estimator.estimate()
    assert Estimator.restore(RABI, history[:45], snapshot=snapshot).estimate() == after_table
    assert estimator.estimate().log_evidence_error is None
    assert sfilter.fit(RABI, history).estimate().observations == 65


def test_a_repeated_row_still_ends_its_table():
    rows = [replace(row, key=str(row.t)) for row in rows_of(table())[:6]]
    estimator = Estimator(RABI)
    estimator.observe_many(rows[2:3])
    assert estimator.observe_many(joined(rows[:3]) + joined(rows[3:])).duplicates == 1
    assert [row.with_next for row in estimator.history()] == [False, True, False, True, True, False]


@on_seeds(0.75, lead=2)
def test_impossible_rows_of_a_table_are_left_out(seed):
    data = table()
    clean = sfilter.fit(RABI | {"seed": seed}, data).estimate()
    rows = [Observation(0, 0, 50, 48), Observation(0, 0, 50, 50), Observation(0, 0, 900, 1)]
    estimate = sfilter.fit(RABI | {"seed": seed}, rows_of(data) + rows).estimate()
    (warning,) = estimate.warnings
    assert warning.message.startswith("2 observation(s)")
    assert "the first at t = 0 (number 41 " in warning.message
    assert estimate.log_evidence == pytest.approx(clean.log_evidence, abs=0.2)
    assert codes(sfilter.fit(RABI | {"seed": seed}, rows[::2])) == ["IMPOSSIBLE_OUTCOME"]


def test_the_papers_filter_takes_a_table_row_by_row():
    spec, rows = RABI | {"filter": {"preset": "paper"}}, rows_of(table())
    one_by_one = Estimator(spec)
    one_by_one.observe_many(rows)
    assert sfilter.fit(spec, rows).estimate() == one_by_one.estimate()


def test_a_python_function_can_be_fitted():
    def p0(parameters, t, theta):
        return oracles.rabi(parameters["x"], t)

    estimator = sfilter.fit({"seed": 1, "prior": {"x": UNIT}}, table(), likelihood=p0)
    assert estimator.estimate().answers[0].mean["x"] == pytest.approx(0.62, abs=0.005)


def test_every_form_of_the_data_gives_the_same_numbers(tmp_path):
    data = table()
    frame = pd.DataFrame(data).sample(frac=1, random_state=0)
    frame.to_csv(path := tmp_path / "counts.csv", index=False)
    toml = tmp_path / "spec.toml"
    toml.write_text('model = "rabi"\nseed = 1\nprior.omega.uniform = [-1, 1]\n')
    renamed = {"delay": data["t"].tolist(), "excited": 50 - data["zeros"]}
    fits = [
        sfilter.fit(RABI, frame),
        sfilter.fit(toml, str(path)),
        sfilter.fit(RABI, renamed, columns={"t": "delay", "ones": "excited"}, shots=50),
    ]
    assert [each.estimate() for each in fits] == [sfilter.fit(RABI, data).estimate()] * 3


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"zeros": [1, 2]}, "differ in length: 't' has 3, 'zeros' has 2"),
        ({"zeros": [1, np.nan, 3]}, "row 2"),
        ({"zeros": [np.nan, 2, 3]}, "row 1"),
        ({"zeros": ["many", 2, 3]}, "row 1"),
        ({"zeros": np.ma.masked_equal([1, 2, 3], 3)}, "row 3"),
        ({"zeros": [1, 2, 30]}, "row 3"),
        ({"zeros": [0.1, 0.2, 0.3]}, "row 1"),
        ({"t": [1, np.inf, 3]}, "row 2"),
        ({"t": np.array([1, 2, 3], "timedelta64[ns]")}, "row 1"),
        ({"t": np.ones((3, 2))}, "does not fit"),
        ({"t": [], "zeros": []}, "no rows"),
        ({"t": None, "delay": [1, 2, 3]}, 'columns={"t": "delay"}'),
    ],
)
def test_bad_data_is_refused_with_its_place(changes, cause):
    data = {"t": [1, 2, 3], "shots": 10, "zeros": [1, 2, 3]} | changes
    with pytest.raises(InvalidInputError) as refusal:
        sfilter.fit(RABI, {name: values for name, values in data.items() if values is not None})
    assert cause in str(refusal.value)
