import numpy as np
import pytest

from sfilter.inference.smc.population import Population
from sfilter.inference.smc.sampler import Run
from sfilter.inference.structure import tree
from sfilter.inference.structure.liu_west import LiuWest, liu_west
from sfilter.models.prior import Distribution, Prior
from tests.support import oracles
from tests.support.trees import counts, model_of


@pytest.mark.parametrize("a", [0, 0.5, 0.98, 1])
def test_mean_and_covariance_are_kept(a):
    rng = np.random.default_rng(0)
    positions = np.array([[1, 0], [1, 1]]) @ rng.exponential(size=(2, 20000))
    weights = rng.dirichlet(np.ones(20000))
    prior = Prior(dict.fromkeys("xy", Distribution("normal", 0, 1)))
    drawn = liu_west(positions, weights, 40000, a, prior, rng)
    np.testing.assert_allclose(drawn.mean(axis=1), positions @ weights, atol=0.03)
    np.testing.assert_allclose(np.cov(drawn), np.cov(positions, aweights=weights), atol=0.06)
    assert np.isin(drawn[0], positions[0]).all() == (a == 1)
    assert (abs(np.median(drawn[0]) - drawn[0].mean()) < 0.02) == (a == 0)


def test_draws_stay_inside_the_prior():
    rng, prior = np.random.default_rng(0), Prior({"x": Distribution("uniform", 0, 1)})
    drawn = liu_west(rng.random((1, 500)) ** 8, np.full(500, 1 / 500), 2000, 0, prior, rng)
    assert drawn.min() >= 0


def split(depth=1, room=99, clusters=(1, 2)):
    x = np.linspace(-1, 1, 2000)
    density = 3 * np.exp(-(((x - 0.5) / 0.03) ** 2)) + np.exp(-(((x + 0.5) / 0.03) ** 2))
    move = LiuWest(0.98, 0.5, clusters, max_depth=4, min_particles=1500).placed(depth, 1 + room)
    run, rng = Run(Population.of(x[None], density)), np.random.default_rng(0)
    return move(run, model_of(**oracles.RABI), counts([]), rng).population


def test_a_split_offers_each_clustering_at_even_odds():
    decision = tree.of_clusters(population := split())
    _, mixture = decision.children
    assert (decision.kind, mixture.kind) == ("decision", "mixture")
    assert np.exp([x.log_weight for x in decision.children]) == pytest.approx([0.5, 0.5])
    assert sorted(np.exp([x.log_weight for x in mixture.children])) == pytest.approx([0.25, 0.75])
    assert np.diff(population.bounds).tolist() == [2000, 1500, 1500]


def test_cluster_counts_depth_and_room_limit_a_split():
    assert len(split(clusters=(1, 2, 3)).masses) == 6
    assert len(split(depth=4).masses) == len(split(room=1).masses) == 1


@pytest.mark.parametrize("prune", [True, False])
def test_a_leaf_at_the_greatest_depth_does_not_split(prune):
    def height(node):
        return max((1 + height(child) for child in node.children), default=0)

    rules = {"preset": "paper", "particles": 300, "min_particles": 50, "max_depth": 2}
    spec = oracles.RABI | {"filter": rules | {"prune": prune}}
    assert height(oracles.closed_loop(spec, oracles.rabi, 0.62, 40).tree()) <= 3
