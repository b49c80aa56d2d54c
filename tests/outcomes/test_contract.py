"""What every law promises."""

import numpy as np
import pytest

from sfilter.kernels.expression import constant, evaluate
from sfilter.outcomes import LAWS, law_of
from sfilter.outcomes.law import Noise, column
from sfilter_api.values import Observation

SHOTS = 40
GRID = np.linspace(-2, 2, 201)
STEP = GRID[1] - GRID[0]
# Every outcome that matters, as a row's fields; the measure of each; and two signals.
OUTCOMES = {
    "binomial": ([{"zeros": k} for k in range(SHOTS + 1)], 1, [0.3], [0.4]),
    "photons": ([{"photons": k} for k in range(200)], 1, [0.3], [0.4]),
    "analog": ([{"value": x} for x in GRID], STEP, [0.3], [0.4]),
    # These lie on the readout's axis, where the noise is the same at both.
    "iq": (
        [{"value": complex(x, y)} for x in GRID for y in GRID],
        STEP**2,
        [0.2, 0.1],
        [-0.2, -0.1],
    ),
    "counts": (
        [
            {"counts": {"a": a, "b": b, "c": SHOTS - a - b}}
            for a in range(SHOTS + 1)
            for b in range(SHOTS + 1 - a)
        ],
        1,
        [0.3, 0.05, 0.65],
        [0.4, 0.1, 0.5],
    ),
}


def noise_of(scatter):
    sizes = {"scatter": scatter, "sigma": 1.0, "projection": 1.0, "impurity": 0.05}
    return Noise.of(sizes, 0.0, (1.0, -1.0, 0.5, -0.5))


def distribution(name, noise, signal):
    """The law, the columns of all the outcomes, and their probabilities."""
    law, (outcomes, measure, *_) = law_of(name, "abc"), OUTCOMES[name]
    columns = np.array([law.outcomes(Observation(0, 0, SHOTS, **x)) for x in outcomes], float).T
    terms = Noise(*map(constant, noise[:-1]), [*map(constant, noise.levels)])
    density = law.log_density([*map(constant, signal)], terms)
    values = {column(x).name: y for x, y in zip(law.columns, columns, strict=True)}
    return law, columns, measure * np.exp(evaluate(density, values))


def compared(law, columns, signal, noise):
    signal = np.repeat(np.array(signal)[:, None], columns.shape[1], axis=1)
    measured, signal = (law.aligned(x, noise) for x in (law.measured(columns), signal))
    return measured, signal, law.precision(columns, signal, noise)


@pytest.mark.parametrize("scatter", [0.0, 0.2])
@pytest.mark.parametrize("name", LAWS)
def test_the_residuals_and_the_variance_are_those_of_the_log_probability(name, scatter):
    noise, given = noise_of(scatter), OUTCOMES[name][2]
    law, columns, chances = distribution(name, noise, given)
    assert [chances.sum(), *law.measured(columns) @ chances] == pytest.approx([1, *given], rel=1e-5)
    measured, signal, precision = compared(law, columns, given, noise)
    variance = law.unit_variance(signal) / precision
    scores = (measured - signal) / np.sqrt(variance)
    # The components are independent, but for the constraint that counts sum to their shots.
    sizes = np.linalg.eigvalsh((scores * chances) @ scores.T)
    np.testing.assert_allclose(sizes, [0] * law.constraints + [1] * law.freedom, atol=1e-4)
    a, b, c = law.variance(law.planned(SHOTS, np.empty((0, len(columns)))), noise)
    assert a + signal[:, 0] * (b + c * signal[:, 0]) == pytest.approx(variance[:, 0])


@pytest.mark.parametrize("name", LAWS)
def test_the_deviance_is_twice_the_log_likelihood_lost(name):
    noise, signals = noise_of(0.0), OUTCOMES[name][2:]
    (law, columns, first), (*_, second) = (distribution(name, noise, x) for x in signals)
    pairs, is_likely = [compared(law, columns, x, noise) for x in signals], first > 1e-6
    near, far = ((z * law.unit_deviance(x, y)).sum(axis=0) for x, y, z in pairs)
    lost = 2 * np.log(first[is_likely] / second[is_likely])
    np.testing.assert_allclose((far - near)[is_likely], lost, atol=1e-5)
    _, signal, precision = pairs[0]
    mean, variance = (x[:, 0].sum() for x in law.deviance_moments(precision, signal))
    assert mean == pytest.approx(first @ near, rel=0.05)
    assert variance == pytest.approx(first @ (near - mean) ** 2, rel=0.2)
