"""Hamiltonians, states and priors as users give them, right and wrong."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp, Statevector, random_hermitian

from sfilter_api.errors import InvalidInputError
from sfilter_client.qiskit import (
    ClosedLoop,
    ExactEvolution,
    GapEstimation,
    PhaseEstimation,
    ProductFormula,
    RepeatedCircuit,
)
from sfilter_client.qiskit.circuits._states import preparation

TERMS = SparsePauliOp(["ZI", "XY", "II"], [0.3, -0.2, 1.5])


def circuit_of(*gates, qubits=1):
    circuit = QuantumCircuit(qubits, 1)
    for name, *arguments in gates:
        getattr(circuit, name)(*arguments)
    return circuit


@pytest.mark.parametrize(
    "given",
    [
        "0.3*ZI - 0.2*XY + 1.5*II",
        " +3e-1 ZI+-.2XY + 1.5 ",
        "1 + 0.1*ZI − 0.2 * XY + 0.2*ZI + II - 0.5",
        TERMS,
        TERMS.to_matrix(),
    ],
)
def test_every_form_gives_the_same_matrix(given):
    parsed = ExactEvolution(given).hamiltonian
    assert parsed.traceless_matrix() + parsed.offset * np.eye(4) == pytest.approx(TERMS.to_matrix())


@pytest.mark.parametrize("given", ["1e-20*Z + 1e-20*X", [[1e-20, 1e-20], [1e-20, -1e-20]]])
def test_small_units_lose_no_term(given):
    assert len(ProductFormula(given).hamiltonian.traceless_paulis()) == 2


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("", "cannot read"),
        ("0.3*ZI + 0.2*QX", "at character 8"),
        ("0.3*ZI 0.2*XX", "at character 8"),
        ("0.3*ZI +", "cannot read"),
        ("0,3*ZI", "cannot read"),
        ("0.3*Z0", "cannot read"),
        ("1j*X", "cannot read"),
        ("Z + XX", "on 1 and on 2 qubits"),
        ("1e999*Z", "finite"),
        ("2*II", "multiple of the identity"),
        ("Z - Z", "multiple of the identity"),
        ("[[1, 2], [3", "rows of numbers"),
        ("[[0, 1], [2, 0]]", "not Hermitian"),
        ([[0, 1, 2], [1, 0, 2]], "square"),
        ([[0, 1], [1]], "square"),
        ([[np.nan, 0], [0, 1]], "finite"),
        (SparsePauliOp("X", 1j), "not Hermitian"),
        (SparsePauliOp("X", np.array([Parameter("g")])), "unbound"),
        ("Z" * 40, "--evolution trotter"),
    ],
)
def test_a_bad_hamiltonian_is_refused(given, cause):
    with pytest.raises(InvalidInputError, match=f"^hamiltonian: .*{cause}"):
        PhaseEstimation(given)


@pytest.mark.parametrize("label", ["01", "+-", "rl"])
def test_a_state_may_be_a_string_a_vector_or_a_circuit(label):
    expected = Statevector.from_label(label)
    circuit = QuantumCircuit(2)
    circuit.prepare_state(expected)
    for given in (label, expected, 3 * expected.data, circuit):
        assert Statevector(preparation(given, 2, 4)).equiv(expected)


@pytest.mark.parametrize(
    ("state", "cause"),
    [
        ("2", "not a string of"),
        ("00", "on 2 qubits, but the system has 1"),
        ([1, 0, 0], "needs 2 amplitudes"),
        ([0, 0], "not all zero"),
        ([np.nan, 1], "finite"),
        (circuit_of(("measure", 0, 0)), "has a measure"),
        (circuit_of(("initialize", [0, 1])), "prepare_state"),
        (circuit_of(("rx", Parameter("a"), 0)), "unbound"),
        (circuit_of(("rx", np.nan, 0)), "not finite"),
    ],
)
def test_a_bad_state_is_refused(state, cause):
    with pytest.raises(InvalidInputError, match=f"^state: .*{cause}"):
        PhaseEstimation("X", state)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: PhaseEstimation(np.diag([0, 1, 3]), "11"), "state: reaches outside"),
        (lambda: PhaseEstimation("X", eigenvalues=3), "eigenvalues: .* 1 to 2"),
        (lambda: PhaseEstimation("X", eigenvalues=2, weights=[1]), "weights: must be 2"),
        (lambda: PhaseEstimation("X", weights=[1, -1]), "weights: "),
        (lambda: PhaseEstimation("X", window=(1, 0)), "window: .*reversed"),
        (lambda: ProductFormula("X", dt=np.nan), "dt: "),
        (lambda: ProductFormula("X", max_depth=0), "max_depth: "),
        (lambda: ProductFormula(np.diag([0, 1, 3])), "leak"),
        (lambda: RepeatedCircuit(circuit_of(("delay", 17, 0))), "circuit: .*has a delay"),
        (lambda: GapEstimation("ZIII"), "use phase estimation"),
        (lambda: ClosedLoop(PhaseEstimation(ProductFormula("X" * 70))), "ibm:NAME"),
        (lambda: ClosedLoop(PhaseEstimation("XXXXX"), "fake_manila"), "needs 6 .* larger device"),
        (
            lambda: ClosedLoop(PhaseEstimation(ProductFormula("X + Z", max_depth=10**6))),
            r"max_depth: .* lower it to \d+",
        ),
    ],
)
def test_a_refusal_names_the_cause_or_the_way_out(build, message):
    with pytest.raises(InvalidInputError, match=message):
        build()


@pytest.mark.parametrize("levels", [2, 3, 4, 8])
def test_the_window_holds_every_eigenvalue(levels):
    for seed in range(20):
        matrix = random_hermitian(levels, seed=seed).data
        forms = [matrix] if levels == 3 else [matrix, SparsePauliOp.from_operator(matrix)]
        energies = np.linalg.eigvalsh(matrix)
        for low, high in (ExactEvolution(form).window for form in forms):
            assert low < energies[0] < energies[-1] < high


def test_the_prior_does_not_know_the_answer():
    """These have the same norm bounds and different spectra."""
    commuting, anticommuting = "0.3*ZI + 0.2*IZ", "0.3*ZI + 0.2*XI"
    for protocol in (PhaseEstimation, GapEstimation):
        assert ClosedLoop(protocol(commuting)).spec()["prior"] == protocol(anticommuting).prior()


def test_weights_are_learned_unless_given():
    assert PhaseEstimation("X").prior()["w1"] == {"uniform": [0, 1]}
    assert PhaseEstimation("X", weights=[3, 1]).prior()["w1"] == 0.75
    assert list(PhaseEstimation("X", eigenvalues=1).prior()) == ["E1"]


def test_the_grid_and_the_depth_limit_reach_the_spec():
    design = ClosedLoop(GapEstimation(ProductFormula("X", dt=0.5, max_depth=30))).spec()["design"]
    assert (design["t_step"], design["t_max"]) == (0.5, 15)


@pytest.mark.parametrize(
    ("protocol", "span"), [(PhaseEstimation, 2 * np.pi), (GapEstimation, np.pi)]
)
def test_the_prior_stays_clear_of_aliasing(protocol, span):
    default = protocol(ProductFormula(TERMS))
    assert default.width * default.evolution.dt < span
    coarse = ProductFormula(TERMS, dt=1.01 * span / default.width)
    with pytest.raises(InvalidInputError, match=r"dt: .* use steps below"):
        protocol(coarse)
    assert protocol(coarse, window=(1.1, 1.9)).width == pytest.approx(0.8)


def test_the_gaps_of_a_circuit_need_a_window_whatever_its_dt():
    step = RepeatedCircuit(circuit_of(("rx", 0.6, 0)), dt=0.1)
    with pytest.raises(InvalidInputError, match=r"^window: [^;]*; give a window narrower than 31"):
        GapEstimation(step)


@pytest.mark.parametrize("kind", [PhaseEstimation, GapEstimation])
@pytest.mark.parametrize("depth", [16, 256])
def test_the_default_step_keeps_the_deepest_circuit_accurate(kind, depth):
    protocol = kind(ProductFormula(TERMS, max_depth=depth))
    shift = protocol.evolution.shift_bound(controlled=kind is PhaseEstimation)
    assert shift * protocol.design()["t_max"] == pytest.approx(0.1, rel=0.02)


def test_a_model_that_cannot_fit_is_pointed_out():
    assert PhaseEstimation("0.3*ZI + 0.2*XX").caution() is None  # two doubly degenerate levels
    assert "populates 4" in PhaseEstimation("0.3*ZI + 0.2*IZ", "++").caution()
    assert "outside the window" in PhaseEstimation("X", window=(0, 2)).caution()
    assert "10,080 equivalent modes" in GapEstimation("XYZ").caution()
    assert "wider" in GapEstimation("X", window=(0, 1)).caution()
