import numpy as np
import pytest

from sfilter import Estimator
from sfilter_api.errors import InvalidInputError
from tests.support import oracles
from tests.support.oracles import RABI, UNIT, cells, grid_posterior, scan
from tests.support.seeds import on_seeds

LINE = {"uniform": [0, 0.2]}
ONE_OR_TWO = {
    "seed": 1,
    "prior": {"amplitude": 0.45},
    "candidates": [
        {"name": "one", "model": "ramsey", "prior": {"f": LINE}},
        {"name": "two", "model": "ramsey", "prior": {"f1": LINE, "f2": LINE}, "weight": 2},
    ],
}


def beats(frequencies, t, theta):
    return 0.5 + 0.45 * np.mean([np.cos(2 * np.pi * f * t) for f in frequencies], axis=0)


@pytest.mark.parametrize("truth", [(0.1, 0.1), (0.094, 0.106)])
@on_seeds(0.75)
def test_model_probabilities_match_the_grid(seed, truth):
    estimator = scan(ONE_OR_TWO | {"seed": seed}, beats, truth, np.arange(20), 20, seed)
    axis = cells(0, 0.2, 400)
    _, one = grid_posterior(beats, axis[None], estimator.history())
    _, two = grid_posterior(
        beats, np.reshape(np.meshgrid(axis, axis), (2, -1)), estimator.history()
    )
    estimate = estimator.estimate()
    log_odds = np.log(estimate.models["two"] / estimate.models["one"])
    assert log_odds == pytest.approx(two + np.log(2) - one, abs=0.4)
    assert estimate.log_evidence == pytest.approx(
        np.logaddexp(one, two + np.log(2)) - np.log(3), abs=0.3
    )
    assert (estimator.parameters("one"), estimator.parameters("two")) == (("f",), ("f1", "f2"))


@on_seeds(0.9, lead=2)
def test_a_refuted_model_is_dropped(seed):
    estimator = scan(ONE_OR_TWO | {"seed": seed}, beats, (0.07, 0.12), np.arange(40), 200, seed)
    estimate = estimator.estimate()
    assert estimate.models == {"one": 0, "two": 1}
    assert [mode.model for mode in estimate.modes] == ["two", "two"]
    assert estimator.region(0.999).contains({"f1": 0.12, "f2": 0.07})
    with pytest.raises(InvalidInputError, match="ruled out 'one'"):
        estimator.particles("one")


@pytest.mark.parametrize("strategy", ["pgh", "information"])
@on_seeds(0.75)
def test_the_loop_runs_with_competing_models(seed, strategy):
    spec = ONE_OR_TWO | {"shots": 10, "design": {"strategy": strategy, "theta": "none"}}
    assert (
        oracles.closed_loop(spec | {"seed": seed}, beats, (0.07, 0.12), 60, seed)
        .estimate()
        .models["two"]
        > 0.999
    )


def signs(kind, **context):
    negative = {"prior": {"omega": {"uniform": [-1, 0]}}, "weight": 19}
    return {"kind": kind, "children": [negative, {"prior": {"omega": UNIT}}], **context}


@pytest.mark.parametrize(
    ("tree", "settings", "positive"),
    [
        (signs("mixture"), {}, 0.05),
        (signs("decision"), {}, 0.05),
        (signs("decision"), {"decision_floor": 0.2}, 0),
        (signs("decision", decision_floor=0.2), {}, 0),
        (signs("decision", prune=False), {"decision_floor": 0.2}, 0.05),
        ({"kind": "mixture", "champion_ratio": 5, "children": [signs("decision")]}, {}, 0),
    ],
)
@on_seeds(0.75)
def test_a_starting_tree_sets_prior_weights_and_contexts_are_inherited(
    seed, tree, settings, positive
):
    spec = RABI | {"tree": tree, "filter": settings}
    assert Estimator(spec | {"seed": seed}).tree().kind == "decision"
    positions, weights = oracles.closed_loop(
        spec | {"seed": seed}, oracles.rabi, 0.62, 40, seed
    ).particles()
    assert weights[positions[:, 0] > 0].sum() == pytest.approx(positive, abs=0.015)


@on_seeds(0.75)
def test_a_nested_rival_that_is_never_ruled_out_does_not_stall_the_loop(seed):
    one, two = ONE_OR_TWO["candidates"]
    nested = two | {"prior": two["prior"] | {"w1": UNIT}, "weight": 1}
    rules = {"shots": 50, "design": {"theta": "none"}, "stop": {"precision": {"f": 1e-5}}}
    spec = ONE_OR_TWO | rules | {"candidates": [one, nested]}
    assert oracles.closed_loop(spec | {"seed": seed}, beats, (0.1,), 80, seed).estimate().done


@on_seeds(1 / 3, lead=3)
def test_a_gap_between_starting_leaves_is_an_edge_and_a_seam_is_not(seed):
    def codes(second_low):
        ranges = [0, 0.29], [second_low, 1]
        tree = {
            "kind": "mixture",
            "children": [{"prior": {"omega": {"uniform": r}}} for r in ranges],
        }
        estimator = scan(
            RABI | {"tree": tree, "seed": seed}, oracles.rabi, 0.305, np.arange(1, 20), 100, seed
        )
        return [warning.code for warning in estimator.estimate().warnings]

    assert (codes(0.8), codes(0.29)) == (["PRIOR_EDGE"], [])


@on_seeds(0.9, lead=2)
def test_a_starting_leaf_may_narrow_a_phase_that_wraps_elsewhere(seed):
    spec = {
        "model": "formula",
        "p0": "0.5 + 0.4*cos(t + phi)",
        "seed": seed,
        "periodic": ["phi"],
        "prior": {"phi": {"uniform": [-np.pi, np.pi]}},
        "tree": {"kind": "mixture", "children": [{"prior": {"phi": UNIT}}, {}]},
    }
    estimate = scan(
        spec, lambda phi, t, _: 0.5 + 0.4 * np.cos(t + phi), np.pi, range(9), 50, seed
    ).estimate()
    assert (len(estimate.modes), estimate.warnings) == (1, ())
