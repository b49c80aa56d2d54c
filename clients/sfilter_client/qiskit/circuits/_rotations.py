"""Circuits of fixed shape whose angles are computed for each experiment.

Each `add_…` function takes its parameters in the order that its `…_angles` partner returns them.
Leading axes of the arrays are rows of parameters.
"""

from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from sfilter_api.values import Floats
from sfilter_client.qiskit.circuits._hamiltonians import Complexes


def wrapped(phases: Floats) -> Floats:
    """Reduce before mixing or binding: gates and simulators lose digits on large angles."""
    return np.remainder(phases, 2 * np.pi)


def add_multiplexer(
    circuit: QuantumCircuit,
    gate: str,
    parameters: Sequence[Parameter],
    controls: Sequence[int],
    target: int,
    *,
    last_cx: bool = True,
) -> None:
    """Rotate the target by an angle that depends on the controls, in Gray-code order."""
    for index, parameter in enumerate(parameters, start=1):
        getattr(circuit, gate)(parameter, target)
        if index < len(parameters):
            circuit.cx(controls[(index & -index).bit_length() - 1], target)
        elif controls and last_cx:
            circuit.cx(controls[-1], target)


def multiplexer_angles(rotations: Floats) -> Floats:
    """From the rotation wanted for each state of the controls."""
    index = np.arange(rotations.shape[-1])
    odd = np.bitwise_count(index[:, None] & (index ^ (index >> 1))) % 2
    return rotations @ np.where(odd, -1.0, 1.0) / len(index)


def _add_cascade(circuit: QuantumCircuit, gate: str, parameters: Sequence[Parameter]) -> None:
    """A multiplexer on each qubit from the highest down, controlled by those above it."""
    qubits = circuit.num_qubits
    for above in range(qubits):
        mine = parameters[2**above - 1 : 2 ** (above + 1) - 1]
        add_multiplexer(circuit, gate, mine, range(qubits - above, qubits), qubits - above - 1)


def add_diagonal(circuit: QuantumCircuit, parameters: Sequence[Parameter]) -> None:
    """diag(exp(i·phases)) up to a global phase, from 2ⁿ − 1 parameters."""
    _add_cascade(circuit, "rz", parameters)


def diagonal_angles(phases: Floats) -> Floats:
    angles: list[Floats] = []
    while phases.shape[-1] > 1:
        even, odd = phases[..., ::2], phases[..., 1::2]
        angles.insert(0, multiplexer_angles(odd - even))
        phases = (even + odd) / 2
    return np.concatenate(angles, axis=-1)


def add_state(circuit: QuantumCircuit, parameters: Sequence[Parameter]) -> None:
    """Prepare any state from 2ⁿ⁺¹ − 2 parameters; two qubits take one CX (Schmidt form)."""
    if circuit.num_qubits == 2:
        circuit.ry(parameters[0], 1)
        circuit.rz(parameters[1], 1)
        circuit.cx(1, 0)
        for qubit, (tilt, turn) in ((1, parameters[2:4]), (0, parameters[4:6])):
            circuit.ry(tilt, qubit)
            circuit.rz(turn, qubit)
    else:
        half = len(parameters) // 2
        _add_cascade(circuit, "ry", parameters[:half])
        add_diagonal(circuit, parameters[half:])


def state_angles(states: Complexes) -> Floats:
    """From vectors of shape (rows, 2ⁿ), which need not be normalised."""
    if states.shape[-1] == 4:
        return _schmidt_angles(states)
    angles = [diagonal_angles(np.angle(states))]
    sizes = np.abs(states)
    while sizes.shape[-1] > 1:
        even, odd = sizes[..., ::2], sizes[..., 1::2]
        angles.insert(0, multiplexer_angles(2 * np.arctan2(odd, even)))
        sizes = np.hypot(even, odd)
    return np.concatenate(angles, axis=-1)


def _schmidt_angles(states: Complexes) -> Floats:
    high, sizes, low = np.linalg.svd(states.reshape(-1, 2, 2))
    local_angles, phase = [], np.zeros(len(states))
    for basis in (high, low.transpose(0, 2, 1)):
        # basis = phase·Rz(turn)·Ry(tilt)·Rz(twist); both twists move in front of the CX.
        special = basis / np.sqrt(np.linalg.det(basis))[:, None, None]
        top, bottom = special[:, 0, 0], special[:, 1, 0]
        tilt = 2 * np.arctan2(np.abs(bottom), np.abs(top))
        local_angles += [tilt, np.angle(bottom) - np.angle(top)]
        phase -= np.angle(bottom) + np.angle(top)
    return np.stack([2 * np.arctan2(sizes[:, 1], sizes[:, 0]), phase, *local_angles], axis=-1)


def haar_states(rng: np.random.Generator, rows: int, levels: int, qubits: int) -> Complexes:
    """Uniformly random directions within the first `levels` basis states."""
    states = np.zeros((rows, 2**qubits), dtype=complex)
    states[:, :levels] = rng.normal(size=(rows, levels)) + 1j * rng.normal(size=(rows, levels))
    return states
