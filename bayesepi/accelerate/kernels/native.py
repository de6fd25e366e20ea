"""Compiling with Numba, and the pointers through which compiled code reaches its data.

A kernel is a C function of plain pointers. It so needs no interpreter lock, a sampler can call it
directly, and it compiles in a fraction of the time that array code takes.
"""

import ctypes
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bayesepi.accelerate.kernels.cache import through_cache
from bayesepi.arrays import Array

FLOATS, INTEGERS = types.CPointer(types.float64), types.CPointer(types.int64)
#: Every kernel takes an array to read, an array to write and its `Plan`, and returns a number.
KERNEL = types.float64(FLOATS, FLOATS, INTEGERS)

#: Marks a part of a kernel.
inline: Callable[..., Any] = numba.njit(
    error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True
)


@cache
def compiled(function: Callable[..., Any], signature: Any = KERNEL) -> Any:
    """Compiled on first use, and kept on disk where that is possible."""

    def build(**options: bool) -> Any:
        return numba.cfunc(signature, error_model="numpy", **options)(function)

    try:
        return through_cache(function, partial(build, cache=True))
    except Exception:  # There is no room even for a temporary folder, say.
        return build()


class Plan:
    """Whole numbers and the addresses of arrays, for a kernel. It keeps those arrays alive."""

    def __init__(self, *entries: "int | Array | Plan") -> None:
        self._entries = entries
        self.table = np.array([_number(entry) for entry in entries], dtype=np.int64)
        self.address: int = self.table.ctypes.data


def _number(entry: "int | Array | Plan") -> int:
    if isinstance(entry, np.ndarray):
        assert entry.flags.c_contiguous
        return entry.ctypes.data
    return entry.address if isinstance(entry, Plan) else int(entry)


def run(kernel: Any, read: Array, write: Array, plan: Plan) -> float:
    """Call a kernel from Python. Other threads run meanwhile."""
    function = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * 3)(kernel.address)
    return function(_number(read), _number(write), plan.address)


def aligned(shape: tuple[int, ...], dtype: type = np.float64) -> Array:
    """Zeros that start on a cache line, so that no vector of them straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, dtype=np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def instruction(result: Any, emit: Callable[..., Any], *given: Any) -> tuple[Any, Any]:
    """What Numba wants of an intrinsic. `emit` takes LLVM's builder and the arguments."""
    return result(*given), lambda context, builder, signature, values: emit(builder, *values)


def _pointer_to(kind: Any, element: ir.Type) -> Any:
    def pointer(context: Any, address: Any) -> Any:
        return instruction(
            types.CPointer(kind), lambda b, at: b.inttoptr(at, element.as_pointer()), types.int64
        )

    return intrinsic(pointer)


floats = _pointer_to(types.float64, ir.DoubleType())
singles = _pointer_to(types.float32, ir.FloatType())
integers = _pointer_to(types.int64, ir.IntType(64))
small_integers = _pointer_to(types.int8, ir.IntType(8))
octets = _pointer_to(types.uint8, ir.IntType(8))


@intrinsic
def after(context: Any, pointer: Any, count: Any) -> Any:
    """The pointer, moved on by `count` elements."""
    return instruction(pointer, lambda b, start, step: b.gep(start, [step]), pointer, types.int64)


@intrinsic
def is_given(context: Any, pointer: Any) -> Any:
    """Whether it is not null. A kernel that has no array to write finds only its value."""

    def emit(builder: Any, at: Any) -> Any:
        return builder.icmp_unsigned("!=", at, at.type(None))

    return instruction(types.boolean, emit, pointer)


@intrinsic
def scratch(context: Any, count: Any) -> Any:
    """Room for `count` numbers on the stack, which each thread has to itself."""

    def emit(builder: Any, size: Any) -> Any:
        room = builder.alloca(ir.DoubleType(), size)
        room.align = 64
        return room

    return instruction(FLOATS, emit, types.int64)


@intrinsic
def call(context: Any, address: Any, read: Any, write: Any, plan: Any) -> Any:
    """Run the kernel at `address`. Kernels that meet only here are compiled and kept apart."""

    def emit(builder: Any, at: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [each.type for each in arguments])
        return builder.call(builder.inttoptr(at, kind.as_pointer()), arguments)

    return instruction(types.float64, emit, types.int64, FLOATS, FLOATS, INTEGERS)
