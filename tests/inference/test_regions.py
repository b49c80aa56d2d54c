import numpy as np
import pytest

from sfilter.inference.structure.pruning import prune_clusters, region_champions
from sfilter.inference.summary.regions import region_pieces
from sfilter.models.prior import Distribution, Prior
from sfilter_api.errors import InvalidInputError
from sfilter_api.regions import Region
from tests.support import oracles
from tests.support.trees import CONTEXT, branch, cluster, clusters, leaf

METHODS = ["ellipsoid", "hull", "mvee"]


def share_inside(population, method, points, level=0.9):
    names = tuple("abcdefgh"[: len(points)])
    covered = prune_clusters(population, CONTEXT, region_champions)
    prior = Prior(dict.fromkeys(names, Distribution("normal", 0, 1)))
    pieces, _ = region_pieces(covered, level, method, np.arange(len(names)), prior)
    region = Region(level, method, "", names, (0.0,) * len(names), pieces)
    return np.mean([region.contains(dict(zip(names, point, strict=True))) for point in points.T])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dimension", [1, 2, 5])
@pytest.mark.parametrize("shape", ["normal", "exponential"])
def test_a_region_holds_its_level_of_fresh_draws(method, dimension, shape):
    draws = getattr(np.random.default_rng(0), shape)(size=(dimension, 4500)).cumsum(axis=0)
    share = share_inside(cluster(*draws[:, :3000]), method, draws[:, 3000:])
    # An ellipsoid is never smaller than a Gaussian's, which errs on the safe side.
    assert 0.87 < share < (0.95 if method == "ellipsoid" else 0.93)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("width", [0, 1e-6, 1e-3])
def test_a_nearly_constant_parameter(method, width):
    points = np.random.default_rng(0).normal(size=(2, 1000)) * [[1e-9], [width]] + [[0], [5e9]]
    assert share_inside(cluster(*points), method, points) >= 0.87
    assert share_inside(cluster(*points), method, points + np.array([[0], [1]])) == 0


@pytest.mark.parametrize("method", METHODS)
def test_a_single_particle(method):
    assert share_inside(cluster([0.3], [2.0]), method, np.array([[0.3, 0.31], [2.0, 2.0]])) == 0.5


def test_a_mixture_joins_all_children_and_a_decision_its_champions():
    noise = np.random.default_rng(0).normal(size=500)
    population = clusters(*[([noise + 100 * n], mass) for n, mass in enumerate([0.2, 0.5, 0.3])])
    children = [(leaf(), 1)] * 3

    def held(node):
        return [
            share_inside(population._replace(tree=node), "ellipsoid", np.array([[100.0 * n]]))
            for n in range(3)
        ]

    assert held(branch("mixture", *children)) == [1, 1, 1]
    assert held(branch("decision", *children)) == [0, 1, 0]
    assert held(branch("decision", *children, region_champions=2)) == [0, 1, 1]


def test_a_marginal_region_and_bad_requests():
    estimator = oracles.closed_loop(oracles.RGE, oracles.rge, (0.75, 0.15), 120)
    region = estimator.region(0.999, parameters=["lambda2"])
    assert [region.contains({"lambda2": x}) for x in (0.15, 0.4, 0.6, 0.75)] == [1, 0, 1, 1]
    for request, message in [
        (lambda: estimator.region(95), "level: must lie between 0 and 1"),
        (lambda: estimator.region("hull"), "level: must be a number"),
        (lambda: estimator.region(parameters="lambda1"), "parameters: must be a list"),
        (lambda: region.contains([0.1]), "point: must map"),
        (lambda: estimator.region(method="hul"), "nearest is 'hull'"),
        (lambda: estimator.region(parameters=["lambda3"]), "parameters: unknown"),
        (lambda: estimator.region(model="rabi"), "model: unknown"),
        (lambda: estimator.region().contains({"lambda1": 0.1}), "lacks lambda2"),
        (lambda: region.contains({"lambda1": 0.1}), "unknown parameter 'lambda1'"),
    ]:
        with pytest.raises(InvalidInputError, match=message):
            request()
