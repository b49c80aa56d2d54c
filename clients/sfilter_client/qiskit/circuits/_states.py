"""The user's own circuits and start states, checked and reduced to standard gates."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate
from qiskit.circuit.library import StatePreparation, get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError

from sfilter_api.errors import InvalidInputError
from sfilter_client.qiskit.circuits._hamiltonians import MAX_MATRIX_QUBITS

StateLike: TypeAlias = "str | QuantumCircuit | ArrayLike"

STANDARD_GATES = [
    name for name, gate in get_standard_gate_name_mapping().items() if isinstance(gate, Gate)
]
_GATES_FOR_LABEL = {"0": "", "1": "x", "+": "h", "-": "x h", "r": "h s", "l": "h sdg"}


def unitary_circuit(circuit: QuantumCircuit, field: str) -> QuantumCircuit:
    """The gates that will really run. A `PauliEvolutionGate`, for one, becomes a Trotter step."""
    if not isinstance(circuit, QuantumCircuit) or not circuit.num_qubits:
        raise InvalidInputError(field, "must be a QuantumCircuit on at least one qubit")
    if circuit.parameters:
        raise InvalidInputError(field, "has unbound parameters; assign them first")
    try:
        unrolled = transpile(
            circuit,
            basis_gates=[*STANDARD_GATES, "reset"],
            optimization_level=0,
            qubits_initially_zero=False,
        )
    except QiskitError as error:
        raise InvalidInputError(field, f"cannot be reduced to gates: {error.message}") from None
    gates = QuantumCircuit(circuit.num_qubits, global_phase=unrolled.global_phase)
    for item in unrolled.data:
        if item.name == "barrier":
            continue
        if not isinstance(item.operation, Gate):
            advice = "; use prepare_state in place of initialize" if item.name == "reset" else ""
            raise InvalidInputError(field, f"may hold only gates, but has a {item.name}{advice}")
        if not np.isfinite(item.params).all():
            raise InvalidInputError(field, f"has a {item.name} gate whose angle is not finite")
        gates.append(item.operation, [unrolled.find_bit(qubit).index for qubit in item.qubits])
    return gates


def preparation(state: StateLike, qubits: int, levels: int) -> QuantumCircuit:
    """A circuit that prepares the state from all zeros. Qubit 0 is the rightmost character."""
    if isinstance(state, str):
        circuit = _from_label(state)
    elif isinstance(state, QuantumCircuit):
        circuit = state
    else:
        circuit = _from_vector(state, qubits, levels)
    if circuit.num_qubits != qubits:
        raise InvalidInputError(
            "state", f"is on {circuit.num_qubits} qubits, but the system has {qubits}"
        )
    return unitary_circuit(circuit, "state")


def _from_label(label: str) -> QuantumCircuit:
    if not label or set(label) - set(_GATES_FOR_LABEL):
        raise InvalidInputError("state", f"{label[:40]!r} is not a string of 0, 1, +, -, r and l")
    circuit = QuantumCircuit(len(label))
    for qubit, character in enumerate(reversed(label)):
        for gate in _GATES_FOR_LABEL[character].split():
            getattr(circuit, gate)(qubit)
    return circuit


def _from_vector(given: ArrayLike, qubits: int, levels: int) -> QuantumCircuit:
    if qubits > MAX_MATRIX_QUBITS:
        raise InvalidInputError(
            "state", f"a vector may span {MAX_MATRIX_QUBITS} qubits; give a circuit or a bit string"
        )
    try:
        vector = np.asarray(given, dtype=complex)
    except (TypeError, ValueError):
        raise InvalidInputError("state", "must be a bit string, a vector or a circuit") from None
    if vector.shape != (levels,):
        raise InvalidInputError("state", f"needs {levels} amplitudes, not shape {vector.shape}")
    norm = np.linalg.norm(vector)
    if not 0 < norm < np.inf:
        raise InvalidInputError("state", "its amplitudes must be finite and not all zero")
    circuit = QuantumCircuit(qubits)
    circuit.append(StatePreparation(np.pad(vector / norm, (0, 2**qubits - levels))), circuit.qubits)
    return circuit
