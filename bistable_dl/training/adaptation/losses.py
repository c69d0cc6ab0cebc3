"""Losses on batches of the test subjects' unlabelled trials."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor, nn

from bistable_dl._code import Code
from bistable_dl.errors import InputError, listing

Criterion = Callable[[Tensor, Mapping[str, Any]], Tensor]
"""Takes the logits, and what ``_OFFERED`` names."""

_OFFERED = ("network", "x", "source_x", "source_y")


def class_confusion(logits: Tensor, temperature: float) -> Tensor:
    """The share of each class's probability that other classes hold too (Jin et al. 2020)."""
    log_p = (logits.float() / temperature).log_softmax(1)
    p = log_p.exp()
    certainty = 1 + (p * log_p).sum(1).exp().detach()
    confusion = p.T @ (certainty[:, None] * p)
    return 1 - (confusion.diagonal() / confusion.sum(1).clamp_min(1e-12)).mean()


@dataclass(frozen=True)
class ClassConfusion:
    temperature: float

    def __call__(self, logits: Tensor, offered: Mapping[str, Any]) -> Tensor:
        return class_confusion(logits, self.temperature)


class OwnCriterion:
    """Calls a user's loss with the arguments that it names."""

    def __init__(self, code: Code, options: Mapping[str, Any] | None) -> None:
        self.code, self.function = code, code.bind(options)
        is_module = isinstance(self.function, nn.Module)
        if is_module and any(p.requires_grad for p in self.function.parameters()):
            raise InputError(
                f"adapt={code} has parameters of its own, which no optimizer would train. Put "
                "them in the network, and reach them through the argument `network`."
            )
        signature = inspect.signature(self.function.forward if is_module else self.function)
        self.names = [name for name in _OFFERED if name in signature.parameters]
        try:
            signature.bind(None, **dict.fromkeys(self.names))
        except TypeError as error:
            raise InputError(
                f"adapt={code} must take the logits first, and then any of {listing(_OFFERED)} "
                f"and adapt.options: {error}.{code.where('__call__')}"
            ) from None

    def __call__(self, logits: Tensor, offered: Mapping[str, Any]) -> Tensor:
        loss = self.function(logits, **{name: offered[name] for name in self.names})
        if not (isinstance(loss, Tensor) and loss.numel() == 1 and loss.requires_grad):
            raise InputError(
                f"adapt={self.code} must return one number that has a gradient, as a tensor."
                + self.code.where("__call__")
            )
        return loss.reshape(())


@dataclass(frozen=True)
class ExtraLoss:
    """What a training step adds. ``subjects`` holds each test subject's rows of the target."""

    criterion: Criterion
    weight: float
    subjects: Sequence[NDArray[Any]]

    def rows(self, size: int, seed: int) -> NDArray[np.intp]:
        """Draw a batch from one subject, so that the loss cannot separate subjects for classes."""
        rng = np.random.default_rng([seed, 1])
        own = self.subjects[int(rng.integers(len(self.subjects)))]
        return np.resize(rng.permutation(own), size)

    def __call__(
        self, network: nn.Module, x: Tensor, logits: Tensor, source_x: Tensor, source_y: Tensor
    ) -> Tensor:
        offered = dict(zip(_OFFERED, (network, x, source_x, source_y), strict=True))
        return self.weight * self.criterion(logits, offered)
