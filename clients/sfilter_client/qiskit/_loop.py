"""The closed loop: ask a session for settings, run circuits, report the counts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qiskit.primitives import SamplerPub

from sfilter_api.values import Estimate, Experiment, Observation, Progress
from sfilter_client._former_specs import with_budget
from sfilter_client.qiskit._budget import Budget, Usage
from sfilter_client.qiskit._claim import claimed
from sfilter_client.qiskit._driver import drive, to_stderr
from sfilter_client.qiskit._errors import check_count, check_positive
from sfilter_client.qiskit._resolve import BackendLike, runner_for
from sfilter_client.qiskit._schedule import Limit
from sfilter_client.qiskit._task import SessionLike, Task, checked_spec, own_stop, session_label
from sfilter_client.qiskit.backends._program import Program
from sfilter_client.qiskit.backends._runner import Counts
from sfilter_client.qiskit.circuits._protocol import Answer, Protocol

_TOO_NOISY = 0.15


@dataclass(frozen=True, slots=True)
class Result:
    """`stopped_by` names the limit of the budget, or is "session" for the spec's stop rule."""

    answers: list[Answer]
    estimate: Estimate
    budget: Budget
    usage: Usage
    stopped_by: Limit


class ClosedLoop:
    """A protocol, transpiled once for a backend.

    `backend` is "aer", a fake device such as "fake_manila", "ibm:NAME", a `BackendV2` or a V2
    sampler. `qubits` overrides the choice of physical qubits (an ancilla comes last), and `noisy`
    the choice of whether to learn noise. On IBM's service, `ibm_session` reserves the device, and
    `timeout` is the longest wait for one job, in seconds.
    """

    def __init__(
        self,
        protocol: Protocol,
        backend: BackendLike = "aer",
        *,
        qubits: Sequence[int] | None = None,
        noisy: bool | None = None,
        ibm_session: bool = False,
        timeout: float | None = None,
    ) -> None:
        self.protocol = protocol
        self._runner = runner_for(
            backend, protocol.qubits, ibm_session=ibm_session, timeout=timeout
        )
        self._program = Program(protocol, self._runner, qubits)
        self.backend_name = self._runner.name
        self.noisy = self._runner.noisy if noisy is None else noisy
        self.qubits = self._program.qubits
        self._label = session_label(protocol.name, self.backend_name, protocol.describe())

    def spec(
        self,
        *,
        seed: int | None = None,
        shots: int | None = None,
        precision: float | None = None,
        budget: Budget | None = None,
        batch: int | None = None,
    ) -> dict[str, Any]:
        """The spec to create the session with. The seed fixes simulated counts too.

        Given the run's `budget` and `batch`, the session is done once that is spent.
        """
        protocol = self.protocol
        shots = protocol.shots if shots is None else shots
        check_count("shots", shots, protocol.max_shots)
        spec: dict[str, Any] = {
            "label": self._label,
            **(protocol.noisy_model() if self.noisy else {"model": protocol.model}),
            "shots": shots,
            "prior": protocol.prior() | (protocol.noise_prior() if self.noisy else {}),
            "design": protocol.design(),
        }
        if seed is not None:
            spec["seed"] = seed
        if precision is not None:
            check_positive("precision", precision)
            spec["stop"] = {"precision": dict.fromkeys(protocol.energies, precision)}
        batch = batch or self._runner.default_batch
        return with_budget(spec, budget.most_steps(shots, batch) if budget else None)

    def run(
        self,
        session: SessionLike,
        budget: Budget = Budget(),  # noqa: B008
        *,
        batch: int | None = None,
        say: Callable[[str], None] = to_stderr,
        on_progress: Callable[[Progress], None] = lambda progress: None,
    ) -> Result:
        """Run until the budget or the session's stop rule ends it, `batch` experiments a job.

        A session that was interrupted carries on: its finished jobs are collected first.
        `say` is given the budget before the first job. Raises `ConflictError` if another run is
        using the session.
        """
        with claimed({0: session}) as claim:
            task = _OneSession(
                session, self.protocol, self._program, self._label, self.backend_name
            )
            spent = drive(task, self._runner, claim, budget, batch, say, on_progress)
        estimate = session.estimate()
        return Result(self.protocol.answers(estimate), estimate, *spent)


class _OneSession(Task[Experiment]):
    def __init__(
        self, session: SessionLike, protocol: Protocol, program: Program, label: str, backend: str
    ) -> None:
        self._session, self._protocol, self._program = session, protocol, program
        spec = self._spec = checked_spec(session, label, "system")
        self.identity = getattr(session, "uid", None)
        self.seed, self.shots = spec["seed"], spec.get("shots", 1)
        before = session.estimate()
        self.recorded_shots = before.shots
        self._progress = Progress(before.observations, stop_reason=before.stop_reason)
        qubits = f" (qubits {', '.join(map(str, program.qubits))})" if program.qubits else ""
        self.place = backend + qubits
        self.cautions = list(filter(None, [protocol.caution(), self._too_noisy()]))

    def progress(self) -> Progress:
        return replace(self._progress, stop_reason=own_stop(self._spec, self._progress.stop_reason))

    def outstanding(self) -> list[Experiment]:
        return self._session.outstanding()

    def suggest(self) -> Experiment:
        return self._session.suggest()

    def pub(self, step: Experiment, rng: np.random.Generator) -> SamplerPub:
        return self._program.pub(step, rng)

    def record(self, batch: Sequence[Experiment], counts: Sequence[Counts]) -> Progress:
        self._progress = self._session.observe_many(
            [
                Observation(self._protocol.on_grid(e.t)[1], e.theta, got.shots, got.zeros, e.id)
                for e, got in zip(batch, counts, strict=True)
            ]
        )
        return self.progress()

    def _too_noisy(self) -> str | None:
        if (failure := self._program.failure_probability) <= _TOO_NOISY:
            return None
        part = "step" if "t_step" in self._protocol.design() else "circuit"
        return (
            f"by the calibration, each {part} has a {failure:.0%} chance of an error. The noise "
            "model cannot describe that much, so the error bars may be too small; use fewer terms "
            "or qubits"
        )
