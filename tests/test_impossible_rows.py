"""A row is impossible only if nothing in the prior explains it."""

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import binom

from sfilter import Estimator
from sfilter_api.values import Observation
from tests.support.oracles import RABI, UNIT, cells
from tests.support.seeds import on_seeds

SHOTS = 100


def line(offset, width):
    return 0.9 * np.exp(-((offset / width) ** 2))


def scanned(p0, prior, places, chances, as_table, seed, rng):
    spec = {"model": "formula", "p0": p0, "prior": prior, "settings": {"x": {}}, "seed": seed}
    zeros, estimator = rng.binomial(SHOTS, chances), Estimator(spec)
    rows = [
        Observation(0, 0, SHOTS, k, settings={"x": x}) for x, k in zip(places, zeros, strict=True)
    ]
    estimator.observe_many(rows, as_table=as_table)
    return estimator.estimate(), zeros


@pytest.mark.parametrize("as_table", [True, False])
@pytest.mark.parametrize("width", [3e-5, 1e-9])
@on_seeds(0.9, lead=4)
def test_a_line_that_every_particle_misses_is_found(width, as_table, seed, rng):
    centre, offsets = rng.uniform(0.1, 0.9), width * np.linspace(-2, 2, 12)
    p0, places = f"0.9*exp(-((x - x0)/{width})**2)", centre + offsets
    estimate, zeros = scanned(p0, {"x0": UNIT}, places, line(offsets, width), as_table, seed, rng)
    grid = cells(-width, width, 2000)
    log_joint = binom.logpmf(zeros, SHOTS, line(offsets - grid[:, None], width)).sum(axis=1)
    weights, (answer,) = np.exp(log_joint - logsumexp(log_joint)), estimate.answers
    std = np.sqrt(weights @ grid**2 - (weights @ grid) ** 2)
    assert answer.mean["x0"] - centre == pytest.approx(weights @ grid, abs=0.3 * std)
    assert answer.std["x0"] == pytest.approx(std, rel=0.2)
    assert estimate.log_evidence == pytest.approx(logsumexp(log_joint, b=width / 1000), abs=0.3)
    assert "IMPOSSIBLE_OUTCOME" not in [warning.code for warning in estimate.warnings]


@on_seeds(0.5, lead=2)
def test_two_such_lines_in_other_units_are_both_found(seed, rng):
    centres, offsets = rng.uniform([100, 600], [400, 900]), 0.05 * np.linspace(-2, 2, 12)
    p0 = " + ".join(f"0.9*exp(-((x - 1000*{name})/0.05)**2)" for name in "ab")
    places, chances = (centres[:, None] + offsets).ravel(), np.tile(line(offsets, 0.05), 2)
    estimate, _ = scanned(p0, {"a": UNIT, "b": UNIT}, places, chances, True, seed, rng)
    assert sorted(estimate.answers[0].mean.values()) == pytest.approx(centres / 1000, abs=1e-5)
    assert not estimate.warnings


@pytest.mark.parametrize("as_table", [True, False])
@on_seeds(0.75, lead=2)
def test_a_spot_that_is_narrow_in_two_parameters_is_found(as_table, seed, rng):
    centre, offsets = rng.uniform(0.1, 0.9, 2), 3e-6 * rng.uniform(-1, 1, (12, 2))
    spec = {"model": "formula", "p0": "0.9*exp(-((x - a)**2 + (y - b)**2)/3e-6**2)", "seed": seed}
    estimator = Estimator(spec | {"prior": {"a": UNIT, "b": UNIT}, "settings": {"x": {}, "y": {}}})
    zeros = rng.binomial(SHOTS, line(np.hypot(*offsets.T), 3e-6))
    places = (dict(zip("xy", each, strict=True)) for each in centre + offsets)
    rows = [Observation(0, 0, SHOTS, k, settings=x) for k, x in zip(zeros, places, strict=True)]
    estimator.observe_many(rows, as_table=as_table)
    assert estimator.region(0.999).contains(dict(zip("ab", centre, strict=True)))
    assert max(estimator.estimate().answers[0].std.values()) < 3e-7
    assert not estimator.estimate().warnings


@on_seeds(0.9, lead=2)
def test_a_candidate_is_not_ruled_out_because_its_particles_missed_the_line(seed, rng):
    candidates = [
        {"name": "line", "p0": "0.9*exp(-((x - x0)/3e-5)**2)", "prior": {"x0": UNIT}},
        {"name": "flat", "p0": "b", "prior": {"b": UNIT}},
    ]
    candidates = [each | {"model": "formula"} for each in candidates]
    estimator = Estimator({"candidates": candidates, "settings": {"x": {}}, "seed": seed})
    for offset in 3e-5 * np.linspace(-1.5, 1.5, 12):
        zeros = rng.binomial(SHOTS, line(offset, 3e-5))
        estimator.observe(shots=SHOTS, zeros=zeros, settings={"x": 0.4 + offset})
    assert estimator.estimate().models["line"] > 0.999


def test_the_search_calls_a_function_only_inside_its_prior():
    def p0(parameters, t, theta):
        assert np.abs(parameters["w"] - 0.5).max(initial=0) <= 0.5
        return np.cos(parameters["w"] * t / 2) ** 2

    estimator = Estimator({"prior": {"w": UNIT}, "seed": 1}, p0)
    assert estimator.observe(t=0, shots=5, zeros=4).observations == 1


def test_a_first_sweep_of_a_drifting_session_may_be_impossible_throughout():
    estimator = Estimator(RABI | {"drift": {"omega": {"rate": 0.01}}})
    estimator.observe_many([Observation(0, 0, 5, 4, clock=n) for n in range(10)], as_table=True)
    assert "IMPOSSIBLE_OUTCOME" in [warning.code for warning in estimator.estimate().warnings]


@pytest.mark.parametrize("as_table", [True, False])
def test_rows_that_nothing_explains_are_left_out_and_the_others_kept(as_table):
    rows = [Observation(t, 0, 10, 9 if t < 2 else 3) for t in (0, 1, 0, 3, 0)]
    estimator, without = Estimator(RABI), Estimator(RABI)
    estimator.observe_many(rows, as_table=as_table)
    without.observe_many(rows[1::2], as_table=as_table)
    (warning,) = estimator.estimate().warnings
    assert (warning.code, warning.message[:2]) == ("IMPOSSIBLE_OUTCOME", "3 ")
    assert estimator.estimate().log_evidence == pytest.approx(
        without.estimate().log_evidence, abs=0.2
    )
