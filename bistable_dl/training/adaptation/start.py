"""``model.weights`` and ``model.freeze``. Importing this needs no torch.

A ``decoder`` here is a ``NetworkDecoder``, which imports this.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from bistable_dl._cache.fingerprint import file_digest
from bistable_dl.errors import InputError
from bistable_dl.trials import Trials

if TYPE_CHECKING:
    from torch import nn


def start_identity(weights: str | Path | None) -> dict[str, Any]:
    """Return what stands for the file in a decoder's identity: its content, not its name."""
    if weights is None:
        return {}
    if not (path := Path(weights).expanduser()).exists():
        raise InputError(
            f"model.weights={weights} does not exist. It must be a file on this machine: a saved "
            "decoder, a safetensors file or a torch state dict."
        )
    return {"weights": file_digest(path)}


def check_start(decoder: Any, trials: Trials) -> None:
    """Refuse weights that do not fit, and layers to freeze that are not there."""
    if decoder.weights is None and not decoder.freeze:
        return
    if decoder.optimizer.name == "lm":
        raise InputError(
            "optimizer=lm trains all weights from random starts, so it takes neither "
            "model.weights nor model.freeze. Use optimizer=adamw or optimizer=scg."
        )
    apply_start(decoder, decoder.build(trials), trials)


def apply_start(decoder: Any, network: nn.Module, trials: Trials) -> dict[str, Any]:
    """Load and freeze in ``network``, and return the details that say what was done."""
    from bistable_dl.training.adaptation.layers import freeze

    details: dict[str, Any] = {}
    if decoder.weights is not None:
        from bistable_dl.training.adaptation.transplant import transplant
        from bistable_dl.training.adaptation.weights_file import read_weights

        listed = transplant(read_weights(decoder.weights), network, decoder.build, trials)
        details["weights"] = {"file": str(decoder.weights), **listed}
    if decoder.freeze:
        details["frozen"] = freeze(network, decoder.freeze, "model.freeze")
    return details
