import numpy as np
import pytest

from sfilter.inference import tree
from sfilter.inference.pruning import prune
from tests.support.trees import branch, leaf


def outline(node):
    if isinstance(node, tree.Leaf):
        return "filter"
    return node.kind, *[
        (outline(child), round(np.exp(edge), 4)) for child, edge in tree.edges(node)
    ]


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
    assert np.exp(prune(node).log_weights) == pytest.approx(weights)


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


def test_bayes_factors_travel_up_the_tree():
    root = branch(
        "decision", (leaf([1]), 1), (branch("mixture", (leaf([2]), 1), (leaf([6]), 1)), 1)
    )
    updated, log_factor = tree.update_leaves(
        root, lambda x: (x, np.log(x.particles.positions[0, 0]))
    )
    assert np.exp(log_factor) == pytest.approx(2.5)
    assert [weight for _, weight in tree.leaves(updated)] == pytest.approx([0.2, 0.2, 0.6])
    assert updated.effective_size == pytest.approx(1 / 0.44)
