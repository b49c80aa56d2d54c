"""Snapshots of version 2, beside what the release that wrote them read from each."""

import json
from pathlib import Path

import numpy as np
import pytest

from sfilter import Estimator
from sfilter_api.values import Observation
from tests.support import drifting, oracles

FOLDER = Path(__file__).with_name("snapshots2")
NAMES = ["default", "paper", "candidates", "tracking"]


def opened(name):
    saved = json.loads((FOLDER / f"{name}.json").read_text())
    history = [Observation(**row) for row in saved["history"]]
    snapshot = (FOLDER / f"{name}.bin").read_bytes()
    return Estimator.restore(saved["spec"], history, snapshot=snapshot, start=saved["start"]), saved


def assert_same_tree(node, saved):
    kind, weight, particles, *children = saved
    assert (node.kind, node.weight, node.particles) == (kind, pytest.approx(weight), particles)
    for child, expected in zip(node.children, children, strict=True):
        assert_same_tree(child, expected)


@pytest.mark.parametrize("name", NAMES)
def test_the_posterior_is_the_one_that_was_saved(name):
    estimator, saved = opened(name)
    estimate, (positions, weights) = estimator.estimate(), estimator.particles()
    assert estimate.observations == saved["start"] + len(saved["history"])
    assert estimate.models == pytest.approx(saved["models"])
    assert estimate.effective_sample_size == pytest.approx(saved["effective_sample_size"])
    assert [warning.code for warning in estimate.warnings] == saved["warnings"]
    assert estimate.jumps == saved["jumps"]
    moments = [weights @ positions, weights @ positions**2]
    np.testing.assert_allclose(moments, saved["moments"], atol=1e-12)
    assert [[x.clock, x.mean, x.std] for x in estimator.track()[-2:]] == saved["track"]
    assert_same_tree(estimator.tree(), saved["tree"])


@pytest.mark.parametrize("name", NAMES)
def test_it_carries_on_and_is_saved_in_the_present_version(name):
    estimator, saved = opened(name)
    history = estimator.history(start := saved["start"])
    again = Estimator.restore(saved["spec"], history, snapshot=estimator.snapshot(), start=start)
    for each in (estimator, again):
        if name == "tracking":
            drifting.follow(each, np.full(30, 0.62), np.random.default_rng(0), start=70)
        else:
            oracles.closed_loop(each, oracles.rabi, 0.62, 30)
    assert again.snapshot() == estimator.snapshot()
    value, *_ = estimator.estimate().answers[0].mean.values()
    assert abs(value) == pytest.approx(0.62, abs=0.03)
