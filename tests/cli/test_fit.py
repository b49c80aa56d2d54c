import random
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import fixtures
from tests.support.commands import refuses, reports, sfilter, succeeds
from tests.support.seeds import on_seeds

EXAMPLES = Path(__file__).parents[2] / "examples" / "data"
SPEC = """\
model = "rabi"
seed = 1

[prior]
omega = { uniform = [-1, 1] }

[filter]
particles = 500
"""
HEADER = "t,shots,zeros"
ROWS = ["1,50,44", "2,50,29", "2,50,31", "3,50,12", "5,50,2", "8,50,44", "13,50,1"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("spec.toml").write_text(SPEC)
    Path("data.csv").write_text("\n".join([HEADER, *ROWS]))


client, server = fixtures.client, fixtures.server


def fit(*flags):
    return reports("fit", "spec.toml", "data.csv", *flags)


def test_only_strict_gives_a_doubtful_result_a_status_of_its_own(server):
    assert fit("--strict")["trusted"] is True
    Path("data.csv").write_text("\n".join([HEADER, *ROWS, "0,50,0"]))
    assert fit()["trusted"] is False
    for flags in (["--plot", "fit.svg"], ["--server", server.address]):
        result = sfilter("fit", "spec.toml", "data.csv", "--strict", *flags)
        assert result.status == 3 and "Not trusted: see the warning" in result.stdout
    assert Path("fit.svg").exists()
    assert "--check makes none" in refuses("fit", "spec.toml", "data.csv", "--strict", "--check")


def test_the_result_goes_to_standard_output_and_progress_to_standard_error():
    result = succeeds("fit", "spec.toml", "data.csv")
    assert result.stdout.startswith("seed 1\n7 observations, 350 shots")
    assert re.search(r"\nA +[01]\.\d{3} +2 +0\.\d+\(\d\d\)", result.stdout)
    assert re.search(r"log evidence \S+ \+/- \S+, reduced chi-squared \d", result.stdout)
    assert "decision 1.000" in result.stdout
    assert result.stderr.endswith("Fitting 7/7\n")


def test_another_form_in_another_order_gives_the_same_numbers():
    clean = fit()
    rows = random.Random(1).sample(ROWS, len(ROWS))
    lines = ["Rabi, Qubit 0", "Dauer;SHOTS;Zeros", *(row.replace(",", ",0;") for row in rows)]
    Path("data.csv").write_text("\n".join(lines), encoding="utf-16")
    assert fit("--column", "t=Dauer") == clean


def test_a_seed_is_taken_from_the_flag_or_drawn_and_reported():
    assert fit("--seed", 2)["modes"] != fit()["modes"]
    Path("spec.toml").write_text(SPEC.replace("seed = 1", ""))
    drawn = fit()
    assert fit("--seed", drawn["seed"]) == drawn


def test_check_prints_the_rows_as_read_and_what_was_left_out():
    Path("data.csv").write_text("run;t;ones\nb;2,5;10\na;1,250;30\n")
    flags = "--check", "--shots", 50, "--decimal", "comma"
    result = succeeds("fit", "spec.toml", "data.csv", *flags)
    assert result.stdout == "t,theta,shots,zeros\n1.25,0.0,50,20\n2.5,0.0,50,40\n"
    assert result.stderr == "data.csv: ignored 'run'; theta is taken as 0\n"
    assert fit(*flags)["rows"][0] == {"t": 1.25, "theta": 0, "shots": 50, "zeros": 20}


def test_plot_writes_a_picture():
    assert fit("--plot", "fit.svg", "--views", "fit") == fit()
    picture = Path("fit.svg").read_text()
    assert ("Counts and fit" in picture, "Posterior" in picture) == (True, False)


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        (["absent.toml", "data.csv"], "absent.toml: no such file"),
        (["data.csv", "spec.toml"], "comes before the table"),
        (["spec.toml", "data.csv", "--plot", "fit.jpg"], ".png"),
        (["spec.toml", "data.csv", "--plot", "a.png", "--views", "fit,tree"], "view 'tree'"),
        (["spec.toml", "data.csv", "--views", "fit"], "add --plot"),
        (["spec.toml", "data.csv", "--plot", "absent/fit.png"], "no folder"),
        (["spec.toml", "data.csv", "--column", "t=delay"], "data.csv, line 1: no column 'delay'"),
        (["spec.toml", "data.csv", "--session", "q0"], "add --server"),
    ],
)
def test_a_mistake_is_one_line(arguments, phrase):
    assert phrase in refuses("fit", *arguments)


