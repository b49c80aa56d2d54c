"""Every example, run as a user would run it."""

import random
import subprocess

import numpy as np
import pytest

from sfilter.server.embedded import embedded_server
from tests.support.examples import ROOT, results
from tests.support.ibm import no_ibm_account  # noqa: F401


def test_own_instrument(run):
    random.seed(1)
    with embedded_server() as server:
        omega, _ = run("own_instrument.py", server.address)["omega"]
    assert omega == pytest.approx(7.3e6, rel=1e-3)


def test_nv_ramsey(run):
    with embedded_server() as server:
        found = run("nv_ramsey.py", server.address)
    for name, exact in (("lower", 2.21), ("centre", 4.37), ("upper", 6.53)):
        assert abs(found[name][0] - exact) < 4 * found[name][1] < 0.04


def test_hydrogen(run):
    found, half_gap = run("hydrogen.py"), (0.7959**2 + 0.1809**2) ** 0.5
    assert found["E1"][0] == pytest.approx(-1.0411 - half_gap, abs=1e-7)
    assert found["E2"][0] == pytest.approx(-1.0411 + half_gap, abs=1e-7)


def test_noisy_device(run):
    found = run("noisy_device.py")
    for name, exact in (("E1", -(0.13**0.5)), ("E2", 0.13**0.5)):
        assert abs(found[name][0] - exact) < 4 * found[name][1] < 0.1
    assert found["decay"][0] > 3 * found["decay"][1]


def test_whole_chip(run):
    found = run("whole_chip.py")
    values, stds = np.transpose([found[f"q{number}"] for number in range(5)])
    assert np.all(np.abs(values - [131.5, 124.5, 158.6, 179.1, 144.7]) < 4 * stds)
    # One row that refutes a departure can take a qubit well past its precision.
    assert max(stds / values) < 0.051
    assert np.median(stds / values) > 0.045


def test_node(program):
    program("npm")  # with which `make test` has installed the client's packages
    folder = ROOT / "clients" / "node"
    with embedded_server() as server:
        command = [program("node"), "--random-seed=1", "loop.js", server.address]
        output = subprocess.check_output(command, cwd=folder, text=True, timeout=60)
    assert results(output)["omega"][0] == pytest.approx(0.73, rel=1e-3)
