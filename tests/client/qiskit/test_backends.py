"""Every kind of backend and sampler gives honest, independent counts."""

import subprocess
import sys

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import InstructionProperties, StagedPassManager
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import SamplerV2 as RuntimeSampler
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend, FakeManilaV2
from qiskit_ibm_runtime.utils import validate_isa_circuits, validate_rzz_pubs

from sfilter_api.errors import InvalidInputError
from sfilter_client.qiskit import (
    BackendError,
    Budget,
    ClosedLoop,
    GapEstimation,
    PhaseEstimation,
    ProductFormula,
    RepeatedCircuit,
)
from sfilter_client.qiskit.backends import _program
from tests.support.circuits import (
    HAMILTONIAN,
    ScriptedSession,
    probabilities_of_zero,
    submitted,
    zeros_of,
)
from tests.support.commands import refuses, succeeds

SPIN = PhaseEstimation("Z", "0", eigenvalues=1)
COIN = {"t": np.pi / 2, "theta": 0.0}


def seeded_runtime_sampler():
    sampler = RuntimeSampler(mode=AerSimulator(seed_simulator=1))
    sampler.options.simulator.seed_simulator = 1
    return sampler


@pytest.mark.parametrize(
    "backend",
    [
        lambda: "aer",
        lambda: "fake_manila",
        lambda: AerSimulator(seed_simulator=1),
        lambda: AerSampler(options={"run_options": {"seed_simulator": 1}}),
        lambda: BackendSamplerV2(backend=AerSimulator(), options={"seed_simulator": 1}),
        BasicSimulator,
        seeded_runtime_sampler,
    ],
)
def test_every_job_has_fresh_random_numbers_and_the_seed_fixes_them(backend):
    loop = ClosedLoop(SPIN, backend())
    flips = zeros_of(loop, 24, seed=1, **COIN)
    assert 4 <= flips.sum() <= 20
    assert list(flips[:12]) == list(zeros_of(loop, 12, seed=1, **COIN))


def test_jobs_are_not_shifted_copies_of_each_other(monkeypatch):
    """With seed + step, counts of a noisy simulation differ by at most one from job to job."""
    noise = NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError([[0.9, 0.1], [0.1, 0.9]]))
    loop = ClosedLoop(SPIN, AerSimulator(noise_model=noise))
    seeds, run = [], loop._runner.run
    with monkeypatch.context() as patch:
        patch.setattr(loop._runner, "run", lambda job: seeds.append(job.seed) or run(job))
        for seed in range(20):
            loop.run(ScriptedSession(1.0, seed=seed), Budget(1))
    assert np.diff(sorted(seeds)).min() > 10**9
    for batch in (1, 20):
        zeros = zeros_of(loop, 200, batch=batch, shots=100, **COIN)
        assert np.diff(zeros).var() / 50 == pytest.approx(1, abs=0.35)


def test_a_resumed_run_does_not_replay_its_random_numbers():
    loop, session = ClosedLoop(SPIN), ScriptedSession(shots=1000, **COIN)
    for steps in (4, 8):
        loop.run(session, Budget(steps))
    assert [o.zeros for o in session.history] == list(zeros_of(loop, 8, shots=1000, **COIN))


@pytest.mark.parametrize("sampler", [StatevectorSampler(seed=1), AerSampler(seed=1)])
def test_a_sampler_whose_seed_cannot_be_changed_is_refused(sampler):
    with pytest.raises(InvalidInputError, match="fixed seed"):
        ClosedLoop(SPIN, sampler)


def test_a_sampler_with_no_backend_works():
    loop = ClosedLoop(GapEstimation(HAMILTONIAN), StatevectorSampler(seed=np.random.default_rng(1)))
    assert not loop.noisy
    assert zeros_of(loop, 1, t=0.0, shots=5) == [5]


