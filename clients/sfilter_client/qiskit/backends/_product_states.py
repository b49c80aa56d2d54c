"""A fake device's qubits, simulated one by one, so that the chip's size costs nothing.

The channels are those of Aer's noise model for the device. They are multiplied here as 4 × 4
matrices: an Aer job for each qubit and delay would take far longer than the estimation does.
"""

import math
from collections.abc import Iterable
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction
from qiskit.exceptions import QiskitError
from qiskit.primitives import (
    BaseSamplerV2,
    BitArray,
    DataBin,
    PrimitiveJob,
    PrimitiveResult,
    SamplerPub,
    SamplerPubResult,
)
from qiskit.quantum_info import SuperOp
from qiskit.transpiler import Target
from qiskit_aer.noise import thermal_relaxation_error
from qiskit_aer.noise.device import basic_device_gate_errors, basic_device_readout_errors

from sfilter_api.values import Floats

# Acts on a density matrix whose columns are stacked.
_Channel = NDArray[np.complex128]


class ProductStateSampler(BaseSamplerV2):  # type: ignore[misc]
    """Runs circuits of one-qubit gates, delays in samples and final measurements."""

    def __init__(self, backend: Any) -> None:
        self.backend = backend
        self.options = SimpleNamespace(seed_simulator=None)
        self._qubit = cache(lambda index: _Qubit(backend.target, index))

    def run(self, pubs: Iterable[Any], *, shots: int | None = None) -> PrimitiveJob:
        coerced = [SamplerPub.coerce(pub, shots) for pub in pubs]
        job = PrimitiveJob(self._sample, coerced, self.options.seed_simulator)
        job._submit()
        return job

    def ones(self, circuit: QuantumCircuit) -> Floats:
        """The probability that each classical bit reads 1."""
        ground = np.array([1, 0, 0, 0], dtype=complex)
        index = {bit: n for bits in (circuit.qubits, circuit.clbits) for n, bit in enumerate(bits)}
        states: dict[int, _Channel] = {}
        ones = np.zeros(circuit.num_clbits)
        for item in circuit.data:
            if item.name == "barrier":
                continue
            if len(item.qubits) != 1:
                raise QiskitError(f"{item.name} joins qubits, which are simulated apart")
            where = index[item.qubits[0]]
            qubit, state = self._qubit(where), states.get(where, ground)
            if item.name == "measure":
                ones[index[item.clbits[0]]] = state[[0, 3]].real @ qubit.readout[:, 1]
            else:
                states[where] = qubit.channel(item.operation) @ state
        return ones

    def _sample(self, pubs: list[SamplerPub], seed: int | None) -> PrimitiveResult:
        rng, results = np.random.default_rng(seed), []
        for pub in pubs:
            circuit, bits = pub.circuit, {}
            ones = rng.random((pub.shots, circuit.num_clbits)) < self.ones(circuit)
            for register in circuit.cregs:
                columns = [circuit.find_bit(bit).index for bit in register]
                bits[register.name] = BitArray.from_bool_array(ones[:, columns], order="little")
            metadata = {"shots": pub.shots, "circuit_metadata": pub.circuit.metadata}
            results.append(SamplerPubResult(DataBin(**bits), metadata))
        return PrimitiveResult(results)


class _Qubit:
    def __init__(self, device: Target, index: int) -> None:
        self._device, self._index = device, index
        self._properties = device.qubit_properties and device.qubit_properties[index]
        self._error = cache(self._gate_error)
        errors = basic_device_readout_errors(target=self._alone("measure"))
        self.readout: Floats = errors[0][1].probabilities if errors else np.eye(2)

        t1 = getattr(self._properties, "t1", None) or math.inf
        t2 = min(getattr(self._properties, "t2", None) or math.inf, 2 * t1)
        # Any delay is a power of this one.
        self._unit = min(t1, t2, 1.0)
        idle = SuperOp(thermal_relaxation_error(t1, t2, self._unit)).data
        self._decays, self._modes = np.linalg.eig(idle)
        self._inverse = np.linalg.inv(self._modes)

    def channel(self, operation: Instruction) -> _Channel:
        if operation.name == "delay":
            decays = self._decays ** (operation.duration * self._device.dt / self._unit)
            return np.asarray((self._modes * decays) @ self._inverse)
        unitary = operation.to_matrix()
        return np.asarray(self._error(operation.name) @ np.kron(unitary.conj(), unitary))

    def _gate_error(self, name: str) -> _Channel:
        errors = basic_device_gate_errors(target=self._alone(name))
        return np.asarray(SuperOp(errors[0][2]).data) if errors else np.eye(4, dtype=complex)

    def _alone(self, name: str) -> Target:
        """A device of this qubit and one instruction, since Aer builds the error of every one."""
        properties = [self._properties] if self._properties else None
        target = Target(num_qubits=1, dt=self._device.dt, qubit_properties=properties)
        calibration = self._device[name].get((self._index,))
        target.add_instruction(self._device.operation_from_name(name), {(0,): calibration})
        return target
