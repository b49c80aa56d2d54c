"""The closed loop on a whole chip: a session for each qubit, and one circuit for them all."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Progress
from sfilter_client._client import Client
from sfilter_client._former_specs import with_budget
from sfilter_client._group import Group
from sfilter_client.qiskit._budget import Budget, Usage
from sfilter_client.qiskit._claim import claimed
from sfilter_client.qiskit._driver import drive, to_stderr
from sfilter_client.qiskit._errors import check_count
from sfilter_client.qiskit._resolve import BackendLike, runner_for
from sfilter_client.qiskit._schedule import Limit
from sfilter_client.qiskit._task import session_label
from sfilter_client.qiskit.backends._product_states import ProductStateSampler
from sfilter_client.qiskit.backends._program import MAX_SIMULATED_QUBITS
from sfilter_client.qiskit.backends._sampler_options import check_leaves_qubits_idle
from sfilter_client.qiskit.backends._samplers import FakeDeviceRunner
from sfilter_client.qiskit.chip._circuits import LayerCircuits
from sfilter_client.qiskit.chip._coherence import Coherence
from sfilter_client.qiskit.chip._layout import Layout
from sfilter_client.qiskit.chip._members import Member, members_of, open_group
from sfilter_client.qiskit.chip._results import QubitResult, qubit_result
from sfilter_client.qiskit.chip._task import ChipTask

_MAX_SHOTS = 100_000
# With the qubit's number, it must fit a spec's `subject`.
_LONGEST_NAME = 56


@dataclass(frozen=True, slots=True)
class ChipResult:
    """`time` is "T1" or "T2". `stopped_by` is "session" once no qubit is left to measure.

    `cautions` say what may bias the numbers beyond their error bars.
    """

    protocol: str
    time: str
    backend: str
    layout: Layout
    qubits: dict[int, QubitResult]
    budget: Budget
    usage: Usage
    stopped_by: Limit
    cautions: tuple[str, ...] = ()

    @property
    def trusted(self) -> bool:
        return all(each.trusted for each in self.qubits.values())


class ChipLoop:
    """`T1Estimation` or `RamseyEstimation` on many qubits at once.

    `qubits` is "all", a list, or "apart1" or "apart2": halves of the chip without neighbours. The
    other arguments are those of `ClosedLoop`. A budget counts each shared circuit and shot once.
    """

    def __init__(
        self,
        protocol: Coherence,
        backend: BackendLike,
        *,
        qubits: str | Sequence[int] = "all",
        ibm_session: bool = False,
        timeout: float | None = None,
    ) -> None:
        self.protocol = protocol
        runner = self._runner = runner_for(backend, 1, ibm_session=ibm_session, timeout=timeout)
        check_leaves_qubits_idle(runner.own_sampler)
        self.backend_name = runner.name
        self._circuits = LayerCircuits(protocol, runner.target, runner.name)
        self.layout = Layout.of(runner.backend, runner.target)
        self.qubits = self.layout.choose(qubits)
        if isinstance(runner, FakeDeviceRunner):
            runner.simulate_product_states()
        elif runner.simulated and not isinstance(runner.own_sampler, ProductStateSampler):
            _check_simulable(len(self.qubits))
        # Jobs are found again by all of their sessions, so a run keeps its set of qubits.
        identity = f"{protocol.name} to {protocol.max_delay} of {self.qubits}"
        self._labels = {
            qubit: session_label(f"{protocol.name} of qubit {qubit}", runner.name, identity)
            for qubit in self.qubits
        }

    def specs(
        self,
        *,
        seed: int | None = None,
        shots: int | None = None,
        precision: str | None = None,
        budget: Budget | None = None,
        batch: int | None = None,
    ) -> dict[int, dict[str, Any]]:
        """The spec of each qubit's session. `precision` is such as "5%", "10us" or "5%,2kHz".

        Given the run's `budget` and `batch`, the sessions are done once that is spent.
        """
        shots = self.protocol.shots if shots is None else shots
        check_count("shots", shots, _MAX_SHOTS)
        steps = budget.most_steps(shots, batch or self._runner.default_batch) if budget else None
        chip = "".join(filter(str.isprintable, self.backend_name))[:_LONGEST_NAME]
        specs = {}
        for qubit, label in self._labels.items():
            spec = self.protocol.spec(self._circuits.t_min, self._circuits.t_step)
            spec |= {"label": label, "subject": f"{chip} q{qubit}".strip(), "shots": shots}
            if seed is not None:
                spec["seed"] = seed
            if precision is not None:
                spec["stop"] = {"precision": self.protocol.stop_rule(precision)}
            specs[qubit] = with_budget(spec, steps)
        return specs

    def group(
        self,
        client: Client,
        name: str,
        *,
        seed: int | None = None,
        shots: int | None = None,
        precision: str | None = None,
        budget: Budget | None = None,
        batch: int | None = None,
    ) -> Group:
        """Create the sessions NAME-q0, NAME-q1 and so on from `specs`, or open them to resume."""
        specs = self.specs(seed=seed, shots=shots, precision=precision, budget=budget, batch=batch)
        return open_group(client, {f"{name}-q{qubit}": spec for qubit, spec in specs.items()})

    def run(
        self,
        sessions: Group | Mapping[int, Member],
        budget: Budget = Budget(steps=40),  # noqa: B008
        *,
        batch: int | None = None,
        say: Callable[[str], None] = to_stderr,
        on_progress: Callable[[Progress], None] = lambda progress: None,
    ) -> ChipResult:
        """Run until the budget ends it, or every qubit has met its stop rule or is given up.

        `sessions` is a group in the order of `qubits`, or an `Estimator` for each qubit. Budgets,
        batches and resuming work as in `ClosedLoop.run`.
        """
        members = members_of(sessions, self.qubits)
        count = len(self.qubits)
        place = f"{self.backend_name} ({count:,} qubit{'s' * (count != 1)} at once)"
        protocol, cautions = self.protocol, self._cautions()
        with claimed(members.sessions) as claim:
            task = ChipTask(members, self._labels, protocol, self._circuits, place, cautions)
            spent = drive(task, self._runner, claim, budget, batch, say, on_progress)
        qubits = {q: self._result(q, each, task) for q, each in members.sessions.items()}
        return ChipResult(
            protocol.name, protocol.time, self.backend_name, self.layout, qubits, *spent, cautions
        )

    def _cautions(self) -> tuple[str, ...]:
        crowded = self.protocol.max_detuning and self.layout.has_neighbours(self.qubits)
        if self._runner.simulated or not crowded:
            return ()
        return (
            "neighbours shift each other's frequency (ZZ), which biases the detuning and shortens "
            "T2; the qubits apart1, and then apart2, have no neighbours among them",
        )

    def _result(self, qubit: int, session: Member, task: ChipTask) -> QubitResult:
        properties = self._runner.target.qubit_properties
        seconds = getattr(properties and properties[qubit], self.protocol.time.lower(), None)
        reported = seconds * 1e6 if seconds else None
        estimate = session.estimate()
        is_done, in_service = task.is_done(qubit, estimate), self._circuits.can_run(qubit)
        return qubit_result(
            self.protocol,
            qubit,
            session,
            estimate,
            reported,
            is_done=is_done,
            in_service=in_service,
        )


def _check_simulable(qubits: int) -> None:
    if qubits > MAX_SIMULATED_QUBITS:
        raise InvalidInputError(
            "backend",
            f"simulating {qubits} qubits together is out of reach; give the fake device itself, "
            "whose qubits are simulated apart",
        )
