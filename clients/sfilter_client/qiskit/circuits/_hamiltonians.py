"""A Hamiltonian from a `SparsePauliOp`, a matrix or text, and bounds on its spectrum."""

import json
import re
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from qiskit.quantum_info import SparsePauliOp

from sfilter_api.errors import InvalidInputError

Complexes = NDArray[np.complex128]
HamiltonianLike: TypeAlias = "str | SparsePauliOp | ArrayLike"

MAX_MATRIX_QUBITS = 10
_TERM = re.compile(
    r"\s*(?P<signs>(?:[+-]\s*){0,2})"
    r"(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(?P<times>\*?)\s*)?"
    r"(?P<pauli>[IXYZ]*)\s*"
)


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """H = offset·1 + traceless, whose eigenvalues lie within `radius` of `offset`.

    The identity term never enters a circuit: it is a known phase, added when angles are bound.
    """

    offset: float
    traceless: "SparsePauliOp | Complexes"
    levels: int
    radius: float

    @classmethod
    def parse(cls, given: HamiltonianLike) -> "Hamiltonian":
        if isinstance(given, str):
            given = _read_matrix(given) if given.lstrip().startswith("[") else _read_sum(given)
        parsed = _from_paulis(given) if isinstance(given, SparsePauliOp) else _from_matrix(given)
        if parsed.radius <= 1e-12 * abs(parsed.offset):
            raise _refusal("is a multiple of the identity, so there is nothing to estimate")
        return parsed

    @property
    def qubits(self) -> int:
        return (self.levels - 1).bit_length()

    def traceless_matrix(self) -> Complexes:
        given = self.traceless
        return np.asarray(given.to_matrix() if isinstance(given, SparsePauliOp) else given)

    def traceless_paulis(self) -> SparsePauliOp:
        if isinstance(self.traceless, SparsePauliOp):
            return self.traceless
        if self.levels != 2**self.qubits:
            raise _refusal(
                f"{self.levels} levels do not fill {self.qubits} qubits, and a product formula "
                "would leak out of them; use exact evolution"
            )
        return SparsePauliOp.from_operator(self.traceless, atol=1e-14 * self.radius, rtol=0)

    def describe(self) -> str:
        """Text that differs between any two Hamiltonians."""
        if isinstance(self.traceless, SparsePauliOp):
            terms = [f"{c.real:+}*{label}" for label, c in self.traceless.to_list()]
            return f"{self.offset} {' '.join(terms)}"
        return f"{self.offset} + {self.traceless.tolist()}"


def _refusal(reason: str) -> InvalidInputError:
    return InvalidInputError("hamiltonian", reason)


def _read_matrix(text: str) -> ArrayLike:
    try:
        rows: ArrayLike = json.loads(text)
    except (ValueError, RecursionError):
        raise _refusal("write a matrix as rows of numbers, such as [[0, 1], [1, 0]]") from None
    return rows


def _read_sum(text: str) -> SparsePauliOp:
    text = text.replace("−", "-")
    terms: list[tuple[str, float]] = []
    position = 0
    while position < len(text) or not terms:
        term = _TERM.match(text, position)
        assert term is not None  # every part is optional
        complete = term["pauli"] or (term["number"] and not term["times"])
        if not complete or (terms and not term["signs"]):
            raise _refusal(
                f"cannot read {text[position : position + 20]!r} at character {position + 1}; "
                "write a sum such as 0.3*ZI - 0.2*XX"
            )
        sign = (-1) ** term["signs"].count("-")
        terms.append((term["pauli"], sign * float(term["number"] or 1)))
        position = term.end()
    widths = sorted({len(label) for label, _ in terms if label}) or [1]
    if len(widths) > 1:
        raise _refusal(f"has terms on {widths[0]} and on {widths[-1]} qubits; pad them with I")
    _check_size(np.array([value for _, value in terms], dtype=complex))
    return SparsePauliOp.from_list([(label or "I" * widths[0], value) for label, value in terms])


def _check_size(values: Complexes) -> None:
    if not np.all(np.abs(values) < 1e100):
        raise _refusal("has an entry that is not a finite number below 1e100")


def _from_paulis(operator: SparsePauliOp) -> Hamiltonian:
    if operator.parameters:
        raise _refusal("has unbound parameters; assign them first")
    _check_size(operator.coeffs)
    # The default tolerance, 1e-8, would drop every term of a Hamiltonian in small units.
    operator = operator.simplify(atol=0, rtol=0)
    coefficients = operator.coeffs.real
    if np.abs(operator.coeffs.imag).max() > 1e-12 * np.abs(coefficients).max():
        raise _refusal("is not Hermitian: a Pauli term has a complex coefficient")
    acts = (operator.paulis.x | operator.paulis.z).any(axis=1)
    levels = 2**operator.num_qubits
    radius = float(np.abs(coefficients[acts]).sum())
    if operator.num_qubits <= MAX_MATRIX_QUBITS:
        # A traceless matrix has no eigenvalue above √((d − 1)/d) of its Frobenius norm.
        radius = min(radius, float(np.sqrt(levels - 1) * np.linalg.norm(coefficients[acts])))
    traceless = SparsePauliOp(operator.paulis[acts], coefficients[acts])
    return Hamiltonian(float(coefficients[~acts].sum()), traceless, levels, radius)


def _from_matrix(given: ArrayLike) -> Hamiltonian:
    try:
        matrix = np.asarray(given, dtype=complex)
    except (TypeError, ValueError, OverflowError):
        raise _refusal("must be text, a SparsePauliOp or a square matrix of numbers") from None
    if matrix.ndim != 2 or not 2 <= matrix.shape[0] == matrix.shape[1]:
        raise _refusal(f"must be a square matrix of at least 2 rows, not of shape {matrix.shape}")
    levels = len(matrix)
    if levels > 2**MAX_MATRIX_QUBITS:
        raise _refusal(f"a matrix may have {2**MAX_MATRIX_QUBITS} rows; give a sum of Pauli terms")
    _check_size(matrix)
    if np.abs(matrix - matrix.conj().T).max() > 1e-12 * np.abs(matrix).max():
        raise _refusal("is not Hermitian")
    offset = float(matrix.trace().real / levels)
    traceless = (matrix + matrix.conj().T) / 2 - offset * np.eye(levels)
    radius = min(
        np.linalg.norm(traceless, np.inf), np.sqrt(1 - 1 / levels) * np.linalg.norm(traceless)
    )
    return Hamiltonian(offset, traceless, levels, float(radius))
