"""The vector instructions that these kernels need beyond ``_jit.simd``."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from bistable_dl._jit.simd import _VECTOR as VECTOR
from bistable_dl._jit.simd import (
    FLOATS,
    INT32,
    INTS,
    LANES,
    Emitter,
    Pointer,
    at,
    fma,
    instruction,
    kernel,
    load,
    splat,
    store,
    total,
)

Vector = Any
"""Eight floats, inside compiled code."""


def _pointer_to(kind: Any, element: ir.Type) -> Any:
    def pointer(emit: Emitter, address: ir.Value) -> ir.Value:
        return emit.builder.inttoptr(address, element.as_pointer())

    return instruction(types.CPointer(kind), types.int64)(pointer)


floats = _pointer_to(types.float32, ir.FloatType())
doubles = _pointer_to(types.float64, ir.DoubleType())
words = _pointer_to(types.uint32, INT32)


_calloc = types.ExternalFunction("calloc", types.int64(types.intp, types.intp))
release = types.ExternalFunction("free", types.void(types.int64))


@kernel
def reserve(count: int) -> tuple[int, Pointer]:
    """Zeros that start on a cache line, after the handle by which to ``release`` them."""
    handle = _calloc(count + 16, 4)
    return handle, floats(handle + -handle % 64)


def _mask(emit: Emitter, count: ir.Value) -> ir.Value:
    first = emit.builder.insert_element(
        INTS(ir.Undefined), emit.builder.trunc(count, INT32), INT32(0)
    )
    counts = emit.shuffle(first, first, [0] * LANES)
    return emit.builder.icmp_signed("<", INTS(list(range(LANES))), counts)


def _masked(emit: Emitter, verb: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    name = f"llvm.masked.{verb}.v{LANES}f32.p0"
    function = cgutils.get_or_insert_function(emit.builder.module, kind, name)
    return emit.builder.call(function, arguments)


@instruction(VECTOR, None, types.intp)
def load_first(emit: Emitter, pointer: ir.Value, count: ir.Value) -> ir.Value:
    """The first ``count`` values, then zeros. Nothing further is read."""
    return _masked(emit, "load", FLOATS, pointer, INT32(4), _mask(emit, count), FLOATS(None))


@instruction(types.void, None, types.intp, VECTOR)
def store_first(emit: Emitter, pointer: ir.Value, count: ir.Value, value: ir.Value) -> None:
    _masked(emit, "store", ir.VoidType(), value, pointer, INT32(4), _mask(emit, count))


@instruction(VECTOR, VECTOR, types.intp)
def keep_first(emit: Emitter, value: ir.Value, count: ir.Value) -> ir.Value:
    return emit.builder.select(_mask(emit, count), value, FLOATS(None))


@instruction(VECTOR, VECTOR, VECTOR)
def add(emit: Emitter, a: ir.Value, b: ir.Value) -> ir.Value:
    return emit.builder.fadd(a, b)


@instruction(VECTOR, VECTOR, VECTOR)
def divide(emit: Emitter, a: ir.Value, b: ir.Value) -> ir.Value:
    return emit.builder.fdiv(a, b)


@instruction(VECTOR, VECTOR, VECTOR, VECTOR)
def if_positive(emit: Emitter, z: ir.Value, then: ir.Value, otherwise: ir.Value) -> ir.Value:
    return emit.builder.select(emit.builder.fcmp_ordered(">", z, FLOATS(None)), then, otherwise)


def _exponential(emit: Emitter, z: ir.Value) -> tuple[ir.Value, ir.Value]:
    """``2 ** n`` and ``exp(r) - 1``, where ``z = n ln 2 + r``. A NaN stays one."""
    builder = emit.builder

    def constant(value: float) -> ir.Value:
        return FLOATS([value] * LANES)

    # Far enough below zero to count as nothing, yet its products are no denormals, which are slow.
    z = builder.select(builder.fcmp_ordered("<", z, constant(-40)), constant(-40), z)
    # Adding 1.5 * 2**23 rounds to an integer, which is then the float's last bits.
    rounder = constant(1.5 * 2**23 + 127)
    rounded = emit.fma(z, constant(1 / math.log(2)), rounder)
    r = emit.fma(builder.fsub(rounded, rounder), constant(-math.log(2)), z)
    series = constant(1 / 720)
    for order in (5, 4, 3, 2, 1):
        series = emit.fma(series, r, constant(1 / math.factorial(order)))
    exponent = builder.shl(builder.bitcast(rounded, INTS), INTS([23] * LANES))
    return builder.bitcast(exponent, FLOATS), builder.fmul(series, r)


@instruction(VECTOR, VECTOR)
def exp(emit: Emitter, z: ir.Value) -> ir.Value:
    """For ``z`` below 88."""
    power, rest = _exponential(emit, z)
    return emit.fma(power, rest, power)


@instruction(VECTOR, VECTOR)
def expm1(emit: Emitter, z: ir.Value) -> ir.Value:
    """For ``z`` below 88."""
    power, rest = _exponential(emit, z)
    return emit.fma(power, rest, emit.builder.fsub(power, FLOATS([1.0] * LANES)))


@instruction(VECTOR, types.UniTuple(VECTOR, LANES))
def totals(emit: Emitter, given: ir.Value) -> ir.Value:
    """Lane ``i`` is the sum of the lanes of vector ``i``."""
    vectors = cgutils.unpack_tuple(emit.builder, given)
    within_halves = [0, 2, 8, 10, 4, 6, 12, 14], [1, 3, 9, 11, 5, 7, 13, 15]
    across_halves = [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]
    for first, second in (within_halves, within_halves, across_halves):
        vectors = [
            emit.builder.fadd(emit.shuffle(a, b, first), emit.shuffle(a, b, second))
            for a, b in zip(vectors[::2], vectors[1::2], strict=True)
        ]
    return vectors[0]


@kernel
def zeros() -> Any:
    zero = splat(0)
    return zero, zero, zero, zero, zero, zero, zero, zero


@kernel
def get(row: Pointer, t: int, length: int) -> Vector:
    """Values from ``t`` on, with zeros past the row's end."""
    return load(row, t) if t + LANES <= length else load_first(at(row, t), length - t)


@kernel
def put(row: Pointer, t: int, length: int, value: Vector) -> None:
    if t + LANES <= length:
        store(row, t, value)
    else:
        store_first(at(row, t), length - t, value)


@kernel
def copy(source: Pointer, target: Pointer, length: int) -> None:
    whole = length & -LANES
    for t in range(0, whole, LANES):
        store(target, t, load(source, t))
    if whole < length:
        store_first(at(target, whole), length - whole, get(source, whole, length))


@kernel
def row_sum(row: Pointer, length: int) -> float:
    even = odd = splat(0)
    for t in range(0, length, LANES):
        even, odd = odd, add(even, get(row, t, length))
    return total(add(even, odd))


@kernel
def accumulate(factor: Vector, values: Pointer, near: int, far: int, sums: Any) -> Any:
    """Add ``factor`` times 8 vectors to the sums: two fours, ``far`` apart, ``near`` within."""
    return (
        fma(factor, load(values, 0), sums[0]),
        fma(factor, load(values, near), sums[1]),
        fma(factor, load(values, 2 * near), sums[2]),
        fma(factor, load(values, 3 * near), sums[3]),
        fma(factor, load(values, far), sums[4]),
        fma(factor, load(values, far + near), sums[5]),
        fma(factor, load(values, far + 2 * near), sums[6]),
        fma(factor, load(values, far + 3 * near), sums[7]),
    )
