"""`near`, and `carry_into`."""

import numpy as np
import pytest
from scipy import stats

from sfilter import Estimator, Spec
from sfilter_api.errors import InvalidInputError
from tests.support.days import REPEATED
from tests.support.oracles import UNIT, cells
from tests.support.seeds import on_seeds


@pytest.mark.parametrize(
    ("prior", "whole"),
    [(UNIT, stats.uniform()), ({"log_uniform": [0.01, 1]}, stats.loguniform(0.01, 1))],
    ids=["uniform", "log_uniform"],
)
@on_seeds(0.75)
def test_near_is_the_documented_mixture(seed, prior, whole):
    spec = {"model": "formula", "p0": "p", "prior": {"p": prior | {"near": [0.3, 0.01]}}}
    estimator, grid = Estimator(spec | {"seed": seed}), cells(*whole.support(), 20_000)
    for _ in range(4):
        estimator.observe(shots=100, zeros=36)
    parts = (x * stats.norm.pdf(grid, 0.3, y) for x, y in ((0.6, 0.01), (0.1, 0.05), (0.1, 0.25)))
    density = 0.2 * whole.pdf(grid) + sum(parts)
    joint = density / density.sum() * stats.binom.pmf(36, 100, grid) ** 4
    positions, weights = estimator.particles()
    assert weights @ (positions[:, 0] > 0.33) == pytest.approx(
        joint[grid > 0.33].sum() / joint.sum(), abs=0.05
    )
    assert estimator.estimate().log_evidence == pytest.approx(np.log(joint.sum()), abs=0.15)


@pytest.mark.parametrize("name", REPEATED)
@on_seeds(0.5, lead=2)
def test_the_next_day_takes_fewer_rows_and_a_move_is_found(seed, name):
    problem = REPEATED[name]
    first, ((still, _), (moved, truth)) = problem.two_days(seed)
    assert still.observations < first.observations
    assert (still.trusted, moved.trusted) == (True, True)
    assert not problem.is_silently_wrong(moved, truth)


def test_only_what_the_rows_narrowed_is_carried_and_the_spec_is_left_alone():
    prior = {"p": UNIT | {"near": [0.9, 0.1]}, "faint": UNIT | {"near": [0.5, 0.2]}, "fixed": 1}
    spec = {"model": "formula", "p0": "fixed*p + 1e-9*faint", "prior": prior, "seed": 1}
    estimator = Estimator(spec)
    bare = {"p": UNIT, "faint": UNIT, "fixed": 1}
    assert estimator.estimate().carry_into(spec)["prior"] == bare
    estimator.observe(shots=10_000, zeros=2000)
    near = {"near": [pytest.approx(0.2, abs=0.002), pytest.approx(0.008, rel=0.1)]}
    assert estimator.estimate().carry_into(spec) == spec | {"prior": bare | {"p": UNIT | near}}
    assert prior["p"]["near"] == [0.9, 0.1]
    assert Estimator(estimator.estimate().carry_into(Spec.parse(spec))).spec.prior["p"].near
    # A range that no longer holds the value gets none.
    narrowed = spec | {"prior": bare | {"p": {"uniform": [0.5, 1]}}}
    assert estimator.estimate().carry_into(narrowed) == narrowed


def test_a_sign_that_no_row_shows_is_not_carried():
    spec = {"model": "rabi", "prior": {"omega": {"uniform": [-1, 1]}}, "seed": 1}
    estimator = Estimator(spec)
    estimator.observe(t=2, shots=10_000, zeros=7000)
    assert estimator.estimate().carry_into(spec) == spec


def test_near_must_lie_in_the_range():
    with pytest.raises(InvalidInputError, match=r"prior.omega.near: 2 is outside the range"):
        Estimator({"model": "rabi", "prior": {"omega": UNIT | {"near": [2, 0.1]}}})


@pytest.mark.parametrize("name", ["T1", "twice"])
@on_seeds(0.9)
def test_a_narrow_near_does_not_meet_a_precision_for_the_rows(seed, rng, name):
    prior = {"T1": {"uniform": [5, 300], "near": [80, 2]}}
    spec = {"model": "formula", "p0": "exp(-t/T1)", "prior": prior, "derived": {"twice": "2*T1"}}
    stop = {"precision": {name: 4 if name == "T1" else 8}}
    estimator = Estimator(spec | {"stop": stop, "design": {"goal": ["T1"]}, "seed": seed})
    for _ in range(200):
        asked = estimator.suggest(20)
        if estimator.observe(asked, zeros=rng.binomial(20, np.exp(-asked.t / 95))).done:
            break
    answer = estimator.estimate().answers[0]
    assert abs(answer.mean["T1"] - 95) < 3 * answer.std["T1"]
