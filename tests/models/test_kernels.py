import gc
import weakref

import numpy as np
import pytest
from scipy.special import xlogy

from sfilter.kernels import compiler
from sfilter.kernels.expression import variable
from tests.support import oracles
from tests.support.oracles import UNIT
from tests.support.trees import counts, model_of

HALF = {"uniform": [0.1, 0.4]}


def hadamard(energy, t, theta):
    return np.cos((energy - theta) * t / 2) ** 2


def fringe(f, t, phase):
    return np.cos(2 * np.pi * f * t + phase)


def levels(count):
    prior = {f"lambda{n}": UNIT for n in range(1, count)}
    return {"model": "rge", "prior": prior}, oracles.rge


CASES = {
    "rabi": ({"model": "rabi", "prior": {"omega": UNIT}}, lambda x, t, _: oracles.rabi(x[0], t)),
    **{f"rge of {count} levels": levels(count) for count in (2, 3, 4, 5, 6, 9)},
    "phase": (
        {"model": "phase", "prior": {"E": UNIT}},
        lambda x, t, theta: hadamard(x[0], t, theta) / 2 + 0.25,
    ),
    "phase with the printed hedge": (
        {"model": "phase", "printed_hedge": True, "prior": {"E": UNIT, "hedge": HALF}},
        lambda x, t, theta: (1 - x[1]) * hadamard(x[0], t, theta) + x[1],
    ),
    "spectrum": (
        {"model": "spectrum", "prior": {"E1": UNIT, "E2": UNIT, "E3": 0.2}},
        lambda x, t, theta: (hadamard(x, t, theta).sum(0) + hadamard(0.2, t, theta)) / 3,
    ),
    "spectrum with weights": (
        {"model": "spectrum", "prior": {"E2": UNIT, "w1": UNIT, "E1": UNIT}},
        lambda x, t, theta: x[1] * hadamard(x[2], t, theta) + (1 - x[1]) * hadamard(x[0], t, theta),
    ),
    "ramsey": (
        {"model": "ramsey", "prior": {"f": HALF}},
        lambda x, t, theta: (1 + fringe(x[0], t, theta)) / 2,
    ),
    "ramsey in full": (
        {
            "model": "ramsey",
            "prior": {"f1": HALF, "f2": HALF, "T2": {"log_uniform": [10, 1e3]}, "phi": UNIT}
            | {"w1": 0.3, "amplitude": 0.4, "offset": 0.45},
        },
        lambda x, t, theta: (
            0.45
            + 0.4
            * np.exp(-t / x[2])
            * (0.3 * fringe(x[0], t, x[3] + theta) + 0.7 * fringe(x[1], t, x[3] + theta))
        ),
    ),
    "rabi with noise": (
        {"model": "rabi", "prior": {"omega": UNIT, "contrast": HALF, "bias": 0.02, "T2": 50}},
        lambda x, t, _: 0.52 + x[1] * np.exp(-t / 50) * (oracles.rabi(x[0], t) - 0.5),
    ),
    "rge with decay": (
        {"model": "rge", "prior": {"lambda1": UNIT, "lambda2": UNIT, "decay": HALF}},
        lambda x, t, _: 1 / 3 + np.exp(-t * x[2]) * (oracles.rge(x[:2], t) - 1 / 3),
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("size", [1, 257, 1000])
def test_kernel_equals_numpy_for_phases_up_to_1000_rad(name, size):
    spec, expected = CASES[name]
    model = model_of(**spec)
    positions = model.prior.sample(size, np.random.default_rng(0))
    settings = np.array([(0, 0), (0.3, 0.7), (17.0, 0.2), (390.0, 0.9), (1000 / 2.6, 0.0)])
    if not name.startswith("ramsey"):
        settings[-1, 0] = 1000
    (found,) = model.likelihood.signal(positions, settings)
    for row, (t, theta) in zip(found, settings, strict=True):
        np.testing.assert_allclose(row, expected(positions, t, theta), rtol=0, atol=1e-12)


@pytest.mark.parametrize("shots", [1, 2, 3, 4, 1000, 0.37])
def test_log_likelihood_of_a_long_history(shots):
    model, rng = model_of(**oracles.RGE), np.random.default_rng(0)
    positions = rng.random((2, 300))
    zeros = rng.integers(0, shots + 1, 900) if shots >= 1 else shots * rng.random(900)
    rows = np.column_stack([5 + 50 * rng.random(900), np.zeros(900), zeros, shots - zeros])
    p = oracles.rge(positions[:, None], rows[:, :1])
    expected = (xlogy(rows[:, 2:3], p) + xlogy(rows[:, 3:], 1 - p)).sum(axis=0)
    np.testing.assert_allclose(
        model.likelihood.log_likelihood(positions, counts(rows)), expected, 1e-8
    )


@pytest.mark.parametrize("shots", [1, 10])
def test_a_value_that_is_no_probability_rules_out_its_particle_alone(shots):
    model = model_of(model="formula", p0="x + 0*sqrt(3 - x)", prior={"x": {"uniform": [-9, 9]}})
    positions = np.array([[-0.1, 0, 0.25, 1, 1.1, 4]])
    found = model.likelihood.log_likelihood(positions, counts([[0, 0, shots, 0]]))
    np.testing.assert_allclose(
        found, [-np.inf, -np.inf, shots * np.log(0.25), 0, -np.inf, -np.inf], atol=1e-14
    )


def test_huge_phases_still_give_probabilities():
    model = model_of(**oracles.RABI)
    p = model.likelihood.signal(np.linspace(-1, 1, 99)[None], np.array([[1e17, 0], [1e150, 0]]))
    assert np.abs(p - 0.5).max() <= 0.5 + 1e-14


def test_a_kernel_that_dies_in_a_cycle_is_freed_without_a_crash(monkeypatch):
    monkeypatch.setattr(compiler, "_machine_code", compiler._machine_code.__wrapped__)
    cycle = [compiler.compile_expression(variable("x") + 1, ["x"], [])]
    cycle.append(cycle)
    owner = weakref.ref(cycle[0].owner)
    del cycle
    gc.collect()
    assert owner() is None
