"""What a qubit's estimate amounts to: a measurement, or the reason why there is none."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from sfilter_api.display import found_departures
from sfilter_api.values import Estimate, EstimateWarning, WarningCode
from sfilter_client.qiskit.chip._coherence import Coherence

Status = Literal["done", "measured", "unresolved", "out_of_range", "misfit", "dead", "faulty"]

# No qubit is given up on fewer experiments.
FEWEST_ROWS = 6
# Below this contrast a qubit needs over 25 times the shots of a perfect one.
_LEAST_CONTRAST = 0.2
# A posterior wider than this in the logarithm still has the shape of its prior.
_WIDEST = 0.35
# A fit that misses P(0) by this much, beyond shot noise, has not found the qubit's curve.
_WORST_RESIDUAL = 0.08
_SURE = 3.0
_Z95 = 1.959964


@dataclass(frozen=True, slots=True)
class Measured:
    """The posterior's mean and standard deviation, and a 95% interval from `low` to `high`."""

    value: float
    std: float
    low: float
    high: float
    unit: str


@dataclass(frozen=True, slots=True)
class QubitResult:
    """Only a qubit that is "done" (it met the stop rule) or "measured" has `quantities`.

    Any other has a `reason`. `reported` is the T1 or T2 of the device's own calibration, in µs.
    """

    qubit: int
    status: Status
    reason: str | None
    quantities: dict[str, Measured]
    reported: float | None
    estimate: Estimate

    def __getitem__(self, name: str) -> Measured:
        return self.quantities[name]

    @property
    def warnings(self) -> tuple[EstimateWarning, ...]:
        return self.estimate.warnings

    @property
    def trusted(self) -> bool:
        """Whether it has `quantities`, and a script may act on them."""
        return bool(self.quantities) and self.estimate.trusted


class Assessment(NamedTuple):
    """`give_up`: more shots would be wasted. `confirmed`: it is surely alive and within range."""

    status: Status
    reason: str | None = None
    give_up: bool = False
    confirmed: bool = False


class _Bound(NamedTuple):
    """A quantity's posterior beside a limit that it must stay above."""

    margin: float
    std: float
    slack: float
    status: Status
    reason: str

    @property
    def surely_fails(self) -> bool:
        # The slack ends the wait for a qubit that sits right at the limit.
        return self.margin < 0 and self.margin + _SURE * self.std < self.slack

    @property
    def surely_holds(self) -> bool:
        return self.margin > _SURE * self.std


def assess(protocol: Coherence, estimate: Estimate) -> Assessment:
    if not estimate.observations:
        return Assessment("unresolved", "not measured yet")
    if _fits_badly(estimate) or _is_off_tune(protocol, estimate):
        reason = "the counts do not follow the model"
        if protocol.max_detuning:
            reason += f"; is it detuned by over {protocol.max_detuning:g} kHz?"
        # The filter is given time to find a peak that it has missed.
        return Assessment("misfit", reason, give_up=estimate.observations >= 2 * FEWEST_ROWS)
    has_had_its_chance = estimate.observations >= FEWEST_ROWS
    if has_had_its_chance and _is_swapped(estimate):
        return Assessment("dead", "reads 0 for 1, and 1 for 0", give_up=True)
    bounds = _bounds(protocol, estimate)
    for each in bounds:
        final = estimate.done and each.margin < 0
        if final or (each.surely_fails and has_had_its_chance):
            return Assessment(each.status, each.reason, give_up=True)
    if has_had_its_chance and any(x.code is WarningCode.NO_SIGNAL for x in estimate.warnings):
        return Assessment("dead", _why_dead(protocol, estimate), give_up=True)
    contrast, spread = _pooled(estimate, "contrast")
    width = _pooled(estimate, f"log_{protocol.time}")[1]
    if contrast < _SURE * spread or width > _WIDEST or any(each.margin < 0 for each in bounds):
        return Assessment("unresolved", "too few shots to tell")
    confirmed = all(each.surely_holds for each in bounds)
    return Assessment("done" if estimate.done else "measured", confirmed=confirmed)


