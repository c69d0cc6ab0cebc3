"""Dropout masks from torch's own random stream, drawn a block at a time.

torch's CPU generator is a Mersenne Twister (Matsumoto and Nishimura 1998), from which it draws
two words for each value of a mask, one by one. The kernel reads the generator's state, draws the
same words in vectors, and writes the state back.
"""

import functools
import math
import sys

import numpy as np
import torch
from torch import Tensor

from bistable_dl._jit.simd import Pointer, at, kernel
from bistable_dl.models.acceleration.kernels.calling import run
from bistable_dl.models.acceleration.kernels.vectors import floats, release, reserve, words

_N, _M = 624, 397
# In the bytes of a generator's state, counted in words. Each word of the twister takes two.
_LEFT, _NEXT, _TWISTER = 2, 4, 6
_STATE_BYTES = 5056
u32 = np.uint32


@kernel
def _twist(state: Pointer, other: Pointer, count: int) -> None:
    for i in range(count):
        y = u32(state[i] & u32(0x80000000) | state[i + 1] & u32(0x7FFFFFFF))
        state[i] = other[i] ^ u32(y >> u32(1)) ^ (u32(0x9908B0DF) if y & u32(1) else u32(0))


def _draw(saved: int, out: int, count: int, threshold: int, keep: float) -> None:
    handle, _ = reserve(2 * _N + 32)
    record, state = words(saved), words(handle)
    drawn, kept = at(state, _N + 16), np.float32(1) / np.float32(keep)
    for i in range(_N):
        state[i] = record[_TWISTER + 2 * i]
    position, done, ready = _N + 1 - int(np.int64(record[_LEFT])), 0, 0
    while done < count:
        if position == _N:
            _twist(state, at(state, _M), _N - _M)
            state[_N] = state[0]
            _twist(at(state, _N - _M), state, _M)
            position = 0
        taken = min(_N - position, 2 * (count - done) - ready)
        source, target, result = at(state, position), at(drawn, ready), at(floats(out), done)
        for i in range(taken):
            y = u32(source[i] ^ source[i] >> u32(11))
            y = u32(y ^ y << u32(7) & u32(0x9D2C5680))
            y = u32(y ^ y << u32(15) & u32(0xEFC60000))
            target[i] = y ^ y >> u32(18)
        pairs = (ready + taken) // 2
        for i in range(pairs):
            bits = (np.int64(drawn[2 * i]) & 0x1FFFFF) << 32 | np.int64(drawn[2 * i + 1])
            result[i] = kept if bits < threshold else np.float32(0)
        drawn[0] = drawn[2 * pairs]
        position, done, ready = position + taken, done + pairs, (ready + taken) % 2
    for i in range(_N):
        record[_TWISTER + 2 * i] = state[i]
    record[_LEFT], record[_NEXT] = _N + 1 - position, position
    release(handle)


def fill_mask(
    mask: Tensor, probability: float, generator: torch.Generator = torch.default_generator
) -> Tensor:
    """``mask.bernoulli_(1 - probability).div_(1 - probability)``, for a mask without gaps."""
    state, keep = generator.get_state(), 1 - probability
    run(_draw, (state, mask), mask.numel(), math.ceil(keep * 2**53), keep)
    generator.set_state(state)
    return mask


@functools.cache
def follows_torch() -> bool:
    """Whether this build of torch draws its masks in that way. Some have MKL draw them."""
    ours, theirs = torch.Generator().manual_seed(0), torch.Generator().manual_seed(0)
    if sys.byteorder != "little" or len(ours.get_state()) != _STATE_BYTES:
        return False
    mask = torch.empty(1000, dtype=torch.float32, device="cpu")
    expected = torch.empty_like(mask).bernoulli_(0.75, generator=theirs).div_(0.75)
    return fill_mask(mask, 0.25, ours).equal(expected) and ours.get_state().equal(
        theirs.get_state()
    )
