"""The inner loops: small matrix products whose sums stay in registers.

A tile's sums take at most twelve of AVX2's sixteen registers, or twenty of AVX-512's thirty-two,
and the rest hold operands. One loop is written for each tile shape and chosen at run time, so
layer sizes need not be known when compiling.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from bistable_dl._jit.simd import ABREAST, INT32, LANES, Emitter, instruction

PRODUCT_ROWS = 6
OUTER_ROWS, OUTER_COLUMNS = (3, 4) if ABREAST == 1 else (4, 10)

_ROUNDER = 1.5 * 2**23 + 127
"""Adding this rounds a float32 to an integer n, and leaves the exponent of 2**n in the low bits."""
_ROUNDER_BITS = 0x4B400000 + 127
_MOST_EXPONENT = 60
# 2**f = (f*f + B*f + C) / (f*f - B*f + C) within 5e-7 for |f| <= 1/2: the minimax coefficients.
_B, _C = 8.6778388, 25.0391067


def _logistic(emit: Emitter, z: ir.Value) -> ir.Value:
    """``1 / (1 + 2**z)``, to float32 precision by one division."""
    builder, floats, ints = emit.builder, z.type, ir.VectorType(INT32, z.type.count)
    rounded = builder.fadd(z, floats(_ROUNDER))
    fraction = builder.fsub(z, builder.fsub(rounded, floats(_ROUNDER)))
    bits = builder.bitcast(rounded, ints)
    bits = emit.call(f"llvm.smax.v{ints.count}i32", bits, ints(_ROUNDER_BITS - _MOST_EXPONENT))
    bits = emit.call(f"llvm.smin.v{ints.count}i32", bits, ints(_ROUNDER_BITS + _MOST_EXPONENT))
    power = builder.bitcast(builder.shl(bits, ints(23)), floats)
    above = emit.fma(fraction, builder.fadd(fraction, floats(_B)), floats(_C))
    below = emit.fma(fraction, builder.fsub(fraction, floats(_B)), floats(_C))
    return builder.fdiv(below, emit.fma(power, above, below))


def _abreast(items: list[Any]) -> list[list[Any]]:
    """Group vectors by the registers that they share."""
    return [items[first : first + ABREAST] for first in range(0, len(items), ABREAST)]


def _cases(builder: ir.IRBuilder, value: ir.Value, most: int) -> Iterator[int]:
    """Yield 1 to ``most``, with the builder in the branch taken when ``value`` equals it."""
    end = builder.append_basic_block()
    switch = builder.switch(value, end)
    for case in range(1, most + 1):
        block = builder.append_basic_block()
        switch.add_case(value.type(case), block)
        builder.position_at_end(block)
        yield case
        builder.branch(end)
    builder.position_at_end(end)


def _pieces(builder: ir.IRBuilder, count: ir.Value, most: int) -> Iterator[tuple[ir.Value, int]]:
    """Loop over ``count`` in pieces of up to ``most``; yield each one's start and size."""
    with cgutils.for_range_slice(builder, count.type(0), count, count.type(most)) as (first, _):
        left, limit = builder.sub(count, first), count.type(most)
        for size in _cases(
            builder, builder.select(builder.icmp_signed("<", left, limit), left, limit), most
        ):
            yield first, size


@contextmanager
def _summing(builder: ir.IRBuilder, count: ir.Value, sums: list[ir.Value]) -> Iterator[ir.Value]:
    """Loop ``count`` times, at least once. The body replaces the entries of ``sums``."""
    before, body, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    first = [count.type(0), *sums]
    carried = [builder.phi(value.type) for value in first]
    sums[:] = carried[1:]
    yield carried[0]
    following = builder.add(carried[0], count.type(1), flags=["nsw"])
    for phi, old, new in zip(carried, first, [following, *sums], strict=True):
        phi.add_incoming(old, before)
        phi.add_incoming(new, builder.block)
    branch = builder.cbranch(builder.icmp_signed("<", following, count), body, after)
    # These loops are short. Unrolled further, they would spend their time in the remainder.
    hint = builder.module.add_metadata(["llvm.loop.unroll.count", INT32(2)])
    loop = ir.MDValue(builder.module, [hint], name=str(len(builder.module.metadata)))
    loop.operands = (loop, hint)
    branch.set_metadata("llvm.loop", loop)
    builder.position_at_end(after)


