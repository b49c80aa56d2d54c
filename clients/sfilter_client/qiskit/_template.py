"""The circuit of a protocol, in the parts that are transpiled once."""

from collections.abc import Callable
from dataclasses import dataclass

from qiskit import QuantumCircuit

REGISTER = "outcome"


@dataclass(frozen=True, eq=False)
class Template:
    """`before`, then `step` any number of times, then `after`, which measures into REGISTER.

    All parameters are elements of one vector. Without a step, `after` is the whole circuit.
    """

    after: QuantumCircuit
    before: QuantumCircuit | None = None
    step: QuantumCircuit | None = None

    def map(self, change: Callable[[QuantumCircuit], QuantumCircuit]) -> "Template":
        parts = (self.after, self.before, self.step)
        return Template(*(change(part) for part in parts if part is not None))

    def circuit(self, repeats: int = 1) -> QuantumCircuit:
        if self.before is None or self.step is None:
            return self.after
        whole = self.after.copy_empty_like()
        for part in (self.before, *[self.step] * repeats, self.after):
            whole.compose(part, inplace=True)
        return whole
