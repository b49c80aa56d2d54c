"""The circuit of a protocol, in the parts that are transpiled once."""

from collections.abc import Callable
from dataclasses import dataclass

from qiskit import QuantumCircuit

REGISTER = "outcome"


@dataclass(frozen=True, eq=False)
class Steps:
    """n steps of an evolution are `first`, n − 1 times `further`, and `closing`."""

    first: QuantumCircuit
    further: QuantumCircuit
    closing: QuantumCircuit

    @classmethod
    def of(cls, step: QuantumCircuit) -> "Steps":
        return cls(step, step, QuantumCircuit(step.num_qubits))

    def between(self, before: QuantumCircuit, after: QuantumCircuit) -> "Template":
        closed = after.compose(self.closing, front=True)
        return Template(closed, before.compose(self.first), self.further)


@dataclass(frozen=True, eq=False)
class Template:
    """`before`, then `step` for each step after the first, then `after`, which fills REGISTER.

    All parameters are elements of one vector. Without a step, `after` is the whole circuit.
    """

    after: QuantumCircuit
    before: QuantumCircuit | None = None
    step: QuantumCircuit | None = None

    def map(self, change: Callable[[QuantumCircuit], QuantumCircuit]) -> "Template":
        parts = (self.after, self.before, self.step)
        return Template(*(change(part) for part in parts if part is not None))

    def circuit(self, steps: int = 2) -> QuantumCircuit:
        if self.before is None or self.step is None:
            return self.after
        whole = self.after.copy_empty_like()
        for part in (self.before, *[self.step] * (steps - 1), self.after):
            whole.compose(part, inplace=True)
        return whole
