"""What a job will take of IBM's device, worked out before it is sent.

The formula is that of IBM's guide "Workload usage", and the limits those of "Job limits".
"""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction
from qiskit.primitives import SamplerPub
from qiskit.transpiler import Target

from sfilter_api.errors import InvalidInputError
from sfilter_client.qiskit.backends._runner import Load

_OVERHEAD_SECONDS = 2.0
# Bills are whole seconds and the overhead varies, so shorter shots say little of their own speed.
_TELLING_SECONDS = 5.0
_USUAL_REP_DELAY = 250e-6
_MAX_EXECUTIONS = 10_000_000
# Of the control system, on each qubit of a job: what it holds, and what each operation takes.
_MAX_INSTRUCTIONS = 26_800_000
_INSTRUCTIONS = {"barrier": 0, "rz": 1, "delay": 1, "sx": 2, "x": 2, "measure": 10}
_OTHER_INSTRUCTIONS, _INIT_INSTRUCTIONS = 5, 50


def rep_delay(backend: Any, sampler: Any) -> float:
    """The seconds between shots: the user's own, or else the device's."""
    own = sampler and sampler.options.execution.rep_delay
    usual = getattr(backend.configuration(), "default_rep_delay", _USUAL_REP_DELAY)
    return float(own if isinstance(own, int | float) else usual)


def load_of(pub: SamplerPub, target: Target, rep_delay: float) -> Load:
    if (executions := pub.size * pub.shots) > _MAX_EXECUTIONS:
        raise InvalidInputError(
            "shots",
            f"an IBM job holds at most {_MAX_EXECUTIONS:,}, and one experiment has "
            f"{executions:,}; start a session with fewer",
        )
    seconds, instructions = _one_shot(pub.circuit, target)
    share = max(executions / _MAX_EXECUTIONS, pub.size * instructions / _MAX_INSTRUCTIONS)
    return Load(executions * (rep_delay + seconds), share)


def forecast(load: Load) -> float:
    """The seconds that IBM should bill for a job."""
    return _OVERHEAD_SECONDS + load.seconds


@dataclass(frozen=True, slots=True)
class Pace:
    """The worst that jobs have shown: short ones of the overhead, and long ones of the shots."""

    overhead: float = _OVERHEAD_SECONDS
    slowdown: float = 1.0
    is_measured: bool = False

    def after(self, forecast: float, taken: float, *, is_done: bool) -> "Pace":
        """A job that was cut short shows only the least that it needed."""
        if (shots := forecast - _OVERHEAD_SECONDS) < _TELLING_SECONDS:
            return replace(self, overhead=max(self.overhead, taken - shots))
        slowdown = max(self.slowdown, (taken - _OVERHEAD_SECONDS) / shots)
        return replace(self, slowdown=slowdown, is_measured=self.is_measured or is_done)

    def limit(self, load: Load, margin: float) -> int:
        """A limit is whole seconds, and a job that reaches it is cancelled, and billed."""
        return math.floor(round(self.overhead + margin * self.slowdown * load.seconds, 3)) + 1


def _one_shot(circuit: QuantumCircuit, target: Target) -> tuple[float, int]:
    """Its seconds with the reset before it, and the instructions of its busiest qubit.

    `QuantumCircuit.estimate_duration` would fail on any gap in the calibration.
    """
    index = {qubit: number for number, qubit in enumerate(circuit.qubits)}
    ends: dict[int, float] = defaultdict(float)
    instructions: dict[int, int] = defaultdict(lambda: _INIT_INSTRUCTIONS)
    for item in circuit.data:
        qubits = tuple(index[qubit] for qubit in item.qubits)
        end = max(ends[qubit] for qubit in qubits) + _seconds(item, qubits, target)
        for qubit in qubits:
            ends[qubit] = end
            instructions[qubit] += _INSTRUCTIONS.get(item.name, _OTHER_INSTRUCTIONS)
    reset = max(_calibrated("reset", (qubit,), target) for qubit in ends)
    return reset + max(ends.values()), max(instructions.values())


def _seconds(item: CircuitInstruction, qubits: tuple[int, ...], target: Target) -> float:
    if item.name == "delay":  # Only a chip's circuits have any, and they are in samples.
        return float(item.operation.duration * target.dt)
    return _calibrated(item.name, qubits, target)


def _calibrated(name: str, qubits: tuple[int, ...], target: Target) -> float:
    properties = target[name].get(qubits) if name in target else None
    return getattr(properties, "duration", None) or 0.0
