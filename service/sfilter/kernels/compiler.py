"""Turn an expression into one vectorised machine-code loop over a block of particles.

Built-in models and formulas both come this way. Going to LLVM directly takes milliseconds,
where numba would take a second for each new formula and need its text as Python source.
"""

import weakref
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding, ir
from numba.core.compiler_lock import global_compiler_lock

from sfilter.kernels.elementary import Emitter, Value
from sfilter.kernels.expression import Expression, nodes
from sfilter_api.values import Floats

BLOCK = 256  # particles at a time: their columns stay in the first-level cache
LANES = 32  # particles in one pass of a kernel's loop, at most

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(64)
_DOUBLES = _DOUBLE.as_pointer()
# (block (d, BLOCK), constants, one row's inputs, count ≥ 1, out (BLOCK,))
KERNEL_TYPE = ir.FunctionType(ir.VoidType(), [_DOUBLES, _DOUBLES, _DOUBLES, _INDEX, _DOUBLES])


class _Owner:
    """Machine code lives as long as this does."""

    def __init__(self, engine: Any, context: Any) -> None:
        # Within a cycle the collector could free the context first, and the engine would crash.
        weakref.finalize(self, _free, engine, context).atexit = False


def _free(engine: Any, context: Any) -> None:
    engine.close()
    context.close()


class Kernel(NamedTuple):
    """A function of `KERNEL_TYPE`, the constants to call it with, and the owner of its code."""

    address: int
    constants: Floats
    owner: _Owner


class _Step(NamedTuple):
    """An operation on earlier steps, or the slot of a constant, an input or a parameter."""

    operation: str
    operands: tuple[int, ...]
    per_particle: bool


def compile_expression(
    root: Expression, parameters: Sequence[str], inputs: Sequence[str]
) -> Kernel:
    """`parameters` differ between particles, and `inputs` between rows.

    A `bundle` writes its k-th value k blocks into `out`. Expressions of one shape share their
    machine code.
    """
    ordered = nodes(root)
    numbers = {node: number for number, node in enumerate(ordered)}
    constants: dict[float, int] = {}
    steps = []
    for node in ordered:
        per_particle = not node.variables.isdisjoint(parameters)
        if node.operands:
            step = node.operation, tuple(numbers[operand] for operand in node.operands)
        elif per_particle:
            step = "parameter", (parameters.index(node.name),)
        elif node.name:
            step = "input", (inputs.index(node.name),)
        else:
            step = "constant", (constants.setdefault(node.value, len(constants)),)
        steps.append(_Step(*step, per_particle))
    address, owner = _machine_code(tuple(steps))
    return Kernel(address, np.array(list(constants), dtype=float), owner)


@lru_cache(maxsize=256)
def _machine_code(steps: tuple[_Step, ...]) -> tuple[int, _Owner]:
    with global_compiler_lock:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        features = _host_features()
        # Four registers at a time hide the latency. More run no faster, and take longer to compile.
        source = str(_module(steps, LANES if "+avx512f" in features else LANES // 2))
        machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
            cpu=binding.get_host_cpu_name(), features=features, jit=True
        )
        context = binding.create_context()
        module = binding.parse_assembly(source, context)
        module.verify()
        engine = binding.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        return engine.get_function_address("kernel"), _Owner(engine, context)


def _host_features() -> str:
    try:
        return str(binding.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot list them on every system; the CPU's name then decides
        return ""


def _module(steps: Sequence[_Step], lanes: int) -> Any:
    module = ir.Module()
    module.triple = binding.get_process_triple()
    function = ir.Function(module, KERNEL_TYPE, "kernel")
    block, constants, row, count, out = function.args
    entry, loop, done = (function.append_basic_block() for _ in range(3))
    builder = ir.IRBuilder(entry)
    emitter = Emitter(builder, lanes)
    values: dict[int, Value] = {}

    def broadcast(scalar: Value) -> Value:
        empty = ir.Constant(emitter.type, None)
        first = builder.insert_element(empty, scalar, _INDEX(0))
        mask = ir.Constant(ir.VectorType(ir.IntType(32), lanes), None)
        return builder.shuffle_vector(first, empty, mask)

    def lanes_at(array: Value, offset: Value) -> Value:
        return builder.bitcast(builder.gep(array, [offset]), emitter.type.as_pointer())

    def emit(step: _Step, start: Value) -> Value:
        if step.operation == "parameter":
            offset = builder.add(start, _INDEX(step.operands[0] * BLOCK))
            return builder.load(lanes_at(block, offset), align=8)
        if step.operation in ("constant", "input"):
            source = constants if step.operation == "constant" else row
            return broadcast(builder.load(builder.gep(source, [_INDEX(step.operands[0])])))
        return getattr(emitter, step.operation)(*(values[number] for number in step.operands))

    for number, step in enumerate(steps):
        if not step.per_particle and step.operation != "bundle":
            values[number] = emit(step, None)
    builder.branch(loop)

    builder.position_at_end(loop)
    start = builder.phi(_INDEX)
    for number, step in enumerate(steps):
        if step.per_particle and step.operation != "bundle":
            values[number] = emit(step, start)
    results = steps[-1].operands if steps[-1].operation == "bundle" else [len(steps) - 1]
    for place, number in enumerate(results):
        offset = builder.add(start, _INDEX(place * BLOCK))
        builder.store(values[number], lanes_at(out, offset), align=8)
    following = builder.add(start, _INDEX(lanes))
    start.add_incoming(_INDEX(0), entry)
    start.add_incoming(following, loop)
    builder.cbranch(builder.icmp_signed("<", following, count), loop, done)

    builder.position_at_end(done)
    builder.ret_void()
    return module
