"""Small fits for the tests of this package."""

import torch

from bistable_dl.models.rms import RMSMLP


def planted(n_trials=24, n_chans=4, n_times=11, hidden=(5, 3), n_classes=2, seed=0):
    """A network, correlated signals whose class shifts one channel, and their targets."""
    generator = torch.Generator().manual_seed(seed)
    y = torch.arange(n_trials) % n_classes
    x = torch.randn(n_trials, n_chans, n_times, generator=generator)
    x += torch.randn(n_trials, 1, n_times, generator=generator)
    x[torch.arange(n_trials), y % n_chans] += 1.5
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        model = RMSMLP(n_chans, hidden, n_classes)
    return model, x / 2, model.targets(y)


def flat(model):
    return torch.nn.utils.parameters_to_vector(model.parameters()).detach().clone()


@torch.no_grad()
def rms_error(model, x, targets):
    return float((model(x) - targets).square().mean().sqrt())
