import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

from sfilter.inference.clustering import clusters
from sfilter.inference.smc.population import Population, pooled
from sfilter.inference.smc.sampler import Run, step
from sfilter.kernels.sampling import draw, standard_normals, systematic
from sfilter.kernels.weights import normalise
from sfilter.outcomes.history import History
from tests.support.oracles import RABI
from tests.support.trees import counts, model_of

LOG_WEIGHTS = st.lists(st.floats(-2000, 2000), min_size=1, max_size=300)


@given(LOG_WEIGHTS)
def test_weights_are_normalised_without_overflow(log_weights):
    weights, log_total, effective_size = normalise(np.array(log_weights))
    assert log_total == pytest.approx(logsumexp(log_weights), abs=1e-9)
    np.testing.assert_allclose(weights, np.exp(log_weights - logsumexp(log_weights)), atol=1e-12)
    assert effective_size == pytest.approx(1 / (weights**2).sum())


@pytest.mark.parametrize("faint", [5e-324, 1e-319, 1e-308, 1e-300, 1e-280])
def test_a_row_that_only_a_vanishing_weight_explains_leaves_a_population(faint):
    before = Population.of(np.array([[0.0, 1.0]]), np.array([faint, 1.0]))
    after, log_mean = before.reweighted(np.array([0.0, -800.0]))
    assert after.weights.sum() == after.masses.sum() == after.effective_size == pytest.approx(1)
    assert -800 <= log_mean <= np.log(faint) + 1e-9


@given(LOG_WEIGHTS, st.integers(1, 500), st.floats(0, 1, exclude_max=True))
def test_draws_follow_the_weights_and_skip_the_dead(log_weights, count, offset):
    weights = normalise(np.array(log_weights))[0]
    copies = np.bincount(systematic(weights, count, offset), minlength=len(weights))
    assert np.abs(copies - count * weights).max() <= 1 + 1e-9
    assert not copies[weights == 0].any()
    chosen = draw(weights, offset)
    assert weights[chosen] > 0
    assert weights[:chosen].sum() - 1e-9 <= offset <= weights[: chosen + 1].sum() + 1e-9


def test_moments_keep_a_narrow_line_far_from_zero_and_wrap_a_phase():
    noise = np.random.default_rng(0).normal(size=(2, 1000)) * [[0.01], [0.1]]
    positions = np.array([5e9 + noise[0], (noise[1] + 2 * np.pi) % (2 * np.pi)])
    _, covariance = clusters.whole_moments(positions, np.full(1000, 1e-3), np.array([0, 2 * np.pi]))
    np.testing.assert_allclose(covariance, np.cov(noise, bias=True), rtol=1e-3)


def test_a_single_point_has_a_usable_shape():
    one = clusters.describe(np.array([[3.0], [0.0]]), np.ones(1), np.zeros(1, int), np.zeros(2))
    assert (np.diagonal(clusters.shapes(one)[0]) > 0).all()


def test_history_merges_equal_settings_and_keeps_earlier_views():
    history = earlier = History.of(counts([])).appended((2, 0), (1, 0))
    for index in range(200):
        history = history.appended((1 + index % 2, 0), (1, 2))
    assert (earlier.rows.settings.tolist(), earlier.rows.outcomes.tolist()) == ([[2, 0]], [[1, 0]])
    merged = model_of(**RABI).likelihood.merged(history.rows)
    assert (merged.t.tolist(), merged.outcomes.tolist()) == ([1, 2], [[100, 200], [101, 200]])


def labelled():
    rng = np.random.default_rng(0)
    positions, labels = rng.random((2, 50)), rng.choice([0, 2, 5], 50)
    return Population.of(positions, positions[0] + 1, positions[1], labels), positions, labels


def test_clusters_are_runs_of_particles_that_keep_their_own_numbers():
    population, positions, labels = labelled()
    masses = np.bincount(labels, positions[0] + 1)[[0, 2, 5]]
    np.testing.assert_allclose(population.masses, masses / masses.sum())
    np.testing.assert_array_equal(population.cluster(1).positions, positions[:, labels == 2])
    for each in (population, population.with_masses(np.array([1.0, 0, 3]))):
        np.testing.assert_array_equal(each.log_likelihoods, each.positions[1])
        np.testing.assert_allclose(np.bincount(each.labels, each.weights), each.masses)
    np.testing.assert_allclose(each.masses, [0.25, 0.75])
    np.testing.assert_allclose(pooled([(each, 1), (each, 3)]).masses * 16, [1, 3, 3, 9])


@pytest.mark.parametrize("power", [1.0, 0.3])
def test_reweighting_is_bayes_rule_and_keeps_track_of_each_likelihood(power):
    before, _, _ = labelled()
    row = np.linspace(-900, -890, 50)
    after, log_mean = before.reweighted(row, power)
    assert log_mean == pytest.approx(logsumexp(power * row, b=before.weights))
    np.testing.assert_allclose(after.weights, before.weights * np.exp(power * row - log_mean))
    np.testing.assert_allclose(after.log_likelihoods, before.log_likelihoods + power * row)
    unchanged, log_mean = before.reweighted(np.full(50, -np.inf), power)
    assert (unchanged is before, log_mean) == (True, -np.inf)


@pytest.mark.parametrize("sharpness", [0.1, 1e6])
def test_a_step_tempers_as_far_as_it_must_and_gives_the_evidence(sharpness):
    rng, powers = np.random.default_rng(0), []

    def exact(power):
        return Population.of(rng.normal(size=(1, 20_000)) / np.sqrt(1 + power * sharpness))

    def move(run, power):
        assert run.population.effective_size > 0.4 * 20_000
        powers.append(power)
        return run._replace(population=exact(power))

    run = step(Run(exact(0)), lambda points: -sharpness * points[0] ** 2 / 2, move)
    assert bool(powers) == (sharpness > 1)
    assert run.log_evidence == pytest.approx(-np.log1p(sharpness) / 2, abs=0.1)
    variance = run.population.weights @ run.population.positions[0] ** 2
    assert variance == pytest.approx(1 / (1 + sharpness), rel=0.1)


def test_bulk_noise_is_gaussian_and_independent():
    noise = standard_normals((3, 33_333), np.random.default_rng(0))
    assert stats.kstest(noise.ravel(), "norm").pvalue > 0.01
    pairs = np.array([noise.ravel()[:49_999], noise.ravel()[50_000:]])
    assert abs(np.corrcoef(pairs**2)[0, 1]) < 0.02
