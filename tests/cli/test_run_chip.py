import pytest
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from sfilter.plots.chip import chip_figure
from sfilter.plots.notation import measured
from sfilter.server.embedded import embedded_server
from sfilter.server.web import survey
from sfilter_client import Client
from sfilter_client.qiskit import _resolve
from tests.support.chips import Ailing, with_times
from tests.support.commands import refuses, reports, sfilter, succeeds
from tests.support.ibm import DEVICE, ibm, no_ibm_account  # noqa: F401
from tests.support.seeds import on_seeds
from tests.support.web import document


class Jumpy(Ailing):
    """Qubit 0's readout is by turns better and worse."""

    def ones(self, circuit):
        ones = super().ones(circuit)
        ones[0] = 0.8 * ones[0] + 0.05 + 0.07 * (len(self.circuits) % 2)
        return ones


@pytest.fixture
def figures(monkeypatch):
    drawn = []

    def draw(*arguments):
        drawn.append(chip_figure(*arguments))
        return drawn[-1]

    monkeypatch.setattr("sfilter.plots.chip.chip_figure", draw)
    return drawn


@on_seeds(0.5)
def test_dead_and_warned_qubits_show_in_the_table_the_json_and_the_picture(
    seed, tmp_path, monkeypatch, figures
):
    monkeypatch.setattr(_resolve, "_named", lambda *_: Jumpy(FakeManilaV2(), stuck={3: 0.5}))
    run = ["run", "t1", "--qubits", "0,1,3", "--seed", seed, "--steps", 14, "--shots", 2000]
    run += ["--session", "chip", "--store", f"sqlite:///{tmp_path / f'{seed}.db'}"]
    lines = succeeds(*run, "--plot", tmp_path / "chip.svg").stdout.splitlines()
    assert lines[0].split()[:3] == ["qubit", "T1", "(us)"]
    assert "measured, MODEL_MISFIT" in lines[2] and lines[3].endswith("measured")
    assert lines[4].split()[:3] == ["3", "-", "-"] and "dead: too little contrast" in lines[4]
    assert any(line.startswith("Warning MODEL_MISFIT on qubit 0: ") for line in lines)

    texts = [text.get_text() for text in figures[-1].axes[0].texts]
    assert "⚠ MODEL_MISFIT (orange ring): q0" in texts
    assert texts[texts.index("q3") + 1] == "×" and texts[texts.index("q2") + 1] == ""
    assert (tmp_path / "chip.svg").stat().st_size > 1000

    report = reports(*run)
    warned, healthy, dead = report["qubits"]
    assert (report["usage"]["shots"], report["stopped_by"]) == (28_000, "steps")
    assert warned["warnings"][0]["code"] == "MODEL_MISFIT"
    t1 = healthy["quantities"]["T1"]
    assert (healthy["session"], t1["unit"]) == ("chip-q1", "us")
    assert t1["low"] < t1["value"] == pytest.approx(healthy["reported"], rel=0.05)
    assert texts[texts.index("q1") + 1] == f"{t1['value']:.0f}"
    assert (dead["qubit"], dead["status"], dead["quantities"]) == (3, "dead", {})
    assert [each["trusted"] for each in (report, warned, healthy, dead)] == [
        False,
        False,
        True,
        False,
    ]
    assert "Not trusted: q0, q3." in lines and "Not trusted: q0, q3." in texts
    assert sfilter(*run, "--strict").status == 3
    assert "same qubits" in refuses(*run, "--qubits", "0,1")