def qubit_result(
    protocol: Coherence, qubit: int, estimate: Estimate, reported: float | None, in_service: bool
) -> QubitResult:
    status, reason, _, _ = assess(protocol, estimate)
    if status == "unresolved" and not in_service:
        status, reason = "faulty", "the backend has taken it out of service"
    found = {} if reason else _quantities(protocol, estimate)
    return QubitResult(qubit, status, reason, found, reported, estimate)


def _quantities(protocol: Coherence, estimate: Estimate) -> dict[str, Measured]:
    # A decay time's posterior is skewed, and nearly normal in the logarithm.
    log = _normal(estimate, f"log_{protocol.time}", "")
    time = _pooled(estimate, protocol.time)
    found = {protocol.time: Measured(*time, math.exp(log.low), math.exp(log.high), "us")}
    if protocol.max_detuning:
        found["detuning"] = _normal(estimate, "f", "kHz", 1e3)
    error = _normal(estimate, "readout_error", "")
    found["readout_error"] = Measured(error.value, error.std, max(error.low, 0), error.high, "")
    return found


def _is_swapped(estimate: Estimate) -> bool:
    """That shows as the departure `swap`, or as readout errors near 1."""
    sign = -1 if any(each.name == "swap" for each in found_departures(estimate)) else 1
    first = estimate.answers[0]
    return sign * first.mean["contrast"] + _SURE * first.std["contrast"] < -_LEAST_CONTRAST


def _fits_badly(estimate: Estimate) -> bool:
    if not estimate.warnings:
        return False
    shot_variance = 0.25 * estimate.observations / estimate.shots
    return ((estimate.reduced_chi2 or 0) - 1) * shot_variance > _WORST_RESIDUAL**2


def _is_off_tune(protocol: Coherence, estimate: Estimate) -> bool:
    """Whether the truth is beyond a Ramsey prior, and not by its decay time."""
    is_beyond = any(each.code is WarningCode.PRIOR_EDGE for each in estimate.warnings)
    (shortest, longest), (time, _) = protocol.time_range, _pooled(estimate, protocol.time)
    return bool(protocol.max_detuning) and is_beyond and shortest < time < longest


def _bounds(protocol: Coherence, estimate: Estimate) -> list[_Bound]:
    contrast, spread = _pooled(estimate, "contrast")
    log, width = _pooled(estimate, f"log_{protocol.time}")
    shortest, longest = protocol.time_range
    why_dead = _why_dead(protocol, estimate)
    bounds = [_Bound(contrast - _LEAST_CONTRAST, spread, 0.1, "dead", why_dead)]
    for margin, where in (
        (log - math.log(shortest), f"{shortest:g} us or less"),
        (math.log(longest) - log, f"{longest:g} us or more"),
    ):
        bounds.append(
            _Bound(margin, width, 0.35, "out_of_range", f"{protocol.time} is about {where}")
        )
    if limit := protocol.max_detuning:
        f, std = _pooled(estimate, "f")
        reason = f"detuned by about {limit:g} kHz or more"
        bounds.append(_Bound(limit - 1e3 * abs(f), 1e3 * std, 0.1 * limit, "out_of_range", reason))
    return bounds


def _why_dead(protocol: Coherence, estimate: Estimate) -> str:
    error1, _ = _pooled(estimate, "error1")
    if error1 > 0.85:
        return "nearly always reads 0"
    if error1 < 0.15:
        # A healthy qubit does that too, if no delay is long enough for it to relax.
        doubt = f"; is T1 far above {protocol.max_delay:g} us?" if protocol.time == "T1" else ""
        return f"nearly always reads 1{doubt}"
    return "too little contrast between 0 and 1"


def _normal(estimate: Estimate, name: str, unit: str, scale: float = 1.0) -> Measured:
    mean, std = (scale * moment for moment in _pooled(estimate, name))
    return Measured(mean, std, mean - _Z95 * std, mean + _Z95 * std, unit)


def _pooled(estimate: Estimate, name: str) -> tuple[float, float]:
    """The mean and standard deviation over all answers, so that a rival widens the error bar."""
    answers = estimate.answers
    total = sum(answer.weight for answer in answers)
    mean = sum(answer.weight * answer.mean[name] for answer in answers) / total
    spread = sum(a.weight * (a.std[name] ** 2 + (a.mean[name] - mean) ** 2) for a in answers)
    return mean, math.sqrt(spread / total)
