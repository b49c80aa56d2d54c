"""The second-order product formula for a sum of Pauli terms, and a bound on its error."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, SparsePauliOp

from sfilter_client.qiskit.circuits._template import Steps


def symmetric_steps(groups: Sequence[SparsePauliOp], dt: float) -> Steps:
    """Each group of commuting terms for dt/2, in order and then in reverse order.

    Halves that meet run as one: the last group's within a step, the first group's between steps.
    """

    def circuit(*parts: tuple[SparsePauliOp, float]) -> QuantumCircuit:
        gates = QuantumCircuit(groups[0].num_qubits)
        for group, time in parts:
            for pauli, coefficient in zip(group.paulis, group.coeffs, strict=True):
                _add_rotation(gates, pauli, 2 * coefficient.real * time)
        return gates

    outer, *inner = groups
    if not inner:
        return Steps.of(circuit((outer, dt)))
    halves = [(group, dt / 2) for group in inner[:-1]]
    core = [*halves, (inner[-1], dt), *reversed(halves)]
    edge = (outer, dt / 2)
    return Steps(circuit(edge, *core), circuit((outer, dt), *core), circuit(edge))


def _add_rotation(circuit: QuantumCircuit, pauli: Pauli, angle: float) -> None:
    """exp(−i·angle·pauli/2). Written out because Qiskit's synthesis may drop small terms."""
    support = np.flatnonzero(pauli.x | pauli.z).tolist()
    if not support:
        return
    gather = QuantumCircuit(circuit.num_qubits)
    for qubit in np.flatnonzero(pauli.x).tolist():
        (gather.sx if pauli.z[qubit] else gather.h)(qubit)
    # Three qubits gather on the highest, so an ancilla between two others needs no swaps.
    links = [(qubit, support[-1]) for qubit in support[:-1]]
    for control, target in links if len(support) <= 3 else pairwise(support):
        gather.cx(control, target)
    circuit.compose(gather, inplace=True)
    circuit.rz(angle, support[-1])
    circuit.compose(gather.inverse(), inplace=True)


def _anticommuting(terms: SparsePauliOp) -> np.ndarray:
    overlaps = terms.paulis.x.astype(float) @ terms.paulis.z.astype(float).T
    return np.asarray((overlaps + overlaps.T) % 2)


def eigenvalue_shift_bound(groups: Sequence[SparsePauliOp], dt: float) -> float:
    """How far an energy of `symmetric_steps` can be from that of the sum.

    With A a term and B the sum of the later ones, the step is off by at most
    dt³·Σ(‖[B,[B,A]]‖/12 + ‖[A,[A,B]]‖/24) in norm, and an eigenphase by the arc of that chord.
    """
    terms = SparsePauliOp.sum(list(groups))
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
