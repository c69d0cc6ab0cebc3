"""From the ``loss.`` keys to a function of a network's outputs and the classes."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from bistable_dl._code import blaming
from bistable_dl.errors import InputError
from bistable_dl.models.catalogue import class_probabilities
from bistable_dl.training.parts import Loss

LossFunction = Callable[[Tensor, Tensor], Tensor]


def make_loss(loss: Loss, y: Tensor, **offered: Any) -> LossFunction | None:
    """Return the function of ``(logits, y)``, or ``None`` for the network's usual loss.

    ``y`` are the training trials' classes, and ``offered`` holds ``n_outputs``.
    """
    if loss == Loss():
        return None
    counts = torch.bincount(y, minlength=offered["n_outputs"])
    if loss.code is not None:
        function: LossFunction = loss.code.bind(loss.options, class_counts=counts, **offered)
        return function
    weight = None
    if loss.class_weight == "balanced":
        weight = (len(y) / ((counts > 0).sum() * counts)).nan_to_num(posinf=0.0)
    elif loss.class_weight is not None:
        weight = torch.tensor(loss.class_weight, dtype=torch.float32)
        if len(weight) != len(counts):
            raise InputError(
                f"loss.class_weight has {len(weight)} weights for {len(counts)} classes."
            )
    return nn.CrossEntropyLoss(weight, label_smoothing=loss.label_smoothing)


def loss_of(network: nn.Module, outputs: Tensor, y: Tensor, own: LossFunction | None) -> Tensor:
    """Apply ``own`` to the logits, or else the usual loss: see ``wanted_outputs``."""
    if own is not None:
        if hasattr(network, "probabilities"):
            outputs = class_probabilities(network, outputs).clamp_min(1e-12).log()
        given = f"The loss, given logits {tuple(outputs.shape)} and class indices {tuple(y.shape)}"
        with blaming(given, always=True):
            loss = own(outputs, y)
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            found = tuple(loss.shape) if isinstance(loss, Tensor) else type(loss).__name__
            raise InputError(
                f"The loss returned {found}, and must return one number as a tensor. Take the "
                "mean over the batch."
            )
        if outputs.requires_grad and not loss.requires_grad:
            raise InputError(
                "The loss has no gradient. Compute it from the logits with torch's operations "
                "alone: .item(), .detach(), argmax and NumPy all cut the gradient off."
            )
        return loss.reshape(())
    if (wanted := wanted_outputs(network, outputs, y)) is None:
        return nn.functional.cross_entropy(outputs, y)
    return nn.functional.mse_loss(outputs.to(wanted.dtype), wanted)


def residuals(network: nn.Module, outputs: Tensor, y: Tensor) -> Tensor:
    """Return the errors whose squares Levenberg-Marquardt minimises."""
    if (wanted := wanted_outputs(network, outputs, y)) is None:
        return outputs.softmax(1) - (
            y[:, None] == torch.arange(outputs.shape[1], device=y.device)
        ).to(outputs.dtype)
    return outputs - wanted


def wanted_outputs(network: nn.Module, outputs: Tensor, y: Tensor) -> Tensor | None:
    """Return the targets of a squared error, or ``None`` if the outputs are logits.

    Real ``y`` are such targets. A network with a ``targets`` method makes them from classes.
    """
    if not y.is_floating_point():
        if not callable(targets := getattr(network, "targets", None)):
            return None
        y = targets(y)
    if y.shape != outputs.shape:
        raise InputError(
            f"The targets of a batch have shape {tuple(y.shape)}, and the network's outputs "
            f"{tuple(outputs.shape)}. Real targets must have the outputs' shape, or each output "
            "would be compared with every target. Class indices must be integers."
        )
    return y
