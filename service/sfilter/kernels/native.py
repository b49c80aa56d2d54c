"""What numba kernels are built from: the decorator, and functions that vectorise inside them."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.extending import intrinsic, register_jitable

from sfilter.kernels.compiler import KERNEL_TYPE
from sfilter.kernels.elementary import Emitter

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: _Function) -> _Function:
    """Compile on first use, release the GIL, and cache on disk where a folder is writable."""
    return _jit(function, {"contract"})


def compiled_sums(function: _Function) -> _Function:
    """As `compiled`, but free to reorder sums so that they vectorise."""
    return _jit(function, {"contract", "reassoc", "nsz"})


def compiled_brief(function: _Function) -> _Function:
    """As `compiled`, for work so short that handing the GIL over would take longer."""
    return _jit(function, {"contract"}, nogil=False)


def internal(function: _Function) -> _Function:
    """For what only compiled code calls, and so needs no wrapper. Python runs it uncompiled."""
    return cast(_Function, register_jitable(**_OPTIONS, fastmath={"contract"})(function))


def inlined(function: _Function) -> _Function:
    """As `compiled`, for a large function with one call, which its caller would compile again."""
    return _jit(function, {"contract"}, inline="always")


def _jit(function: _Function, fastmath: set[str], nogil: bool = True, **more: str) -> _Function:
    options = _OPTIONS | more | {"nogil": nogil, "fastmath": fastmath}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return cast(_Function, numba.njit(**options)(function))


def _elementary(operation: str) -> Callable[[float], float]:
    def define(typing_context: Any, x: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(Emitter(builder, 1), operation)(*arguments)

        return types.float64(types.float64), generate

    return cast(Callable[[float], float], intrinsic(define))


def _call_kernel(
    typing_context: Any,
    address: Any,
    block: Any,
    constants: Any,
    row: Any,
    count: Any,
    out: Any,
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        builder.call(builder.inttoptr(values[0], KERNEL_TYPE.as_pointer()), values[1:])
        return context.get_dummy_value()

    return types.void(types.int64, block, constants, row, types.int64, out), generate


exp = _elementary("exp")
log = _elementary("log")
sin = _elementary("sin")
cos = _elementary("cos")
call_kernel = cast(Callable[..., None], intrinsic(_call_kernel))