def _product(
    begin: Callable[[Emitter, list[ir.Value], ir.Value], ir.Value],
    end: Callable[[Emitter, ir.Value, list[ir.Value]], ir.Value] = lambda _, value, __: value,
    sign: int = 1,
) -> Any:
    """Make ``c[i, j] = end(begin + sign * sum over k of a[k, i] * b[k, j])``.

    The instruction takes ``rows, pairs, depth, a, a_k, b, b_k, b_j, c, c_i, c_j, extra``.
    ``a`` holds scalars, ``b`` and ``c`` hold vectors, and ``b_k`` is the distance between
    neighbours along k. ``i`` runs to ``rows``, ``j`` to twice ``pairs``, ``k`` to ``depth``.
    For each register, ``begin`` gets the addresses of its ``c[i, j]`` and of ``extra[i]``; ``end``
    gets the sum and the addresses in ``extra`` that match those ``c[i, j]``.
    """
    n = types.intp

    @instruction(types.void, n, n, n, None, n, None, n, n, None, n, n, None)
    def product(emit: Emitter, *arguments: ir.Value) -> None:
        n_rows, pairs, depth, a, a_k, b, b_k, b_j, c, c_i, c_j, extra = arguments
        builder = emit.builder

        def tile(rows: int, first_pair: ir.Value, n_pairs: int) -> None:
            first = builder.add(first_pair, first_pair)
            groups = _abreast([builder.add(first, first.type(j)) for j in range(2 * n_pairs)])

            def places(base: ir.Value, i: int, group: list[ir.Value]) -> list[ir.Value]:
                row = emit.at(base, builder.mul(c_i, c_i.type(i)))
                return [emit.at(row, builder.mul(c_j, j)) for j in group]

            cells = [(i, group) for i in range(rows) for group in groups]
            sums = [begin(emit, places(c, i, group), emit.at(extra, i)) for i, group in cells]
            with _summing(builder, depth, sums) as k:
                b_row, scalars = emit.at(b, builder.mul(k, b_k)), emit.at(a, builder.mul(k, a_k))
                vectors = [
                    emit.gather([emit.at(b_row, builder.mul(j, b_j)) for j in group])
                    for group in groups
                ]
                for i in range(rows):
                    factor = emit.splat(builder.load(emit.at(scalars, i)), ABREAST)
                    factor = factor if sign > 0 else builder.fneg(factor)
                    for place, vector in enumerate(vectors, i * len(groups)):
                        sums[place] = emit.fma(factor, vector, sums[place])
            for cell, value in zip(cells, sums, strict=True):
                emit.scatter(places(c, *cell), end(emit, value, places(extra, *cell)))

        for rows in _cases(builder, n_rows, PRODUCT_ROWS):
            for first_pair, n_pairs in _pieces(builder, pairs, ABREAST):
                tile(rows, first_pair, n_pairs)

    return product


def _zero(emit: Emitter, *_: Any) -> ir.Value:
    return emit.splat(ir.FloatType()(0), ABREAST)


def _times_slope(emit: Emitter, value: ir.Value, activity: list[ir.Value]) -> ir.Value:
    a = emit.gather(activity)
    return emit.builder.fmul(value, emit.fma(emit.builder.fneg(a), a, a))


layer_forward = _product(
    lambda emit, _, bias: emit.splat(emit.builder.load(bias), ABREAST),
    lambda emit, value, _: _logistic(emit, value),
)
"""``extra`` is the bias, and the result is the base-2 logistic of the sum."""
layer_backward = _product(_zero, _times_slope)
"""``extra`` is the activity whose logistic slope scales the result."""
set_product = _product(_zero)
add_product = _product(lambda emit, c, _: emit.gather(c))
subtract_product = _product(lambda emit, c, _: emit.gather(c), sign=-1)


@instruction(types.void, *[types.intp] * 3, *[None, types.intp] * 3)
def add_outer(emit: Emitter, *arguments: ir.Value) -> None:
    """``c[i, j] += sum over t of a[t, i] * b[t, j]``, all vectors, lane by lane.

    Takes ``rows, columns, depth, a, a_t, b, b_t, c, c_i``; ``j`` runs to ``columns``.
    """
    n_rows, n_columns, depth, a, a_t, b, b_t, c, c_i = arguments
    builder = emit.builder
    for rows in _cases(builder, n_rows, OUTER_ROWS):
        for first, columns in _pieces(builder, n_columns, OUTER_COLUMNS):
            offset = builder.mul(first, first.type(LANES))
            groups = [(group[0] * LANES, len(group)) for group in _abreast(list(range(columns)))]
            starts = [builder.add(offset, builder.mul(c_i, c_i.type(i))) for i in range(rows)]
            cells = [(emit.at(emit.at(c, s), j), n) for j, n in groups for s in starts]
            sums = [emit.load(place, n) for place, n in cells]
            with _summing(builder, depth, sums) as t:
                a_row = emit.at(a, builder.mul(t, a_t))
                b_row = emit.at(emit.at(b, offset), builder.mul(t, b_t))
                factors = [emit.load(emit.at(a_row, i * LANES)) for i in range(rows)]
                for number, (j, n) in enumerate(groups):
                    vector, lanes = emit.load(emit.at(b_row, j), n), list(range(LANES)) * n
                    for place, factor in enumerate(factors, number * rows):
                        repeated = emit.shuffle(factor, factor, lanes)
                        sums[place] = emit.fma(repeated, vector, sums[place])
            for (place, _), value in zip(cells, sums, strict=True):
                emit.store(place, value)
