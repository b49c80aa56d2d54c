"""The rules of the spec's `[stop]` table."""

from collections.abc import Callable, Sequence

import numpy as np

from sfilter.assembly import Assembly
from sfilter.design.pgh import guess
from sfilter.inference import tree
from sfilter.inference.clusters import cholesky
from sfilter.state import State, trace_point
from sfilter_api.values import Floats, Mode, StopReason

_PRECISE_SHARE = 0.99
_PROBES = 24
_DRAWS = 64


def stop_reason(
    parts: Assembly, state: State, modes: Callable[[], Sequence[Mode]]
) -> StopReason | None:
    """The first rule that is met. `modes` is slow, and called only when it might matter."""
    rule = parts.spec.stop
    if rule.precision and _is_nearly_precise(parts, state) and _is_precise(parts, state, modes()):
        return StopReason.PRECISION
    if rule.observations and state.history.length >= rule.observations:
        return StopReason.OBSERVATIONS
    if rule.shots and state.shots >= rule.shots:
        return StopReason.SHOTS
    if rule.evolution_time and state.evolution_time >= rule.evolution_time:
        return StopReason.EVOLUTION_TIME
    return None


def _is_nearly_precise(parts: Assembly, state: State) -> bool:
    widths, precision = trace_point(parts, state).std, parts.spec.stop.precision
    return all(widths.get(name, 0.0) <= 1.5 * limit for name, limit in precision.items())


def _is_precise(parts: Assembly, state: State, modes: Sequence[Mode]) -> bool:
    """Whether nearly all the weight is in narrow modes that no further experiment tells apart.

    A narrow rival that more data would refute leaves the answer open; a mirror image does not.
    """
    precision = parts.spec.stop.precision
    narrow = [
        mode
        for mode in modes
        if not precision.keys().isdisjoint(mode.std)
        and all(mode.std.get(name, 0.0) <= limit for name, limit in precision.items())
    ]
    if sum(mode.weight for mode in narrow) < _PRECISE_SHARE:
        return False
    rng, leaves = np.random.default_rng(0), tree.leaves(state.root)
    probes = np.array(
        [guess(leaves, parts.filter.models, parts.design, rng) for _ in range(_PROBES)]
    )
    predictions = [_predictions(parts, mode, probes, rng) for mode in narrow]
    centre, scatter = predictions[0]
    return _PRECISE_SHARE <= sum(
        mode.weight
        for mode, (other_centre, other_scatter) in zip(narrow, predictions, strict=True)
        if np.nansum((other_centre - centre) ** 2) <= scatter + other_scatter
    )


def _predictions(
    parts: Assembly, mode: Mode, probes: Floats, rng: np.random.Generator
) -> tuple[Floats, float]:
    """P(0) at each probe for the mode's mean, and its summed variance across the mode."""
    model = next(model for model in parts.filter.models if model.name == mode.model)
    mean, shape = np.array(list(mode.mean.values())), mode.covariance.copy()
    cholesky(shape, mean)
    steps = shape @ rng.standard_normal((len(mean), _DRAWS))
    steps[:, 0] = 0
    p = model.likelihood.probabilities(mean[:, None] + steps, probes)
    return p[:, 0], float(np.nansum((p - p[:, :1]) ** 2)) / _DRAWS
