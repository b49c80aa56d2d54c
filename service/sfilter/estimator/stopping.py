"""The rules of the spec's `[stop]` table."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sfilter.design.pgh import limited_time
from sfilter.design.space import Space
from sfilter.estimator.assembly import Assembly
from sfilter.estimator.state import State, trace_point
from sfilter.kernels.weights import mean_and_std
from sfilter.models.model import Model
from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Answer, Floats, StopReason

_PRECISE_SHARE = 0.99
_DRAWS, _STEP = 64, 1e-3
# A rough error bar may be so many times the real one.
_NEARLY = 1.5
# Of `is_tested`. The last is a log of odds.
_SPARE_SETTINGS, _MANY_ROWS, _PREDICTED = 6, 40, 9.0


def stop_reason(
    parts: Assembly,
    state: State,
    answers: Callable[[], Sequence[Answer]],
    is_decided: Callable[[], bool],
) -> StopReason | None:
    """The first rule that is met. `is_decided` says whether the rows tell if there is a signal.

    Both functions are slow, and called only when they might matter.
    """
    rule = parts.spec.stop
    if (
        rule.precision
        and _rough_ratio(parts, state) <= _NEARLY
        and is_tested(parts, state)
        and _is_precise(parts, state, answers())
        and is_decided()
    ):
        return StopReason.PRECISION
    if rule.observations and state.history.length >= rule.observations:
        return StopReason.OBSERVATIONS
    if rule.shots and state.shots >= rule.shots:
        return StopReason.SHOTS
    if rule.evolution_time and state.evolution_time >= rule.evolution_time:
        return StopReason.EVOLUTION_TIME
    return None


def needs_testing(parts: Assembly, state: State) -> bool:
    """Whether only the lack of a test holds up a precision. The first row sets a scale."""
    is_asked = parts.spec.stop.precision and state.history.length
    return bool(is_asked) and not is_tested(parts, state) and _rough_ratio(parts, state) <= 1


def is_tested(parts: Assembly, state: State, share: float = 1.0) -> bool:
    """Whether the rows could have refuted the answer, by this share of what a stop asks for.

    They must have more settings than there are parameters, and have been predicted far better than
    junk would be: a wrong fringe fits a few rows, but predicts none. Many rows need no such proof,
    since they would show a misfit.
    """
    if state.tracking:
        return state.history.length > 0
    leader, rows = state.average.leader, state.history.rows
    model, best = parts.filter.models[leader], state.average.populations[leader].best
    # A value that was known beforehand, and has not moved, is tested by the rows and not fitted.
    likelihood, known = model.likelihood, model.prior.confirmed(best)
    needed = min(
        likelihood.signal_dimension - known + share * _SPARE_SETTINGS, parts.design.choices
    )
    needed /= likelihood.law.freedom if likelihood.law.constraints else 1
    # The first rows nearly always suffice.
    if all(len({*map(bytes, x)}) < needed for x in (rows.settings[:_MANY_ROWS], rows.settings)):
        return False
    if len(rows) >= _MANY_ROWS or parts.design.choices == 1:
        return True
    log_junk = likelihood.log_junk(best, rows)
    return state.log_evidence + state.log_constant - log_junk > share * _PREDICTED


def _rough_ratio(parts: Assembly, state: State) -> float:
    """The largest error bar over its precision, without the work of finding the answers."""
    precision = parts.spec.stop.precision
    if rivals := state.guide.rivals(parts):
        return float(np.max([rivals.aim(name)[1] / limit for name, limit in precision.items()]))
    widths = trace_point(parts, state).std
    if derived := precision.keys() & parts.spec.derived.keys():
        leader = state.average.leader
        model, population = parts.filter.models[leader], state.average.populations[leader]
        positions, weights, *_ = population.cluster(int(population.masses.argmax()))
        for name in derived & model.derived.keys():
            _, widths[name] = mean_and_std(model.quantity(name, positions), weights)
    return float(np.max([widths.get(name, 0.0) / limit for name, limit in precision.items()]))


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
        and all(_is_within(answer, name, parts) for name in precision.keys() & answer.std.keys())
    ]
    if sum(answer.weight for answer in narrow) < needed:
        return False
    if len(narrow) == 1:
        return True
    rng = np.random.default_rng(0)
    blurred = [_Blurred.of(parts, answer) for answer in narrow]
    try:
        probes = blurred[0].probes(parts, [each.mean for each in blurred], state, rng)
    except InvalidInputError:  # nothing sets a time scale or a range, so nothing could be proposed
        return False
    # A signal may overflow at a probe that no row has tried.
    with np.errstate(all="ignore"):
        (centre, scatter), *_ = predictions = [each.predict(probes, rng) for each in blurred]
        alike = [np.nansum((x - centre) ** 2) <= scatter + y for x, y in predictions]
    return bool(np.dot([answer.weight for answer in narrow], alike) >= needed)


def _is_within(answer: Answer, name: str, parts: Assembly) -> bool:
    """By the rows alone, which must also say more than the prior does."""
    stds = answer.std[name], parts.design.prior_stds[name], _std_of_near(answer, name, parts)
    own, prior, near = np.maximum(stds, 1e-150) ** -2
    return bool(own - max(prior, near) >= max(parts.spec.stop.precision[name] ** -2, prior))


def _std_of_near(answer: Answer, name: str, parts: Assembly) -> float:
    """The error bar that the prior alone gives around an answer, if a `near` rules there."""
    model = next(model for model in parts.filter.models if model.name == answer.model)
    mean = np.array([answer.mean[each] for each in model.prior.names])
    if not (normals := model.prior.ruling_normals(mean)):
        return math.inf
    widths = model.prior.widths.copy()
    widths[[*normals]] = [width for _, width in normals.values()]
    values = model.quantity(name, np.column_stack([mean, mean[:, None] + np.diag(_STEP * widths)]))
    return float(np.linalg.norm(values[1:] - values[0])) / _STEP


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

    def probes(
        self, parts: Assembly, means: Sequence[Floats], state: State, rng: np.random.Generator
    ) -> Floats:
        """Settings that the instrument can run, short enough for the answer to predict sharply."""
        design, width, window = parts.design, float((self.widths * self.model.radians).max()), None
        if design.is_timed:
            wish = 0.5 / width if width else math.inf
            longest = limited_time(wish, self.mean.tolist(), self.model, design, 1.0)
            window = longest / 5, longest
        draws, earlier = np.column_stack(means), state.history.rows.settings[-_DRAWS:]
        return Space(self.model, draws, design, earlier, window, rng).candidates()

    def predict(self, probes: Floats, rng: np.random.Generator) -> tuple[Floats, float]:
        """The signal at each probe for the mean, and its summed variance across the answer."""
        steps = self.widths[:, None] * rng.standard_normal((len(self.mean), _DRAWS))
        steps[:, 0] = 0
        p = self.model.likelihood.signal(self.mean[:, None] + steps, probes)
        return p[..., 0], float(np.nansum((p - p[..., :1]) ** 2)) / _DRAWS
