import io
import json
import socket
from pathlib import Path

import pytest

from sfilter import Estimator
from sfilter.cli.report import estimate_json
from sfilter.server.embedded import embedded_server
from sfilter_api.values import Observation
from sfilter_client import Client
from tests.support.commands import refuses, reports, sfilter, succeeds
from tests.support.laws import LABELLED, bits, labelled_outcome

VERSION_1 = Path(__file__).parents[1] / "files" / "fixtures" / "session-v1.json"
SPEC = {
    "model": "rabi",
    "label": "[bold]Qubit[/] <0>",
    "seed": 1,
    "shots": 20,
    "prior": {"omega": {"uniform": [0, 1]}},
    "filter": {"particles": 300},
}


@pytest.fixture(autouse=True)
def client(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with embedded_server() as server, Client(server.address) as client:
        monkeypatch.setenv("SFILTER_SERVER", server.address)
        yield client


@pytest.fixture
def session(client):
    session = client.create_session("q0", SPEC)
    session.observe(t=1.0, shots=50, zeros=44, key="=1+1")
    session.observe(session.suggest(), t=2.0, theta=-0.5, zeros=12)
    session.suggest()
    return session


def names(client):
    return [info.name for info in client.list_sessions()]


@pytest.mark.parametrize(
    ("law", "columns"), [("iq", "shots,i,q,error,"), ("counts", "shots,%54,%3D1,00,")]
)
def test_points_counts_and_labels_are_shown_exported_and_imported(client, law, columns):
    session = client.create_session("q0", LABELLED[law])
    answered, waiting = session.suggest(), session.suggest()
    session.observe(answered, **labelled_outcome(law, answered))
    assert reports("sessions", "show", "q0")["outstanding"][0]["settings"] == waiting.settings
    for file in ("q0.json", "q0.csv"):
        succeeds("sessions", "export", "q0", file)
    succeeds("sessions", "import", "q0.json", "--name", "copy")
    assert bits(client.session("copy").history()) == bits(session.history())
    assert client.session("copy").outstanding() == [waiting]
    assert columns in Path("q0.csv").read_text()


def test_an_empty_server_says_so():
    assert "No sessions" in succeeds("sessions", "list").stdout
    assert reports("sessions", "list") == {"sessions": []}


def test_list(session):
    row = succeeds("sessions", "list").stdout.splitlines()[-1]
    assert row.split()[:3] == ["q0", "rabi", "2"]
    assert SPEC["label"] in row
    (listed,) = reports("sessions", "list")["sessions"]
    assert (listed["name"], listed["label"], listed["observations"]) == ("q0", SPEC["label"], 2)


def test_show(session):
    text = succeeds("sessions", "show", "q0").stdout
    for phrase in (SPEC["label"], "1 suggestion unanswered", "omega", "decision"):
        assert phrase in text
    shown = reports("sessions", "show", "q0")
    assert shown["modes"][0]["mean"] == session.estimate().modes[0].mean
    assert shown["spec"] == session.spec
    assert [experiment["id"] for experiment in shown["outstanding"]] == [2]
    assert shown["tree"]["kind"] == "decision"


def test_plot(session):
    succeeds("sessions", "plot", "q0", "q0.svg")
    assert "<svg" in Path("q0.svg").read_text(encoding="utf-8")


def test_a_session_carries_on_exactly_on_another_server(session):
    assert reports("sessions", "export", "q0", "q0.json") == {"name": "q0", "observations": 2}
    with embedded_server() as server, Client(server.address) as other:
        succeeds("sessions", "import", "q0.json", "--server", server.address)
        moved = other.session("q0")
        assert moved.export() == session.export()
        for each in (session, moved):
            assert each.observe(t=1.0, shots=50, zeros=44, key="=1+1").duplicates == 1
            each.observe(2, zeros=7)
        assert moved.suggest() == session.suggest()
        assert moved.estimate() == session.estimate()


def test_version_1_is_imported_and_exported_whole():
    succeeds("sessions", "import", VERSION_1)
    succeeds("sessions", "export", "q0-ramsey", "again.json")
    expected = json.loads(VERSION_1.read_text()) | {"version": 2}
    assert json.loads(Path("again.json").read_text()) == expected


def test_fit_reads_an_exported_history(session):
    succeeds("sessions", "export", "q0", "q0.csv")
    assert "=1+1" not in Path("q0.csv").read_text()
    Path("spec.toml").write_text(
        'model = "rabi"\nseed = 1\nprior.omega.uniform = [0, 1]\nfilter.particles = 300'
    )
    fitted = reports("fit", "spec.toml", "q0.csv")
    rows = [Observation(row.t, row.theta, row.shots, row.zeros) for row in session.history()]
    table = Estimator.of_table(SPEC, rows).estimate()
    assert fitted["modes"] == estimate_json(table)["modes"]


def test_export_replaces_a_file_only_with_force(session):
    Path("q0.json").write_text("precious")
    assert "--force" in refuses("sessions", "export", "q0", "q0.json")
    assert "absent" in refuses("sessions", "export", "absent", "q0.json", "--force")
    assert Path("q0.json").read_text() == "precious"
    succeeds("sessions", "export", "q0", "q0.json", "--force")
    assert json.loads(Path("q0.json").read_text())["name"] == "q0"


def test_import_never_replaces_a_session(client, session):
    before = session.export()
    assert "--name" in refuses("sessions", "import", VERSION_1, "--name", "q0")
    assert session.export() == before
    succeeds("sessions", "import", VERSION_1, "--name", "q1")
    assert names(client) == ["q0", "q1"]


@pytest.mark.parametrize(
    ("old", "new", "place"),
    [
        ('"zeros": 47', '"zeros": 101', "history[1].zeros"),
        ('"id": 3', '"id": 2', "outstanding[0].id"),
        ('"ramsey"', '"Ramsay"', "spec.model"),
        ('"q0-ramsey"', '"q0 ramsey"', "name"),
    ],
)
def test_a_bad_value_imports_nothing(client, old, new, place):
    Path("bad.json").write_text(VERSION_1.read_text().replace(old, new))
    assert f"bad.json, key {place}: " in refuses("sessions", "import", "bad.json")
    assert names(client) == []


def test_delete(client, session):
    assert succeeds("sessions", "delete", "q0").stdout == "Deleted q0 (2 observations).\n"
    assert names(client) == []


@pytest.mark.parametrize(
    ("typed", "flags", "kept"), [("\n", [], True), ("y\n", [], False), ("", ["--yes"], False)]
)
def test_delete_asks_in_a_terminal(client, session, monkeypatch, typed, flags, kept):
    class Keyboard(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr("sys.stdin", Keyboard(typed))
    assert sfilter("sessions", "delete", "q0", *flags).status == int(kept)
    assert names(client) == ["q0"] * kept


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        (["show", "absent"], "absent"),
        (["delete", "absent"], "absent"),
        (["plot", "absent", "a.png"], "absent"),
        (["plot", "q0", "a.gif"], ".png"),
        (["export", "q0", "a.txt"], ".json"),
        (["export", "q0", "absent/a.json"], "no folder"),
        (["import", "absent.json"], "no such file"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(tmp_path, arguments, phrase):
    assert phrase in refuses("sessions", *arguments)
    assert list(tmp_path.iterdir()) == []


def test_a_server_that_is_down_is_one_line():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        assert address in refuses("sessions", "list", "--server", address)
