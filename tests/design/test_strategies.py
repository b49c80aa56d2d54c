import numpy as np
import pytest
from scipy import stats

from sfilter import Estimator
from sfilter.design.forecast import Forecast
from sfilter.design.sample import Sample
from sfilter.design.settings import DesignSettings
from sfilter.design.strategies import Request, next_settings
from sfilter.inference.average import ModelAverage
from sfilter.inference.structure.tree import Node
from sfilter_api.errors import InvalidInputError
from tests.support import oracles
from tests.support.oracles import RABI, RGE, UNIT, closed_loop
from tests.support.seeds import on_seeds
from tests.support.trees import cluster, clusters, counts, model_of

PUBLISHED = DesignSettings("pgh", 0, np.inf, 0, 1, 0, 0, 16, "shot", 0, (), True)
STRATEGIES = ["pgh", "information"]


def guesses(leaves, model, **settings):
    rng, design = np.random.default_rng(0), PUBLISHED._replace(**settings)
    average = ModelAverage.of(Node("filter"), {0: clusters(*leaves)})
    request = Request(design, 1, counts([]), (), 1, rng)
    return np.array([next_settings(average, [model], request) for _ in range(200)]).T


def test_pgh_asks_the_least_probable_leaf():
    model = model_of(model="phase", prior={"E": UNIT, "hedge": UNIT})
    leaves = [([[0.1, 0.3], [0, 1]], 0.9), ([[0.7, 0.71], [0, 1]], 0.1)]
    t, theta = guesses(leaves, model, pgh_constant=2)
    assert np.median(t) == pytest.approx(200)
    assert np.mean(np.isin(theta, [0.7, 0.71])) > 0.98


@pytest.mark.parametrize(("weight", "share"), [(0.05, 1), (1e-3, 0.5), (1e-5, 0)])
def test_a_faint_leaf_gets_a_share_of_the_experiments(weight, share):
    leaves = [([[0.1, 0.3]], 1 - weight), ([[0.7, 0.71]], weight)]
    t, _ = guesses(leaves, model_of(**RABI), branch_floor=0.03)
    assert np.mean(t > 50) == pytest.approx(share, abs=0.1)


def test_the_widest_leaf_caps_t():
    leaves = [([[0.1, 0.3]], 0.9), ([[0.7, 0.7001]], 0.1)]
    t, _ = guesses(leaves, model_of(**RABI), width_cap=2)
    assert 10 <= t.min() < t.max() <= 20


def test_cycles_are_turned_into_radians():
    t, theta = guesses([([[1.0, 2.0]], 1)], model_of(model="ramsey", prior={"f": UNIT}))
    assert np.median(t) == pytest.approx(1 / (2 * np.pi))
    assert np.mean(np.isin(theta.round(9), [-1, -2])) > 0.98


def test_a_collapsed_leaf_gives_the_longest_useful_time():
    t, _ = guesses([([[0.5, 0.5]], 1)], model_of(**RABI))
    assert 1e12 < t.min() < t.max() < 1e13


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_times_stay_on_the_grid_and_in_the_window_yet_vary(strategy):
    design = {"strategy": strategy, "t_min": 2.25, "t_max": 30.3, "t_step": 0.1}
    estimator = closed_loop(RABI | {"design": design, "shots": 5}, oracles.rabi, 0.62, 120)
    t = np.array([observation.t for observation in estimator.history()])
    assert 2.25 <= t.min() < t.max() <= 30.3
    np.testing.assert_allclose(t / 0.1, np.round(t / 0.1))
    assert len(set(t[-40:])) > 15
    means = sorted(mode.mean["omega"] for mode in estimator.estimate().modes)
    assert means == pytest.approx([-0.62, 0.62], abs=0.01)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_decay_limits_t_and_learning_goes_on(strategy):
    def p0(energy, t, theta):
        return 0.5 + 0.9 * np.exp(-t / 50) * np.cos((energy - theta) * t) / 2

    prior = {"E": UNIT, "hedge": 0, "contrast": 0.9, "T2": {"log_uniform": [5, 5000]}}
    spec = {"model": "phase", "seed": 1, "shots": 100, "prior": prior}
    estimator = closed_loop(spec | {"design": {"strategy": strategy}}, p0, 0.3, 150)
    assert max(observation.t for observation in estimator.history()[50:]) < 130
    mode = estimator.estimate().modes[0]
    assert mode.std["E"] < 1.5e-3
    assert mode.mean["E"] == pytest.approx(0.3, abs=4 * mode.std["E"])
    assert mode.mean["T2"] == pytest.approx(50, abs=4 * mode.std["T2"])


