"""Attention with dropout over short sequences, for which torch has no fused CPU kernel.

Each lane of a vector is one head of one trial, so nothing is ever summed across lanes.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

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
    subtract,
    transpose_square,
)
from bistable_dl.models.acceleration.kernels.calling import gradients_by_torch, is_ordinary, run
from bistable_dl.models.acceleration.kernels.vectors import (
    Vector,
    add,
    divide,
    exp,
    floats,
    if_positive,
    release,
    reserve,
)


@kernel
def _pack(array: int, first: int, heads: int, size: int, target: Pointer) -> None:
    """Give a lane each to the heads from ``first`` on, which have ``size`` values each."""
    source, lanes = at(floats(array), first * size), min(heads - first, LANES)
    whole = size & -LANES if lanes == LANES else 0
    for i in range(0, whole, LANES):
        transpose_square(at(source, i), size, at(target, i * LANES), LANES)
    for i in range(whole, size):
        for lane in range(lanes):
            target[i * LANES + lane] = source[lane * size + i]


@kernel
def _unpack(source: Pointer, first: int, heads: int, size: int, array: int) -> None:
    """The inverse of ``_pack``. It leaves zeros behind."""
    target, lanes = at(floats(array), first * size), min(heads - first, LANES)
    whole = size & -LANES if lanes == LANES else 0
    for i in range(0, whole, LANES):
        transpose_square(at(source, i * LANES), LANES, at(target, i), size)
    for i in range(whole, size):
        for lane in range(lanes):
            target[lane * size + i] = source[i * LANES + lane]
    for i in range(size):
        store(source, i * LANES, splat(0))


@kernel
def _add_scaled(
    factor: Vector, values: Pointer, step: int, sums: Pointer, stride: int, n: int
) -> None:
    """``sums[j * stride] += factor * values[j * step]``, counted in vectors."""
    for j in range(n):
        place = at(sums, j * stride * LANES)
        store(place, 0, fma(factor, load(values, j * step * LANES), load(place, 0)))


@kernel
def _dot(a: Pointer, b: Pointer, step: int, n: int) -> Vector:
    """The sum of ``a[j] * b[j * step]``, counted in vectors."""
    even = odd = splat(0)
    for j in range(n):
        even, odd = odd, fma(load(a, j * LANES), load(b, j * step * LANES), even)
    return add(even, odd)


def _forward(
    query: int,
    key: int,
    value: int,
    mask: int,
    weights: int,
    out: int,
    heads: int,
    n_queries: int,
    n_keys: int,
    width: int,
    scale: float,
) -> None:
    n_q, n_k, n_m = n_queries * width, n_keys * width, n_queries * n_keys
    handle, q = reserve((2 * n_q + 2 * n_k + n_m) * LANES)
    o, k = at(q, n_q * LANES), at(q, 2 * n_q * LANES)
    v, m = at(k, n_k * LANES), at(k, 2 * n_k * LANES)
    for first in range(0, heads, LANES):
        for array, size, target in (
            (query, n_q, q),
            (key, n_k, k),
            (value, n_k, v),
            (mask, n_m, m),
        ):
            _pack(array, first, heads, size, target)
        for i in range(n_queries):
            p, kept = (
                at(floats(weights), first * n_m + i * n_keys * LANES),
                at(m, i * n_keys * LANES),
            )
            for j in range(n_keys):
                store(p, j * LANES, splat(0))
            for d in range(width):
                factor = multiply(load(q, (i * width + d) * LANES), splat(scale))
                _add_scaled(factor, at(k, d * LANES), width, p, 1, n_keys)
            top, whole = load(p, 0), splat(0)
            for j in range(0, n_keys * LANES, LANES):
                top = if_positive(subtract(load(p, j), top), load(p, j), top)
            for j in range(0, n_keys * LANES, LANES):
                store(p, j, exp(subtract(load(p, j), top)))
                whole = add(whole, load(p, j))
            share = divide(splat(1), whole)
            for j in range(0, n_keys * LANES, LANES):
                store(p, j, multiply(load(p, j), share))
                store(kept, j, multiply(load(p, j), load(kept, j)))
            for d in range(width):
                store(o, (i * width + d) * LANES, _dot(kept, at(v, d * LANES), width, n_keys))
        _unpack(o, first, heads, n_q, out)
    release(handle)


def _backward(
    query: int,
    key: int,
    value: int,
    mask: int,
    weights: int,
    grad: int,
    query_grad: int,
    key_grad: int,
    value_grad: int,
    heads: int,
    n_queries: int,
    n_keys: int,
    width: int,
    scale: float,
) -> None:
    n_q, n_k, n_m = n_queries * width, n_keys * width, n_queries * n_keys
    handle, q = reserve((3 * n_q + 4 * n_k + n_m + n_keys) * LANES)
    g, dq, k = at(q, n_q * LANES), at(q, 2 * n_q * LANES), at(q, 3 * n_q * LANES)
    v, dk, dv = at(k, n_k * LANES), at(k, 2 * n_k * LANES), at(k, 3 * n_k * LANES)
    m, ds = at(k, 4 * n_k * LANES), at(k, (4 * n_k + n_m) * LANES)
    for first in range(0, heads, LANES):
        given = (query, n_q, q), (key, n_k, k), (value, n_k, v), (mask, n_m, m), (grad, n_q, g)
        for array, size, target in given:
            _pack(array, first, heads, size, target)
        for i in range(n_queries):
            p, kept = (
                at(floats(weights), first * n_m + i * n_keys * LANES),
                at(m, i * n_keys * LANES),
            )
            for j in range(0, n_keys * LANES, LANES):
                store(kept, j, multiply(load(p, j), load(kept, j)))
                store(ds, j, splat(0))
            for d in range(width):
                error = load(g, (i * width + d) * LANES)
                _add_scaled(error, at(v, d * LANES), width, ds, 1, n_keys)
                _add_scaled(error, kept, 1, at(dv, d * LANES), width, n_keys)
            # Through the softmax: each weight's gradient, less their weighted mean.
            mean = _dot(kept, ds, 1, n_keys)
            for j in range(0, n_keys * LANES, LANES):
                own = subtract(multiply(load(kept, j), load(ds, j)), multiply(load(p, j), mean))
                store(ds, j, multiply(own, splat(scale)))
            for d in range(width):
                place = (i * width + d) * LANES
                store(dq, place, _dot(ds, at(k, d * LANES), width, n_keys))
                _add_scaled(load(q, place), ds, 1, at(dk, d * LANES), width, n_keys)
        for source, size, array in (
            (dq, n_q, query_grad),
            (dk, n_k, key_grad),
            (dv, n_k, value_grad),
        ):
            _unpack(source, first, heads, size, array)
    release(handle)


def attend_by_torch(
    query: Tensor, key: Tensor, value: Tensor, mask: Tensor, scale: float
) -> Tensor:
    return ((query * scale @ key.mT).softmax(3) * mask) @ value


class _Attend(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, query: Tensor, key: Tensor, value: Tensor, mask: Tensor, scale: float
    ) -> Tensor:
        heads, (n_queries, n_keys) = query.shape[0] * query.shape[1], mask.shape[2:]
        ctx.settings = heads, n_queries, n_keys, query.shape[3], scale
        weights = query.new_empty(heads + -heads % LANES, n_queries, n_keys)
        out = query.new_empty(query.shape)
        run(_forward, (query, key, value, mask, weights, out), *ctx.settings)
        ctx.save_for_backward(query, key, value, mask, weights)
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        if not is_ordinary(grad):
            plain = partial(attend_by_torch, scale=ctx.settings[-1])
            return gradients_by_torch(ctx, plain, saved[:4], grad)
        results = [x.new_empty(x.shape) for x in saved[:3]]
        run(_backward, (*saved, grad.contiguous(), *results), *ctx.settings)
        return *results, None, None


def attend(query: Tensor, key: Tensor, value: Tensor, mask: Tensor, scale: float) -> Tensor:
    """Each is ``(batch, heads, positions, width)``. ``mask`` multiplies the softmax's weights."""
    arrays = (x.contiguous() for x in (query, key, value, mask))
    out: Tensor = _Attend.apply(*arrays, float(scale))
    return out
