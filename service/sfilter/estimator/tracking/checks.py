"""The self-checks of a session with `[drift]`, on its recent rows and its track."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from sfilter.estimator import advice
from sfilter.estimator.checks import Checked
from sfilter.estimator.state import State
from sfilter.estimator.track import Track
from sfilter.estimator.tracking.beliefs import RECENT_ROWS
from sfilter.models.drift import Drift
from sfilter.models.model import Model
from sfilter_api.values import Answer, EstimateWarning, Floats, WarningCode

# One row counts for at most this in the test, so a jump or a stray count alone is no misfit.
_LARGEST_MISS = 3.5
_TOLERATED_CHI2 = 1.3
_TOLERATED_BIAS = 0.05
_SIGNIFICANCE = 4.0
_STRETCHES = 12
_LONGEST_STRETCH = 64
# A steady slope, which a learned rate follows with honest error bars, gives about 2.4.
_TOLERATED_MOTION = 4.0
# The mean of a peak that lies on a bound is so many standard deviations from it.
_PRESSED = 1.32
_PRESSED_POINTS = 24


def check_tracking(state: State, model: Model, answer: Answer, names: Sequence[str]) -> Checked:
    """`names` are those of the track, and `answer` is the heaviest of the leading `model`."""
    assert state.tracking
    places, _, predicted, stds, misses, is_junk = state.tracking.recent.T
    used = np.isfinite(misses) & (is_junk == 0)
    misses = np.clip(misses[used], -_LARGEST_MISS, _LARGEST_MISS)
    chi2 = float(np.mean(misses**2)) if len(misses) > len(answer.mean) else None
    found: dict[WarningCode, str] = {}
    if chi2 and _is_misfit(misses, predicted[used], stds[used]):
        found[WarningCode.MODEL_MISFIT] = advice.on_poor_predictions(model, state.history.rows)
    if causes := list(_unforeseen_motion(state, model, answer, names)):
        found[WarningCode.DRIFT] = " ".join(causes)
    # Far beyond the edge, a value lets the estimate settle on a fringe just inside.
    nearness = _PRESSED * (4 if WarningCode.MODEL_MISFIT in found else 1)
    if pressed := list(_pressed_edges(state.tracking.track, model, answer, names, nearness)):
        found[WarningCode.PRIOR_EDGE] = (
            f"The estimate presses against the prior's edge at {', '.join(pressed)}, which it"
            " cannot cross. Start a session with a wider prior there."
        )
    if count := state.tracking.impossible:
        found[WarningCode.IMPOSSIBLE_OUTCOME] = (
            f"{count} observation(s) were impossible under the model. They are stored but not"
            f" used. {advice.on_imperfection(model, 'To allow for readout error')}"
        )
    if state.health.is_in_doubt and state.history.length < RECENT_ROWS:
        found[WarningCode.NOT_CONVERGED] = (
            "Independent fits of the first rows disagreed, so the track may have begun on a wrong"
            " answer. Narrow the prior, or add rows at short t."
        )
    warnings = tuple(EstimateWarning(code, found[code]) for code in WarningCode if code in found)
    return Checked(chi2, tuple(sorted(places[is_junk > 0].astype(int).tolist())), warnings)


def _is_misfit(misses: Floats, predicted: Floats, stds: Floats) -> bool:
    """Whether the misses are too large, or would be mended by another offset and contrast."""
    count, squares = len(misses), float(misses @ misses)
    if squares > _TOLERATED_CHI2 * count + _SIGNIFICANCE * math.sqrt(2 * count):
        return True
    shapes, _ = np.linalg.qr(np.column_stack([1 / stds, (predicted - predicted.mean()) / stds]))
    explained = np.sum((misses @ shapes) ** 2) / max(1.0, squares / count)
    return bool(explained > _SIGNIFICANCE**2 + _TOLERATED_BIAS * count)


def _unforeseen_motion(
    state: State, model: Model, answer: Answer, names: Sequence[str]
) -> Iterator[str]:
    assert state.tracking
    tracking, all_names = state.tracking, model.prior.names
    track = tracking.track
    if track.jumps[-RECENT_ROWS:].any() and not any(drift.jumps for drift in model.drifts):
        often = track.jumps.sum() / max(np.ptp(track.clocks), 1e-9)
        yield (
            "The lock was lost, by a jump that the spec does not foresee, and the estimates just"
            f" after it were wrong. Add jumps = {often:.1g} to [drift], as often as seen so far, or"
            ' raise the rate. If a junk row caused it, add outliers = "learn" to [noise].'
        )
    for drift in model.drifts:
        name = all_names[drift.axis]
        rate = drift.rate if drift.rate_axis is None else answer.mean[all_names[drift.rate_axis]]
        column, period = names.index(name), model.prior.periods[drift.axis]
        flicker = tracking.flickers[column].variance if tracking.flickers else 0.0
        if _outruns(track, column, rate, flicker, period):
            yield _on_outrunning(name, drift, rate)


def _on_outrunning(name: str, drift: Drift, rate: float) -> str:
    cure = 'Use rate = "learn".' if drift.rate_axis is None else "The learned rate is catching up."
    return (
        f"Lately {name} has moved faster than a rate of {rate:.2g} allows, so the estimate lags"
        f" and its error bar is too small. {cure}"
    )


def _outruns(track: Track, column: int, rate: float, flicker: float, period: float) -> bool:
    """A variance-ratio test. Under the right rate the mean is a martingale of known variance."""
    clocks, jumps = track.clocks.tolist(), track.jumps.tolist()
    means, variances = track.means[:, column].tolist(), (track.stds[:, column] ** 2).tolist()
    squares, end = list[float](), len(clocks) - 1
    for start in reversed(range(end)):
        added = rate**2 * (clocks[end] - clocks[start]) + flicker * (end - start)
        if added < 4 * variances[end] and end - start < _LONGEST_STRETCH and start:
            continue
        step = means[end] - means[start]
        step = math.remainder(step, period) if period and step == step else step
        expected = added + max(variances[start] - variances[end], 0) + variances[end] / 4
        if expected > 0 and not any(jumps[max(0, start - 8) : end + 9]):
            squares.append(min(step**2 / expected, 25.0))
        if len(squares) == _STRETCHES:
            break
        end = start
    return sum(squares) > _TOLERATED_MOTION * len(squares) + 14


def _pressed_edges(
    track: Track, model: Model, answer: Answer, names: Sequence[str], nearness: float
) -> Iterator[str]:
    prior = model.prior
    for drift in model.drifts:
        name, (low, high) = prior.names[drift.axis], prior.edges[:, drift.axis]
        means, stds = (x[-_PRESSED_POINTS:, names.index(name)] for x in (track.means, track.stds))
        if not prior.periods[drift.axis] and len(stds) and stds.max() < (high - low) / 20:
            for edge in {low, high}.difference(model.physical_ranges[:, drift.axis]):
                if stds.all() and np.mean(np.abs(means - edge) / stds) < nearness:
                    yield f"{name} = {edge:g}"
        if drift.rate_axis is not None:
            name, edge = prior.names[drift.rate_axis], prior.edges[1, drift.rate_axis]
            if edge - answer.mean[name] < _PRESSED * answer.std[name] < edge / 10:
                yield f"{name} = {edge:g}"
