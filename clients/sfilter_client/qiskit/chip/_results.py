"""A qubit's numbers, or the reason why it has none. Its session alone judges it."""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from sfilter_api.values import Answer, Estimate, EstimateWarning, WarningCode
from sfilter_client.qiskit.chip._coherence import Coherence
from sfilter_client.qiskit.chip._members import Member

Status = Literal["done", "measured", "unresolved", "out_of_range", "misfit", "dead", "faulty"]

# No qubit is given up on fewer experiments.
FEWEST_ROWS = 6
# An answer that is not trusted is still shown, if it has this weight and this width in log time.
_SOLE_WEIGHT, _WIDEST = 0.95, 0.35
# A fit that misses P(0) by this much, beyond shot noise, has not found the qubit's curve.
_WORST_RESIDUAL = 0.08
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
    """`give_up`: more shots would be wasted."""

    status: Status
    reason: str | None = None
    give_up: bool = False


def assess(protocol: Coherence, estimate: Estimate, *, is_done: bool) -> Assessment:
    """The session's verdict, in a chip's words. `is_done` if a rule besides the budget is met."""
    if not estimate.observations:
        return Assessment("unresolved", "not measured yet")
    if fault := _fault(protocol, estimate):
        # The filter is given time to find a peak that it has missed.
        patience = FEWEST_ROWS * (2 if fault[0] == "misfit" else 1)
        return Assessment(*fault, give_up=estimate.observations >= patience)
    first = estimate.answers[0]
    is_sharp = first.weight > _SOLE_WEIGHT and first.std[f"log_{protocol.time}"] < _WIDEST
    if estimate.trusted or (is_sharp and not _outside(protocol, first)):
        return Assessment("done" if is_done else "measured")
    return Assessment("unresolved", "too few shots to tell")


def qubit_result(
    protocol: Coherence,
    qubit: int,
    session: Member,
    estimate: Estimate,
    reported: float | None,
    *,
    is_done: bool,
    in_service: bool,
) -> QubitResult:
    status, reason, _ = assess(protocol, estimate, is_done=is_done)
    if status == "dead":
        rows = session.history(0, estimate.observations)
        zeros = sum(row.zeros or 0 for row in rows) / sum(row.shots for row in rows)
        reason = _how_stuck(protocol, estimate.answers[0], zeros) or reason
    if status == "unresolved" and not in_service:
        status, reason = "faulty", "the backend has taken it out of service"
    found = {} if reason else _quantities(protocol, estimate.answers[0])
    return QubitResult(qubit, status, reason, found, reported, estimate)


def _fault(protocol: Coherence, estimate: Estimate) -> tuple[Status, str] | None:
    """The status and the reason, if the session's warnings leave no number worth giving."""
    codes, first = {each.code for each in estimate.warnings}, estimate.answers[0]
    outside, is_refused = _outside(protocol, first), WarningCode.OUT_OF_RANGE in codes
    if codes and _misses_widely(estimate):
        return "misfit", _why_misfit(protocol)
    if WarningCode.NO_SIGNAL in codes or (is_refused and "contrast" in outside):
        return "dead", "too little contrast between 0 and 1"
    if not (is_refused or WarningCode.PRIOR_EDGE in codes):
        return None
    if (time := protocol.time) in outside:
        low, high = protocol.time_range
        where = f"{low:g} us or less" if first.mean[time] < low else f"{high:g} us or more"
        return "out_of_range", f"{time} is about {where}"
    if "detuning" in outside:
        return "out_of_range", f"detuned by about {protocol.max_detuning:g} kHz or more"
    if is_refused:
        return "out_of_range", "at or beyond a limit of its spec"
    return "misfit", _why_misfit(protocol)


def _outside(protocol: Coherence, answer: Answer) -> list[str]:
    means = answer.mean | {"detuning": 1e3 * answer.mean.get("f", 0.0)}
    return [x for x, (low, high) in protocol.accepted.items() if not low <= means[x] <= high]


def _misses_widely(estimate: Estimate) -> bool:
    shot_variance = 0.25 * estimate.observations / estimate.shots
    return ((estimate.reduced_chi2 or 0) - 1) * shot_variance > _WORST_RESIDUAL**2


def _why_misfit(protocol: Coherence) -> str:
    doubt = protocol.max_detuning and f"; is it detuned by over {protocol.max_detuning:g} kHz?"
    return f"the counts do not follow the model{doubt or ''}"


def _how_stuck(protocol: Coherence, answer: Answer, zeros: float) -> str | None:
    """`zeros` is their share of all its shots. A flat curve leaves the readout errors vague."""
    if answer.mean["contrast"] + 3 * answer.std["contrast"] < -protocol.accepted["contrast"][0]:
        return "reads 0 for 1, and 1 for 0"
    if zeros > 0.85:
        return "nearly always reads 0"
    if zeros < 0.15:
        # A healthy qubit does that too, if no delay is long enough for it to relax.
        doubt = f"; is T1 far above {protocol.max_delay:g} us?" if protocol.time == "T1" else ""
        return f"nearly always reads 1{doubt}"
    return None


def _quantities(protocol: Coherence, answer: Answer) -> dict[str, Measured]:
    # A decay time's posterior is skewed, and nearly normal in the logarithm.
    log, time = _normal(answer, f"log_{protocol.time}", ""), _normal(answer, protocol.time, "us")
    found = {protocol.time: replace(time, low=math.exp(log.low), high=math.exp(log.high))}
    if protocol.max_detuning:
        found["detuning"] = _normal(answer, "f", "kHz", 1e3)
    error = _normal(answer, "readout_error", "")
    return found | {"readout_error": replace(error, low=max(error.low, 0))}


def _normal(answer: Answer, name: str, unit: str, scale: float = 1.0) -> Measured:
    mean, std = scale * answer.mean[name], scale * answer.std[name]
    return Measured(mean, std, mean - _Z95 * std, mean + _Z95 * std, unit)
