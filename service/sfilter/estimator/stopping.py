"""The rules of the spec's `[stop]` table."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sfilter.design.pgh import within_limits
from sfilter.design.search import candidates
from sfilter.estimator.assembly import Assembly
from sfilter.estimator.state import State, trace_point
from sfilter.inference import tree
from sfilter.inference.particles import mean_and_std
from sfilter.models.model import Model
from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Answer, Floats, StopReason

_PRECISE_SHARE = 0.99
_PROBES = 24
_DRAWS = 64


def stop_reason(
    parts: Assembly, state: State, answers: Callable[[], Sequence[Answer]]
) -> StopReason | None:
    """The first rule that is met. `answers` is slow, and called only when it might matter."""
    rule = parts.spec.stop
    if rule.precision and _is_nearly_precise(parts, state) and _is_precise(parts, state, answers()):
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
    if derived := precision.keys() & parts.spec.derived.keys():
        (particles, hypothesis, _), _ = max(tree.leaves(state.root), key=lambda each: each[1])
        model, (positions, weights, *_) = parts.filter.models[hypothesis], particles
        for name in derived & model.derived.keys():
            _, widths[name] = mean_and_std(model.quantity(name, positions), weights)
    return all(widths.get(name, 0.0) <= 1.5 * limit for name, limit in precision.items())


def _is_precise(parts: Assembly, state: State, answers: Sequence[Answer]) -> bool:
    """Whether nearly all the weight is in narrow answers that no further experiment tells apart.

    A narrow rival that more data would refute leaves the answer open, unless it lies within the
    precision asked for. An alias that no setting can refute does not.
    """
    precision = parts.spec.stop.precision
    # Which model is right is a question of its own, and a nested one may never be ruled out.
    totals = {
        answer.model: sum(m.weight for m in answers if m.model == answer.model)
        for answer in answers
    }
    leader = max(totals, key=lambda name: totals[name])
    needed = _PRECISE_SHARE * totals[leader]
    narrow = [
        answer
        for answer in answers
        if answer.model == leader
        if not precision.keys().isdisjoint(answer.std)
        and all(answer.std.get(name, 0.0) <= limit for name, limit in precision.items())
    ]
    if sum(answer.weight for answer in narrow) < needed:
        return False
    if len(narrow) == 1:
        return True
    rng = np.random.default_rng(0)
    blurred = [_Blurred.of(parts, answer) for answer in narrow]
    try:
        probes = blurred[0].probes(parts, rng)
        if knobs := parts.design.knobs:
            means = np.column_stack([each.mean for each in blurred])
            probes = candidates(probes, knobs, means, state.history.rows.settings, rng)
    except InvalidInputError:  # nothing sets a time scale or a range, so nothing could be proposed
        return False
    predictions = [each.predict(probes, rng) for each in blurred]
    centre, scatter = predictions[0]
    return (
        sum(
            answer.weight
            for answer, (other_centre, other_scatter) in zip(narrow, predictions, strict=True)
            if np.nansum((other_centre - centre) ** 2) <= scatter + other_scatter
        )
        >= needed
    )


class _Blurred(NamedTuple):
    """An answer widened to the precision asked for: finer differences do not matter."""

    model: Model
    mean: Floats
    widths: Floats

    @classmethod
    def of(cls, parts: Assembly, answer: Answer) -> "_Blurred":
        model = next(model for model in parts.filter.models if model.name == answer.model)
        names, precision = model.prior.names, parts.spec.stop.precision
        widths = [precision.get(name, answer.std[name]) for name in names]
        return cls(model, np.array([answer.mean[name] for name in names]), np.array(widths))

    def probes(self, parts: Assembly, rng: np.random.Generator) -> Floats:
        """Settings that the instrument can run, short enough for the answer to predict sharply."""
        width = float((self.widths * self.model.radians).max())
        times = rng.uniform(0.1, 0.5, _PROBES) / width if width else np.full(_PROBES, np.inf)
        probes, mean = np.zeros((_PROBES, 2 + len(parts.form.named))), self.mean.tolist()
        if parts.design.is_timed:
            for probe, t in zip(probes, times, strict=True):
                probe[:2] = within_limits(t, mean, self.model, parts.design, rng, vary_phase=True)
        return probes

    def predict(self, probes: Floats, rng: np.random.Generator) -> tuple[Floats, float]:
        """The signal at each probe for the mean, and its summed variance across the answer."""
        steps = self.widths[:, None] * rng.standard_normal((len(self.mean), _DRAWS))
        steps[:, 0] = 0
        p = self.model.likelihood.signal(self.mean[:, None] + steps, probes)
        return p[:, 0], float(np.nansum((p - p[:, :1]) ** 2)) / _DRAWS
