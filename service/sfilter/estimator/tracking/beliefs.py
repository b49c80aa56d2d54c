"""A tracking session's beliefs at a later clock, and as a posterior for its readers."""

import numpy as np

from sfilter.estimator.assembly import Assembly
from sfilter.estimator.state import State, Tracking
from sfilter.estimator.tracking.visits import flickering
from sfilter.inference.average import ModelAverage
from sfilter.inference.smc.tracking.belief import Belief
from sfilter.inference.smc.tracking.transition import NEVER
from sfilter.inference.structure import tree

RECENT_ROWS, ROWS_FOR_THE_DESIGN = 256, 16
# As a log. A model that fits no longer can come back, however long it has been behind.
LEAST_WEIGHT = -200.0
_SLIGHT = 0.01


def predicted(
    parts: Assembly, state: State, seconds: float, rng: np.random.Generator
) -> ModelAverage:
    """The posterior as it will be, so long after the latest row."""
    assert state.tracking
    return _average(parts, later(parts, state.tracking, seconds, NEVER, rng))


def for_answers(parts: Assembly, tracking: Tracking) -> ModelAverage:
    """The posterior without the slight chance of a jump that there always is."""
    beliefs = (Belief(x.locked) if x.jump_chance < _SLIGHT else x for x in tracking.beliefs)
    return _average(parts, tracking._replace(beliefs=tuple(beliefs)))


def with_average(parts: Assembly, state: State) -> State:
    assert state.tracking
    return state._replace(average=_average(parts, state.tracking))


def _average(parts: Assembly, tracking: Tracking) -> ModelAverage:
    """All the hypotheses stand under one decision, and a region covers them all."""
    context = parts.filter.start.context
    assert context
    root = tree.Node("decision", context=context._replace(region_champions=len(tracking.beliefs)))
    edges = [(tree.Node("filter", number=x), y) for x, y in enumerate(tracking.log_weights)]
    populations = {number: belief.population() for number, belief in enumerate(tracking.beliefs)}
    return ModelAverage.of(tree.with_children(root, edges)[0], populations)


def later(
    parts: Assembly, tracking: Tracking, seconds: float, number: int, rng: np.random.Generator
) -> Tracking:
    pairs = zip(tracking.beliefs, flickering(parts, tracking), strict=True)
    return tracking._replace(
        beliefs=tuple(x.later(model, seconds, number, rng) for x, model in pairs)
    )
