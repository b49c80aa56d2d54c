"""Each circuit, as transpiled and bound, against its likelihood."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import (
    Operator,
    SparsePauliOp,
    Statevector,
    random_hermitian,
    random_statevector,
)
from scipy.linalg import expm

from sfilter_client.qiskit import (
    ClosedLoop,
    GapEstimation,
    PhaseEstimation,
    ProductFormula,
    RepeatedCircuit,
)
from sfilter_client.qiskit.circuits import _rotations as rotations
from tests.support.circuits import (
    probabilities_of_zero,
    rge_likelihood,
    spectrum_likelihood,
    submitted,
    zeros_of,
)

BACKENDS = ["aer", "fake_manila"]
TERMS = SparsePauliOp(["ZI", "XX", "IZ", "YZ", "II"], [0.3, 0.2, 0.12, -0.07, 0.4])


def random_states(shots, levels, qubits):
    """The states behind the rows that `submitted` binds."""
    states = rotations.haar_states(np.random.default_rng(0), shots, levels, qubits)
    return states / np.linalg.norm(states, axis=1, keepdims=True)


def survival(states, unitary):
    return np.abs(np.einsum("ri,ij,rj->r", states.conj(), unitary, states)) ** 2


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("levels", [2, 3, 4, 8])
def test_the_hadamard_test_follows_the_spectrum_model(backend, levels):
    matrix, state = random_hermitian(levels, seed=levels).data, random_statevector(levels, 1).data
    loop = ClosedLoop(PhaseEstimation(matrix, state), backend)
    for t, theta in [(0.0, 0.0), (1e-3, 0.4), (1.0, -0.7), (10.0, 0.3), (1e9, 0.123)]:
        (found,) = probabilities_of_zero(submitted(loop, t, theta))
        tolerance = 1e-9 + 2e-15 * t
        assert found == pytest.approx(spectrum_likelihood(matrix, state, t, theta), abs=tolerance)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("levels", [2, 3, 4, 5, 8])
def test_each_shot_of_gap_estimation_returns_as_its_own_state_should(backend, levels):
    matrix = random_hermitian(levels, seed=levels).data
    loop = ClosedLoop(GapEstimation(matrix), backend)
    states = random_states(4, levels, loop.protocol.qubits)[:, :levels]
    for t in [1e-3, 2.7, 1e9]:
        expected = survival(states, np.diag(np.exp(-1j * t * np.linalg.eigvalsh(matrix))))
        found = probabilities_of_zero(submitted(loop, t, shots=4))
        assert found == pytest.approx(expected, abs=1e-9 + 1e-14 * t)


@pytest.mark.parametrize("energies", [[0, 0.6], [0, 0.15, 0.75], [0, 0.1, 0.5, 0.9]])
def test_gap_estimation_averages_to_the_rge_model(energies):
    """Three levels included: a padded fourth level would move P(0) by up to 0.3."""
    loop = ClosedLoop(GapEstimation(np.diag(energies)))
    for t in [4.0, 9.0]:
        found = probabilities_of_zero(submitted(loop, t, shots=600))
        assert abs(found.mean() - rge_likelihood(energies, t)) < 4 * found.std() / np.sqrt(600)


@pytest.mark.parametrize(("levels", "qubits"), [(2, 1), (3, 2), (4, 2), (8, 3)])
def test_random_states_have_the_haar_second_moment(levels, qubits):
    states = random_states(100_000, levels, qubits)
    assert not states[:, levels:].any()
    energies = np.arange(levels) ** 1.5
    found = survival(states[:, :levels], np.diag(np.exp(-1j * energies)))
    assert found.mean() == pytest.approx(rge_likelihood(energies, 1), abs=3e-3)


@pytest.mark.parametrize("qubits", [1, 2, 3])
def test_the_state_template_reaches_random_and_basis_states(qubits):
    circuit = QuantumCircuit(qubits)
    rotations.add_state(circuit, list(ParameterVector("a", 2 * (2**qubits - 1))))
    states = np.vstack([random_states(10, 2**qubits, qubits), np.eye(2**qubits)])
    for state, row in zip(states, rotations.state_angles(states), strict=True):
        assert abs(Statevector(circuit.assign_parameters(row)).inner(state)) == pytest.approx(1)
    assert qubits != 2 or circuit.count_ops()["cx"] == 1


def test_gap_counts_are_binomial():
    """One state for all 20 shots would make the variance several times larger."""
    energies, t = [0, 0.15, 0.75], 5.0
    zeros = zeros_of(ClosedLoop(GapEstimation(np.diag(energies))), 150, batch=10, t=t, shots=20)
    p = rge_likelihood(energies, t)
    assert zeros.mean() == pytest.approx(20 * p, abs=0.6)
    assert zeros.var() / (20 * p * (1 - p)) == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_product_formula_stays_within_its_bound_at_any_depth(backend):
    """One Trotter step for the whole of t, as `PauliEvolutionGate` takes, would be off by 0.3."""
    evolution, state = ProductFormula(TERMS, dt=0.25), random_statevector(4, 2).data
    phase = ClosedLoop(PhaseEstimation(evolution, state), backend)
    gaps = ClosedLoop(GapEstimation(evolution), backend)
    assert 0 < phase.protocol.shift_bound < gaps.protocol.shift_bound < 3e-3
    for t in [0.25, 1.0, 10.0]:
        expected = spectrum_likelihood(TERMS.to_matrix(), state, t, 0.3)
        found = probabilities_of_zero(submitted(phase, t, 0.3))
        assert found == pytest.approx([expected], abs=t * phase.protocol.shift_bound)
        expected = survival(random_states(3, 4, 2), expm(-1j * t * TERMS.to_matrix()))
        found = probabilities_of_zero(submitted(gaps, t, shots=3))
        assert found == pytest.approx(expected, abs=t * gaps.protocol.shift_bound)


@pytest.mark.parametrize("seed", range(8))
def test_the_shift_bound_holds_and_is_not_idle(seed):
    evolution = ProductFormula(random_hermitian(4, traceless=True, seed=seed).data)
    stepped = (
        np.sort(-np.angle(np.linalg.eigvals(Operator(evolution.steps().further).data)))
        / evolution.dt
    )
    shift = np.abs(stepped - evolution.eigensystem[0]).max()
    assert shift <= evolution.shift_bound(controlled=False) < 100 * shift


def test_an_ising_pair_takes_eight_cx_a_controlled_step_on_a_line():
    loop = ClosedLoop(PhaseEstimation(ProductFormula("0.3*ZI + XX + IZ", dt=0.1)), "fake_manila")
    two, three = (submitted(loop, t).circuit.count_ops()["cx"] for t in (0.2, 0.3))
    assert three - two == 8


def test_commuting_terms_are_exact():
    evolution = ProductFormula("0.3*XX + 0.2*YY - 0.1*ZZ")
    assert evolution.shift_bound(controlled=False) == 0
    matrix = evolution.hamiltonian.traceless_matrix()
    assert Operator(evolution.steps().further).data == pytest.approx(
        expm(-1j * evolution.dt * matrix)
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_transpiling_keeps_a_tiny_interaction(backend):
    """Optimization levels 2 and 3 would drop it."""
    step = QuantumCircuit(2)
    step.rzz(1e-6, 0, 1)
    loop = ClosedLoop(PhaseEstimation(RepeatedCircuit(step), "00", eigenvalues=1), backend)
    (found,) = probabilities_of_zero(submitted(loop, 20.0, np.pi / 40))
    assert found - 0.5 == pytest.approx(np.sin(20 * 0.5e-6) / 2, rel=1e-3)


def far_reaching_step():
    step = QuantumCircuit(3, global_phase=0.2)
    for first, second in [(0, 1), (1, 2), (2, 0)]:
        step.rxx(0.2 + first / 10, first, second)
        step.rz(0.15, second)
    step.barrier()
    step.ccz(0, 1, 2)
    step.crx(0.1, 2, 0)
    step.ccz(0, 1, 2)
    return step


@pytest.mark.parametrize("basis", [["cx"], ["ecr"], ["cz"]])
def test_a_step_that_needs_routing_can_be_repeated(basis):
    one_way_line = [[0, 1], [2, 1], [2, 3], [3, 4]]
    device = GenericBackendV2(5, [*basis, "rz", "sx", "x"], coupling_map=one_way_line, seed=1)
    step = far_reaching_step()
    evolution, unitary = RepeatedCircuit(step, dt=0.5), Operator(step).data
    phase = ClosedLoop(PhaseEstimation(evolution, "+01"), device)
    gaps = ClosedLoop(GapEstimation(evolution, window=(-2, 2)), device)
    state = Statevector.from_label("+01").data
    for repeats in [1, 2, 3]:
        power, t = np.linalg.matrix_power(unitary, repeats), repeats * 0.5
        expected = (1 + (np.exp(0.3j * t) * state.conj() @ power @ state).real) / 2
        assert probabilities_of_zero(submitted(phase, t, 0.3)) == pytest.approx([expected])
        found = probabilities_of_zero(submitted(gaps, t, shots=2))
        assert found == pytest.approx(survival(random_states(2, 8, 3), power))


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_qubit_that_nothing_touches_is_no_obstacle(backend):
    loop = ClosedLoop(PhaseEstimation(ProductFormula("0.5*IIX"), "+00"), backend)
    expected = spectrum_likelihood([[0, 0.5], [0.5, 0]], [1, 0], 4.0, 0.2)
    assert probabilities_of_zero(submitted(loop, 4.0, 0.2)) == pytest.approx([expected])


def test_the_exact_values_of_a_users_circuit_are_those_of_the_gates_that_run():
    step = QuantumCircuit(2)
    step.append(PauliEvolutionGate(TERMS, 1.0), [0, 1])
    protocol = PhaseEstimation(RepeatedCircuit(step), "0+", eigenvalues=4)
    expected = sum(w * np.cos((e - 0.1) * 30 / 2) ** 2 for e, w in protocol._populated.items())
    assert probabilities_of_zero(submitted(ClosedLoop(protocol), 30, 0.1)) == pytest.approx(
        [expected]
    )


@pytest.mark.parametrize(("bits", "energy"), [("01", 0.2), ("10", -0.2), ("11", -0.4)])
def test_qubit_0_is_the_rightmost_character(bits, energy):
    loop = ClosedLoop(PhaseEstimation("0.3*ZI + 0.1*IZ", bits, eigenvalues=1))
    assert zeros_of(loop, 1, t=7.0, theta=energy, shots=50) == [50]
    assert zeros_of(loop, 1, t=7.0, theta=energy + np.pi / 7, shots=50) == [0]


def test_a_large_identity_term_only_moves_the_window():
    protocol = PhaseEstimation("1e6*I + 0.5*Z", "0", eigenvalues=1)
    assert protocol.width < 1.1
    found = probabilities_of_zero(submitted(ClosedLoop(protocol), 3.0, 1e6))
    assert found == pytest.approx([np.cos(0.75) ** 2])
