import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional

from bistable_dl import InputError
from bistable_dl.models import FastEEGNet
from bistable_dl.models.eegnet_fast.network import _activate_fused, _dropout, _filter_by_fft


def assert_same_values_and_gradients(ours, reference, *arguments):
    """`reference` runs in float64, so it is the truth and not a second approximation."""
    given = [x.clone().requires_grad_() for x in arguments]
    exact = [x.double().requires_grad_() for x in arguments]
    out, expected = ours(*given), reference(*exact)
    weights = torch.randn(out.shape, generator=torch.Generator().manual_seed(1))
    out.backward(weights)
    expected.backward(weights.double())
    gradients = [(a.grad, b.grad) for a, b in zip(given, exact, strict=True)]
    for got, wanted in [(out, expected), *gradients]:
        tolerance = 2e-5 * max(1, wanted.detach().abs().max())
        torch.testing.assert_close(got.double(), wanted, atol=float(tolerance), rtol=0)


@given(st.integers(1, 3), st.integers(1, 3), st.integers(1, 200), st.integers(1, 90))
def test_fourier_filter_is_torchs_convolution(batch, n_chans, n_times, n_taps):
    torch.manual_seed(0)
    assert_same_values_and_gradients(
        _filter_by_fft,
        lambda x, taps: functional.conv1d(x, taps[:, None], padding=n_taps // 2, groups=n_chans),
        torch.randn(batch, n_chans, n_times),
        torch.randn(n_chans, n_taps),
    )


@given(st.integers(2, 4), st.integers(1, 20), st.integers(1, 9), st.integers(0, 19))
def test_fused_activation_is_torchs_norm_elu_and_pooling(batch, pool, n_pools, left_over):
    torch.manual_seed(0)
    norm = torch.nn.BatchNorm1d(3, eps=1e-3)
    with torch.no_grad():
        norm.weight.copy_(torch.tensor([1.0, -0.5, 12.0]))
        norm.bias.normal_()
    stock = copy.deepcopy(norm).double()
    assert_same_values_and_gradients(
        lambda x: _activate_fused(x, norm, pool),
        lambda x: functional.avg_pool1d(functional.elu(stock(x)), pool),
        3 + 2 * torch.randn(batch, 3, pool * n_pools + left_over % pool),
    )
    for name in ("weight", "bias"):
        got, wanted = getattr(norm, name).grad, getattr(stock, name).grad
        torch.testing.assert_close(got, wanted.float(), atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(norm.state_dict(), stock.float().state_dict())


def test_kernels_and_torch_operations_give_one_training_step():
    torch.manual_seed(0)
    fused, x = FastEEGNet(5, 131, 3, kernel_length=41), torch.randn(6, 5, 131)
    plain = copy.deepcopy(fused)
    plain.use_kernels = False
    for network in (fused, plain):
        torch.manual_seed(1)
        functional.cross_entropy(network(x), torch.arange(6) % 3).backward()
    for ours, theirs in zip(fused.parameters(), plain.parameters(), strict=True):
        assert theirs.grad.abs().max() > 1e-3
        torch.testing.assert_close(ours.grad, theirs.grad, atol=1e-5, rtol=1e-3)


def test_kernels_do_not_hide_a_nan():
    x = torch.randn(4, 3, 64)
    x[0, 0, 0] = torch.nan
    assert FastEEGNet(3, 64)(x).isnan().all()


@pytest.mark.parametrize("probability", [0.1, 0.25, 0.5])
def test_dropout_drops_its_share_at_every_position_and_keeps_the_mean(probability):
    torch.manual_seed(0)
    out = _dropout(torch.ones(20_000, 4), probability)
    assert (out == 0).float().mean(0).tolist() == pytest.approx([probability] * 4, abs=0.012)
    assert out.mean().item() == pytest.approx(1, abs=0.012)


@pytest.mark.parametrize(
    ("n_chans", "n_times", "options"),
    [
        (19, 240, {"kernel_length": 40}),
        (7, 101, {"kernel_length": 25, "F1": 4, "D": 3, "pool1_kernel_size": 5}),
        (1, 64, {"kernel_length": 100, "depthwise_kernel_length": 7, "pool2_kernel_size": 2}),
    ],
)
def test_trained_network_converts_to_a_stock_eegnet_with_its_logits(n_chans, n_times, options):
    torch.manual_seed(0)
    network = FastEEGNet(n_chans, n_times, 3, **options)
    x, y = torch.randn(12, n_chans, n_times), torch.arange(12) % 3
    optimizer = torch.optim.AdamW(network.parameters(), lr=0.1)
    for _ in range(15):
        optimizer.zero_grad()
        functional.cross_entropy(network(x), y).backward()
        optimizer.step()
    assert network.spatial.norm(dim=1).max() > 1, "the norm constraint must be at work"

    stock = network.to_braindecode()
    assert (type(stock).__module__, type(stock).__name__) == ("braindecode.models.eegnet", "EEGNet")
    logits = network.eval()(x)
    assert logits.abs().max() > 1
    torch.testing.assert_close(stock(x), logits, atol=1e-4, rtol=0)


def test_wrong_shapes_are_refused():
    with pytest.raises(InputError, match="too few for pooling"):
        FastEEGNet(3, 20)
    with pytest.raises(InputError, match=r"3 channels, 64 samples\), not \(2, 3, 65\)"):
        FastEEGNet(3, 64)(torch.zeros(2, 3, 65))
