"""Vectors of eight floats and raw pointers, for numba.

LLVM maps such a vector to one AVX register or two NEON registers. The width is the same on every
machine, and so is the order of every sum. Where registers are wider, ``ABREAST`` independent
vectors share one, which changes no result. Nothing here checks bounds.
"""

import platform
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, register_jitable, register_model

LANES = 8
ABREAST = 2 if "+avx512dq" in cpu_target.target_context.codegen().magic_tuple()[2] else 1
"""Vectors in one register of the CPU that numba compiles for."""
FLOAT, INT32 = ir.FloatType(), ir.IntType(32)
FLOATS, INTS = ir.VectorType(FLOAT, LANES), ir.VectorType(INT32, LANES)

Pointer = Any
"""The address of float32 values, inside compiled code."""

# Kernels allocate nothing, so they need no reference counts; and they never raise.
OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
kernel = register_jitable(**OPTIONS)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("bistable_dl.vector")


_VECTOR = _VectorType()
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, FLOATS))


class Emitter:
    """Writes vector instructions into the function that LLVM is building."""

    def __init__(self, builder: ir.IRBuilder) -> None:
        self.builder = builder

    def at(self, pointer: ir.Value, offset: ir.Value | int) -> ir.Value:
        offset = cgutils.intp_t(offset) if isinstance(offset, int) else offset
        return self.builder.gep(pointer, [offset], inbounds=True)

    def load(self, pointer: ir.Value, vectors: int = 1) -> ir.Value:
        """Load adjacent vectors as one value."""
        kind = ir.VectorType(FLOAT, vectors * LANES)
        return self.builder.load(self.builder.bitcast(pointer, kind.as_pointer()), align=4)

    def store(self, pointer: ir.Value, value: ir.Value) -> None:
        self.builder.store(value, self.builder.bitcast(pointer, value.type.as_pointer()), align=4)

    def gather(self, places: Sequence[ir.Value]) -> ir.Value:
        """Load one or two vectors from anywhere as one value."""
        vectors = [self.load(place) for place in places]
        return self.shuffle(vectors[0], vectors[-1], list(range(len(places) * LANES)))

    def scatter(self, places: Sequence[ir.Value], value: ir.Value) -> None:
        """The inverse of ``gather``."""
        for n, place in enumerate(places):
            self.store(place, self.shuffle(value, value, [n * LANES + i for i in range(LANES)]))

    def shuffle(self, left: ir.Value, right: ir.Value, lanes: list[int]) -> ir.Value:
        return self.builder.shuffle_vector(left, right, ir.VectorType(INT32, len(lanes))(lanes))

    def splat(self, scalar: ir.Value, vectors: int = 1) -> ir.Value:
        first = self.builder.insert_element(FLOATS(ir.Undefined), scalar, INT32(0))
        return self.shuffle(first, first, [0] * vectors * LANES)

    def call(self, name: str, *arguments: ir.Value) -> ir.Value:
        """Call an LLVM intrinsic whose result has the type of its arguments."""
        kind = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(function, arguments)

    def fma(self, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
        return self.call(f"llvm.fmuladd.v{a.type.count}f32", a, b, c)


def instruction(result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make ``emit(emitter, *values)`` callable from numba. ``None`` accepts any pointer."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def typer(typing: Any, *given: Any) -> Any:
            wanted = [g if a is None else a for a, g in zip(arguments, given, strict=True)]

            def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                parts = cgutils.unpack_tuple(builder, values[0])
                cast = [
                    context.cast(builder, part, source, target)
                    for part, source, target in zip(parts, given, wanted, strict=True)
                ]
                return emit(Emitter(builder), *cast)

            kind = wanted[0] if result is None else result
            return kind(types.StarArgTuple.from_types(given)), generate

        typer.__name__, typer.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(typer)

    return decorate


@instruction(None, None, types.intp)
def at(emit: Emitter, pointer: ir.Value, offset: ir.Value) -> ir.Value:
    """The pointer ``offset`` elements further on."""
    return emit.at(pointer, offset)


@instruction(_VECTOR, None, types.intp)
def load(emit: Emitter, pointer: ir.Value, offset: ir.Value) -> ir.Value:
    return emit.load(emit.at(pointer, offset))


@instruction(types.void, None, types.intp, _VECTOR)
def store(emit: Emitter, pointer: ir.Value, offset: ir.Value, value: ir.Value) -> None:
    emit.store(emit.at(pointer, offset), value)


@instruction(_VECTOR, types.float32)
def splat(emit: Emitter, scalar: ir.Value) -> ir.Value:
    """The scalar in every lane."""
    return emit.splat(scalar)


@instruction(_VECTOR, _VECTOR, _VECTOR, _VECTOR)
def fma(emit: Emitter, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
    """``a * b + c``."""
    return emit.fma(a, b, c)


@instruction(types.float32, _VECTOR)
def total(emit: Emitter, vector: ir.Value) -> ir.Value:
    """The sum of the lanes."""
    for distance in (4, 2, 1):
        other = emit.shuffle(vector, vector, [lane ^ distance for lane in range(LANES)])
        vector = emit.builder.fadd(vector, other)
    return emit.builder.extract_element(vector, INT32(0))


@instruction(_VECTOR, _VECTOR, _VECTOR)
def multiply(emit: Emitter, a: ir.Value, b: ir.Value) -> ir.Value:
    return emit.builder.fmul(a, b)


@instruction(_VECTOR, _VECTOR, _VECTOR)
def subtract(emit: Emitter, a: ir.Value, b: ir.Value) -> ir.Value:
    return emit.builder.fsub(a, b)


@instruction(types.void, None, types.intp, None, types.intp)
def transpose_square(
    emit: Emitter, source: ir.Value, source_row: ir.Value, target: ir.Value, target_row: ir.Value
) -> None:
    """Transpose 8 x 8 values; the integers are the distances between rows."""

    def row(pointer: ir.Value, stride: ir.Value, index: int) -> ir.Value:
        return emit.at(pointer, emit.builder.mul(stride, stride.type(index)))

    rows = [emit.load(row(source, source_row, i)) for i in range(LANES)]
    for size in (1, 2, 4):
        low = [lane + (LANES - size if lane & size else 0) for lane in range(LANES)]
        for i in (i for i in range(LANES) if not i & size):
            pair = rows[i], rows[i + size]
            rows[i] = emit.shuffle(*pair, low)
            rows[i + size] = emit.shuffle(*pair, [lane + size for lane in low])
    for i in range(LANES):
        emit.store(row(target, target_row, i), rows[i])


def _control_register(emit: Emitter, verb: str, value: ir.Value) -> ir.Value:
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return value
    slot = cgutils.alloca_once_value(emit.builder, value)
    kind = ir.FunctionType(ir.VoidType(), [slot.type])
    function = cgutils.get_or_insert_function(emit.builder.module, kind, f"llvm.x86.sse.{verb}")
    emit.builder.call(function, [slot])
    return emit.builder.load(slot)


@instruction(types.int32, types.int32)
def swap_float_mode(emit: Emitter, mode: ir.Value) -> ir.Value:
    """Set this thread's x86 floating-point mode, and return the old one."""
    previous = _control_register(emit, "stmxcsr", INT32(0))
    _control_register(emit, "ldmxcsr", mode)
    return previous


FLUSH_DENORMALS = 0x9FC0
"""The default mode, but with denormals as zero. Saturated units make many, and they are slow."""


@intrinsic
def pointers(typing: Any, record: Any) -> Any:
    """The same named tuple with each array replaced by its address."""
    kinds = [types.CPointer(k.dtype) if isinstance(k, types.Array) else k for k in record]
    result = types.BaseTuple.from_types(kinds, record.instance_class)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        fields = [
            context.make_array(k)(context, builder, v).data if isinstance(k, types.Array) else v
            for k, v in zip(record, cgutils.unpack_tuple(builder, values[0]), strict=True)
        ]
        return context.make_tuple(builder, result, fields)

    return result(record), generate