@pytest.mark.parametrize("remote", [False, True])
def test_a_spec_that_misfits_its_model_is_refused_with_its_line(client, remote):
    Path("spec.toml").write_text(SPEC.replace('"rabi"', '"rabbi"'))
    line = refuses("fit", "spec.toml", "data.csv", *["--server", client.address] * remote)
    assert "spec.toml, line 1, key model" in line
    assert "'rabi'" in line
    assert client.list_sessions() == []


def test_a_server_gives_the_same_numbers_and_a_rerun_counts_nothing_twice(client):
    first = fit("--server", client.address)
    Path("data.csv").write_text("\n".join([HEADER, *reversed(ROWS)]))
    assert fit("--server", client.address) == first
    assert first == fit() | {"session": first["session"]}
    assert [(s.name, s.observations) for s in client.list_sessions()] == [(first["session"], 7)]


def test_a_rerun_without_a_seed_finds_its_session(client):
    Path("spec.toml").write_text(SPEC.replace("seed = 1", ""))
    assert fit("--server", client.address) == fit("--server", client.address)


def test_a_session_with_other_content_is_left_alone(client):
    flags = "--server", client.address, "--session", "q0"
    fit(*flags)
    before = client.session("q0").export()
    assert "another spec" in refuses("fit", "spec.toml", "data.csv", *flags, "--seed", 2)
    Path("data.csv").write_text("\n".join([HEADER, *ROWS, "21,50,12"]))
    assert "other counts" in refuses("fit", "spec.toml", "data.csv", *flags)
    assert client.session("q0").export() == before


def test_a_session_that_took_its_rows_one_by_one_is_reported_with_a_note(client):
    # Version 1 of `fit --server` made this session from the same two files.
    saved = Path(__file__).parents[1] / "files" / "fixtures" / "fit-v1.json"
    name = reports("sessions", "import", saved, "--server", client.address)["name"]
    before = client.session(name).export()
    result = succeeds("fit", "spec.toml", "data.csv", "--server", client.address)
    assert result.stdout.startswith(f"seed 1, session {name}\n7 observations")
    assert "took these rows one by one" in result.stderr
    assert repr(client.session(name).export()) == repr(before)
    assert fit("--server", client.address, "--session", "whole") == fit() | {"session": "whole"}


def test_a_bad_last_row_leaves_nothing_on_the_server(client):
    Path("data.csv").write_text("\n".join([HEADER, *ROWS, "21,50,51"]))
    assert "line 9" in refuses("fit", "spec.toml", "data.csv", "--server", client.address)
    assert client.list_sessions() == []


def test_the_server_variable_does_not_send_a_fit_away(client, monkeypatch):
    monkeypatch.setenv("SFILTER_SERVER", client.address)
    assert "session" not in fit()
    assert client.list_sessions() == []


def test_a_fit_in_process_loads_only_what_it_needs():
    command = [sys.executable, "-X", "importtime", "-m", "sfilter", "fit", "spec.toml", "data.csv"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.split("|")[-1].strip() for line in log.splitlines()}
    assert "sfilter.estimator" in loaded
    assert not loaded & {
        "grpc",
        "h5py",
        "matplotlib",
        "openpyxl",
        "qiskit",
        "scipy.io",
        "scipy.stats",
        "sqlite3",
    }


@on_seeds(0.75)
def test_the_example_recovers_what_was_simulated(seed):
    truth = runpy.run_path(EXAMPLES / "simulate.py")["TRUTH"]
    result = reports("fit", EXAMPLES / "ramsey.toml", EXAMPLES / "ramsey.csv", "--seed", seed)
    assert result["warnings"] == []
    mode, _mirror = sorted(result["modes"], key=lambda mode: mode["mean"]["f1"])
    for name, value in truth.items():
        assert abs(mode["mean"][name] - value) < 3 * mode["std"][name]


def test_the_specs_in_the_walk_through_fit_the_example():
    page = (EXAMPLES.parents[1] / "docs" / "your-data.md").read_text(encoding="utf-8")
    built_in, formula, *_ = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    assert built_in == (EXAMPLES / "ramsey.toml").read_text(encoding="utf-8")
    Path("spec.toml").write_text(formula)
    (mode, _) = reports("fit", "spec.toml", EXAMPLES / "ramsey.csv", "--seed", 1)["modes"]
    assert sorted([mode["mean"]["f1"], mode["mean"]["f2"]]) == pytest.approx([0.82, 1.07], abs=3e-3)