def test_the_runtime_sampler_keeps_its_digits_and_gets_its_options_back(monkeypatch):
    sampler, seen = seeded_runtime_sampler(), []
    run = RuntimeSampler.run

    def spy(self, pubs):
        seen.append((self.options.simulator.angle_decimals, pubs[0].parameter_values.as_array()))
        return run(self, pubs)

    monkeypatch.setattr(RuntimeSampler, "run", spy)
    assert zeros_of(ClosedLoop(SPIN, sampler), 1, t=1e9, theta=1.0, shots=50) == [50]
    ((decimals, angles),) = seen
    assert decimals == 15
    assert np.abs(angles).max() <= 2 * np.pi
    options = sampler.options.simulator
    assert (options.seed_simulator, options.angle_decimals) == (1, 5)


@pytest.mark.parametrize("settings", [{"t": np.nan}, {"t": np.inf}, {"t": 1.0, "theta": np.nan}])
@pytest.mark.parametrize("system", ["Z", ProductFormula("Z")])
def test_a_setting_that_is_not_finite_never_becomes_counts(system, settings):
    session = ScriptedSession(**settings)
    with pytest.raises(InvalidInputError, match="not finite"):
        ClosedLoop(PhaseEstimation(system)).run(session)
    assert not session.history


@pytest.mark.parametrize(("asked", "ran"), [(1.3, 1.5), (99.0, 5.0), (0.0, 0.5)])
def test_the_time_that_really_ran_is_reported(asked, ran):
    session = ScriptedSession(asked)
    ClosedLoop(PhaseEstimation(ProductFormula("X", dt=0.5, max_depth=10))).run(session, Budget(1))
    assert session.history[0].t == ran


def test_nothing_is_transpiled_once_the_loop_is_built(monkeypatch):
    loop = ClosedLoop(GapEstimation(ProductFormula(HAMILTONIAN, dt=1)), "fake_manila")
    monkeypatch.setattr(StagedPassManager, "run", lambda *_, **__: pytest.fail("transpiled"))
    assert [len(zeros_of(loop, 1, t=t)) for t in (1.0, 5.0)] == [1, 1]


def line_of(qubits):
    edges = [pair for i in range(qubits - 1) for pair in ([i, i + 1], [i + 1, i])]
    return GenericBackendV2(qubits, coupling_map=edges, seed=3)


def test_poor_readout_and_broken_couplers_are_avoided():
    device = line_of(12)
    for qubit in set(range(12)) - {2, 9}:
        device.target.update_instruction_properties(
            "measure", (qubit,), InstructionProperties(1e-6, 0.2)
        )
    for pair in [(1, 2), (2, 1), (2, 3), (3, 2)]:
        device.target.update_instruction_properties("cx", pair, InstructionProperties(1e-6, 1.0))
    assert ClosedLoop(SPIN, device).qubits[1] == 9


def test_pinned_qubits_are_used_with_their_own_noise():
    device = line_of(120)
    device.target.update_instruction_properties("measure", (100,), InstructionProperties(1e-6, 0.3))
    loop = ClosedLoop(SPIN, device, qubits=[101, 100])
    assert submitted(loop, 1.0).circuit.num_qubits == 2
    assert zeros_of(loop, 1, t=0.0, shots=4000) / 4000 == pytest.approx([0.7], abs=0.03)
    with pytest.raises(InvalidInputError, match="qubits: must be 2 different"):
        ClosedLoop(SPIN, device, qubits=[5, 5])


def test_cutting_the_noise_to_the_qubits_in_use_changes_no_statistics():
    protocol = PhaseEstimation(ProductFormula(HAMILTONIAN, dt=1))
    cut = ClosedLoop(protocol, "fake_manila")
    whole = ClosedLoop(protocol, AerSimulator.from_backend(FakeManilaV2()))
    assert whole.qubits == cut.qubits
    validate_isa_circuits([submitted(whole, 3.0).circuit], FakeManilaV2().target)
    found = [zeros_of(loop, 1, t=3.0, theta=0.6, shots=20_000)[0] / 20_000 for loop in (cut, whole)]
    assert found[0] == pytest.approx(found[1], abs=0.015)
    assert (
        found[0] < zeros_of(ClosedLoop(protocol), 1, t=3.0, theta=0.6, shots=20_000) / 20_000 - 0.05
    )


