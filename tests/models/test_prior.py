import numpy as np
import pytest
from scipy import stats

from sfilter.models.prior import Distribution, Prior
from tests.support.oracles import UNIT
from tests.support.trees import model_of


@pytest.mark.parametrize(
    ("distribution", "reference"),
    [
        (Distribution("uniform", -1, 3), stats.uniform(-1, 4)),
        (Distribution("log_uniform", 1e-3, 10), stats.loguniform(1e-3, 10)),
        (Distribution("normal", 5e9, 2), stats.norm(5e9, 2)),
        (Distribution("beta", 0.5, 3), stats.beta(0.5, 3)),
    ],
)
def test_draws_and_density_match_scipy(distribution, reference):
    prior = Prior({"x": distribution})
    draws = prior.sample(2000, np.random.default_rng(0))
    assert stats.kstest(draws[0], reference.cdf).pvalue > 0.01
    assert np.ptp(prior.log_density(draws) - reference.logpdf(draws[0])) < 1e-6


def test_weights_never_sum_above_one():
    prior = Prior(dict.fromkeys(["w1", "w2"], Distribution("uniform", 0, 1)), shares=["w1", "w2"])
    draws = prior.sample(4000, np.random.default_rng(0))
    assert draws.sum(axis=0).max() <= 1
    assert draws.mean(axis=1) == pytest.approx([1 / 3, 1 / 3], abs=0.02)
    assert prior.log_density(np.array([[0.6], [0.6]])) == [-np.inf]


def test_only_a_whole_turn_wraps():
    turn, arc = Distribution("uniform", -3.1416, 3.1416), Distribution("uniform", -1, 1)
    prior = Prior({"a": turn, "b": arc, "c": turn}, phases=["a", "b"])
    assert prior.wrap(np.full((3, 1), 4.0))[:, 0] == pytest.approx([4 - 2 * np.pi, 4, 4])


def test_a_normal_prior_is_cut_to_the_physical_range_and_many_weights_can_be_drawn():
    prior = {f"E{n}": UNIT for n in range(1, 9)} | {f"w{n}": UNIT for n in range(1, 8)}
    model = model_of(model="spectrum", prior=prior | {"T2": {"normal": [1, 5]}})
    draws = model.prior.sample(4000, np.random.default_rng(0))
    assert draws[-1].min() >= 0
    assert draws[8:15].mean(axis=1) == pytest.approx([1 / 8] * 7, abs=0.01)
