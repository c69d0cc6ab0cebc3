"""The inner loops: small matrix products whose sums stay in registers.

Each tile holds at most twelve vectors of sums, which leaves four of AVX2's sixteen registers for
operands. One loop is written for each tile shape and chosen at run time, so layer sizes need not
be known when compiling.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from bistable_dl._jit.simd import FLOATS, INT32, INTS, LANES, Emitter, instruction

PRODUCT_ROWS = 6
OUTER_ROWS, OUTER_COLUMNS = 3, 4

_ROUNDER = 1.5 * 2**23 + 127
"""Adding this rounds a float32 to an integer n, and leaves the exponent of 2**n in the low bits."""
_ROUNDER_BITS = 0x4B400000 + 127
_MOST_EXPONENT = 60
# 2**f = (f*f + B*f + C) / (f*f - B*f + C) within 5e-7 for |f| <= 1/2: the minimax coefficients.
_B, _C = 8.6778388, 25.0391067


@instruction(types.void, None, types.intp)
def logistic(emit: Emitter, values: ir.Value, offset: ir.Value) -> None:
    """Replace a vector ``z`` with ``1 / (1 + 2**z)``, to float32 precision by one division."""
    builder, place = emit.builder, emit.at(values, offset)
    z = emit.load(place)
    rounded = builder.fadd(z, FLOATS(_ROUNDER))
    fraction = builder.fsub(z, builder.fsub(rounded, FLOATS(_ROUNDER)))
    bits = builder.bitcast(rounded, INTS)
    bits = emit.call(f"llvm.smax.v{LANES}i32", bits, INTS(_ROUNDER_BITS - _MOST_EXPONENT))
    bits = emit.call(f"llvm.smin.v{LANES}i32", bits, INTS(_ROUNDER_BITS + _MOST_EXPONENT))
    power = builder.bitcast(builder.shl(bits, INTS(23)), FLOATS)
    above = emit.fma(fraction, builder.fadd(fraction, FLOATS(_B)), FLOATS(_C))
    below = emit.fma(fraction, builder.fsub(fraction, FLOATS(_B)), FLOATS(_C))
    emit.store(place, builder.fdiv(below, emit.fma(power, above, below)))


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
    begin: Callable[[Emitter, ir.Value, ir.Value], ir.Value],
    end: Callable[[Emitter, ir.Value, ir.Value], ir.Value] = lambda _, value, __: value,
    sign: int = 1,
) -> Any:
    """Make ``c[i, j] = end(begin + sign * sum over k of a[k, i] * b[k, j])``.

    The instruction takes ``rows, pairs, depth, a, a_k, b, b_k, b_j, c, c_i, c_j, extra``.
    ``a`` holds scalars, ``b`` and ``c`` hold vectors, and ``b_k`` is the distance between
    neighbours along k. ``i`` runs to ``rows``, ``j`` to twice ``pairs``, ``k`` to ``depth``.
    ``begin`` gets the addresses of ``c[i, j]`` and ``extra[i]``; ``end`` gets the sum and the
    address in ``extra`` that matches ``c[i, j]``.
    """
    n = types.intp

    @instruction(types.void, n, n, n, None, n, None, n, n, None, n, n, None)
    def product(emit: Emitter, *arguments: ir.Value) -> None:
        n_rows, pairs, depth, a, a_k, b, b_k, b_j, c, c_i, c_j, extra = arguments
        builder = emit.builder
        for rows in _cases(builder, n_rows, PRODUCT_ROWS):
            with cgutils.for_range(builder, pairs) as pair:
                columns = [
                    builder.add(builder.add(pair.index, pair.index), pairs.type(j)) for j in (0, 1)
                ]
                places = [
                    (i, builder.add(builder.mul(c_i, c_i.type(i)), builder.mul(c_j, column)))
                    for i in range(rows)
                    for column in columns
                ]
                sums = [begin(emit, emit.at(c, place), emit.at(extra, i)) for i, place in places]
                sources = [emit.at(b, builder.mul(column, b_j)) for column in columns]
                with _summing(builder, depth, sums) as k:
                    vectors = [emit.load(emit.at(s, builder.mul(k, b_k))) for s in sources]
                    scalars = emit.at(a, builder.mul(k, a_k))
                    for i in range(rows):
                        factor = emit.splat(builder.load(emit.at(scalars, i)))
                        factor = factor if sign > 0 else builder.fneg(factor)
                        for j, vector in enumerate(vectors):
                            sums[2 * i + j] = emit.fma(factor, vector, sums[2 * i + j])
                for (_, place), value in zip(places, sums, strict=True):
                    emit.store(emit.at(c, place), end(emit, value, emit.at(extra, place)))

    return product


def _times_slope(emit: Emitter, value: ir.Value, activity: ir.Value) -> ir.Value:
    a = emit.load(activity)
    return emit.builder.fmul(value, emit.fma(emit.builder.fneg(a), a, a))


biased_product = _product(lambda emit, _, bias: emit.splat(emit.builder.load(bias)))
"""``extra`` is the bias."""
layer_backward = _product(lambda *_: FLOATS(0.0), _times_slope)
"""``extra`` is the activity whose logistic slope scales the result."""
set_product = _product(lambda *_: FLOATS(0.0))
add_product = _product(lambda emit, c, _: emit.load(c))
subtract_product = _product(lambda emit, c, _: emit.load(c), sign=-1)


@instruction(types.void, *[types.intp] * 3, *[None, types.intp] * 3)
def add_outer(emit: Emitter, *arguments: ir.Value) -> None:
    """``c[i, j] += sum over t of a[t, i] * b[t, j]``, all vectors, lane by lane.

    Takes ``rows, columns, depth, a, a_t, b, b_t, c, c_i``; ``j`` runs to ``columns``.
    """
    n_rows, n_columns, depth, a, a_t, b, b_t, c, c_i = arguments
    builder = emit.builder
    for rows in _cases(builder, n_rows, OUTER_ROWS):
        with cgutils.for_range_slice(
            builder, n_columns.type(0), n_columns, n_columns.type(OUTER_COLUMNS)
        ) as (j0, _):
            left = emit.call("llvm.smin.i64", builder.sub(n_columns, j0), j0.type(OUTER_COLUMNS))
            offset = builder.mul(j0, j0.type(LANES))
            for columns in _cases(builder, left, OUTER_COLUMNS):
                starts = [builder.add(offset, builder.mul(c_i, c_i.type(i))) for i in range(rows)]
                places = [emit.at(emit.at(c, s), j * LANES) for j in range(columns) for s in starts]
                sums = [emit.load(place) for place in places]
                with _summing(builder, depth, sums) as t:
                    a_row = emit.at(a, builder.mul(t, a_t))
                    b_row = emit.at(emit.at(b, offset), builder.mul(t, b_t))
                    factors = [emit.load(emit.at(a_row, i * LANES)) for i in range(rows)]
                    for j in range(columns):
                        vector = emit.load(emit.at(b_row, j * LANES))
                        for i, factor in enumerate(factors):
                            sums[j * rows + i] = emit.fma(factor, vector, sums[j * rows + i])
                for place, value in zip(places, sums, strict=True):
                    emit.store(place, value)
