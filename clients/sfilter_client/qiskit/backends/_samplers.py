"""Runners that wait for a V2 sampler and keep no jobs: simulators and other providers."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from types import SimpleNamespace
from typing import Any

from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_aer.primitives import SamplerV2 as AerSampler

from sfilter_client.qiskit._budget import Usage
from sfilter_client.qiskit._errors import BackendError
from sfilter_client.qiskit.backends._placement import Patch
from sfilter_client.qiskit.backends._product_states import ProductStateSampler
from sfilter_client.qiskit.backends._runner import Counts, Job, Load, Runner, Say, read_counts
from sfilter_client.qiskit.backends._sampler_options import exact_twirling
from sfilter_client.qiskit.circuits._template import Template

# Below this, starting threads takes Aer longer than the circuit does.
_THREADED_QUBITS = 14


class SamplerRunner(Runner):
    def __init__(
        self, sampler: Any, name: str, target: Target, *, noisy: bool, simulated: bool
    ) -> None:
        self._sampler = sampler
        self.name, self.target, self.noisy, self.simulated = name, target, noisy, simulated

    def begin(self, identity: str, recorded: Usage, say: Say) -> None:
        self._usage = recorded
        self._longest = 0.0

    def usage(self) -> Usage:
        return self._usage

    def seconds_needed(self, load: Load) -> float:
        # A job cannot be interrupted, so leave room for one twice as long as any so far.
        return 2 * self._longest

    def run(self, job: Job) -> list[Counts]:
        start = time.perf_counter()
        try:
            with _seeded(self._sampler, job.seed), _twirled(self._sampler, job.pubs[0].shots):
                result = self._sampler.run(job.pubs).result()
        except QiskitError as error:
            raise BackendError(f"a job on {self.name} failed: {error.message}") from error
        seconds = time.perf_counter() - start
        self._longest = max(self._longest, seconds)
        self._usage += Usage(1, sum(experiment.shots for experiment in job.experiments), seconds)
        if (counts := read_counts(result, job.experiments)) is None:
            raise BackendError(f"a job of {len(job.experiments)} experiments came back incomplete")
        return counts


class FakeDeviceRunner(SamplerRunner):
    """Simulates just the chosen qubits of a fake device, so that its size costs nothing."""

    def __init__(self, fake: BackendV2, *, noisy: bool) -> None:
        super().__init__(aer_sampler(0), fake.name, fake.target, noisy=noisy, simulated=True)
        self.backend = fake

    def simulate_product_states(self) -> None:
        """Take circuits as wide as the device, in which no two qubits interact."""
        self._sampler = ProductStateSampler(self.backend)

    def place_on(self, patch: Patch, template: Template) -> Template:
        noise = NoiseModel.from_backend(_calibration(patch.target))
        self._sampler = aer_sampler(len(patch.qubits), noise_model=noise)
        self.target = patch.target
        return template


def aer_sampler(qubits: int, **options: Any) -> AerSampler:
    threads = 0 if qubits >= _THREADED_QUBITS else 1
    return AerSampler.from_backend(AerSimulator(max_parallel_threads=threads, **options))


def _seeded(sampler: Any, seed: int) -> AbstractContextManager[None]:
    """Give one job its own seed: with a fixed one, every job draws the same random numbers."""
    options = getattr(sampler, "options", None)
    changes: dict[str, Any] = {"seed_simulator": seed}
    if isinstance(sampler, AerSampler):
        changes = {"run_options": {**sampler.options.run_options, **changes}}
    elif options is not None and hasattr(options, "simulator"):
        # The runtime sampler's local mode, which by default also rounds angles.
        options = options.simulator
        changes["angle_decimals"] = 15
    elif hasattr(options, "seed_simulator") and not hasattr(
        getattr(getattr(sampler, "backend", None), "options", None), "seed_simulator"
    ):
        changes = {}
    return _changed(options, changes)


def _twirled(sampler: Any, shots: int) -> AbstractContextManager[None]:
    options = getattr(sampler, "options", None)
    return _changed(getattr(options, "twirling", None), exact_twirling(options, shots))


@contextmanager
def _changed(options: Any, changes: dict[str, Any]) -> Iterator[None]:
    before = {name: getattr(options, name) for name in changes if hasattr(options, name)}
    try:
        for name in before:
            setattr(options, name, changes[name])
        yield
    finally:
        for name, value in before.items():
            setattr(options, name, value)


def _calibration(target: Target) -> Any:
    """As much of a backend as `NoiseModel.from_backend` reads."""
    return SimpleNamespace(
        version=2, target=target, dt=target.dt, operation_names=list(target.operation_names)
    )
