import pytest

from sfilter.server.embedded import embedded_server
from sfilter_client import Client
from sfilter_client.qiskit import ClosedLoop, GapEstimation
from tests.support.commands import refuses, reports, sfilter, succeeds
from tests.support.ibm import no_ibm_account  # noqa: F401
from tests.support.seeds import on_seeds

SPIN = ["run", "phase", "--hamiltonian", "0.3*Z + 0.4*X", "--seed", 1]
QASM = 'OPENQASM 2.0; include "qelib1.inc"; qreg q[1]; {}'


def values(report):
    return [quantity["value"] for quantity in report["answers"][0]["quantities"]]


@on_seeds(0.5)
def test_eigenvalues_and_populations(seed):
    report = reports(*SPIN, "--seed", seed, "--precision", 1e-7, "--strict")
    assert (report["stopped_by"], report["trusted"]) == ("session", True)
    assert values(report)[:2] == pytest.approx([-0.5, 0.5], abs=1e-6)
    assert values(report)[2:] == pytest.approx([0.2, 0.8], abs=0.1)


def test_gaps_are_printed_beside_exact_values(tmp_path):
    picture = tmp_path / "gaps.svg"
    result = succeeds(
        "run", "rge", "--hamiltonian", "[[0, 1], [1, 0]]", "--steps", 20, "--plot", picture
    )
    row = next(line.split() for line in result.stdout.splitlines() if line.startswith("gap1"))
    assert row[2] == "2"
    assert "Gaps between neighbouring levels in answer A, with probability" in result.stdout
    assert "at most 20 experiments, 20 jobs, 320 shots" in result.stderr
    assert picture.stat().st_size > 1000


def test_strict_fails_a_run_that_is_too_short():
    result = sfilter(*SPIN, "--steps", 1, "--shots", 1, "--strict")
    assert result.status == 3 and "Not trusted" in result.stdout


def test_a_product_formula_states_its_own_error():
    result = succeeds(*SPIN, "--evolution", "trotter", "--dt", 0.5, "--max-depth", 8, "--steps", 5)
    assert "product formula may shift" in result.stdout


@on_seeds(0.5)
def test_the_users_own_circuits(seed, tmp_path):
    step, state = tmp_path / "step.qasm", tmp_path / "state.qasm"
    step.write_text(QASM.format("rx(0.6) q[0];"))
    state.write_text(QASM.format("h q[0];"))
    arguments = ["--circuit", step, "--state", state, "--eigenvalues", 1, "--max-depth", 16]
    report = reports("run", "phase", *arguments, "--steps", 40, "--seed", seed)
    assert values(report) == pytest.approx([0.3], abs=0.02)
    step.write_text("OPENQASM 3.0;")
    assert "not OpenQASM 2" in refuses("run", "phase", *arguments)


def test_a_named_session_resumes_on_a_server_and_refuses_another_system():
    with embedded_server() as server, Client(server.address) as client:
        where = ["--server", server.address, "--session", "spin"]
        assert "budget of shots" in succeeds(*SPIN, *where, "--max-shots", 200).stdout
        resumed = reports(*SPIN, *where, "--steps", 10)
        assert resumed["modes"] == reports(*SPIN, "--steps", 10)["modes"]
        assert "same system" in refuses(*SPIN, *where, "--state", "1")
        assert len(client.session("spin").history()) == 10


def test_a_session_whose_levels_began_below_zero_still_resumes():
    hamiltonian = "0.3*ZI + 0.2*XX"
    protocol = GapEstimation(hamiltonian)
    released = {"uniform": [-1e-3 * protocol.width, protocol.width]}
    spec = ClosedLoop(protocol).spec(seed=1) | {"prior": dict.fromkeys(protocol.energies, released)}
    with embedded_server() as server, Client(server.address) as client:
        client.create_session("old", spec).observe(t=1.0, shots=16, zeros=14)
        run = "run", "rge", "--hamiltonian", hamiltonian, "--server", server.address
        assert reports(*run, "--session", "old", "--steps", 3)["observations"] == 3
        assert "same system" in refuses(*run, "--session", "old", "--window", "0,2")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("phase", "--hamiltonian: give one"),
        ("phase --hamiltonian 0.3*ZQ", "hamiltonian: cannot read"),
        ("phase --hamiltonian ZZZZZZZZZZZZ", "--evolution trotter"),
        ("phase --hamiltonian X --state 1,x", "--state: "),
        ("phase --hamiltonian X --state absent.qasm", "absent.qasm"),
        ("phase --hamiltonian X --dt 1", "--dt: needs --evolution trotter"),
        ("phase --hamiltonian X --circuit a.qasm", "does not go with"),
        ("phase --hamiltonian X --window 1", "window: must be two"),
        ("phase --hamiltonian X --steps 0", "steps: "),
        ("phase --hamiltonian X --shots 0", "shots: "),
        ("phase --hamiltonian X --batch 0", "batch: "),
        ("phase --hamiltonian X --ibm-session", "needs an IBM backend"),
        ("phase --hamiltonian X --plot out.gif", "gif"),
        ("rge --hamiltonian X --state 0", "--state: is for phase"),
        ("rge --hamiltonian X --shots 100000000", "shots: "),
    ],
)
def test_mistakes_are_one_line(arguments, cause):
    assert cause in refuses("run", *arguments.split())
