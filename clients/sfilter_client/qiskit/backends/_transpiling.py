"""Transpiling a template once, without changing what it does."""

from collections.abc import Sequence

import rustworkx
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.transpiler import PassManager, Target, generate_preset_pass_manager
from qiskit.transpiler.passes import WrapAngles

from sfilter_client.qiskit.circuits._template import Template


def transpiled(template: Template, target: Target, device: Target | None = None) -> Template:
    """In the target's gates, with qubit i on its qubit i wherever two parts meet.

    `device` is the whole device, if `target` is a patch of it.
    """
    connected = target.build_coupling_map() is None
    width = template.after.num_qubits if connected else target.num_qubits
    # Levels 2 and 3 drop small rotations, which a long evolution adds up to large ones.
    manager = generate_preset_pass_manager(
        optimization_level=1,
        target=target,
        initial_layout=None if connected else list(range(width)),
        approximation_degree=1.0,
        seed_transpiler=0,
        qubits_initially_zero=False,
    )
    if device is not None and device.has_angle_bounds():
        # A target does not give out its bounds, so the patch has no copy of them.
        manager.post_translation = PassManager(WrapAngles(device))

    def run(circuit: QuantumCircuit) -> QuantumCircuit:
        return manager.run(moved(circuit, range(circuit.num_qubits), width))

    def run_and_restore_layout(circuit: QuantumCircuit) -> QuantumCircuit:
        routed = run(circuit)
        if routed.layout is None:
            return routed
        homes = {now: home for home, now in enumerate(routed.layout.final_index_layout())}
        if all(now == home for now, home in homes.items()):
            return routed
        graph = target.build_coupling_map().graph.to_undirected(multigraph=False)
        whole = moved(routed, range(width), width)
        for first, second in rustworkx.graph_token_swapper(graph, homes, seed=0):
            whole.swap(first, second)
        return run(whole)

    if template.before is None or template.step is None:
        return Template(run(template.after))
    return Template(
        run(template.after),
        run_and_restore_layout(template.before),
        run_and_restore_layout(template.step),
    )


def moved(circuit: QuantumCircuit, qubits: Sequence[int], width: int) -> QuantumCircuit:
    """The circuit on the given qubits of a register of that width."""
    wide = QuantumCircuit(QuantumRegister(width, "q"), *circuit.cregs)
    wide.compose(circuit, list(qubits), inplace=True)
    # It cannot be measured, and binding one that has parameters takes time.
    wide.global_phase = 0
    return wide