@pytest.mark.parametrize(("protocol", "goals"), [("t1", ["T1"]), ("ramsey", ["T2", "detuning"])])
@on_seeds(0.5)
def test_the_page_and_the_calibrations_agree_with_the_terminal(seed, monkeypatch, protocol, goals):
    device = with_times(FakeManilaV2(), {2: (0.5, 0.5)})
    device.target["measure"][1,].error = 0.45
    monkeypatch.setattr(_resolve, "_named", lambda *_: Ailing(device, detunings={0: 120}))
    monkeypatch.setattr(survey, "BUSY_SHARE", 100.0)
    with embedded_server() as server:
        run = "run", protocol, "--qubits", "0,1,2", "--seed", seed, "--steps", 16, "--shots", 1000
        qubits = reports(*run, "--server", server.address)["qubits"]
        port = int(server.http_address.rpartition(":")[2])
        rows = document(
            port,
            "/api/sessions",
            lambda found: all(x["values"] and not x["behind"] for x in found["sessions"]),
        )["sessions"]
        with Client(server.address) as client:
            table = {(x.subject, x.name): x.status for x in client.calibrations()}
    assert [each["status"] for each in qubits] == ["measured", "dead", "out_of_range"]
    assert table == {
        (f"fake_manila q{qubit}", goal): "untrusted" if qubit else "good"
        for qubit in range(3)
        for goal in goals
    }
    listed = {row["name"]: row for row in rows}
    for qubit, state in zip(qubits, ("clear", "warned", "warned"), strict=True):
        row = listed[qubit["session"]]
        assert (row["state"], qubit["trusted"]) == (state, state == "clear")
        assert [code for code, _ in row["warnings"]] == [x["code"] for x in qubit["warnings"]]
    healthy, found = listed[qubits[0]["session"]], qubits[0]["quantities"]
    assert healthy["done"] and healthy["values"][: len(goals)] == [
        [x, f"{measured(found[x]['value'], found[x]['std'])} {found[x]['unit']}"] for x in goals
    ]


@on_seeds(0.5)
def test_ramsey_stops_at_a_budget_of_shots(seed, tmp_path):
    plot = tmp_path / "chip.svg"
    run = "run", "ramsey", "--qubits", "apart2", "--seed", seed
    out = succeeds(*run, "--max-shots", 250, "--plot", plot).stdout
    assert [line.split()[0] for line in out.splitlines()[2:4]] == ["1", "3"]
    assert "detuning (kHz)" in out and "200 shots" in out and "budget of shots" in out
    assert "2 unresolved qubits: a larger budget" in out


@on_seeds(0.5)
def test_a_precision_that_the_budget_does_not_reach_is_pointed_out(seed):
    run = "run", "t1", "--qubits", "0", "--seed", seed, "--steps", 15
    assert "1 qubit fell short of the precision" in succeeds(*run, "--precision", "1%").stdout


@on_seeds(0.5)
def test_strict_passes_a_chip_whose_qubits_are_all_trusted(seed):
    run = "run", "t1", "--qubits", "0", "--seed", seed, "--precision", "10%", "--strict"
    assert "Trusted: every qubit." in succeeds(*run).stdout


def test_the_caution_about_neighbours_stays_with_the_numbers(ibm, tmp_path, figures):  # noqa: F811
    run = ["run", "ramsey", "--backend", f"ibm:{DEVICE}", "--qubits", "0,1", "--steps", 1]
    run += ["--session", "chip", "--store", f"sqlite:///{tmp_path / 'chip.db'}"]
    assert "Caution: neighbours shift" in succeeds(*run, "--plot", tmp_path / "chip.svg").stdout
    assert any("(ZZ)" in text.get_text() for text in figures[0].axes[0].texts)
    assert ["(ZZ)" in caution for caution in reports(*run)["cautions"]] == [True]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("t1 --qubits 0,0", "qubits: must be different numbers below 5"),
        ("t1 --qubits 5", "below 5"),
        ("t1 --qubits best", "all, apart1, apart2, or numbers"),
        ("t1 --precision 0.05", "needs a unit"),
        ("t1 --precision 2kHz", "as in 5% or 10us"),
        ("t1 --precision 0%", "precision: "),
        ("t1 --backend aer", "no clock"),
        ("t1 --max-delay nan", "max_delay: "),
        ("t1 --max-delay 0.001", "at least 14.2"),
        ("t1 --max-delay 1e30", "max_delay: must be at most"),
        ("t1 --max-detuning 5", "is for ramsey"),
        ("t1 --hamiltonian X", "is for phase and rge"),
        ("t1 --shots 0", "shots: "),
        ("ramsey --max-detuning 1e6", "alias"),
        ("phase --hamiltonian X --max-delay 5", "is for t1 and ramsey"),
        ("phase --hamiltonian X --precision 5%", "not a number"),
    ],
)
def test_mistakes_are_one_line(arguments, cause):
    assert cause in refuses("run", *arguments.split())
