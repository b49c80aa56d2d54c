import numpy as np
import pytest
from scipy.spatial import cKDTree

from sfilter import Spec
from sfilter.estimator.assembly import assemble
from sfilter.inference.clustering.kmeans import kmeans, seed_centres
from sfilter.inference.clustering.partition import refine
from sfilter.inference.summary.modes import find_peaks
from tests.support.trees import clusters, counts

WIDE = {"uniform": [-1e10, 1e10]}


def blobs(centres, size=500):
    rng = np.random.default_rng(0)
    return np.hstack([np.array(centre)[:, None] + rng.normal(size=(2, size)) for centre in centres])


def refined(points, labels=None, limit=64):
    size = points.shape[1]
    labels = np.zeros(size, int) if labels is None else labels
    rng = np.random.default_rng(0)
    return refine(points, np.full(size, 1 / size), labels, np.zeros(2), (1, 2), limit, rng)


def modes_of(*parts):
    """The peaks of these leaves, under a posterior that is a kernel estimate of their points."""
    points = cKDTree(np.hstack(parts).T)

    def density(x, t, theta):
        distances, _ = points.query(np.column_stack([x["a"], x["b"]]), 50)
        return np.exp(-(distances**2) / 0.5).mean(axis=1)

    model = assemble(Spec.parse({"prior": {"a": WIDE, "b": WIDE}}), density).filter.models[0]
    leaves = clusters(*[(part, part.shape[1]) for part in parts])
    return find_peaks(leaves, model, counts([[0, 0, 1, 0]]), 1.0)


def test_kmeans_follows_the_weights_and_not_the_positions():
    rng = np.random.default_rng(0)
    points = rng.random((1, 4000))
    weights = sum(np.exp(-(((points[0] - centre) / 0.02) ** 2)) for centre in (0.1, 0.3))
    centres = seed_centres(points, weights, rng.random(2))
    kmeans(points, weights, centres, 30)
    assert sorted(centres[:, 0]) == pytest.approx([0.1, 0.3], abs=0.005)


def test_kmeans_survives_identical_points_and_its_iteration_limit():
    points, weights = np.ones((2, 9)), np.ones(9)
    assert not kmeans(points, weights, seed_centres(points, weights, np.full(3, 0.5)), 1).any()


def test_separate_blobs_are_split_on_any_scale_and_up_to_the_limit():
    points = blobs([(0, 0), (12, 0), (0, 15), (30, 30)]) * [[1e-9], [1e6]]
    labels = refined(points).reshape(4, -1)
    assert sorted(map(tuple, map(np.unique, labels))) == [(0,), (1,), (2,), (3,)]
    assert refined(points, limit=3).max() == 2


@pytest.mark.parametrize("teeth", [5, 12, 40])
def test_an_even_comb_is_cut_at_every_gap(teeth):
    assert len(modes_of(blobs([(25 * n, 0) for n in range(teeth)], 100))) == teeth


def test_a_faint_ripple_widens_its_neighbour_but_a_faint_rival_is_a_mode():
    (mode,) = modes_of(blobs([(0, 0)], 4000), blobs([(9, 0)], 40))
    assert mode.covariance[0, 0] ** 0.5 == pytest.approx(1.34, abs=0.05)
    assert len(modes_of(blobs([(0, 0)], 4000), blobs([(90, 0)], 40))) == 2


def test_a_leaf_on_the_floor_of_a_valley_does_not_join_its_peaks():
    points = np.hstack(
        [blobs([(0, 0), (7, 0)], 2000), blobs([(0, 0)], 700) * [[2], [1]] + np.array([[3.5], [0]])]
    )
    slices = np.digitize(points[0], [1.7, 5.3])
    assert len(modes_of(*(points[:, slices == n] for n in range(3)))) == 2


def test_fine_structure_is_one_mode_only_beside_a_far_more_distant_answer():
    assert len(modes_of(blobs([(0, 0), (20, 0)]))) == 2
    assert len(modes_of(blobs([(0, 0), (20, 0)]), blobs([(2000, 0)]))) == 3
    pair, _ = modes_of(blobs([(0, 0), (20, 0)]), blobs([(1e6, 0)]))
    assert (pair.mean[0], pair.covariance[0, 0] ** 0.5) == pytest.approx((10, 10), abs=0.2)


def test_copies_of_one_particle_are_no_peak():
    points = blobs([(0, 0)], 1000)
    assert len(modes_of(np.hstack([points, np.repeat(points[:, :3], 60, axis=1)]))) == 1


def test_a_faint_distant_peak_gets_its_own_cluster():
    labels = refined(np.hstack([blobs([(0, 0)], 2000), blobs([(25, 0)], 5)]))
    assert np.bincount(labels)[labels[-1]] == 5


def test_one_blob_is_merged_back_and_a_flat_stretch_is_left_whole():
    points = blobs([(0, 0)])
    assert not refined(points, (points[0] > 0).astype(int)).any()
    assert not refined(np.random.default_rng(0).random((2, 3000))).any()


def test_leaves_over_one_peak_are_one_mode_and_one_leaf_over_two_peaks_is_two():
    points = blobs([(0, 0)], 4000)
    slices = np.digitize(points[0], [-1, 0, 2.3])
    assert len(modes_of(*(points[:, slices == n] for n in range(4)))) == 1
    modes = modes_of(blobs([(0, 0), (0, 0), (0, 0), (6, 0)]))
    assert sorted(mode.weight for mode in modes) == pytest.approx([0.25, 0.75], abs=0.01)


@pytest.mark.parametrize("shape", ["skewed", "banana"])
def test_a_peak_that_is_not_gaussian_is_still_one_mode(shape):
    x, y = blobs([(0, 0)], 5000)
    points = [np.exp(0.7 * x), y] if shape == "skewed" else [x, x**2 + y / 5]
    assert max(mode.weight for mode in modes_of(np.array(points))) > 0.99
