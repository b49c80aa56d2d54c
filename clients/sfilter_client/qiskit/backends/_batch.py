"""What one job runs: a circuit for each experiment of a session, or for each layer of a chip."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from sfilter_api.values import Experiment


@dataclass(frozen=True, slots=True)
class Layer:
    """An experiment for each of several qubits, in one circuit. Bit i is the i-th qubit's."""

    id: int
    shots: int
    experiments: Mapping[int, Experiment]

    @classmethod
    def of(cls, experiments: Mapping[int, Experiment]) -> "Layer":
        each = experiments.values()
        by_qubit = dict(sorted(experiments.items()))
        return cls(max(e.id for e in each), max(e.shots for e in each), by_qubit)


Step = TypeVar("Step", Experiment, Layer)
Batch = Sequence[Experiment | Layer]


def settings_of(batch: Batch) -> object:
    """What a job's tag checks. A chip's job may be half recorded, so its last layer must do."""
    if isinstance(last := batch[-1], Layer):
        return [(qubit, e.id, float(e.t), float(e.theta)) for qubit, e in last.experiments.items()]
    return [(e.id, float(e.t), float(e.theta), e.shots) for e in batch if isinstance(e, Experiment)]


def as_sent(outstanding: Sequence[Step], first: int, last: int) -> list[Step]:
    """The job with these ids. Each layer is a commit, and those recorded already are left empty."""
    batch: list[Step] = [step for step in outstanding if first <= step.id <= last]
    if batch and isinstance(batch[0], Layer):
        recorded: list[Any] = [Layer(n, batch[0].shots, {}) for n in range(first, batch[0].id)]
        batch = recorded + batch
    return batch
