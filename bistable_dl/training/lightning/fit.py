"""One fit of any ``nn.Module`` on tensors, in Lightning."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from bistable_dl.errors import InputError
from bistable_dl.models.ensemble import RMSEnsemble
from bistable_dl.optim.suitability import check_smooth
from bistable_dl.training.decoder import FitContext
from bistable_dl.training.lightning.examples import Examples
from bistable_dl.training.lightning.job import Job, Network, NetworkFit, run
from bistable_dl.training.parts import Training
from bistable_dl.training.settings import FirstOrder, OptimizerSettings, TrainerSettings

Values = Tensor | NDArray[Any]


def fit_network(
    build: Callable[[], Network],
    x: Values,
    y: Values,
    optimizer: OptimizerSettings,
    *,
    validation: tuple[Values, Values] | None = None,
    trainer: TrainerSettings | None = None,
    context: FitContext | None = None,
    **parts: Any,
) -> NetworkFit[Network]:
    """Train a network on tensors, as they are.

    Parameters
    ----------
    build
        Returns the network, and is called under ``context.seed``.
    x
        ``(trials, ...)`` inputs.
    y
        Integers ``(trials,)`` are class indices, and the loss is the cross-entropy of the
        network's logits (for ``LM``, the squared error of their softmax). Real numbers in the
        shape of the outputs are the wanted outputs, and the loss is their mean squared error.
    optimizer
        With ``LM`` and ``SCG`` the network trains in evaluation mode, without dropout or batch
        statistics.
    validation
        ``(x, y)`` of held-out trials.
    trainer
        The device, the precision and other arguments of Lightning's ``Trainer``.
    context
        The seed, a folder for checkpoints, and where progress and live values go.
    **parts
        ``scheduler``, ``callbacks`` and ``debug``, as a network decoder takes them.

    Returns
    -------
    NetworkFit
        Its ``network`` is trained, on the CPU and in evaluation mode. ``history`` is the curve,
        and ``details`` what the fit chose.
    """
    training = Training(optimizer=optimizer, trainer=trainer or TrainerSettings(), **parts)
    train = _examples(x, y)
    start = None
    if not isinstance(optimizer, FirstOrder):
        start = partial(_made_smooth, optimizer.name, train.take(slice(2))[0].clone(), len(train))
    return run(
        Job(
            build=build,
            start=start,
            train=train,
            validation=None if validation is None else _examples(*validation),
            training=training,
            context=context or FitContext(),
        )
    )


def _made_smooth(name: str, x: Tensor, n_trials: int, network: nn.Module) -> dict[str, Any]:
    network.eval()
    if not isinstance(network, RMSEnsemble):  # fit_restarts bounds its own memory
        check_smooth(network, name, x.cpu(), {}, n_trials)
    return {}


def _examples(x: Values, y: Values) -> Examples:
    if len(x) != len(y) or not len(x):
        raise InputError(f"A fit needs a target for each trial, not {len(y)} for {len(x)} trials.")
    targets = torch.as_tensor(y)
    targets = targets.float() if targets.is_floating_point() else targets.long()
    return Examples(torch.as_tensor(x, dtype=torch.float32), targets)
