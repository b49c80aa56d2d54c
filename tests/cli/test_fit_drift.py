"""A table with a clock, fitted with and without `[drift]`, in process and on a server."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sfilter
from sfilter.cli.report import estimate_json
from tests.support import fixtures
from tests.support.commands import refuses, reports, succeeds
from tests.support.seeds import on_seeds

STEADY = """\
outcome = "analog"
signal = "slope*t"
seed = 1
prior.slope.uniform = [0, 5]
"""
FIT = "fit", "spec.toml", "data.csv"

client, server = fixtures.client, fixtures.server


@pytest.fixture(autouse=True)
def frame(tmp_path, monkeypatch):
    """A row a minute, shuffled. The slope jumps from 2 to 3 at 14:30."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(1)
    t = rng.uniform(1, 2, 60)
    value = np.repeat([2, 3], 30) * t + rng.normal(0, 0.1, 60)
    clock = pd.date_range("2025-01-31 14:00Z", periods=60, freq="min")
    frame = pd.DataFrame({"clock": clock, "t": t, "value": value, "error": 0.1})
    frame = frame.sample(frac=1, random_state=1)
    frame.to_csv("data.csv", index=False)
    Path("spec.toml").write_text(f"{STEADY}drift.slope = {{ rate = 1e-3, jumps = 1e-4 }}")
    return frame


@on_seeds(0.75)
def test_the_present_values_come_with_their_clock_and_the_jumps(seed, frame):
    spec = Path("spec.toml")
    spec.write_text(re.sub(r"seed = \d+", f"seed = {seed}", spec.read_text()))
    text = succeeds(*FIT, "--plot", "fit.svg").stdout
    assert "latest clock, 2025-01-31 14:59:00 UTC. 1 jump found near 2025-01-31 14:30:00" in text
    assert "Track of slope" in Path("fit.svg").read_text(encoding="utf-8")
    result = reports(*FIT)
    assert result["answers"][0]["mean"]["slope"] == pytest.approx(3, abs=0.06)
    assert [point["jumps"] for point in result["track"]] == [0] * 30 + [1] + [0] * 29
    assert result["track"][29]["mean"]["slope"] == pytest.approx(2, abs=0.06)
    assert result["jumps"] == 1
    estimator = sfilter.fit("spec.toml", frame.sort_values("value"))
    assert estimate_json(estimator.estimate(), estimator.track()).items() <= result.items()


@on_seeds(0.75)
def test_the_lines_that_a_drift_prints_can_be_pasted_and_cure_it(seed, frame):
    steady = STEADY.replace("seed = 1", f"seed = {seed}")
    Path("spec.toml").write_text(steady)
    assert reports(*FIT).keys() & {"track", "jumps"} == {"jumps"}
    assert "DRIFT" not in succeeds(*FIT, "--column", "clock=-").stdout
    lines = re.search(r"Warning DRIFT.*\n\n(\[drift\]\n.*)", succeeds(*FIT).stdout)[1]
    Path("spec.toml").write_text(steady + lines)
    result = reports(*FIT)
    assert result["answers"][0]["mean"]["slope"] == pytest.approx(3, abs=0.1)
    assert result["warnings"] == []


def test_a_server_tracks_alike_and_tells_tables_apart_by_their_clocks(frame, client):
    remote = "--server", client.address
    result = reports(*FIT, *remote)
    name = result["session"]
    assert result == reports(*FIT) | {"session": name} == reports(*FIT, *remote)
    assert reports("sessions", "show", name, *remote)["track"] == result["track"]
    assert "1 jump found" in succeeds("sessions", "show", name, *remote).stdout
    succeeds("sessions", "plot", name, "q0.svg", *remote)
    assert "Track of slope" in Path("q0.svg").read_text(encoding="utf-8")

    frame.assign(clock=frame.clock + pd.Timedelta("1h")).to_csv("data.csv", index=False)
    assert reports(*FIT, *remote)["session"] != name
    assert "other counts or clocks" in refuses(*FIT, *remote, "--session", name)


def test_a_tracking_session_with_no_rows_is_shown_and_drawn(client):
    spec = {"model": "rabi", "prior": {"omega": {"uniform": [0, 1]}}}
    client.create_session("q0", spec | {"drift": {"omega": {"rate": "learn"}}})
    remote = "--server", client.address
    assert reports("sessions", "show", "q0", *remote)["track"] == []
    assert "latest clock" not in succeeds("sessions", "show", "q0", *remote).stdout
    succeeds("sessions", "plot", "q0", "q0.png", *remote)
