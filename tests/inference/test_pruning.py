import numpy as np
import pytest

from sfilter.inference.structure import pruning, tree
from tests.support.trees import CONTEXT, branch, clusters, leaf


def prune(node):
    return pruning.prune(node, CONTEXT)


def outline(node):
    if not node.children:
        return "filter"
    return node.kind, *[(outline(x), round(np.exp(x.log_weight), 4)) for x in node.children]


def flat(kind, *weights, **context):
    return branch(kind, *[(leaf(), weight) for weight in weights], **context)


@pytest.mark.parametrize(
    ("node", "weights"),
    [
        (flat("decision", 21, 0.5, 0.5, champion_ratio=20, decision_floor=0), [1]),
        (flat("decision", 19, 0.5, 0.5, champion_ratio=20, decision_floor=0), [0.95, 0.025, 0.025]),
        (flat("decision", 0.57, 0.38, 0.05), [0.6, 0.4]),
        (flat("decision", 0.3, 0.4, 0.3, decision_floor=0.9), [1]),
        (flat("mixture", 0.9999, 0.0001), [0.9999, 0.0001]),
        (flat("mixture", 0.5, 0.5, 1e-7), [0.5, 0.5]),
        (flat("decision", 0.9999, 0.0001, prune=False), [0.9999, 0.0001]),
    ],
)
def test_champion_and_floor_rules(node, weights):
    assert np.exp([child.log_weight for child in prune(node).children]) == pytest.approx(weights)


def test_an_only_child_merges_only_with_its_own_kind():
    pair = ("filter", 0.5), ("filter", 0.5)
    assert outline(prune(branch("decision", (flat("decision", 1, 1), 1)))) == ("decision", *pair)
    kept = prune(branch("decision", (flat("mixture", 1, 1), 1)))
    assert outline(kept) == ("decision", (("mixture", *pair), 1))


def test_a_single_child_takes_the_place_of_its_parent_unless_pruning_is_off():
    root = branch("decision", (flat("mixture", 1), 3), (flat("mixture", 1, prune=False), 1))
    assert outline(prune(root)) == (
        "decision",
        ("filter", 0.75),
        (("mixture", ("filter", 1)), 0.25),
    )


def test_reweighting_the_particles_sends_bayes_factors_up_the_tree():
    shape = branch("decision", (leaf(), 1), (flat("mixture", 1, 1), 1))
    population = clusters(([[1]], 2), ([[2]], 1), ([[6]], 1))._replace(tree=shape)
    updated, log_factor = population.reweighted(np.log(population.positions[0]))
    assert np.exp(log_factor) == pytest.approx(2.5)
    assert outline(tree.of_clusters(updated)) == (
        "decision",
        ("filter", 0.2),
        (("mixture", ("filter", 0.25), ("filter", 0.75)), 0.8),
    )


def test_a_pruned_leaf_loses_its_particles_and_its_siblings_take_its_weight():
    shape = branch("mixture", (leaf(), 1), (flat("decision", 1, 1), 1))
    population = clusters(([[1]], 0.5), ([[2]], 0.04), ([[3]], 0.46))._replace(tree=shape)
    pruned = pruning.prune_clusters(population, CONTEXT)
    assert pruned.positions.tolist() == [[1, 3]]
    assert outline(tree.of_clusters(pruned)) == ("mixture", ("filter", 0.5), ("filter", 0.5))


@pytest.mark.parametrize(
    ("rules", "kept"), [({}, 2), ({"mixture_floor": 0.9}, 1), ({"prune": False}, 3)]
)
def test_clusters_with_no_tree_are_pruned_as_a_mixture(rules, kept):
    population = clusters(([[1]], 0.6), ([[2]], 0.4), ([[3]], 1e-7))
    for each in (population, population._replace(tree=tree.flat("mixture", 3))):
        assert pruning.prune_clusters(each, CONTEXT._replace(**rules)).size == kept
