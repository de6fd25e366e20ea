"""A Numba type for 16 numbers that are worked on at once, with the usual arithmetic.

Whether a compiler vectorises a loop depends on small things. Code written in lanes always is, on
any processor, and its sums keep one order, so it needs none of the liberties of `fastmath`.
"""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)

from bayesepi.accelerate.kernels.native import FLOATS, aligned, instruction
from bayesepi.arrays import Array

LANES = 16
_NUMBERS, _BITS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(64), LANES)
_PLACES = ir.VectorType(ir.IntType(32), LANES)
_STORED = {types.float64: ir.DoubleType(), types.float32: ir.FloatType(), types.int8: ir.IntType(8)}
# A product and a sum may become one instruction, which rounds once.
_FUSED = ("contract",)


class _Lanes(types.Type):
    def can_convert_from(self, context: Any, other: Any) -> Any:
        plain = isinstance(other, types.Float | types.Integer)
        return context.can_convert(types.float32, types.float64) if plain else None


_lanes = _Lanes("Lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _NUMBERS)


def _spread(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_NUMBERS(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _PLACES([0] * LANES))


@lower_cast(types.Number, _Lanes)
def _from_number(context: Any, builder: Any, given: Any, wanted: Any, number: Any) -> Any:
    return _spread(builder, context.cast(builder, number, given, types.float64))


def _define(operation: Any, name: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        return _lanes(_lanes, _lanes) if _lanes in (left, right) else None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, name)(*values, flags=_FUSED)

    type_callable(operation)(lambda context: typer)
    lower_builtin(operation, _Lanes, _Lanes)(emit)


for _word, _name in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _word), _name)
    _define(getattr(operator, f"i{_word}"), _name)


@intrinsic
def spread(context: Any, number: Any) -> Any:
    """The number in every lane."""
    return instruction(_lanes, _spread, types.float64)


@intrinsic
def load(context: Any, pointer: Any, row: Any) -> Any:
    """A row of an array that is `LANES` wide, of floats, singles or small whole numbers."""

    def emit(builder: Any, start: Any, place: Any) -> Any:
        kind = ir.VectorType(_STORED[pointer.dtype], LANES)
        there = builder.gep(builder.bitcast(start, kind.as_pointer()), [place])
        widen = builder.sitofp if pointer.dtype == types.int8 else builder.fpext
        return widen(builder.load(there, align=1), _NUMBERS)

    return instruction(_lanes, emit, pointer, types.int64)


@intrinsic
def store(context: Any, pointer: Any, row: Any, values: Any) -> Any:
    def emit(builder: Any, start: Any, place: Any, numbers: Any) -> Any:
        there = builder.gep(builder.bitcast(start, _NUMBERS.as_pointer()), [place])
        builder.store(numbers, there, align=1)
        return numbers

    return instruction(_lanes, emit, FLOATS, types.int64, _lanes)


@intrinsic
def total(context: Any, values: Any) -> Any:
    def emit(builder: Any, numbers: Any) -> Any:
        for shift in (LANES >> level for level in range(1, LANES.bit_length())):
            turned = _PLACES([(lane + shift) % LANES for lane in range(LANES)])
            numbers = builder.fadd(numbers, builder.shuffle_vector(numbers, numbers, turned))
        return builder.extract_element(numbers, ir.IntType(32)(0))

    return instruction(types.float64, emit, _lanes)


@intrinsic
def if_below(context: Any, value: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """`then` where value < limit. A NaN is not below anything."""

    def emit(builder: Any, left: Any, right: Any, *choices: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", left, right), *choices)

    return instruction(_lanes, emit, *[_lanes] * 4)


@intrinsic
def shift_bits(context: Any, values: Any, places: Any) -> Any:
    """The floats whose bits are these, shifted to the left, or to the right if negative."""
    if not isinstance(places, types.IntegerLiteral):
        return None

    def emit(builder: Any, numbers: Any, _: Any) -> Any:
        shift = builder.shl if places.literal_value > 0 else builder.lshr
        by = _BITS([abs(places.literal_value)] * LANES)
        return builder.bitcast(shift(builder.bitcast(numbers, _BITS), by), _NUMBERS)

    return instruction(_lanes, emit, _lanes, places)


@intrinsic
def add_bits(context: Any, values: Any, others: Any) -> Any:
    """The floats whose bits, read as whole numbers, are the sum of these."""

    def emit(builder: Any, *both: Any) -> Any:
        return builder.bitcast(builder.add(*(builder.bitcast(x, _BITS) for x in both)), _NUMBERS)

    return instruction(_lanes, emit, _lanes, _lanes)


def polynomial(coefficients: Sequence[float]) -> Any:
    """A function of lanes. The coefficients start with the constant."""

    def horner(builder: Any, x: Any, terms: Sequence[float]) -> Any:
        value = _NUMBERS([float(terms[-1])] * LANES)
        for term in terms[-2::-1]:
            product = builder.fmul(value, x, flags=_FUSED)
            value = builder.fadd(product, _NUMBERS([float(term)] * LANES), flags=_FUSED)
        return value

    def emit(builder: Any, x: Any) -> Any:
        # The even and the odd powers need not wait for each other.
        even, odd = (horner(builder, builder.fmul(x, x), coefficients[k::2]) for k in (0, 1))
        return builder.fadd(builder.fmul(odd, x, flags=_FUSED), even, flags=_FUSED)

    return intrinsic(lambda context, x: instruction(_lanes, emit, _lanes))


def in_lanes(values: Array, dtype: type = np.float64) -> Array:
    """Cuts the last axis into groups of `LANES`, which come first. Zeros fill the last group."""
    *inner, count = values.shape
    whole, rest = divmod(count, LANES)
    groups = aligned((whole + (rest > 0), *inner, LANES), dtype)
    groups[:whole] = np.moveaxis(values[..., : count - rest].reshape(*inner, whole, LANES), -2, 0)
    groups[whole:, ..., :rest] = values[..., count - rest :]
    return groups
