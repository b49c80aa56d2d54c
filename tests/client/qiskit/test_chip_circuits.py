"""The shared circuit, and the simulator that runs it one qubit at a time."""

import math
from collections import Counter
from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.utils import validate_isa_circuits

from sfilter_api.values import Experiment
from sfilter_client.qiskit import Layout, RamseyEstimation, T1Estimation
from sfilter_client.qiskit.backends._product_states import ProductStateSampler
from sfilter_client.qiskit.backends._runner import Layer
from sfilter_client.qiskit.chip._circuits import LayerCircuits

DEVICE = FakeManilaV2()
SETTINGS = {4: (0.0, 0.3), 0: (250.0001, 0.0), 3: (31.4159, 2.0), 1: (1e9, 1.0)}
LAYER = Layer.of({q: Experiment(1, t, theta, 10) for q, (t, theta) in SETTINGS.items()})
both = pytest.mark.parametrize("protocol", [T1Estimation(), RamseyEstimation()], ids=["t1", "t2"])


@both
def test_each_qubit_waits_for_the_reported_time_and_is_read_at_once(protocol):
    device = FakeManilaV2()
    for gate in ("x", "sx"):
        device.target[gate][3,].duration *= 2
    target = device.target
    circuits = LayerCircuits(protocol, target, "manila")
    circuit = circuits.circuit(LAYER)
    validate_isa_circuits([circuit], target)
    ends = set()
    for qubit, (t, _) in SETTINGS.items():
        own = [item for item in circuit.data if item.qubits == (circuit.qubits[qubit],)]
        clock, delays = 0, []
        for item in own[:-1]:
            assert clock % 16 == 0
            if item.name == "delay":
                delays.append(item.operation.duration)
            clock += delays[-1] if item.name == "delay" else 0
            if item.name != "delay":
                clock += round(target[item.name][qubit,].duration / target.dt)
        ends.add(clock)
        assert (own[0].name, own[-1].name, len(delays)) == ("delay", "measure", 2)
        assert min(delays) >= target.min_length
        assert delays[1] * target.dt * 1e6 == pytest.approx(circuits.on_grid(t), rel=1e-12)
        assert circuits.on_grid(t) == pytest.approx(min(t, 1000), abs=0.015)
        assert circuits.on_grid(t) <= 1000
    assert len(ends) == 1


@both
def test_pulses_that_end_off_the_readouts_grid_do_not_move_the_readout_off_it(protocol):
    target = FakeManilaV2().target
    target.granularity, target.pulse_alignment, target.acquire_alignment = 1, 1, 16
    for gate, qubit in product(("x", "sx"), SETTINGS):
        target[gate][qubit,].duration = (17 + qubit) * target.dt
    circuit = LayerCircuits(protocol, target, "manila").circuit(LAYER)
    ends = Counter()
    for item in circuit.data:
        qubit = circuit.find_bit(item.qubits[0]).index
        if item.name in ("delay", "x", "sx"):
            ends[qubit] += item.operation.duration if item.name == "delay" else 17 + qubit
    (end,) = set(ends.values())
    assert end % 16 == 0


@both
def test_qubits_simulated_apart_follow_the_analytic_curve(protocol):
    circuits = LayerCircuits(protocol, DEVICE.target, "manila")
    expected = []
    for qubit, e in LAYER.experiments.items():
        times, t = DEVICE.target.qubit_properties[qubit], circuits.on_grid(e.t) * 1e-6
        one = math.exp(-t / times.t1)
        if protocol.name == "ramsey":
            one = (1 - math.exp(-t / times.t2) * math.cos(e.theta)) / 2
        error = DEVICE.target["measure"][qubit,].error
        expected.append(error + (1 - 2 * error) * one)
    # What is left is the error of the pulses.
    assert ProductStateSampler(DEVICE).ones(circuits.circuit(LAYER)) == pytest.approx(
        expected, abs=2e-3
    )


@both
def test_they_agree_with_aer_on_the_whole_circuit(protocol):
    device = FakeManilaV2()
    for gate in ("x", "sx"):
        device.target[gate][4,].error = 0.1
    circuit = LayerCircuits(protocol, device.target, "manila").circuit(LAYER)
    aer = AerSimulator.from_backend(device, method="density_matrix", max_parallel_threads=1)
    counts = aer.run(circuit, shots=100_000, seed_simulator=1).result().get_counts()
    ones = sum(n * np.array(list(bits[::-1]), int) for bits, n in counts.items()) / 100_000
    assert ProductStateSampler(device).ones(circuit) == pytest.approx(ones, abs=0.006)


def test_qubits_that_interact_are_not_simulated_apart():
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    with pytest.raises(QiskitError, match="joins qubits"):
        ProductStateSampler(DEVICE).ones(circuit)


@pytest.mark.parametrize(("size", "sets"), [(6, 2), (5, 3)])
def test_the_sets_apart_cover_a_ring_without_neighbours(size, sets):
    layout = Layout(size, tuple((n, (n + 1) % size) for n in range(size)), None)
    chosen = [layout.choose(f"apart{n + 1}") for n in range(sets)]
    assert sorted(sum(chosen, ())) == list(range(size))
    assert not any(map(layout.has_neighbours, chosen))
    assert layout.has_neighbours(layout.choose("all"))
