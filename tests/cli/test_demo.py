import re
import sys

import numpy as np
import pytest

from sfilter.cli import closed_loop
from sfilter_api.errors import SfilterError
from tests.support.commands import refuses, reports, sfilter, succeeds
from tests.support.ibm import no_ibm_account  # noqa: F401
from tests.support.seeds import on_seeds
from tests.support.service import eventually


@on_seeds(0.5)
def test_both_demos_find_every_mode(seed):
    report = reports("demo", "--seed", seed, "--steps", 60)
    expected = {
        "rge": [(0.15, 0.75), (0.6, 0.75), (0.75, 0.15), (0.75, 0.6)],
        "phase": [(0.15, 0.75), (0.75, 0.15)],
    }
    for name, points in expected.items():
        modes = report[name]["modes"]
        assert sorted(tuple(round(x, 5) for x in mode["mean"].values()) for mode in modes) == points
        assert min(mode["weight"] for mode in modes) > 0.05
        answer = report[name]["answers"][0]
        assert answer["modes"] == answer["multiplicity"] == len(points)
        assert answer["probability"] == answer["weight"] > 0.99
        assert answer["quantities"][0].keys() == {"name", "value", "std", "exact"}


@on_seeds(0.5)
def test_the_answer_stands_beside_the_exact_values_and_progress_stays_off_stdout(seed):
    result = succeeds("demo", "rge", "--seed", seed, "--steps", 40)
    assert "rge: 1 answer in 4 modes after 40 experiments" in result.stdout
    rows = [
        line.split() for line in result.stdout.splitlines() if "(" in line and "seed" not in line
    ]
    assert [(row[0], row[2], row[4], row[6]) for row in rows] == [("A", "4", "0.15", "0.75")]
    assert "40/40" in result.stderr
    assert "40/40" not in result.stdout


def ramp_with_a_jump(steps, jump, rng):
    """A short random walk may by chance go nowhere."""
    return 0.3 + 0.0008 * np.arange(steps) - 0.2 * (np.arange(steps) >= jump)


@on_seeds(0.5)
def test_the_drift_demo_warns_and_then_follows_without_qiskit(seed, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "sfilter_client.qiskit", None)
    monkeypatch.setattr("sfilter.cli.demo_drift._frequencies", ramp_with_a_jump)
    picture = tmp_path / "drift.svg"
    command = "demo", "drift", "--seed", seed, "--steps", 120, "--shots", 40
    text = succeeds(*command, "--plot", picture).stdout
    steady, tracking = text.split("The same qubit")
    assert "Warning DRIFT" in steady
    assert '\n\n[drift]\nf = { rate = "learn", jumps = 1e-6 }\n' in steady
    assert "Values at the latest clock, 119 s. 1 jump found" in tracking
    assert int(re.search(r"found again in (\d+)", tracking)[1]) < 30
    assert float(re.search(r"median error is ([\d.]+),", tracking)[1]) < 0.005
    assert "Track of f" in picture.read_text(encoding="utf-8")


def test_the_drift_demo_reports_its_track_beside_the_truth(tmp_path):
    report = reports("demo", "drift", "--seed", 2, "--steps", 30, "--plot", tmp_path / "a.png")
    assert len(report["track"]) == len(report["truth"]) == 30
    assert report["steady"]["observations"] == 20


def test_a_seed_repeats_a_run():
    first, again, other = (reports("demo", "phase", "--steps", 10, "--seed", s) for s in (3, 3, 4))
    assert first["modes"] == again["modes"] != other["modes"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["rabi"], "rge"),
        (["--session", "x"], "name one demo"),
        (["--backend", "ibm:x"], "name one"),
        (["drift", "--backend", "fake_manila"], "--backend: is for the demos on Qiskit"),
        (["drift", "--job-timeout", 5], "--job-timeout: is for the demos on Qiskit"),
        (["drift", "--steps", 3], "--steps: must be from 20"),
        (["tune-up", "--backend", "fake_manila"], "--backend: is for the demos on Qiskit"),
        (["tune-up", "--steps", 100], "--steps: is not for tune-up"),
        (["tune-up", "--shots", 100], "--shots: is not for tune-up"),
        (["tune-up", "--seed", -1], "--seed: must not be negative"),
    ],
)
def test_mistakes_are_one_line(arguments, cause):
    assert cause in refuses("demo", *arguments)


@pytest.mark.parametrize(
    "command",
    [["demo", "drift"], ["demo", "rge"], ["run", "rge", "--hamiltonian", "Z"]],
    ids=" ".join,
)
def test_a_slow_compilation_is_announced_and_comes_before_the_server(command, monkeypatch):
    events = []

    def compile_until_announced():
        eventually(lambda: "Compiling the kernels" in sys.stderr.getvalue())
        events.append("compiled")

    def start_server(_):
        events.append("server")
        raise SfilterError("far enough")

    monkeypatch.setattr(closed_loop, "_SLOW_START", 0)
    monkeypatch.setattr(closed_loop, "_warm_up", closed_loop._warm_up.__wrapped__)
    monkeypatch.setattr("sfilter.estimator.warm_up", compile_until_announced)
    monkeypatch.setattr("sfilter.server.embedded.embedded_server", start_server)
    assert "far enough" in sfilter(*command).stderr
    assert events == ["compiled", "server"]
