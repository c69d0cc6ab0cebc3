"""The RMS network and its Jacobian, fused, for a block of eight trials at a time.

Each lane of a vector is one trial. Sums over time then need no shuffling, and a block's Jacobian
comes out as a vector for each parameter. A block is worked through in short spans of time, so
that its activity is still in cache for the backward pass.

Here a unit's bias follows its weights, and each layer's activity ends with a constant one.
"""

import math
from typing import Any, NamedTuple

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
)
from bistable_dl.optim.restarts.numba_engine.linalg import clear, transpose
from bistable_dl.optim.restarts.numba_engine.tiles import (
    OUTER_ROWS,
    PRODUCT_ROWS,
    add_outer,
    layer_backward,
    layer_forward,
    set_product,
)

_MINUS_LOG2_E = -1 / math.log(2)


class Network(NamedTuple):
    """One thread's view of the network. Fields are arrays in Python, and pointers when compiled."""

    n_layers: int
    n_params: int
    span: int
    """Samples worked on at a time; even."""
    stride: int
    """Floats of ``activity`` and ``deltas`` for one sample."""
    sizes: Any
    """Units of each layer, the input first."""
    weights_at: Any
    """Where each layer's parameters begin."""
    units_at: Any
    """Where each layer begins within a sample of ``activity``."""
    bases_at: Any
    """Where each layer's matrix begins in ``bases``."""
    bases: Any
    weights: Any
    folded: Any
    """Each layer's parameters transposed, and scaled for the base-2 logistic."""
    activity: Any
    deltas: Any
    inputs: Any
    """Room for one block of signals that are not packed in advance."""
    squares: Any
    """``(outputs, lanes)`` sums of the squared output over time."""
    slopes: Any
    """``(outputs, parameters, lanes)`` half-derivatives of those sums."""
    rotated: Any
    """One output's slopes in the layers' bases. Both have spare room for one more unit."""


class Signals(NamedTuple):
    """Trials, which all threads share."""

    n_trials: int
    n_blocks: int
    n_times: int
    packed: bool
    x: Any
    """``(blocks, even times, channels + 1, lanes)`` if packed, else as the caller has them."""
    targets: Any
    """``(trials, outputs)``."""


@kernel
def set_weights(net: Network, position: Pointer) -> None:
    """Make the network the one at this position in its ``Coordinates``."""
    for layer in range(net.n_layers):
        n, units, first = net.sizes[layer] + 1, net.sizes[layer + 1], net.weights_at[layer]
        basis = at(net.bases, net.bases_at[layer])
        for i in range(units):
            for k in range(n):
                weight = 0.0
                for j in range(n):
                    weight += position[first + i * n + j] * basis[k * n + j]
                net.weights[first + i * n + k] = weight
                net.folded[first + k * units + i] = _MINUS_LOG2_E * weight


@kernel
def rotate_slopes(net: Network, output: int) -> Pointer:
    """Return one output's slopes with respect to the position, not the weights."""
    for layer in range(net.n_layers):
        n, pairs = net.sizes[layer] + 1, (net.sizes[layer + 1] + 1) // 2
        first, row = net.weights_at[layer] * LANES, n * LANES
        b = at(net.slopes, output * net.n_params * LANES + first)
        # An odd number of units runs one over, into the next layer's place or the spare room.
        for j in range(0, n, PRODUCT_ROWS):
            a, c = at(net.bases, net.bases_at[layer] + j), at(net.rotated, first + j * LANES)
            set_product(min(PRODUCT_ROWS, n - j), pairs, n, a, n, b, LANES, row, c, LANES, row, c)
    return net.rotated


@kernel
def _share(left: int, most: int) -> int:
    """Rows of the next tile. Even shares avoid a last tile too small to keep the CPU busy."""
    tiles = (left + most - 1) // most
    return (left + tiles - 1) // tiles


