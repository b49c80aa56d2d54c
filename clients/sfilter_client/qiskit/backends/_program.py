"""A protocol's template, placed and transpiled for one backend."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.primitives import SamplerPub
from qiskit.transpiler import PassManager, Target
from qiskit.transpiler.passes import GatesInBasis

from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Experiment
from sfilter_client.qiskit._errors import BackendError
from sfilter_client.qiskit.backends._placement import choose_patch, qubits_are_alike
from sfilter_client.qiskit.backends._runner import Runner
from sfilter_client.qiskit.backends._transpiling import transpiled
from sfilter_client.qiskit.circuits._evolutions import SteppedEvolution
from sfilter_client.qiskit.circuits._protocol import Protocol
from sfilter_client.qiskit.circuits._template import Template

MAX_SIMULATED_QUBITS = 24
MAX_GATES = 1_000_000


class Program:
    """`qubits` are the physical qubits in use, or None where the backend's are all alike.

    `failure_probability` is that of one step, or of the whole circuit if it has no steps.
    """

    def __init__(self, protocol: Protocol, runner: Runner, pinned: Sequence[int] | None) -> None:
        self._protocol = protocol
        _check_width(protocol.qubits, runner)
        template = protocol.template()
        _check_depth(template, protocol)
        self.qubits: tuple[int, ...] | None = None
        self.failure_probability = 0.0
        try:
            if pinned is None and qubits_are_alike(runner.target):
                self._template = transpiled(template, runner.target)
            else:
                patch = choose_patch(runner.target, template.circuit(steps=4), pinned)
                self.qubits = patch.qubits
                on_patch = transpiled(template, patch.target, runner.target)
                self.failure_probability = patch.failure_probability(
                    on_patch.step or on_patch.after
                )
                self._template = runner.place_on(patch, on_patch)
        except QiskitError as error:
            raise BackendError(f"cannot transpile for {runner.name}: {error.message}") from error
        _check_depth(self._template, protocol)
        _check_isa(self._template.circuit(), runner.target, runner.name)
        self.circuit = lru_cache(maxsize=16)(self._template.circuit)
        self._columns = [parameter.index for parameter in self.circuit(2).parameters]

    def pub(self, experiment: Experiment, rng: np.random.Generator) -> SamplerPub:
        # A simulator returns counts for a NaN angle without complaint.
        if not math.isfinite(experiment.t * (abs(experiment.theta) + self._protocol.width)):
            raise InvalidInputError(
                "t", f"the settings of experiment {experiment.id} are not finite"
            )
        repeats, t = self._protocol.on_grid(experiment.t)
        rows = self._protocol.rows(t, experiment.theta, experiment.shots, rng)
        shots = experiment.shots // len(rows)
        return SamplerPub.coerce((self.circuit(repeats), rows[:, self._columns], shots))


def _check_width(qubits: int, runner: Runner) -> None:
    if runner.simulated and qubits > MAX_SIMULATED_QUBITS:
        raise InvalidInputError(
            "backend",
            f"simulating {qubits} qubits is out of reach (the limit is {MAX_SIMULATED_QUBITS}); "
            "use a device (ibm:NAME)",
        )
    if runner.target.num_qubits and qubits > runner.target.num_qubits:
        raise InvalidInputError(
            "backend",
            f"the circuit needs {qubits} qubits and {runner.name} has "
            f"{runner.target.num_qubits}; use a larger device",
        )


def _check_depth(template: Template, protocol: Protocol) -> None:
    if template.step is not None and isinstance(protocol.evolution, SteppedEvolution):
        gates = len(template.step)
        if gates * protocol.evolution.max_depth > MAX_GATES:
            raise InvalidInputError(
                "max_depth",
                f"a step has {gates:,} gates and a circuit may have {MAX_GATES:,}; "
                f"lower it to {MAX_GATES // gates}",
            )


def _check_isa(circuit: QuantumCircuit, target: Target, name: str) -> None:
    manager = PassManager(GatesInBasis(target=target))
    manager.run(circuit)
    if not manager.property_set["all_gates_in_basis"]:
        raise BackendError(f"the transpiled circuit has a gate that {name} cannot run")
