"""What the loop needs from anything that runs circuits."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from qiskit.primitives import BitArray, SamplerPub
from qiskit.transpiler import Target

from sfilter_api.values import Experiment
from sfilter_client.qiskit._budget import Usage
from sfilter_client.qiskit.backends._placement import Patch
from sfilter_client.qiskit.backends._transpiling import moved
from sfilter_client.qiskit.circuits._template import REGISTER, Template

Say = Callable[[str], None]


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
# What one job runs: a circuit for each experiment of a session, or for each layer of a chip.
Batch = Sequence[Experiment | Layer]


@dataclass(frozen=True, slots=True)
class Load:
    """What PUBs take of a device: the seconds of their shots, and a share of the largest job."""

    seconds: float = 0.0
    share: float = 0.0

    def __add__(self, other: "Load") -> "Load":
        return Load(self.seconds + other.seconds, self.share + other.share)


@dataclass(frozen=True, slots=True)
class Job:
    """One PUB for each experiment, all with the same shots. The budget is the whole session's."""

    experiments: Batch
    pubs: list[SamplerPub]
    seed: int
    load: Load
    budget_seconds: float | None


@dataclass(frozen=True, slots=True)
class Counts:
    """Of the shots `returned`, `shots` are independent of each other.

    `zeros` read 0 in every bit. A layer's bits are counted apart too, from bit 0.
    """

    shots: int
    zeros: int
    returned: int
    zeros_by_bit: tuple[int, ...] = ()


class Runner(ABC):
    """A backend or sampler. Between `begin` and `end` it works for one session.

    `backend` is None if a sampler names none, and `own_sampler` unless the user gave one.
    """

    name: str
    target: Target
    noisy: bool
    simulated: bool
    backend: Any = None
    own_sampler: Any = None
    default_batch = 1
    default_seconds: float | None = None

    def place_on(self, patch: Patch, template: Template) -> Template:
        """Take a template transpiled for the patch, and return the one to submit to `target`."""
        width = self.target.num_qubits
        return template.map(lambda part: moved(part, patch.qubits[: part.num_qubits], width))

    @abstractmethod
    def begin(self, identity: str, recorded: Usage, say: Say) -> None:
        """`recorded` is what the session's history alone shows to be spent."""

    def recover(self, outstanding: Sequence[Step]) -> Iterator[tuple[list[Step], list[Counts]]]:
        """The counts of jobs that an earlier run submitted but did not record."""
        return iter(())

    def end_earlier_runs(self) -> None:  # noqa: B027
        """Release whatever a killed run still holds."""

    @abstractmethod
    def usage(self) -> Usage: ...

    def load(self, pub: SamplerPub) -> Load:
        """Refuses a PUB that no job could hold."""
        return Load()

    @abstractmethod
    def seconds_needed(self, load: Load) -> float:
        """With less than this left of the budget, such a job is not worth starting."""

    def fits(self, load: Load, experiments: int, seconds_left: float) -> bool:
        """Whether to send such a job. Planning and sending both ask here, so that they agree."""
        return self.seconds_needed(load) <= seconds_left

    @abstractmethod
    def run(self, job: Job) -> list[Counts] | None:
        """None if, by the time it could be sent, too few seconds were left for it."""

    def end(self) -> None:  # noqa: B027
        """Release whatever is held or billed."""


def read_counts(result: Any, experiments: Batch) -> list[Counts] | None:
    """None unless the result has shots for each experiment."""
    if result is None or len(result) != len(experiments):
        return None
    counts = []
    for pub, experiment in zip(result, experiments, strict=True):
        bits = getattr(pub.data, REGISTER, None)
        if not isinstance(bits, BitArray) or not bits.array.size or bits.size > experiment.shots:
            return None
        ones = bits.bitcount().reshape(bits.size, bits.num_shots)
        # Where each shot has a row, a row's repeats share its random state.
        kept = ones[:, :1] if bits.size > 1 or experiment.shots == 1 else ones
        by_bit = _zeros_by_bit(bits, kept.size) if isinstance(experiment, Layer) else ()
        counts.append(Counts(int(kept.size), int((kept == 0).sum()), int(ones.size), by_bit))
    return counts


def _zeros_by_bit(bits: BitArray, shots: int) -> tuple[int, ...]:
    # Qiskit's own order is "big", in which bit 0 comes last.
    ones = bits.to_bool_array(order="little").reshape(-1, bits.num_bits)[:shots]
    return tuple(np.count_nonzero(~ones, axis=0).tolist())
