"""Holds an accelerated network to an untouched copy of itself."""

import copy
import warnings

import torch
from torch import nn

from bistable_dl.models import accelerate


def eegnet(n_chans=5):
    """The pattern of most EEG networks, for trials of 40 samples."""
    torch.manual_seed(0)
    return nn.Sequential(
        nn.Unflatten(1, (1, n_chans)),
        nn.Conv2d(1, 3, (1, 9), padding="same"),
        nn.BatchNorm2d(3),
        nn.Conv2d(3, 6, (n_chans, 1), groups=3),
        nn.BatchNorm2d(6),
        nn.ELU(),
        nn.AvgPool2d((1, 4)),
        nn.Dropout(0.3),
        nn.Flatten(),
        nn.Linear(60, 2),
    )


def trials(*shape):
    return torch.randn(shape or (4, 5, 40), generator=torch.Generator().manual_seed(1))


def step(network, *args, **kwargs):
    """The outputs, gradients, state and random state after one seeded step."""
    torch.manual_seed(2)
    network.zero_grad()
    args = [x.detach().clone().requires_grad_(x.requires_grad) for x in args]
    out = network(*args, **kwargs)
    if out.requires_grad:
        (out * trials(*out.shape).to(out)).sum().backward()
    gradients = [x.grad for x in (*network.parameters(), *args)]
    return [out.detach()], gradients, [*network.state_dict().values()], [torch.get_rng_state()]


def assert_close(ours, theirs, tolerance=2e-4):
    """Gradients that are zero but for rounding are held to the size of the others."""
    size = max((float(x.detach().abs().max()) for x in theirs if x is not None), default=0)
    for a, b in zip(ours, theirs, strict=True):
        exact = b is None or not b.is_floating_point()
        atol = 0 if exact else tolerance * (float(b.detach().abs().max()) + 0.1 * size)
        torch.testing.assert_close(a, b, rtol=0, atol=atol)


def assert_same(network, *args, fast=None, tolerance=2e-4, **kwargs):
    """Two training steps, then one in evaluation. Stepping aside counts as failure."""
    fast = accelerate(copy.deepcopy(network), True) if fast is None else fast
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*runs as written")
        for training in (True, True, False):
            ours, theirs = (step(n.train(training), *args, **kwargs) for n in (fast, network))
            for a, b in zip(ours, theirs, strict=True):
                assert_close(a, b, tolerance)
    return fast


def largest_saved(network, *args, **kwargs):
    """The most values in any tensor that the graph keeps: as written, the filtered channels."""
    nodes, sizes = [network(*args, **kwargs).grad_fn], []
    for node in nodes:
        nodes += [child for child, _ in node.next_functions if child and child not in nodes]
        saved = [getattr(node, name) for name in dir(node) if name.startswith("_saved_")]
        saved += getattr(node, "saved_tensors", ())
        sizes += [x.numel() for x in saved if isinstance(x, torch.Tensor)]
    return max(sizes)


def skips_the_filtering(network, x, **kwargs):
    return largest_saved(network, x, **kwargs) <= 2 * x.numel()
