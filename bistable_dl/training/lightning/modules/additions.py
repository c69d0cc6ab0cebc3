"""What a fit adds to a Lightning module, the user's own included, and takes off again."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pytorch_lightning as pl
from torch import Tensor, nn

from bistable_dl._cache.hashing import derive_seed
from bistable_dl.errors import InputError
from bistable_dl.models.columns import keywords_for
from bistable_dl.training.lightning.batches import moved
from bistable_dl.training.lightning.examples import Batch, Examples
from bistable_dl.training.lightning.modules.network import columns_of


def defines(module: Any, hook: str) -> bool:
    """Whether a Lightning module, or its class, has a hook of its own."""
    kind = module if isinstance(module, type) else type(module)
    usual = getattr(pl.LightningModule, hook)
    return issubclass(kind, pl.LightningModule) and getattr(kind, hook) is not usual


@contextmanager
def replaced(holder: Any, name: str, function: Callable[..., Any]) -> Iterator[None]:
    """Give one object another method inside the block. Its class stays as it is."""
    vars(holder)[name] = function
    try:
        yield
    finally:
        del vars(holder)[name]


def with_target_loss(
    module: pl.LightningModule, network: nn.Module, extra: Any, target: Examples, seed: int
) -> Callable[..., Any]:
    """Return ``training_step`` with a loss on unlabelled trials of the test subjects added."""
    if not module.automatic_optimization:
        raise InputError(
            "adapt= adds a loss to the one that training_step returns, and this module steps its "
            "optimizers itself. Use automatic optimization, or adapt=batch_norm."
        )
    step = module.training_step

    @functools.cache
    def seeds(epoch: int) -> Iterator[int]:
        return itertools.count(derive_seed(seed, "target", epoch, module.global_rank))

    @functools.wraps(step)
    def training_step(batch: Batch, *arguments: Any, **keywords: Any) -> Any:
        if (result := step(batch, *arguments, **keywords)) is None:
            return None
        rows = extra.rows(len(batch[0]), next(seeds(module.current_epoch)))
        unlabelled = moved(target.take(rows), module.device)
        outputs = network(unlabelled[0], **keywords_for(network, columns_of(unlabelled)))
        added: Tensor = extra(network, unlabelled[0], outputs, batch[0], batch[1])
        if isinstance(result, Mapping):
            return {**result, "loss": result["loss"] + added}
        return result + added

    return training_step
