"""Dense algebra for the kernel. Unlike a threaded BLAS, it always sums in the same order.

Matrices are row-major. ``ld``, the distance between rows, is a multiple of ``PAIR``, and vectors
are padded with zeros to such a length. Symmetric matrices hold their upper triangle; what lies
below it is scratch.
"""

import math

from bistable_dl._jit.simd import (
    LANES,
    Pointer,
    at,
    fma,
    kernel,
    load,
    multiply,
    splat,
    store,
    total,
    transpose_square,
)
from bistable_dl.optim.restarts.numba_engine.tiles import (
    PRODUCT_ROWS,
    add_product,
    subtract_product,
)

PAIR = 2 * LANES
SLAB = 128
"""Rows multiplied at a time, so that they stay in the second-level cache."""
_PANEL = 8 * PRODUCT_ROWS


def padded(length: int) -> int:
    """Return a row distance: an odd number of cache lines, so that rows do not evict each other."""
    return (-(-length // PAIR) | 1) * PAIR


@kernel
def clear(target: Pointer, length: int) -> None:
    for i in range(length):
        target[i] = 0


@kernel
def copy(source: Pointer, target: Pointer, length: int) -> None:
    for i in range(0, length, LANES):
        store(target, i, load(source, i))


@kernel
def dot(a: Pointer, b: Pointer, length: int) -> float:
    even = odd = splat(0)
    for i in range(0, length, PAIR):
        even = fma(load(a, i), load(b, i), even)
        odd = fma(load(a, i + LANES), load(b, i + LANES), odd)
    return total(even) + total(odd)


@kernel
def scale(factor: float, source: Pointer, target: Pointer, first: int, end: int) -> None:
    """``target = factor * source`` over the whole vectors that cover ``first`` to ``end``."""
    factors = splat(factor)
    for i in range(first & -LANES, end, LANES):
        store(target, i, multiply(factors, load(source, i)))


@kernel
def add_scaled(factor: float, source: Pointer, target: Pointer, first: int, end: int) -> None:
    """``target += factor * source``, likewise."""
    factors = splat(factor)
    for i in range(first & -LANES, end, LANES):
        store(target, i, fma(factors, load(source, i), load(target, i)))


@kernel
def add_rows(matrix: Pointer, rows: int, ld: int, factors: Pointer, target: Pointer) -> None:
    """``target += matrix' factors``."""
    for row in range(rows):
        add_scaled(factors[row], at(matrix, row * ld), target, 0, ld)


@kernel
def dot_rows(matrix: Pointer, rows: int, ld: int, vector: Pointer, target: Pointer) -> None:
    """``target = matrix vector``."""
    for row in range(rows):
        target[row] = dot(at(matrix, row * ld), vector, ld)


@kernel
def transpose(
    source: Pointer, rows: int, columns: int, source_ld: int, target: Pointer, target_ld: int
) -> None:
    for i in range(0, rows, LANES):
        for j in range(0, columns, LANES):
            corner, image = at(source, i * source_ld + j), at(target, j * target_ld + i)
            if i + LANES <= rows and j + LANES <= columns:
                transpose_square(corner, source_ld, image, target_ld)
                continue
            for u in range(min(LANES, rows - i)):
                for v in range(min(LANES, columns - j)):
                    image[v * target_ld + u] = corner[u * source_ld + v]


@kernel
def add_gram(matrix: Pointer, depth: int, n: int, ld: int, gram: Pointer) -> None:
    """``gram += matrix' matrix`` for a ``depth`` x ``n`` matrix."""
    for k in range(0, depth, SLAB):
        slab = at(matrix, k * ld)
        for i in range(0, n, PRODUCT_ROWS):
            j = i & -PAIR
            rows, pairs = min(PRODUCT_ROWS, n - i), (n - j + PAIR - 1) // PAIR
            a, b, c = at(slab, i), at(slab, j), at(gram, i * ld + j)
            add_product(rows, pairs, min(SLAB, depth - k), a, ld, b, ld, LANES, c, ld, LANES, c)


@kernel
def _eliminate(u: Pointer, n: int, ld: int, done: int, first: int, end: int) -> None:
    """Subtract from rows ``first`` to ``end`` what finished rows ``done`` to ``first`` explain."""
    for k in range(done, first, SLAB):
        slab, depth = at(u, k * ld), min(SLAB, first - k)
        for i in range(first, end, PRODUCT_ROWS):
            j = i & -PAIR
            rows, pairs = min(PRODUCT_ROWS, end - i), (n - j + PAIR - 1) // PAIR
            a, b, c = at(slab, i), at(slab, j), at(u, i * ld + j)
            subtract_product(rows, pairs, depth, a, ld, b, ld, LANES, c, ld, LANES, c)


@kernel
def cholesky(u: Pointer, n: int, ld: int) -> bool:
    """Replace a matrix with ``u`` such that it is ``u' u``; false unless positive definite."""
    for i in range(n):
        panel, tile = i - i % _PANEL, i - i % PRODUCT_ROWS
        if i == tile:
            done, end = (0, i + _PANEL) if i == panel else (panel, i + PRODUCT_ROWS)
            _eliminate(u, n, ld, done, i, min(n, end))
        row = at(u, i * ld)
        for k in range(tile, i):
            add_scaled(-u[k * ld + i], at(u, k * ld), row, i, n)
        if not 0 < row[i] < math.inf:
            return False
        scale(1 / math.sqrt(row[i]), row, row, i, n)
        # Whole vectors are read later, so what they hold below the diagonal must be zero.
        clear(at(row, i & -PAIR), i % PAIR)
    return True


@kernel
def solve(u: Pointer, n: int, ld: int, vector: Pointer) -> None:
    """Replace ``vector`` with the solution of ``u' u x = vector``."""
    for i in range(n):
        value = vector[i] / u[i * ld + i]
        add_scaled(-value, at(u, i * ld), vector, i, n)
        vector[i] = value
    for i in range(n - 1, -1, -1):
        value, first = vector[i], i & -PAIR
        vector[i] = 0
        known = dot(at(u, i * ld + first), at(vector, first), n - first)
        vector[i] = (value - known) / u[i * ld + i]
