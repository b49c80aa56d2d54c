"""Three ways to carry out exp(−iHt)."""

import copy
import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, SparsePauliOp

from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Floats
from sfilter_client.qiskit._errors import check_count, check_positive
from sfilter_client.qiskit.circuits._hamiltonians import Complexes, Hamiltonian, HamiltonianLike
from sfilter_client.qiskit.circuits._product_formula import eigenvalue_shift_bound, symmetric_steps
from sfilter_client.qiskit.circuits._states import unitary_circuit
from sfilter_client.qiskit.circuits._template import Steps

MAX_EXACT_QUBITS = 6
MAX_TERMS = 1000
DEFAULT_MAX_DEPTH = 64
# Keeps an eigenvalue that attains the norm bound off the edge of the prior.
_MARGIN = 1.05
_DEEPEST_ERROR = 0.1


class Evolution(ABC):
    """A system on `qubits` qubits whose `levels` energies lie within `window`."""

    qubits: int
    levels: int
    window: tuple[float, float]

    @abstractmethod
    def describe(self) -> str:
        """Text that differs between any two evolutions."""

    @abstractmethod
    def _diagonalize(self) -> tuple[Floats, Complexes]: ...

    def fitted(self, *, controlled: bool) -> Self:
        """With any defaults settled for use with or without an ancilla."""
        return self

    @cached_property
    def eigensystem(self) -> tuple[Floats, Complexes] | None:
        """Energies and eigenvectors (columns), if the system is small. Priors never use them."""
        return self._diagonalize() if self.qubits <= MAX_EXACT_QUBITS else None


class _HamiltonianEvolution(Evolution):
    def __init__(self, hamiltonian: HamiltonianLike) -> None:
        self.hamiltonian = parsed = Hamiltonian.parse(hamiltonian)
        self.qubits, self.levels = parsed.qubits, parsed.levels
        reach = _MARGIN * parsed.radius
        self.window = (parsed.offset - reach, parsed.offset + reach)

    def _diagonalize(self) -> tuple[Floats, Complexes]:
        energies, vectors = np.linalg.eigh(self.hamiltonian.traceless_matrix())
        return energies + self.hamiltonian.offset, vectors.astype(complex)


class ExactEvolution(_HamiltonianEvolution):
    """Any t at constant depth, by diagonalising H on this computer: for validation."""

    def __init__(self, hamiltonian: HamiltonianLike) -> None:
        super().__init__(hamiltonian)
        if self.eigensystem is None:
            raise InvalidInputError(
                "hamiltonian",
                f"exact evolution takes at most {MAX_EXACT_QUBITS} qubits, not {self.qubits}; "
                "use a product formula (--evolution trotter, or ProductFormula)",
            )
        energies, vectors = self.eigensystem
        self.energies = np.pad(energies, (0, 2**self.qubits - self.levels))
        self.to_eigenbasis = np.eye(2**self.qubits, dtype=complex)
        self.to_eigenbasis[: self.levels, : self.levels] = vectors.conj().T

    def describe(self) -> str:
        return f"exact evolution of {self.hamiltonian.describe()}"


class SteppedEvolution(Evolution):
    """One circuit that lasts `dt`, repeated up to `max_depth` times."""

    dt: float
    max_depth: int
    # The part of every energy that the step leaves out.
    offset = 0.0

    def _set_grid(self, dt: float, max_depth: int) -> None:
        check_positive("dt", dt)
        check_count("max_depth", max_depth, 10**6)
        self.dt, self.max_depth = float(dt), int(max_depth)

    @abstractmethod
    def steps(self) -> Steps: ...

    @abstractmethod
    def controlled_steps(self) -> Steps:
        """With one more, highest qubit, whose 1 branch gains one step on its 0 branch."""

    def shift_bound(self, *, controlled: bool) -> float:
        """How far an energy of the step can be from that of the system."""
        return 0.0


class ProductFormula(_HamiltonianEvolution, SteppedEvolution):
    """Second-order Trotter steps.

    `dt` defaults to the longest that keeps the deepest circuit within 0.1 of exp(−iHt), so that
    the formula's error stays near the statistical one, and to at most 1/(norm bound).
    """

    def __init__(
        self,
        hamiltonian: HamiltonianLike,
        *,
        dt: float | None = None,
        max_depth: int = DEFAULT_MAX_DEPTH,
    ) -> None:
        super().__init__(hamiltonian)
        self._set_grid(1 / self.hamiltonian.radius if dt is None else dt, max_depth)
        self._is_dt_given = dt is not None
        self.offset = self.hamiltonian.offset
        terms = self.hamiltonian.traceless_paulis()
        if len(terms) > MAX_TERMS:
            raise InvalidInputError(
                "hamiltonian",
                f"a product formula takes at most {MAX_TERMS} Pauli terms, not {len(terms)}; "
                "give your own step (--circuit, or RepeatedCircuit)",
            )
        self._groups = terms.group_commuting()

    def fitted(self, *, controlled: bool) -> Self:
        if self._is_dt_given:
            return self
        # The error of a step grows as dt³.
        error = self.shift_bound(controlled=controlled) * self.dt * self.max_depth
        fitted = copy.copy(self)
        fitted.dt = float(f"{self.dt / max(1, error / _DEEPEST_ERROR) ** (1 / 3):.3g}")
        fitted._is_dt_given = True
        return fitted

    def describe(self) -> str:
        return f"Trotter steps of {self.dt} for {self.hamiltonian.describe()}"

    def steps(self) -> Steps:
        return symmetric_steps(self._groups, self.dt)

    def controlled_steps(self) -> Steps:
        # Half a step backwards on the 0 branch and half forwards on the 1 branch. A symmetric
        # formula is its own time reverse, so no gate needs a control.
        return symmetric_steps([SparsePauliOp("Z").tensor(g) for g in self._groups], -self.dt / 2)

    def shift_bound(self, *, controlled: bool) -> float:
        return eigenvalue_shift_bound(self._groups, self.dt / 2 if controlled else self.dt)


class RepeatedCircuit(SteppedEvolution):
    """Your own circuit as exp(−iH·dt), global phase included. Energies repeat every 2π/dt."""

    def __init__(
        self, circuit: QuantumCircuit, *, dt: float = 1.0, max_depth: int = DEFAULT_MAX_DEPTH
    ) -> None:
        self._circuit = unitary_circuit(circuit, "circuit")
        self._set_grid(dt, max_depth)
        self.qubits, self.levels = circuit.num_qubits, 2**circuit.num_qubits
        self.window = (-math.pi / self.dt, math.pi / self.dt)

    def describe(self) -> str:
        return f"repeats of {self.dt} of {describe_circuit(self._circuit)}"

    def steps(self) -> Steps:
        return Steps.of(self._circuit)

    def controlled_steps(self) -> Steps:
        controlled = QuantumCircuit(self.qubits + 1)
        gate = self._circuit.to_gate().control(1, annotated=False)
        controlled.append(gate, [self.qubits, *range(self.qubits)])
        return Steps.of(controlled)

    def _diagonalize(self) -> tuple[Floats, Complexes]:
        values, vectors = np.linalg.eig(Operator(self._circuit).data)
        # eig does not make the vectors of a repeated eigenvalue orthogonal.
        return -np.angle(values) / self.dt, np.linalg.qr(vectors.astype(complex)).Q


def describe_circuit(circuit: QuantumCircuit) -> str:
    gates = [
        (item.name, [circuit.find_bit(q).index for q in item.qubits], list(map(float, item.params)))
        for item in circuit.data
    ]
    return f"{gates} with phase {float(circuit.global_phase)}"
