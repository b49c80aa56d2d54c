from types import SimpleNamespace

import numpy as np
import pytest

from sfilter.cli.tune_up import script
from sfilter.cli.tune_up.pulses import Pulse
from sfilter.cli.tune_up.transmon import Transmon
from tests.support.commands import reports, sfilter
from tests.support.fixtures import client, server  # noqa: F401
from tests.support.seeds import on_seeds


@pytest.fixture(autouse=True)
def _quick_specs(monkeypatch):
    """Fewer rows, and no departures. `benchmarks/accuracy` runs the script as it ships."""
    start, quick = script.start, {"robust": False, "filter": {"particles": 2000}}
    monkeypatch.setattr(script, "start", lambda *x, shots, **_: start(*x, shots=2 * shots, **quick))


@on_seeds(0.5)
def test_the_tune_up_ends_with_a_good_gate(seed, client):  # noqa: F811
    report = reports("demo", "tune-up", "--seed", seed, "--server", client.address)
    assert [x["name"] for x in report["results"] if not x["trusted"]] == []
    assert {x["name"] for x in report["results"]} == set(script.GOALS)
    for result in report["results"]:
        assert abs(result["value"] - result["truth"]) < 1.5 * result["tolerance"], result
        spec = client.session(f"{report['session']}-{result['step']}").spec
        assert spec["subject"] == f"simulated-{seed}"
        assert spec["units"][result["name"]] == result["unit"]
    device, x90 = Transmon(seed), Pulse(**report["x90"])
    assert abs(device.angle_error(x90)) < 0.02
    assert device.clifford_errors(x90)[0] < 2e-3


def test_nothing_is_built_on_an_untrusted_step(monkeypatch):
    monkeypatch.setattr(Transmon, "points", lambda *_: np.zeros(3))
    monkeypatch.setattr(script, "MOST_ROWS", 12)
    result = sfilter("demo", "tune-up", "--seed", 1)
    assert result.status == 3
    assert "Stopped at resonator" in result.stderr
    assert "UNTRUSTED" in result.stdout
    assert "f_line" not in result.stdout


def test_a_curve_that_fits_is_refused_if_its_shots_leak(client):  # noqa: F811
    rng, levels = np.random.default_rng(0), np.array([0, 10, 10j])

    def play(chances, _, shots):
        return rng.choice(levels, shots, p=chances) + rng.normal(size=(shots, 2)) @ [1, 1j]

    def decay(x):
        left = np.exp(-x.t / 50)
        return [0.95 - 0.9 * left, 0.05 + 0.45 * left, 0.45 * left]

    lab = script.Lab(SimpleNamespace(play=play), client, "q0", "leaking")
    lab.discriminate(dict(zip("012", np.eye(3), strict=True)), shots=100)
    with pytest.raises(script.UntrustedError, match="shots ended in level 2"):
        lab.measure("t1", script.start("t1", "binomial", shots=100), decay, "T1")
