"""Where a chip's qubits lie, and which of them a run takes."""

import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import rustworkx
from qiskit.transpiler import Target

from sfilter_api.errors import InvalidInputError


@dataclass(frozen=True, slots=True)
class Layout:
    """The whole chip. `positions` are each qubit's column and row, if the backend gives them."""

    size: int
    couplings: tuple[tuple[int, int], ...]
    positions: tuple[tuple[float, float], ...] | None

    @classmethod
    def of(cls, backend: Any, target: Target) -> "Layout":
        configuration = backend.configuration() if hasattr(backend, "configuration") else None
        # The target lacks today's faulty couplers, whose qubits are neighbours all the same.
        pairs = getattr(configuration, "coupling_map", None) or target.build_coupling_map() or ()
        couplings = tuple(sorted({(min(pair), max(pair)) for pair in pairs}))
        places = [tuple(place) for place in getattr(configuration, "coords", None) or ()]
        complete = len(set(places)) == len(places) == target.num_qubits
        return cls(target.num_qubits, couplings, tuple(places) if complete else None)

    def sets_apart(self) -> list[tuple[int, ...]]:
        """Sets that cover the chip, none of which holds two neighbours. IBM's chips need two."""
        graph: rustworkx.PyGraph[int, None] = rustworkx.PyGraph()
        graph.add_nodes_from(range(self.size))
        graph.add_edges_from_no_data(list(self.couplings))
        colors = rustworkx.two_color(graph) or rustworkx.graph_greedy_color(graph)
        sets: dict[int, list[int]] = {}
        for qubit in range(self.size):
            sets.setdefault(colors[qubit], []).append(qubit)
        return [tuple(qubits) for qubits in sets.values()]

    def has_neighbours(self, qubits: Sequence[int]) -> bool:
        return any(map(set(qubits).issuperset, self.couplings))

    def choose(self, qubits: str | Sequence[int]) -> tuple[int, ...]:
        """In rising order: "all", a set such as "apart1", or those listed."""
        if isinstance(qubits, str):
            named = {f"apart{n}": each for n, each in enumerate(self.sets_apart(), 1)}
            named = {"all": tuple(range(self.size))} | named
            if qubits in named:
                return named[qubits]
            if not re.fullmatch(r"\[?\s*\d{1,9}(\s*,\s*\d{1,9})*\s*\]?", qubits):
                raise InvalidInputError(
                    "qubits", f"must be {', '.join(named)}, or numbers such as 0,1,5"
                )
            qubits = [int(number) for number in re.findall(r"\d+", qubits)]
        try:
            chosen = sorted(map(operator.index, qubits))
        except TypeError:
            chosen = []
        if not chosen or len(set(chosen)) < len(chosen) or chosen[0] < 0 or chosen[-1] >= self.size:
            raise InvalidInputError("qubits", f"must be different numbers below {self.size}")
        return tuple(chosen)
