"""Fake devices with the faults that real ones have."""

import math

from qiskit.primitives import SamplerPub
from qiskit.providers import QubitProperties

from sfilter import Estimator
from sfilter_client.qiskit import Budget
from sfilter_client.qiskit.backends._product_states import ProductStateSampler


class Ailing(ProductStateSampler):
    """Qubits that turn in every delay by `detunings` kHz, or read 1 with a `stuck` probability."""

    def __init__(self, backend, detunings=None, stuck=None):
        super().__init__(backend)
        self.detunings, self.stuck, self.circuits = detunings or {}, stuck or {}, []

    def run(self, pubs, *, shots=None):
        self.circuits += [SamplerPub.coerce(pub, shots).circuit for pub in pubs]
        return super().run(pubs, shots=shots)

    def ones(self, circuit):
        turning, bits = circuit.copy_empty_like(), {}
        for item in circuit.data:
            turning.append(item)
            qubit = circuit.find_bit(item.qubits[0]).index
            if item.name == "delay" and qubit in self.detunings:
                # State 1 lies higher by h·f, and so falls behind in phase.
                cycles = 1e3 * self.detunings[qubit] * item.operation.duration * self.backend.dt
                turning.rz(-math.tau * cycles, qubit)
            if item.name == "measure":
                bits[qubit] = circuit.find_bit(item.clbits[0]).index
        ones = super().ones(turning)
        for qubit in bits.keys() & self.stuck.keys():
            ones[bits[qubit]] = self.stuck[qubit]
        return ones


def in_process(loop, steps, *, batch=None, **options):
    estimators = {qubit: Estimator(spec) for qubit, spec in loop.specs(**options).items()}
    return loop.run(estimators, Budget(steps), batch=batch, say=lambda line: None)


def with_times(device, times):
    """The device with these qubits' T1 and T2, in microseconds or None."""
    properties = list(device.target.qubit_properties)
    for qubit, pair in times.items():
        properties[qubit] = QubitProperties(*(t and t * 1e-6 for t in pair))
    device.target.qubit_properties = properties
    return device
