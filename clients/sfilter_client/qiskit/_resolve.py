"""From a name, a `BackendV2` or a V2 sampler to a runner."""

from typing import Any, TypeAlias

from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler

from sfilter_api.errors import InvalidInputError
from sfilter_client.qiskit._errors import check_positive, require_extra
from sfilter_client.qiskit.backends._placement import has_errors
from sfilter_client.qiskit.backends._runner import Runner
from sfilter_client.qiskit.backends._sampler_options import check_gives_bits
from sfilter_client.qiskit.backends._samplers import FakeDeviceRunner, SamplerRunner, aer_sampler

BackendLike: TypeAlias = "str | BackendV2 | BaseSamplerV2"


def runner_for(
    given: BackendLike, qubits: int, *, ibm_session: bool, timeout: float | None
) -> Runner:
    if timeout is not None:
        check_positive("timeout", timeout)
    if isinstance(given, str):
        given = _named(given, qubits)
    if isinstance(given, BaseSamplerV2):
        check_gives_bits(given)
        sampler, backend = given, _backend_of(given)
    elif isinstance(given, BackendV2):
        sampler, backend = None, given
    else:
        raise InvalidInputError(
            "backend", f"must be a name, a BackendV2 or a V2 sampler: {given!r:.60}"
        )

    if _is_a(backend, "IBMBackend"):
        from sfilter_client.qiskit.ibm._runner import IbmRunner

        return IbmRunner(backend, sampler, use_session=ibm_session, timeout=timeout)
    if ibm_session:
        raise InvalidInputError("ibm_session", "needs an IBM backend (ibm:NAME)")
    fake = isinstance(backend, GenericBackendV2) or _is_a(backend, "FakeBackendV2")
    if sampler is None and fake:
        return FakeDeviceRunner(backend, noisy=has_errors(backend.target))
    runner = _sampler_runner(sampler, backend, fake)
    runner.backend, runner.own_sampler = backend, sampler
    return runner


def _sampler_runner(sampler: Any, backend: Any, fake: bool) -> Runner:
    aer = isinstance(backend, AerSimulator)
    if sampler is None:
        sampler = AerSampler.from_backend(backend) if aer else BackendSamplerV2(backend=backend)
    if hasattr(getattr(sampler, "seed", None), "__index__"):
        raise InvalidInputError(
            "backend",
            "a sampler with a fixed seed repeats its random numbers in every job; "
            "leave the seed out, and give it to the spec",
        )
    if backend is None:
        ideal = isinstance(sampler, StatevectorSampler)
        target = Target.from_configuration(["u", "cx", "measure"])
        name = type(sampler).__name__
        return SamplerRunner(sampler, name, target, noisy=not ideal, simulated=ideal)
    target = backend.target
    if aer:
        run_options = getattr(sampler.options, "run_options", None) or {}
        noise = run_options.get("noise_model", backend.options.noise_model)
        noisy = noise is not None and not noise.is_ideal()
    else:
        noisy = has_errors(target) or not fake
    return SamplerRunner(sampler, backend.name, target, noisy=noisy, simulated=aer or fake)


def _named(name: str, qubits: int) -> Any:
    if name == "aer":
        return aer_sampler(qubits)
    if name.startswith("ibm:") and name != "ibm:":
        require_extra("ibm", "an IBM backend", "qiskit_ibm_runtime")
        from sfilter_client.qiskit.ibm._account import connect

        return connect(name.removeprefix("ibm:"))
    if name.startswith("fake_"):
        require_extra("ibm", "a fake device", "qiskit_ibm_runtime")
        from qiskit_ibm_runtime import fake_provider

        for fake in vars(fake_provider).values():
            if isinstance(fake, type) and getattr(fake, "backend_name", None) == name:
                return fake()
    raise InvalidInputError(
        "backend",
        f"unknown backend {name[:64]!r}; use aer, ibm:NAME, or a fake device of "
        "qiskit-ibm-runtime such as fake_manila",
    )


def _backend_of(sampler: Any) -> Any:
    # Aer's sampler has no public way to ask.
    backend = getattr(sampler, "backend", None) or getattr(sampler, "_backend", None)
    backend = backend() if callable(backend) else backend
    return backend if isinstance(backend, BackendV2) else None


def _is_a(backend: object, runtime_class: str) -> bool:
    """`isinstance`, without importing an optional package that is slow to load."""
    return any(
        base.__name__ == runtime_class and base.__module__.startswith("qiskit_ibm_runtime.")
        for base in type(backend).__mro__
    )
