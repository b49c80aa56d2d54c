"""The second-order product formula for a sum of Pauli terms, and a bound on its error."""

from itertools import pairwise

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, SparsePauliOp


def symmetric_step(terms: SparsePauliOp, dt: float) -> QuantumCircuit:
    """Each term for dt/2 in order, then in reverse order. Terms that all commute run once."""
    halves = [(pauli, c.real * dt) for pauli, c in zip(terms.paulis, terms.coeffs, strict=True)]
    wholes = [(pauli, 2 * angle) for pauli, angle in halves]
    commuting = not _anticommuting(terms).any()
    circuit = QuantumCircuit(terms.num_qubits)
    for pauli, angle in wholes if commuting else [*halves[:-1], wholes[-1], *halves[-2::-1]]:
        _add_rotation(circuit, pauli, angle)
    return circuit


def _add_rotation(circuit: QuantumCircuit, pauli: Pauli, angle: float) -> None:
    """exp(−i·angle·pauli/2). Written out because Qiskit's synthesis may drop small terms."""
    support = np.flatnonzero(pauli.x | pauli.z).tolist()
    if not support:
        return
    gather = QuantumCircuit(circuit.num_qubits)
    for qubit in np.flatnonzero(pauli.x).tolist():
        (gather.sx if pauli.z[qubit] else gather.h)(qubit)
    for control, target in pairwise(support):
        gather.cx(control, target)
    circuit.compose(gather, inplace=True)
    circuit.rz(angle, support[-1])
    circuit.compose(gather.inverse(), inplace=True)


def _anticommuting(terms: SparsePauliOp) -> np.ndarray:
    overlaps = terms.paulis.x.astype(float) @ terms.paulis.z.astype(float).T
    return np.asarray((overlaps + overlaps.T) % 2)


def eigenvalue_shift_bound(terms: SparsePauliOp, dt: float) -> float:
    """How far an energy of `symmetric_step` can be from that of the sum.

    With A a term and B the sum of the later ones, the step is off by at most
    dt³·Σ(‖[B,[B,A]]‖/12 + ‖[A,[A,B]]‖/24) in norm, and an eigenphase by the arc of that chord.
    """
    sizes = np.abs(terms.coeffs) * dt
    anticommuting = _anticommuting(terms)
    error = 0.0
    for index, size in enumerate(sizes):
        later, with_term = sizes[index + 1 :], anticommuting[index, index + 1 :]
        inner = later * with_term
        # A third Pauli fails to commute with a product if it anticommutes with just one factor.
        with_inner = anticommuting[index + 1 :, index + 1 :] @ inner
        outer = np.where(with_term, inner.sum() - with_inner, with_inner)
        error += 4 * size * (later @ outer / 12 + size * inner.sum() / 24)
    return float(2 * np.arcsin(min(error / 2, 1)) / dt)
