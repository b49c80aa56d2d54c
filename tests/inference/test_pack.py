"""A packed mixture against the same leaves taken one by one."""

import numpy as np
import pytest

from sfilter.design.contenders import Contenders
from sfilter.inference import tree
from sfilter.inference.pack import Pack
from sfilter.inference.population import as_mixture, flat, pool
from sfilter.inference.pruning import prune
from sfilter.inference.tree import Leaf
from sfilter.outcomes.rows import Rows
from tests.support.oracles import RABI
from tests.support.trees import leaf, model_of


def packed_and_loose(seed):
    rng = np.random.default_rng(seed)
    labels = rng.choice([0, 1, 3, 4], 300, p=[0.7, 0.2, 0.08, 0.02])
    positions = 0.2 * labels[None] + 0.01 * (1 + labels) * rng.random((1, 300))
    packed = as_mixture(positions, *rng.normal(size=(2, 300)), labels, leaf([0.0]))
    assert isinstance(packed.children, Pack)
    return packed, tree.with_children(packed, tree.edges(packed))[0]


def assert_same(one, other):
    assert (one.size, one.effective_size) == pytest.approx((other.size, other.effective_size))
    assert one.log_weights == pytest.approx(other.log_weights)
    for first, second in zip(one.children, other.children, strict=True):
        assert np.array_equal(first.particles.positions, second.particles.positions)
        assert first.particles.weights == pytest.approx(second.particles.weights)
        assert first.particles.log_likelihood() == pytest.approx(second.particles.log_likelihood())


@pytest.mark.parametrize("noise", [{}, {"outliers": 0.01}], ids=["plain", "noisy"])
@pytest.mark.parametrize("shots", [2, 60])
def test_rows_and_pruning_give_what_they_give_leaf_by_leaf(shots, noise):
    likelihood = model_of(**RABI, noise=noise).likelihood
    packed, loose = packed_and_loose(shots)
    for t in np.linspace(1, 9, 2400 // shots**2 + 6):
        zeros = round(shots * np.cos(0.21 * t / 2) ** 2)
        row = Rows(np.array([[t, 0.0]]), np.array([[zeros, shots - zeros]], float), np.ones(1))

        def update(each, row=row):
            positions, old, anchors, log_scale, _ = each.particles
            weights, factor, size = likelihood.update(row)(positions, old)
            particles = each.particles._make(
                (positions, weights, anchors, log_scale + factor, size)
            )
            return each._replace(particles=particles), factor

        packed, factor = Pack.of(packed).reweighted(likelihood, row)
        loose, expected = tree.update_leaves(loose, update)
        assert factor == pytest.approx(expected)
        packed, loose = prune(packed), prune(loose)
        assert_same(packed, loose)
    assert len(packed.children) < 4
    particles, labels = pool(tree.leaves(loose))
    positions, log_weights, log_likelihood, own_labels = flat(packed)
    assert np.array_equal(positions, particles.positions)
    assert np.array_equal(own_labels, labels)
    assert np.exp(log_weights) == pytest.approx(particles.weights)
    counts = particles.weights > 1e-300
    assert log_likelihood[counts] == pytest.approx(particles.log_likelihood()[counts])


@pytest.mark.parametrize("floor", [0.0, 0.1, 1e6])
def test_the_design_finds_the_same_leaves(floor):
    def extremes(root, seed):
        contenders = Contenders(root, floor, np.random.default_rng(seed))
        widest, width = contenders.widest([model])
        assert isinstance(widest, Leaf)
        return contenders.faintest().size, widest.size, width

    model = model_of(**RABI)
    for seed in range(10):
        packed, loose = packed_and_loose(seed)
        assert extremes(packed, seed) == extremes(loose, seed)
