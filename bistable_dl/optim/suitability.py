"""Whether a network suits the optimizers that step on the whole training set."""

import copy
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from bistable_dl.errors import InputError, listing

MOST_WEIGHTS = 20_000
MOST_JACOBIAN_BYTES = 2 * 10**9


@torch.no_grad()
def check_smooth(
    network: nn.Module, name: str, x: Tensor, keywords: Mapping[str, Tensor], n_trials: int
) -> None:
    """Refuse a network that ``lm`` or ``scg`` cannot train, judged by what it does to ``x``.

    Both compare the loss at nearby weights, so it must not be random. Levenberg-Marquardt also
    differentiates one trial at a time, and keeps a row of the Jacobian for each output.
    """
    before = copy.deepcopy(network.state_dict())
    outputs = network(x, **keywords)
    repeats = torch.allclose(outputs, network(x, **keywords), equal_nan=True)
    others = torch.cat([x[:1], 2 * x[1:] + 1])
    alone = torch.allclose(outputs[:1], network(others, **keywords)[:1], 1e-4, 1e-6, True)
    network.load_state_dict(before)
    if not repeats:
        raise InputError(
            f"optimizer={name} cannot train this network: it needs the same loss from the same "
            f"weights every time, which dropout or other noise{_named(network, 'Dropout')} does "
            "not give. Set its rate to 0, or use optimizer=adamw."
        )
    if name != "lm":
        return
    if not alone:
        raise InputError(
            "optimizer=lm cannot train this network: each trial's output must depend on that "
            f"trial alone, which batch normalisation{_named(network, 'BatchNorm')} does not "
            "give. Use a layer or group norm, optimizer=scg or optimizer=adamw."
        )
    weights = sum(each.numel() for each in network.parameters() if each.requires_grad)
    size = 4 * weights * n_trials * outputs[0].numel()
    if weights > MOST_WEIGHTS or size > MOST_JACOBIAN_BYTES:
        raise InputError(
            f"This network is too large for optimizer=lm: {weights:,} weights and {n_trials:,} "
            f"trials make a Jacobian of {size / 1e9:.2g} GB at each step. The limits are "
            f"{MOST_WEIGHTS:,} weights and {MOST_JACOBIAN_BYTES / 1e9:g} GB. Use optimizer=scg "
            "or optimizer=adamw."
        )


def _named(network: nn.Module, word: str) -> str:
    names = [name for name, layer in network.named_modules() if word in type(layer).__name__]
    return f" (layers: {listing(names, 4)})" if names else ""
