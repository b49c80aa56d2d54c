"""What every law promises, and a law of two components through the whole estimator."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from sfilter import Estimator
from sfilter.kernels.expression import constant, evaluate
from sfilter.outcomes import LAWS
from sfilter.outcomes.analog import Analog
from sfilter.outcomes.law import Noise, column
from sfilter_api.values import Observation
from tests.support.oracles import cells
from tests.support.seeds import on_seeds

SHOTS, SIGNAL = 40, 0.3
GRID = np.linspace(-4, 4, 8001)
# Every outcome that matters, as a row's fields, and the measure of each.
OUTCOMES = {
    "binomial": ([{"zeros": k} for k in range(SHOTS + 1)], 1),
    "photons": ([{"photons": k} for k in range(200)], 1),
    "analog": ([{"value": x} for x in GRID], GRID[1] - GRID[0]),
}


def distribution(name, noise, signal=SIGNAL):
    """The columns of all the outcomes, and their probabilities."""
    law, (outcomes, measure) = LAWS[name], OUTCOMES[name]
    columns = np.array([law.outcomes(Observation(0, 0, SHOTS, **x)) for x in outcomes], float).T
    density = law.log_density([constant(signal)], Noise(*map(constant, noise)))
    values = {column(x).name: y for x, y in zip(law.columns, columns, strict=True)}
    return columns, measure * np.exp(evaluate(density, values))


@pytest.mark.parametrize("scatter", [0.0, 0.2])
@pytest.mark.parametrize("name", LAWS)
def test_the_residuals_and_the_variance_are_those_of_the_log_probability(name, scatter):
    law, noise = LAWS[name], Noise(0.0, scatter, 1.0)
    columns, chances = distribution(name, noise)
    (measured,), signal = law.measured(columns), np.full(len(chances), SIGNAL)
    assert (chances.sum(), chances @ measured) == pytest.approx((1, SIGNAL), rel=1e-5)
    variance = law.unit_variance(signal) / law.precision(columns, signal, noise)
    np.testing.assert_allclose(variance, chances @ (measured - SIGNAL) ** 2, rtol=1e-4)
    planned = law.variance(law.planned(SHOTS, np.empty((0, len(columns)))), noise)
    assert np.polyval(planned[::-1], SIGNAL) == pytest.approx(variance[0])


@pytest.mark.parametrize("name", LAWS)
def test_the_deviance_is_twice_the_log_likelihood_lost(name):
    law, noise, signals = LAWS[name], Noise(0.0, 0.0, 1.0), (SIGNAL, 0.4)
    (columns, first), (_, second) = (distribution(name, noise, x) for x in signals)
    (measured,), is_likely = law.measured(columns), first > 1e-6
    precision = law.precision(columns, np.full(len(measured), SIGNAL), noise)
    near, far = (precision * law.unit_deviance(measured, np.array(x)) for x in signals)
    lost = 2 * np.log(first[is_likely] / second[is_likely])
    np.testing.assert_allclose((far - near)[is_likely], lost, atol=1e-5)


class TwoChannels(Analog):
    """Two voltages, each with levels of its own. The row's `error` holds the second."""

    columns = ("first", "second", "shots")
    levels = (("a0", "a1"), ("b0", "b1"))
    SIGMA = 0.1

    def checked(self, reading, shots, has_sigma):
        return {"value": reading.value, "error": reading.error}

    def outcomes(self, observation):
        return observation.value, observation.error, observation.shots

    def planned(self, shots, latest):
        return 0, 0, shots

    def spreads(self, columns):
        return ()

    def log_density(self, signal, noise):
        misses = [(column(x) - y) / self.SIGMA for x, y in zip(self.columns, signal, strict=False)]
        return -0.5 * sum(x * x for x in misses) - math.log(math.tau * self.SIGMA**2)

    def measured(self, columns):
        return np.asarray(columns[:2])

    def variance(self, columns, noise):
        return self.SIGMA**2, 0.0, 0.0


def channels(omega, t, second_gain=1.0):
    p0 = np.cos(np.multiply(omega, t) / 2) ** 2
    return 0.2 * p0, second_gain * (1 - 1.5 * p0)


@pytest.fixture
def two_channels(monkeypatch):
    monkeypatch.setitem(LAWS, "analog", TwoChannels())

    def run(seed, rng, second_gain=1.0, **more):
        prior = {"omega": {"uniform": [0, 1]}, "a0": 0.2, "a1": 0, "b0": -0.5, "b1": 1}
        spec = {"model": "rabi", "outcome": "analog", "seed": seed, "prior": prior}
        estimator = Estimator(spec | {"design": {"t_max": 30}} | more)
        for clock in range(40):
            asked = estimator.suggest()
            first, second = rng.normal(channels(0.37, asked.t, second_gain), TwoChannels.SIGMA)
            estimator.observe(asked, value=first, error=second, clock=clock)
        return estimator

    return run


@pytest.mark.parametrize("design", [{}, {"strategy": "information"}, {"goal": ["omega"]}])
@on_seeds(0.5, lead=2)
def test_two_components_give_the_grid_posterior(two_channels, design, seed, rng):
    estimator, grid = two_channels(seed, rng, design=design | {"t_max": 30}), cells(0, 1, 20_000)
    log_joint = sum(
        stats.norm.logpdf([[x.value], [x.error]], channels(grid, x.t), 0.1).sum(axis=0)
        for x in estimator.history()
    )
    weights, estimate = np.exp(log_joint - logsumexp(log_joint)), estimator.estimate()
    mean, answer = weights @ grid, estimate.answers[0]
    std = np.sqrt(weights @ (grid - mean) ** 2)
    assert answer.mean["omega"] == pytest.approx(mean, abs=0.2 * std)
    assert answer.std["omega"] == pytest.approx(std, rel=0.15)
    assert estimate.log_evidence == pytest.approx(logsumexp(log_joint, b=1 / len(grid)), abs=0.3)
    assert (estimate.reduced_chi2, estimate.warnings) == (pytest.approx(1, abs=0.4), ())
    np.testing.assert_allclose(estimator.predict([3.0]).T, channels(mean, [3.0]), atol=0.01)


@pytest.mark.parametrize("drift", [{}, {"omega": {"rate": 1e-4}}], ids=["constant", "tracking"])
@on_seeds(0.5, lead=2)
def test_a_misfit_in_the_second_component_alone_is_seen(two_channels, drift, seed, rng):
    right, wrong = (two_channels(seed, rng, gain, drift=drift).estimate() for gain in (1.0, 4.0))
    assert not right.warnings
    assert "MODEL_MISFIT" in [warning.code for warning in wrong.warnings]
