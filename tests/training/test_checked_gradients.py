"""Gradients of convolutions equal those in float64, also where oneDNN's do not."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

from bistable_dl import Trials
from bistable_dl.models import checked_backward
from bistable_dl.models.checked_backward import CheckedBackward, Vigil
from bistable_dl.training import make_decoder
from tests.training.own_code import Steps


def gradient(layer, x):
    return torch.autograd.grad(layer(x).square().sum(), layer.weight)[0].double()


@pytest.mark.parametrize("n_chans", [8, 14, 16, 19, 22])
def test_a_kernel_across_all_channels_gets_the_gradient_of_float64(n_chans):
    torch.manual_seed(0)
    layer, x = nn.Conv2d(1, 25, (10, n_chans)), torch.randn(6, 1, 64, n_chans)
    expected = gradient(copy.deepcopy(layer).double(), x.double())
    with CheckedBackward():
        found = gradient(layer, x)
    assert (found - expected).norm() < 1e-4 * expected.norm()
    assert torch.backends.mkldnn.enabled


@pytest.mark.parametrize(("sound", "checks"), [(True, 1), (False, 3)])
def test_later_passes_are_watched_only_after_a_fault(monkeypatch, sound, checks):
    asked = []
    monkeypatch.setattr(checked_backward, "_may_trust", lambda *a: asked.append(a) or sound)
    vigil = Vigil()
    for _ in range(3):
        with vigil.backward():
            gradient(nn.Conv1d(2, 3, 4), torch.ones(2, 2, 9))
    assert len(asked) == checks


@pytest.mark.parametrize("keys", [{}, {"callbacks": [Steps]}, {"accelerate": False}])
def test_a_fit_on_19_channels_is_the_fit_without_onednn(monkeypatch, keys):
    data = np.random.default_rng(0).standard_normal((32, 19, 128))
    trials = Trials.from_arrays(data, np.arange(32) % 2, sfreq=128)
    decoder = make_decoder("shallow_convnet", optimizer__epochs=4, **keys)
    fitted = decoder.fit(trials)
    assert "acceleration" not in fitted.details
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)
    # Not the bias before the norm: its gradient is rounding alone, which Adam follows.
    name = "conv_time_spat.conv_spat.weight"
    found, expected = (fit.network.state_dict()[name] for fit in (fitted, decoder.fit(trials)))
    assert (found - expected).norm() < 1e-3 * expected.norm()