def test_a_circuit_outside_the_instruction_set_is_never_submitted(monkeypatch):
    monkeypatch.setattr(_program, "transpiled", lambda template, *targets: template)
    with pytest.raises(BackendError, match="cannot run"):
        ClosedLoop(SPIN, "fake_manila")


def step_with_rzz(angle):
    circuit = QuantumCircuit(2)
    circuit.rx(0.4, 0)
    circuit.rzz(angle, 0, 1)
    return RepeatedCircuit(circuit, dt=1)


@pytest.mark.parametrize(
    "protocol",
    [
        PhaseEstimation(HAMILTONIAN),
        PhaseEstimation(step_with_rzz(-0.3), "+0"),
        GapEstimation(step_with_rzz(2.5), window=(0, 3)),
    ],
)
def test_fractional_gates_keep_to_their_angle_bounds(protocol):
    device = FakeFractionalBackend()
    pub = submitted(ClosedLoop(protocol, RuntimeSampler(mode=device)), 3.0, 0.6)
    assert "rzz" in pub.circuit.count_ops()
    validate_isa_circuits([pub.circuit], device.target)
    validate_rzz_pubs([pub])
    ideal = probabilities_of_zero(submitted(ClosedLoop(protocol), 3.0, 0.6))
    assert probabilities_of_zero(pub) == pytest.approx(ideal, abs=1e-9)


def test_noise_is_learned_only_where_there_is_some():
    def noise(system, backend, **options):
        protocol = PhaseEstimation(system)
        return set(ClosedLoop(protocol, backend, **options).spec()["prior"]) - set(protocol.prior())

    assert noise("X", "aer") == noise("X", GenericBackendV2(2, noise_info=False)) == set()
    assert noise("X", "fake_manila") == noise("X", "aer", noisy=True) == {"contrast", "bias"}
    assert noise("X", RuntimeSampler(mode=FakeManilaV2())) == {"contrast", "bias"}
    deepening = {"contrast", "bias", "decay", "mixing1", "mixing2"}
    assert noise(ProductFormula("X"), "fake_manila") == deepening


@pytest.mark.parametrize("backend", ["Aer", "fake_atlantis", "ibm:", 3])
def test_an_unknown_backend_is_refused(backend):
    with pytest.raises(InvalidInputError, match=r"^backend: "):
        ClosedLoop(SPIN, backend)


@pytest.fixture
def without_runtime(monkeypatch):
    """The Qiskit client is imported anew, and finds no part of IBM's runtime."""
    for name in list(sys.modules):
        if name.startswith("qiskit_ibm_runtime"):
            monkeypatch.setitem(sys.modules, name, None)
        elif name.startswith("sfilter_client.qiskit"):
            monkeypatch.delitem(sys.modules, name)
    monkeypatch.delattr("sfilter_client.qiskit")


def test_only_fake_devices_and_ibm_need_the_runtime_package(without_runtime):
    succeeds("demo", "--steps", 3)
    line = refuses("run", "rge", "--hamiltonian", "X", "--backend", "fake_manila")
    assert line.endswith('pip install "sfilter[ibm]"')


def test_without_qiskit_one_line_gives_the_install_command():
    code = "import sys; sys.modules['qiskit'] = None; import sfilter.cli as c; sys.exit(c.main())"
    command = [sys.executable, "-c", code, "run", "rge", "--hamiltonian", "X"]
    result = subprocess.run(command, capture_output=True, text=True)
    (line,) = result.stderr.splitlines()
    assert result.returncode == 2 and line.endswith('pip install "sfilter[qiskit]"')
