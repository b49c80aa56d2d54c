"""Choosing the qubits of a device on which a circuit suffers least."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice

import rustworkx
from qiskit import QuantumCircuit, transpile
from qiskit.transpiler import Target

from sfilter_api.errors import InvalidInputError

_MAX_PLACEMENTS = 5000
_ROUTING_TRIALS = 4
_UNUSABLE = 1e6
_Uses = Counter[tuple[str, tuple[int, ...]]]


@dataclass(frozen=True, eq=False)
class Patch:
    """Some qubits of a device, as a device of their own: its qubit i is physical `qubits[i]`.

    The circuit's qubits come first, then any that routing passes through.
    """

    qubits: tuple[int, ...]
    target: Target

    def failure_probability(self, circuit: QuantumCircuit) -> float:
        """The chance, by the calibration, of at least one error in a circuit on the patch."""
        uses = _uses(circuit).items()
        return -math.expm1(-sum(count * _cost(self.target, *gate) for gate, count in uses))


def has_errors(target: Target) -> bool:
    return any(
        calibration is not None and calibration.error
        for name in target.operation_names
        for calibration in target[name].values()
    )


def qubits_are_alike(target: Target) -> bool:
    return target.build_coupling_map() is None and not has_errors(target)


def choose_patch(device: Target, circuit: QuantumCircuit, pinned: Sequence[int] | None) -> Patch:
    """Route the circuit, then move the routed shape to its best place on the device."""
    if pinned is not None:
        _check_pinned(pinned, circuit.num_qubits, device.num_qubits)
    candidates = []
    for seed in range(_ROUTING_TRIALS if circuit.num_qubits <= 8 else 1):
        routed = transpile(
            circuit,
            target=device,
            initial_layout=None if pinned is None else list(pinned),
            layout_method="sabre" if pinned is None else None,
            optimization_level=1,
            seed_transpiler=seed,
        )
        start = list(range(circuit.num_qubits))
        if routed.layout is not None:
            start = routed.layout.initial_index_layout(filter_ancillas=True)
        uses = _uses(routed)
        used = [*start, *sorted({qubit for _, qubits in uses for qubit in qubits} - set(start))]
        candidates.append(
            _best_placement(device, used, uses) if pinned is None else (0.0, tuple(used))
        )
    qubits = min(candidates)[1]
    return Patch(qubits, _restricted(device, qubits))


def _check_pinned(pinned: Sequence[int], needed: int, available: int) -> None:
    if not len(set(pinned)) == len(pinned) == needed or not set(pinned) <= set(range(available)):
        raise InvalidInputError("qubits", f"must be {needed} different numbers below {available}")


def _uses(circuit: QuantumCircuit) -> _Uses:
    return Counter(
        (item.name, tuple(circuit.find_bit(qubit).index for qubit in item.qubits))
        for item in circuit.data
        if item.name != "barrier"
    )


def _cost(device: Target, name: str, qubits: tuple[int, ...]) -> float:
    # A two-qubit gate can be turned round with one-qubit gates.
    for order in (qubits, qubits[::-1]):
        if device.instruction_supported(name, order):
            error = getattr(device[name].get(order), "error", None) or 0.0
            return -math.log1p(-error) if error < 1 else _UNUSABLE
    return _UNUSABLE


def _best_placement(device: Target, used: list[int], uses: _Uses) -> tuple[float, tuple[int, ...]]:
    """The lowest expected number of errors, and where the used qubits go for it."""

    cost = cache(partial(_cost, device))

    def total(place: Sequence[int]) -> float:
        moved = dict(zip(used, place, strict=True))
        return sum(
            count * cost(name, tuple(moved[qubit] for qubit in qubits))
            for (name, qubits), count in uses.items()
        )

    coupling = device.build_coupling_map()
    if coupling is None:
        graph = rustworkx.generators.complete_graph(device.num_qubits)
    else:
        graph = coupling.graph.to_undirected(multigraph=False)
    shape: rustworkx.PyGraph[int, None] = rustworkx.PyGraph(multigraph=False)
    shape.add_nodes_from(used)
    shape.add_edges_from_no_data(
        [(used.index(pair[0]), used.index(pair[1])) for _, pair in uses if len(pair) == 2]
    )
    matches = rustworkx.vf2_mapping(
        graph, shape, subgraph=True, induced=False, id_order=False, call_limit=10**6
    )
    places = [
        tuple(sorted(match, key=match.__getitem__)) for match in islice(matches, _MAX_PLACEMENTS)
    ]
    return min((total(place), place) for place in [tuple(used), *places])


def _restricted(device: Target, qubits: tuple[int, ...]) -> Target:
    new_index = {physical: index for index, physical in enumerate(qubits)}
    properties = device.qubit_properties
    target = Target(
        num_qubits=len(qubits),
        dt=device.dt,
        qubit_properties=properties and [properties[qubit] for qubit in qubits],
    )
    for name in sorted(device.operation_names):
        operation = device.operation_from_name(name)
        if isinstance(operation, type):  # control flow
            continue
        if None in device[name]:  # allowed everywhere
            target.add_instruction(operation, name=name)
            continue
        kept = {
            tuple(new_index[qubit] for qubit in where): calibration
            for where, calibration in device[name].items()
            if new_index.keys() >= set(where)
        }
        if kept:
            target.add_instruction(operation, kept, name=name)
    return target