@pytest.mark.parametrize("shots", [1, 3, 50])
def test_information_is_about_twice_the_mutual_information(shots):
    rng = np.random.default_rng(0)
    p = np.clip(rng.normal(0.4, 0.1, 384), 0, 1)
    outcomes = stats.binom.pmf(np.arange(shots + 1)[:, None], shots, p)
    exact = stats.entropy(outcomes.mean(axis=1)) - stats.entropy(outcomes).mean()
    model = model_of(model="formula", p0="x", prior={"x": UNIT})
    sample = Sample([(model, cluster(p), 1.0)], shots, counts([]), rng)
    assert Forecast(sample)(np.zeros((1, 2)))[0, 1] == pytest.approx(2 * exact, rel=0.05)


def test_information_learns_faster_than_pgh():
    def width(strategy):
        spec = RGE | {"design": {"strategy": strategy}}
        return closed_loop(spec, oracles.rge, (0.75, 0.15), 150).estimate().modes[0].std["lambda1"]

    assert width("information") < width("pgh") / 5


def test_a_second_buys_shorter_times_unless_overhead_dominates():
    def typical_time(**design):
        estimator = Estimator(RGE | {"design": {"strategy": "information", **design}})
        return np.mean([estimator.suggest(shots=100).t for _ in range(30)])

    assert typical_time(per="second") < typical_time() < typical_time(per="second", overhead=1e9)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_model_with_no_time_scale_needs_t_max_and_then_uses_the_whole_window(strategy):
    spec = {"model": "rabi", "seed": 1, "prior": {"omega": 1.0, "contrast": UNIT}}
    estimator = Estimator(spec | {"design": {"strategy": strategy}})
    with pytest.raises(InvalidInputError, match=r"design\.t_max: is required"):
        estimator.suggest()
    assert estimator.observe(t=1, shots=5, zeros=4).observations == 1
    estimator = Estimator(spec | {"design": {"strategy": strategy, "t_max": 10}})
    t = [estimator.suggest().t for _ in range(50)]
    assert 0 < min(t) < 2 < 8 < max(t) <= 10


def decay(seed, rng, **more):
    """The median t of 40 rows on a T1 of 40, and the error bar after them."""
    prior = {"T1": {"log_uniform": [1, 300]}, "a": {"uniform": [0.5, 1]}}
    spec = {"model": "formula", "p0": "1 - a*exp(-t/T1)", "prior": prior, "shots": 20, "seed": seed}
    estimator = Estimator(spec | more)
    for clock in range(40):
        asked = estimator.suggest()
        zeros = rng.binomial(20, 1 - 0.8 * np.exp(-asked.t / 40))
        estimator.observe(asked, zeros=zeros, clock=clock)
    return np.median([x.t for x in estimator.history()]), estimator.estimate().answers[0].std["T1"]


@on_seeds(0.75, lead=2)
def test_information_a_second_uses_the_short_times_of_a_decay(seed, rng):
    designs = ({"strategy": "information", "per": per} for per in ("shot", "second"))
    (per_shot, _), (per_second, _) = (decay(seed, rng, design=each) for each in designs)
    assert per_second < per_shot / 2


@on_seeds(0.5, lead=2)
def test_rows_that_take_no_time_do_not_stall_a_drifting_session(seed, rng):
    _, std = decay(seed, rng, drift={"T1": {"rate": 0.01}}, design={"per": "second"})
    assert std < 25
