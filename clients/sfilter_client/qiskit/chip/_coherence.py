"""T1 and Ramsey experiments on one qubit: their pulses, their models and what they can resolve.

Times are in microseconds. The `detuning` is in kHz, but the model's `f` is in MHz.
"""

import math
import re
from abc import ABC, abstractmethod
from typing import Any, ClassVar

from qiskit.circuit import Gate
from qiskit.circuit.library import RZGate, SXGate, XGate

from sfilter_api.errors import InvalidInputError
from sfilter_client.qiskit._errors import check_positive

# The shortest decay time that is accepted, as a share of the longest delay.
_SHORTEST = 1e-3
# Below this contrast a qubit needs over 25 times the shots of a perfect one.
_LEAST_CONTRAST = 0.2
# The priors reach beyond what is accepted, or a value out there would look sharp at their edge.
_TIME_MARGIN = 5.0
_DETUNING_MARGIN = 1.25
# Whatever precision is asked, a qubit goes on until its time is known this well, relatively.
_ROUGHEST = 0.2
_PRECISION = re.compile(r"(?P<size>[0-9.e+-]+?)\s*(?P<unit>%|[nuµμm]s|[km]?hz)", re.IGNORECASE)
_MICROSECONDS = {"ns": 1e-3, "us": 1.0, "µs": 1.0, "μs": 1.0, "ms": 1e3}
_MEGAHERTZ = {"hz": 1e-6, "khz": 1e-3, "MHz": 1.0}


class Coherence(ABC):
    """Pulses, a delay of at most `max_delay` microseconds, more pulses, and a measurement.

    Both readout errors are learned: `error0` is P(1|0), and `error1` is P(0|1). No prior comes from
    the device's calibration.
    """

    name: ClassVar[str]
    time: ClassVar[str]
    gates: ClassVar[tuple[str, ...]]
    shots: ClassVar[int] = 100
    max_detuning: float | None = None

    def __init__(self, *, max_delay: float = 1000.0) -> None:
        check_positive("max_delay", max_delay)
        self.max_delay = float(max_delay)
        self.time_range = (_SHORTEST * self.max_delay, self.max_delay)
        self.accepted = {"contrast": (_LEAST_CONTRAST, 1.0), self.time: self.time_range}

    @abstractmethod
    def pulses(self, theta: float) -> tuple[list[Gate], list[Gate]]:
        """The gates before the delay, and those after it."""

    @abstractmethod
    def spec(self, t_min: float, t_step: float) -> dict[str, Any]:
        """The model, its prior, what is accepted, and the design on the device's grid."""

    def stop_rule(self, precision: str) -> dict[str, float]:
        """The spec's `precision` for text such as "5%", "10us" or "5%,2kHz"."""
        relative = f"log_{self.time}"
        units = {"%": (relative, 0.01)} | {u: (self.time, k) for u, k in _MICROSECONDS.items()}
        if self.max_detuning:
            units |= {unit: ("f", size) for unit, size in _MEGAHERTZ.items()}
        rule = {relative: _ROUGHEST}
        for part in str(precision).split(","):
            try:
                match = _PRECISION.fullmatch(part.strip())
                size, unit = match.groups() if match else ("", "")
                name, scale = units[unit if unit.startswith("M") else unit.lower()]  # M is not m
                limit = float(size) * scale
            except (KeyError, ValueError):
                examples = "5%, 10us or 2kHz" if self.max_detuning else "5% or 10us"
                raise InvalidInputError(
                    "precision", f"needs a unit, as in {examples} (got {part[:40]!r})"
                ) from None
            check_positive("precision", limit)
            rule[name] = min(limit, rule.get(name, math.inf))
        return rule

    def _spec(self, p0: str, contrast: str, t_min: float, t_step: float) -> dict[str, Any]:
        shortest, longest = self.time_range
        if t_min > shortest:
            raise InvalidInputError(
                "max_delay", f"must be at least {t_min / _SHORTEST:.3g} µs on this device's grid"
            )
        return {
            "model": "formula",
            "p0": p0,
            "robust": True,
            "prior": {
                self.time: {"log_uniform": [shortest / _TIME_MARGIN, longest * _TIME_MARGIN]},
                # Most readout errors are small, but a dead qubit's may be anything.
                "error0": {"beta": [0.5, 1]},
                "error1": {"beta": [0.5, 1]},
            },
            "derived": {
                f"log_{self.time}": f"log({self.time})",
                "contrast": contrast,
                "readout_error": "(error0 + error1)/2",
            },
            "units": {"t": "us", self.time: "us"},
            "accept": {name: list(ends) for name, ends in self.accepted.items()},
            "design": {
                "goal": [self.time],
                "t_min": t_min,
                "t_step": t_step,
                "t_max": longest,
            },
        }


class T1Estimation(Coherence):
    """Energy relaxation: a π pulse and a delay."""

    name = "t1"
    time = "T1"
    gates = ("x",)

    def pulses(self, theta: float) -> tuple[list[Gate], list[Gate]]:
        return [XGate()], []

    def spec(self, t_min: float, t_step: float) -> dict[str, Any]:
        p0 = "1 - error0 - (1 - error0 - error1)*exp(-t/T1)"
        # Only the part of the decay that the longest delay shows.
        contrast = f"(1 - error0 - error1)*(1 - exp(-{self.max_delay!r}/T1))"
        return self._spec(p0, contrast, t_min, t_step)


class RamseyEstimation(Coherence):
    """T2* and the detuning, up to `max_detuning` kHz: two π/2 pulses with a delay between them.

    A qubit whose frequency is above that of its drive has a positive detuning.
    """

    name = "ramsey"
    time = "T2"
    gates = ("sx", "rz")
    max_detuning: float

    def __init__(self, *, max_delay: float = 1000.0, max_detuning: float = 1000.0) -> None:
        super().__init__(max_delay=max_delay)
        check_positive("max_detuning", max_detuning)
        self.max_detuning = float(max_detuning)
        self.accepted["detuning"] = -self.max_detuning, self.max_detuning

    def pulses(self, theta: float) -> tuple[list[Gate], list[Gate]]:
        # The delay is rz(−2πft), and sx·rz(a)·sx gives P(0) = (1 − cos a)/2.
        return [SXGate()], [RZGate(math.remainder(math.pi - theta, math.tau)), SXGate()]

    def spec(self, t_min: float, t_step: float) -> dict[str, Any]:
        widest = _DETUNING_MARGIN * self.max_detuning / 1e3
        if (excess := 2 * widest * t_step) > 1:
            raise InvalidInputError(
                "max_detuning",
                f"above {self.max_detuning / excess:.3g} kHz, detunings alias on the device's grid",
            )
        fringe = "(1 + exp(-t/T2)*cos(2*pi*f*t + phi + theta))/2"
        contrast = "1 - error0 - error1"
        spec = self._spec(f"error1 + ({contrast})*{fringe}", contrast, t_min, t_step)
        # phi is the phase that a detuned qubit gains during the pulses.
        spec["prior"] |= {"f": {"uniform": [-widest, widest]}, "phi": {"normal": [0, 0.2]}}
        spec["derived"]["detuning"] = "1000*f"
        spec["units"] |= {"detuning": "kHz", "f": "MHz", "phi": "rad", "theta": "rad"}
        spec["design"]["goal"].append("detuning")
        return spec
