"""Each kernel against torch in float64, at sizes around its tiles' edges."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional

from bistable_dl.models.acceleration.convolution import convolve_in_blocks
from bistable_dl.models.acceleration.kernels.activation import Curve, Norm, Pool, activate
from bistable_dl.models.acceleration.kernels.attention import attend
from bistable_dl.models.acceleration.kernels.dense import convolve_rows
from bistable_dl.models.acceleration.kernels.dropout import fill_mask, follows_torch
from bistable_dl.models.acceleration.kernels.filters import filter_rows
from bistable_dl.models.acceleration.moments import Signal
from tests.models.acceleration.comparing import assert_close, trials

few, paddings = st.integers(1, 3), st.tuples(st.integers(0, 40), st.integers(0, 40))


def assert_same_function(ours, reference, *shapes):
    torch.manual_seed(0)
    inputs = [torch.randn(shape, requires_grad=True) for shape in shapes]
    results = []
    for function, dtype in ((ours, torch.float32), (reference, torch.float64)):
        out = function(*(x.to(dtype) for x in inputs))
        results.append([out.float(), *torch.autograd.grad(out, inputs, trials(*out.shape))])
    assert_close(*results, tolerance=1e-5)


@given(few, few, few, st.integers(1, 150), st.integers(1, 90), few, paddings)
def test_filter_is_a_depthwise_convolution(planes, depth, rows, more, n_taps, step, padding):
    length, n_out = max((n_taps - 1) * step - sum(padding), 0) + more, planes * depth
    assert_same_function(
        lambda x, taps, shift: filter_rows(x, taps, shift, padding, step),
        lambda x, taps, shift: functional.conv2d(
            functional.pad(x, padding), taps[:, None, None], shift, 1, 0, (1, step), planes
        ),
        *((2, planes, rows, length), (n_out, n_taps), (n_out,)),
    )


@pytest.mark.parametrize("in_blocks", [False, True])
@given(st.tuples(*[st.integers(1, 9)] * 4), few, st.integers(1, 300), few, paddings)
def test_dense_convolution_is_torchs(in_blocks, sizes, groups, more, step, padding):
    (batch, n_in, n_out, n_taps), groups = sizes, 1 if in_blocks else groups
    length = max((n_taps - 1) * step - sum(padding), 0) + more
    assert_same_function(
        lambda *given: (
            convolve_in_blocks(*given, padding, step, 32)
            if in_blocks
            else convolve_rows(*given, padding, step)
        ),
        lambda x, *rest: functional.conv1d(functional.pad(x, padding), *rest, 1, 0, step, groups),
        *((batch, groups * n_in, length), (groups * n_out, n_in, n_taps), (groups * n_out,)),
    )


@given(st.integers(1, 80), st.integers(1, 20), st.integers(0, 100), st.integers(0, 3))
def test_elu_and_any_pool_are_torchs(size, stride, more, padding):
    padding = min(padding, size // 2)
    assert_same_function(
        lambda x: activate(20 * x**3, Norm(), Curve(0.5), Pool(size, stride, padding)),
        lambda x: functional.avg_pool1d(functional.elu(20 * x**3, 0.5), size, stride, padding),
        (2, 3, size + more),
    )


@given(*[st.integers(1, 12)] * 4)
def test_attention_is_a_masked_softmax_of_products(heads, n_queries, n_keys, width):
    mask = 2.0 * (trials(2, heads, n_queries, n_keys) > 0)
    assert_same_function(
        lambda q, k, v: attend(q, k, v, mask, 0.7),
        lambda q, k, v: ((0.7 * q @ k.mT).softmax(3) * mask) @ v,
        *((2, heads, n, width) for n in (n_queries, n_keys, n_keys)),
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@given(st.integers(1, 70), st.integers(1, 70), st.integers(2, 70), paddings)
def test_window_moments_are_those_of_the_windows(dtype, n_chans, more, n_taps, padding):
    x = 1 + trials(2, n_chans, max(n_taps - 1 - sum(padding), 0) + more).to(dtype)
    windows = functional.pad(x.double(), padding).unfold(2, n_taps, 1).reshape(-1, n_taps)
    signal = Signal(x)
    signal.window_moments(2, (1, 1))  # another branch came first
    expected = torch.cat([windows.mean(0)[None], windows.T.cov(correction=0)])
    torch.testing.assert_close(signal.window_moments(n_taps, padding), expected, atol=2e-5, rtol=0)


@given(st.integers(0, 700), st.integers(1, 2000), st.floats(0.01, 0.99))
def test_mask_and_generator_end_as_torchs_do(drawn_before, count, probability):
    if not follows_torch():
        pytest.skip("this build of torch draws its masks otherwise, and is left to do so")
    results = []
    for draw in (fill_mask, functional.dropout):
        torch.manual_seed(count)
        torch.rand(drawn_before)
        results.append((draw(torch.ones(count), probability), torch.rand(700)))
    torch.testing.assert_close(*results, atol=0, rtol=0)
