"""A run over a chip: which qubits are still measured, and where their counts go."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np
from qiskit.primitives import SamplerPub

from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Estimate, Progress, StopReason
from sfilter_client.qiskit._errors import BackendError
from sfilter_client.qiskit._task import Task, checked_spec, own_stop
from sfilter_client.qiskit.backends._runner import Counts, Layer
from sfilter_client.qiskit.chip._circuits import LayerCircuits
from sfilter_client.qiskit.chip._coherence import Coherence
from sfilter_client.qiskit.chip._members import Members
from sfilter_client.qiskit.chip._results import FEWEST_ROWS, assess


class ChipTask(Task[Layer]):
    """Everything here follows from the sessions, so that a restart finds the same state."""

    def __init__(
        self,
        members: Members,
        labels: Mapping[int, str],
        protocol: Coherence,
        circuits: LayerCircuits,
        place: str,
        cautions: Sequence[str],
    ) -> None:
        self._members, self._protocol, self._circuits = members, protocol, circuits
        self.place, self.cautions = place, cautions
        sessions = members.sessions
        specs = [checked_spec(sessions[q], label, "set of qubits") for q, label in labels.items()]
        self._specs = dict(zip(labels, specs, strict=True))
        needed = protocol.spec(circuits.t_min, circuits.t_step)
        needed["derived"].pop("detuning", None)  # An earlier release's sessions lack it.
        for spec in specs:
            for table in ("prior", "derived"):
                for name in sorted(needed[table].keys() - spec.get(table, {}).keys()):
                    raise InvalidInputError(f"{table}.{name}", "a qubit's spec must keep this")
        uids = [getattr(session, "uid", "") for session in sessions.values()]
        self.identity = " ".join(uids) if all(uids) else None
        self.seed, self.shots = specs[0]["seed"], max(spec.get("shots", 1) for spec in specs)

        self._active = set(filter(circuits.can_run, sessions))
        self._trusted: set[int] = set()
        # An estimate of the bare prior is slow, and would say nothing.
        before = {q: each.estimate() for q, each in sessions.items() if each.history(0, 1)}
        self._layers = max((estimate.observations for estimate in before.values()), default=0)
        self.recorded_shots = max((estimate.shots for estimate in before.values()), default=0)
        for qubit, estimate in before.items():
            self._review(qubit, estimate)

    def progress(self) -> Progress:
        return Progress(self._layers, stop_reason=None if self._active else StopReason.PRECISION)

    def outstanding(self) -> list[Layer]:
        waiting = {q: session.outstanding() for q, session in self._members.sessions.items()}
        return [
            Layer.of({q: e for q, e in zip(waiting, row, strict=True) if e is not None})
            for row in zip_longest(*waiting.values())
        ]

    def withdraw_impossible(self) -> None:
        for qubit, session in self._members.sessions.items():
            if not self._circuits.can_run(qubit):
                for experiment in session.outstanding():
                    session.withdraw(experiment.id)

    def suggest(self) -> Layer:
        return Layer.of(self._members.suggest(sorted(self._active)))

    def can_follow(self, step: Layer) -> bool:
        # With other qubits in it, a restart could not tell the two layers apart.
        return self._active == step.experiments.keys()

    def pub(self, step: Layer, rng: np.random.Generator) -> SamplerPub:
        return SamplerPub(self._circuits.circuit(step), shots=step.shots)

    def record(self, batch: Sequence[Layer], counts: Sequence[Counts]) -> Progress:
        latest: dict[int, Progress] = {}
        for layer, got in zip(batch, counts, strict=True):
            if not (asked := layer.experiments):
                continue
            if len(got.zeros_by_bit) != len(asked):
                raise BackendError(
                    f"{len(got.zeros_by_bit)} bits came back for {len(asked)} qubits"
                )
            ran = {
                qubit: replace(e, t=self._circuits.on_grid(e.t), shots=got.shots)
                for qubit, e in asked.items()
            }
            latest |= self._members.observe(ran, dict(zip(ran, got.zeros_by_bit, strict=True)))
            self._layers += 1
        for qubit, progress in latest.items():
            # An estimate costs a call of its own, so it is read only while there is doubt.
            if qubit in self._trusted or progress.observations < FEWEST_ROWS:
                self._keep(qubit, not self.is_done(qubit, progress))
            else:
                self._review(qubit, self._members.sessions[qubit].estimate())
        return self.progress()

    def is_done(self, qubit: int, latest: Estimate | Progress) -> bool:
        return own_stop(self._specs[qubit], latest.stop_reason) is not None

    def _review(self, qubit: int, estimate: Estimate) -> None:
        is_done = self.is_done(qubit, estimate)
        self._keep(qubit, not (is_done or assess(self._protocol, estimate, is_done=False).give_up))
        if estimate.trusted:
            self._trusted.add(qubit)

    def _keep(self, qubit: int, wanted: bool) -> None:
        if wanted and self._circuits.can_run(qubit):
            self._active.add(qubit)
        else:
            self._active.discard(qubit)
