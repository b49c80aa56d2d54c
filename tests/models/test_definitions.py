"""`[define]`, complex numbers, labelled settings and `[probabilities]`."""

import numpy as np
import pytest

from sfilter import Estimator
from sfilter.kernels.expression import evaluate, variable
from sfilter.models.formula import Scope
from sfilter_api.errors import InvalidInputError
from tests.support.oracles import UNIT

BASIS = {"settings": {"basis": {"values": ["x", "y z"]}, "control": {"values": [0, 0.1]}}}
COUNTS = {"model": None, "p0": None, "outcome": "counts"}
FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "abs")


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        *(
            (f"{name}(z)", getattr(np, name))
            for name in (*FUNCTIONS, "real", "imag", "conj", "angle")
        ),
        ("atan2(imag(z), real(z))", np.angle),
        ("(2 - 1.5e-1j)/z - z**-3 + -z*1j", lambda z: (2 - 0.15j) / z - z**-3 - z * 1j),
        ("z**(0.3 + z) + 2**z", lambda z: z ** (0.3 + z) + 2**z),
    ],
)
def test_complex_arithmetic_is_that_of_numpy(text, exact):
    z = np.append(np.random.default_rng(0).normal(size=(50, 2)) @ [1, 1j], [-2, 2j, -2j, 3])
    parts = Scope({x: variable(x) for x in ("z_i", "z_q")}).complex(text, "signal")
    real, imag = (evaluate(each, {"z_i": z.real, "z_q": z.imag}) for each in parts)
    np.testing.assert_allclose(real + 1j * imag, exact(z), rtol=1e-12, atol=1e-12)


def test_definitions_use_settings_and_one_another_in_any_order():
    spec = BASIS | {
        "model": "formula",
        "p0": "angle*half*(basis == 'y z') + 0.1*(control != 0.1) + 0*a",
        "define": {"half": "whole/2", "whole": "exp(-t)", "twice": "2*a"},
        "prior": {"a": UNIT, "angle": 0.8},
        "derived": {"four": "2*twice"},
    }
    estimator = Estimator(spec)
    found = estimator.predict(1, settings={"basis": ["x", "y z", "y z"], "control": [0, 0, 0.1]})
    np.testing.assert_allclose(found, [0.1, 0.1 + 0.4 / np.e, 0.4 / np.e])
    assert estimator.estimate().answers[0].mean["four"] == pytest.approx(2, abs=0.01)
    assert {estimator.suggest().settings["basis"] for _ in range(5)} <= {"x", "y z"}
    with pytest.raises(InvalidInputError, match=r"settings.basis: unknown label 'X'"):
        estimator.observe(t=1, shots=1, zeros=1, settings={"basis": "X", "control": 0})
    with pytest.raises(InvalidInputError, match=r"settings.basis: must be text"):
        estimator.observe(t=1, shots=1, zeros=1, settings={"basis": 0, "control": 0})


def doubled(count, term):
    return {"d0": "a"} | {f"d{n + 1}": term.format(f"d{n}") for n in range(count)}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"define": {"u": "v", "v": "u + 1"}},
            r"define.[uv]: depends on itself \(. uses . uses .\)",
        ),
        ({"define": {"a": "1"}}, "define.a: is the name of a parameter"),
        ({"define": {"cos": "1"}}, "define.cos: cannot be a name"),
        ({"p0": "u", "define": {"u": "a*b"}}, "define.u: column 3, .* unknown name 'b'"),
        ({"p0": "d40", "define": doubled(40, "{0} + {0}")}, "define.d8: .* 2000 characters with"),
        ({"p0": "d7", "define": doubled(7, "cos({0})*cos({0})")}, "define.d6: .* 100 functions"),
        ({"p0": "d40", "define": doubled(40, "{}")}, "nested more than 32 deep with"),
        ({"p0": "exp(1j*a*t)"}, "p0: is complex"),
        ({"p0": "max(a, 1j)"}, "max takes no complex number"),
        ({"p0": "(a == 1)"}, "only a setting can be compared"),
        (BASIS | {"p0": "a*control*(basis == 'z')"}, "unknown basis label 'z'"),
        (BASIS | {"p0": "a*control*basis"}, r"basis is no number; write \(basis == 'x'\)"),
        (BASIS | {"p0": "a*(control == 'x')"}, "control has no labels"),
        ({"model": "rabi", "p0": None, "prior": {"omega": UNIT}, "define": {"u": "1"}}, "define: "),
        (COUNTS, "probabilities: is required"),
        (COUNTS | {"probabilities": {"0": "a"}}, "two or more labels"),
        (COUNTS | {"probabilities": {"0": "a", "1": "a"}}, "probabilities: must sum to 1"),
        (COUNTS | {"probabilities": {"0": "a*exp(-t)", "1": "1 - a"}}, "must sum to 1"),
        (COUNTS | {"probabilities": {"0": "1 + a", "1": "rest"}}, "probabilities.1: is below 0"),
        (COUNTS | {"probabilities": {"0": "a", "1": "rest", "2": "rest"}}, "probabilities.2: is"),
        (COUNTS | {"probabilities": {"0": "1j*a", "1": "rest"}}, "probabilities.0: is complex"),
        ({"p0": None, "probabilities": {"0": "a", "1": "rest"}}, 'needs outcome = "counts"'),
    ],
)
def test_a_faulty_formula_is_refused_by_name(change, message):
    with pytest.raises(InvalidInputError, match=message):
        Estimator({"model": "formula", "p0": "a", "prior": {"a": UNIT}} | change)


def test_sixty_four_labels_give_the_posterior_of_their_bits():
    labels = [f"{number:06b}" for number in range(64)]
    formulas = {x: "*".join("a" if bit == "1" else "b" for bit in x) for x in labels}
    spec = {"outcome": "counts", "define": {"b": "1 - a"}, "probabilities": formulas, "seed": 1}
    estimator = Estimator(spec | {"prior": {"a": UNIT}})
    estimator.observe(counts={"000011": 3, "100000": 2})
    (row,), (answer,) = estimator.history(), estimator.estimate().answers
    assert (row.shots, list(row.counts)) == (5, labels)
    # 8 ones among 30 bits give a beta distribution.
    assert answer.mean["a"] == pytest.approx(9 / 32, abs=0.01)
    assert answer.std["a"] == pytest.approx(np.sqrt(9 * 23 / 33) / 32, rel=0.1)
    assert sum(estimator.predict().values()) == pytest.approx(1)
