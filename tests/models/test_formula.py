import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sfilter import Estimator
from sfilter.kernels.expression import evaluate, variable
from sfilter.models.formula import Scope
from sfilter_api.errors import InvalidInputError
from tests.support import oracles
from tests.support.oracles import UNIT
from tests.support.trees import model_of

X = np.concatenate([np.linspace(-1, 1, 81), [-700, -30, -2, 1e-9, 3, 30, 700]])
FUNCTIONS = "sin cos exp log log2 log10 sqrt abs arcsin arccos arctan sinh cosh tanh sinc"


def values_of(p0, x=X, t=2.0, theta=0.5):
    model = model_of(model="formula", p0=p0, prior={"x": UNIT})
    return model.likelihood.signal(x[None].copy(), np.array([[t, theta]]))[0, 0]


@pytest.mark.parametrize("name", [*FUNCTIONS.split(), "tan"])
def test_functions_equal_numpy(name):
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(X)
    np.testing.assert_allclose(values_of(f"{name}(x)"), expected, rtol=1e-12, atol=2e-13)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x**2", -(X**2)),
        ("x^3 - 2*x/4/2", X**3 - X / 4),
        ("2**-abs(x)", 2 ** -abs(X)),
        ("x * 2**3**2", X * 512),
        ("abs(x)**1.5", abs(X) ** 1.5),
        ("(x + 5)**-2 * pi", np.pi / (X + 5) ** 2),
        ("min(x, t) + max(x, theta) - pow(x, 2)", np.minimum(X, 2) + np.maximum(X, 0.5) - X**2),
        (" x\n + .5e1 - +1.", X + 4),
    ],
)
def test_arithmetic_has_the_precedence_of_python(text, expected):
    np.testing.assert_allclose(values_of(text), expected, rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("name", ["min", "max"])
@pytest.mark.parametrize("arguments", ["sqrt(x), 1", "1, sqrt(x)"])
def test_min_and_max_do_not_hide_an_undefined_value(name, arguments):
    assert np.array_equal(np.isnan(values_of(f"{name}({arguments})")), X < 0)


def test_a_stretched_exponential_is_one_at_time_zero():
    assert values_of("exp(-(t/x)**1.5)", np.array([3.0]), t=0.0) == pytest.approx([1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cos(omeg*t)", r"column 5, at 'cos\(>>>omeg.*nearest is 'omega'"),
        ("coss(omega)", "column 1.*nearest is 'cos'"),
        ("2 omega", "column 3.*expected an operator"),
        ("cos(omega", r"column 10.*expected an operator or \), found the end"),
        ("cos(omega, t)", "cos takes 1 argument"),
        ("omega.real", "column 6"),
        ("__import__('os')", "unknown function '__import__'"),
        ("omega if t else 1", "column 7"),
        ("[omega][0]", "column 1"),
        ("omega + 9**9**9", "column 9.*not a finite number"),
        ("(" * 40 + "omega" + ")" * 40, "nested more than 32"),
        ("-" * 500 + "omega", "nested more than 32"),
        ("omega" + "+t" * 1000, "limit is 2000"),
        ("+".join(["cos(omega)"] * 101), "more than 100 functions"),
        ("cos(t)", "prior.omega: does not appear"),
    ],
)
def test_errors_point_at_the_place(text, message):
    with pytest.raises(InvalidInputError, match=message):
        model_of(model="formula", p0=text, prior={"omega": UNIT})


def test_the_longest_flat_formula_compiles():
    np.testing.assert_allclose(values_of("x" + "+t" * 999), X + 1998)


@given(
    st.lists(
        st.sampled_from(
            [
                *[
                    "x",
                    "t",
                    "(",
                    ")",
                    "+",
                    "-",
                    "*",
                    "/",
                    "**",
                    ",",
                    "0",
                    "1.5",
                    "cos",
                    "min",
                    ".",
                    "'",
                    "é",
                ],
                " ",
            ]
        )
    )
)
def test_any_text_parses_or_is_refused_cleanly(tokens):
    with contextlib.suppress(InvalidInputError):
        expression = Scope({"x": variable("x")}).real("".join(tokens), "p0")
        assert evaluate(expression, {"x": 0.3, "t": 2.0}).shape == ()


@pytest.mark.parametrize(
    ("p0", "radians", "theta", "decay_time"),
    [
        ("b * cos(a*t/2)**2", [1, 0], "none", np.inf),
        ("(1 + b * 0.9**t * cos(2*pi*a*t + theta)) / 2", [2 * np.pi, 0], "phase", 9.49),
        ("(1 + exp(-(t/b)**2) * cos((a - theta)*t)) / 2", [1, 0], "energy", 0.5),
        ("(1 + cos(a*t + b) / (1 + t)) / 2", [1, 0], "none", np.e - 1),
        ("a * exp(-t/b)", [0, 0], "none", 0.5),
        ("a / (1 + t/b)", [0, 0], "none", (np.e - 1) / 2),
        ("a + b*t", [0, 0], "none", np.inf),
        ("(1 + b * sinc(a*t/pi)) / 2", [1, 0], "none", np.inf),
        ("(2 + cos(a*t) + exp(-t/b) * cos(3*t)) / 4", [1, 0], "none", np.inf),
        ("(cos(a*t)**2 + exp(-t/b)) / 2", [2, 0], "none", np.inf),
    ],
)
def test_the_design_learns_what_it_needs_from_the_formula(p0, radians, theta, decay_time):
    model = model_of(model="formula", p0=p0, prior={"a": UNIT, "b": UNIT})
    np.testing.assert_allclose(model.radians, radians, 1e-9)
    assert model.theta == theta
    assert model.decay_time(np.array([0.5, 0.5])) == pytest.approx(decay_time, rel=0.2)


def test_the_spec_can_name_the_frequencies():
    design = {"frequencies": ["b"], "frequency_unit": "cycles", "theta": "phase"}
    model = model_of(
        model="formula", p0="cos(a*b*t)**2", prior={"a": UNIT, "b": UNIT}, design=design
    )
    assert (model.radians.tolist(), model.theta) == ([0, 2 * np.pi], "phase")


@pytest.mark.parametrize("likelihood", [None, lambda p, t, theta: oracles.rabi(p["w"] * p["k"], t)])
def test_a_formula_and_a_function_close_the_loop(likelihood):
    spec = {"seed": 2, "shots": 5, "prior": {"w": UNIT, "k": 1}}
    if likelihood is None:
        spec |= {"model": "formula", "p0": "cos(k*w*t/2)**2"}
    estimator = oracles.closed_loop(Estimator(spec, likelihood), oracles.rabi, 0.4, 80)
    mode = estimator.estimate().modes[0]
    assert mode.std["w"] < 1e-3
    assert estimator.region(0.999).contains({"w": 0.4})


def test_a_formula_with_no_frequency_is_measured_near_its_decay_time():
    spec = {"model": "formula", "p0": "exp(-t/T1)", "prior": {"T1": {"log_uniform": [1e-6, 1e-2]}}}
    estimator = oracles.closed_loop(
        spec | {"seed": 1, "shots": 100}, lambda t1, t, _: np.exp(-t / t1), 8e-5, 40
    )
    assert estimator.estimate().modes[0].mean["T1"] == pytest.approx(8e-5, rel=0.1)


def test_a_function_that_fails_changes_nothing():
    def likelihood(parameters, t, theta):
        return parameters["x"] if t < 2 else np.zeros(3)

    estimator = Estimator({"prior": {"x": UNIT}}, likelihood)
    estimator.observe(t=1, shots=5, zeros=2)
    before = estimator.snapshot()
    with pytest.raises(InvalidInputError, match=r"likelihood: must return \d+ real numbers"):
        estimator.observe(t=3, shots=5, zeros=2)
    assert estimator.snapshot() == before