@kernel
def _forward(net: Network, x: Pointer, pairs: int) -> None:
    below, below_t = x, (net.sizes[0] + 1) * LANES
    for layer in range(net.n_layers):
        inputs, units = net.sizes[layer], net.sizes[layer + 1]
        above, i = at(net.activity, net.units_at[layer]), 0
        while i < units:
            rows, a = _share(units - i, PRODUCT_ROWS), at(net.folded, net.weights_at[layer] + i)
            c, bias = at(above, i * LANES), at(a, inputs * units)
            layer_forward(
                rows, pairs, inputs, a, units, below, LANES, below_t, c, LANES, net.stride, bias
            )
            i += rows
        below, below_t = above, net.stride


@kernel
def _backward(net: Network, x: Pointer, pairs: int, slopes: Pointer) -> None:
    """Carry the last layer's deltas down, and add each layer's share to ``slopes``."""
    stride = net.stride
    for layer in range(net.n_layers - 1, -1, -1):
        inputs, units, first = net.sizes[layer], net.sizes[layer + 1], net.weights_at[layer]
        deltas, row = at(net.deltas, net.units_at[layer]), (inputs + 1) * LANES
        below = at(net.activity, net.units_at[layer - 1]) if layer else x
        below_t, i = stride if layer else row, 0
        while i < units:
            rows, c = _share(units - i, OUTER_ROWS), at(slopes, first * LANES + i * row)
            add_outer(
                rows, inputs + 1, 2 * pairs, at(deltas, i * LANES), stride, below, below_t, c, row
            )
            i += rows
        i = 0
        while layer and i < inputs:
            rows, a = _share(inputs - i, PRODUCT_ROWS), at(net.weights, first + i)
            c, activity = at(net.deltas, net.units_at[layer - 1] + i * LANES), at(below, i * LANES)
            layer_backward(
                rows, pairs, units, a, inputs + 1, deltas, LANES, stride, c, LANES, stride, activity
            )
            i += rows


@kernel
def _inputs(net: Network, signals: Signals, block: int) -> Pointer:
    """A block's signals, laid out in lanes."""
    channels, times = net.sizes[0], signals.n_times
    row = (channels + 1) * LANES
    if signals.packed:
        return at(signals.x, block * (times + times % 2) * row)
    trials = min(LANES, signals.n_trials - block * LANES)
    for channel in range(channels):
        source = at(signals.x, (block * LANES * channels + channel) * times)
        transpose(source, trials, times, channels * times, at(net.inputs, channel * LANES), row)
    return net.inputs


@kernel
def run_block(net: Network, signals: Signals, block: int, slopes: bool) -> None:
    """Fill ``net.squares``, and ``net.slopes`` if asked."""
    outputs, last = net.sizes[net.n_layers], net.units_at[net.n_layers - 1]
    inputs = _inputs(net, signals, block)
    clear(net.squares, outputs * LANES)
    if slopes:
        clear(net.slopes, outputs * net.n_params * LANES)
    for start in range(0, signals.n_times, net.span):
        count = min(net.span, signals.n_times - start)
        x, pairs = at(inputs, start * (net.sizes[0] + 1) * LANES), (count + 1) // 2
        _forward(net, x, pairs)
        for output in range(outputs):
            here, squares = last + output * LANES, load(net.squares, output * LANES)
            for t in range(2 * pairs):
                # Tiles take samples in pairs; one that only fills a pair counts for nothing.
                a = load(net.activity, t * net.stride + here) if t < count else splat(0)
                squares = fma(a, a, squares)
                for other in range(outputs):
                    store(net.deltas, t * net.stride + last + other * LANES, splat(0))
                delta = multiply(multiply(a, a), subtract(splat(1), a))
                store(net.deltas, t * net.stride + here, delta)
            store(net.squares, output * LANES, squares)
            if slopes:
                _backward(net, x, pairs, at(net.slopes, output * net.n_params * LANES))
