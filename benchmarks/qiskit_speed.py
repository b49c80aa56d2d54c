"""What one template saves on Aer, and what a large fake device costs against a small one."""

import argparse
import time
from statistics import median

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import random_unitary
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2
from scipy.linalg import expm

from benchmarks.qiskit_problems import hamiltonian, save
from sfilter.estimator import Estimator, warm_up
from sfilter_client.qiskit import Budget, ClosedLoop, GapEstimation, PhaseEstimation
from sfilter_client.qiskit.backends._runner import Job, Load

PROTOCOLS = (PhaseEstimation, GapEstimation)


def built_afresh(protocol, experiment, rng):
    """The textbook circuits for one experiment, and the shots of each."""
    matrix = protocol.evolution.hamiltonian.traceless_matrix()
    evolution = UnitaryGate(expm(-1j * experiment.t * matrix), check_input=False)
    if protocol.name == "phase":
        circuit = QuantumCircuit(3, 1)
        circuit.h(2)
        circuit.append(evolution.control(1, annotated=False), [2, 0, 1])
        circuit.p((experiment.theta - protocol.evolution.hamiltonian.offset) * experiment.t, 2)
        circuit.h(2)
        circuit.measure(2, 0)
        return [circuit], experiment.shots
    circuits = []
    for _ in range(experiment.shots):
        circuit, state = QuantumCircuit(2), UnitaryGate(random_unitary(4, rng))
        for gate in (state, evolution, state.inverse()):
            circuit.append(gate, [0, 1])
        circuit.measure_all()
        circuits.append(circuit)
    return circuits, 1


def step_times(protocol, steps):
    """From settings to counts, in turns: ours, with `transpile`, and with a kept pass manager."""
    simulator, rng = AerSimulator(max_parallel_threads=1), np.random.default_rng(0)
    manager, sampler = generate_preset_pass_manager(1, simulator), SamplerV2.from_backend(simulator)
    loop = ClosedLoop(protocol)
    estimator = Estimator(loop.spec(seed=0))
    loop.run(estimator, Budget(10), say=lambda line: None)

    def afresh(experiment, compile_all):
        circuits, shots = built_afresh(protocol, experiment, rng)
        sampler.run(compile_all(circuits), shots=shots).result()

    ways = {
        "ours": lambda e: loop._runner.run(
            Job([e], [loop._program.pub(e, rng)], e.id, Load(), None)
        ),
        "transpile": lambda e: afresh(
            e,
            lambda circuits: transpile(circuits, simulator, optimization_level=1, num_processes=1),
        ),
        "kept_manager": lambda e: afresh(
            e, lambda circuits: manager.run(circuits, num_processes=1)
        ),
    }
    times = {name: [] for name in ways}
    for _ in range(steps):
        experiment = estimator.suggest()
        for name, way in ways.items():
            start = time.process_time()
            way(experiment)
            times[name].append(time.process_time() - start)
    return {name: median(seconds) for name, seconds in times.items()}


def run_time(protocol, backend, steps):
    """A whole run: loading the device, choosing qubits, transpiling, and the loop."""
    start = time.process_time()
    loop = ClosedLoop(protocol, backend)
    loop.run(Estimator(loop.spec(seed=0)), Budget(steps), say=lambda line: None)
    return time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--large", default="fake_torino")
    options = parser.parse_args()
    warm_up()
    results = {}
    for protocol in (kind(hamiltonian(0)) for kind in PROTOCOLS):
        step = step_times(protocol, min(options.steps, 40))
        ours = step["ours"]
        run_time(protocol, "fake_manila", 5)  # imports and kernels
        small, large = (
            run_time(protocol, b, options.steps) for b in ("fake_manila", options.large)
        )
        results[protocol.name] = step | {"small": small, "large": large}
        print(
            f"{protocol.name}: a step on Aer {1e3 * ours:.1f} ms, which is "
            f"{ours / step['transpile']:.2f} of building and transpiling each circuit (target 0.2) "
            f"and {ours / step['kept_manager']:.2f} of that with a kept pass manager; a run on "
            f"{options.large} {large:.1f} s, on fake_manila {small:.1f} s, "
            f"ratio {large / small:.2f} (target 3)",
            flush=True,
        )
    save("qiskit_speed", results)


if __name__ == "__main__":
    main()
