"""One circuit in which each qubit waits for a time of its own."""

import math

from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Gate
from qiskit.transpiler import Target

from sfilter_api.errors import InvalidInputError
from sfilter_client.qiskit.backends._runner import Layer
from sfilter_client.qiskit.chip._coherence import Coherence
from sfilter_client.qiskit.circuits._template import REGISTER

# Beyond this a float cannot name every sample.
_MOST_SAMPLES = 2**53


class LayerCircuits:
    """Builds them in the device's own gates and samples, so no transpiler can move a pulse.

    `t_step` and `t_min` are the grid of delays, in microseconds.
    """

    def __init__(self, protocol: Coherence, target: Target, backend: str) -> None:
        self._protocol, self._target = protocol, target
        self._needed = (*protocol.gates, "delay", "measure")
        if not target.dt:
            raise InvalidInputError(
                "backend",
                f"{backend} has no clock to time a delay; use a device, such as fake_manila",
            )
        if missing := [name for name in self._needed if name not in target.operation_names]:
            raise InvalidInputError("backend", f"{backend} has no {missing[0]} instruction")
        self._pulse_grid = math.lcm(target.granularity, target.pulse_alignment)
        self._grid = math.lcm(self._pulse_grid, target.acquire_alignment)
        self._shortest = _rounded_up(max(target.min_length, 1), self._grid)
        self._sample: float = target.dt * 1e6
        if protocol.max_delay > (most := _MOST_SAMPLES * self._sample):
            raise InvalidInputError("max_delay", f"must be at most {most:.3g} µs on this device")
        self._longest = math.floor(protocol.max_delay / self._sample / self._grid) * self._grid
        self.t_step, self.t_min = self._grid * self._sample, self._shortest * self._sample

    def can_run(self, qubit: int) -> bool:
        """A backend takes the instructions of a faulty qubit out of its target."""
        return all(self._target.instruction_supported(name, (qubit,)) for name in self._needed)

    def on_grid(self, t: float) -> float:
        """The delay that runs when t is asked for."""
        return self._samples(t) * self._sample

    def circuit(self, layer: Layer) -> QuantumCircuit:
        """All qubits are read at once, so one with a short delay starts late: it waits in 0."""
        plans = {}
        for qubit, experiment in layer.experiments.items():
            before, after = self._protocol.pulses(experiment.theta)
            delay = self._samples(experiment.t)
            length = self._length(before, qubit) + delay + self._length(after, qubit)
            plans[qubit] = before, delay, after, length
        # The shortest delay is added so that no wait is shorter than the device allows.
        end = _rounded_up(max(plan[-1] for plan in plans.values()), self._grid) + self._shortest

        circuit = QuantumCircuit(
            QuantumRegister(self._target.num_qubits, "q"), ClassicalRegister(len(plans), REGISTER)
        )
        for qubit, (before, delay, after, length) in plans.items():
            circuit.delay(end - length, qubit)
            for gate in before:
                circuit.append(gate, [qubit], copy=False)
            circuit.delay(delay, qubit)
            for gate in after:
                circuit.append(gate, [qubit], copy=False)
        circuit.barrier(list(plans))
        circuit.measure(list(plans), range(len(plans)))
        return circuit

    def _samples(self, t: float) -> int:
        nearest = round(t / self.t_step) * self._grid
        return int(min(max(nearest, self._shortest), self._longest))

    def _length(self, gates: list[Gate], qubit: int) -> int:
        calibrations = (self._target[gate.name].get((qubit,)) for gate in gates)
        seconds = sum(getattr(each, "duration", None) or 0.0 for each in calibrations)
        return _rounded_up(round(seconds / self._target.dt), self._pulse_grid)


def _rounded_up(samples: int, grid: int) -> int:
    return -(-samples // grid) * grid
