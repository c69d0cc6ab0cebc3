"""A trained network with the scaling that it was trained behind."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from bistable_dl.errors import InputError
from bistable_dl.models.catalogue import build_network, class_probabilities
from bistable_dl.models.inputs import Inputs
from bistable_dl.training.decoder import FittedDecoder
from bistable_dl.training.decoders.labels import check_shape
from bistable_dl.training.lightning.isolation import seeded, torch_threads
from bistable_dl.trials import Trials

_CHUNK_VALUES = 2_000_000


def chunks(trials: Trials) -> Iterator[Tensor]:
    """Yield the signals a few megabytes at a time, so a selection is never copied whole."""
    size = max(1, _CHUNK_VALUES // (trials.n_chans * trials.n_times))
    for start in range(0, len(trials), size):
        yield torch.from_numpy(trials.select(slice(start, start + size)).data)


def network_inputs(inputs: Inputs, trials: Trials) -> Tensor:
    """Return all the trials as the network takes them."""
    x, start = torch.empty(len(trials), *inputs.output_shape(trials.n_times)), 0
    for chunk in chunks(trials):
        x[start : start + len(chunk)] = inputs(chunk)
        start += len(chunk)
    return x


class FittedNetwork(FittedDecoder):
    """``network(inputs(signals))`` are the outputs; both are plain torch modules."""

    kind = "network"

    def __init__(
        self,
        inputs: Inputs,
        network: nn.Module,
        blueprint: Mapping[str, Any],
        shape: tuple[int, int],
        threads: int | None = 1,
    ) -> None:
        super().__init__()
        self.inputs, self.network = inputs, network.eval()
        self.blueprint, self.shape, self.threads = dict(blueprint), shape, threads

    def to(self, device: torch.device | str) -> Self:
        """Predict on this device from now on."""
        self._whole().to(device)
        return self

    def _whole(self) -> nn.Module:
        return nn.ModuleDict({"inputs": self.inputs, "network": self.network})

    @torch.no_grad()
    def predict_proba(self, trials: Trials) -> NDArray[np.float64]:
        check_shape(trials, *self.shape)
        parts = [np.empty((0, self.blueprint["n_classes"]))]
        with torch_threads(self.threads):
            for chunk in chunks(trials):
                for batch in chunk.to(self.inputs.scale.device).split(64):
                    outputs = self.network(self.inputs(batch)).cpu().double()
                    parts.append(class_probabilities(self.network, outputs).numpy())
        return np.concatenate(parts)

    def state(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        values = {"inputs": self.inputs.settings, "network": self.blueprint, "shape": [*self.shape]}
        weights = self._whole().state_dict()
        return values, {name: x.cpu().numpy().copy() for name, x in weights.items()}

    @classmethod
    def from_state(cls, values: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Self:
        with seeded(0):
            network = build_network(**values["network"])
        n_chans, n_times = values["shape"]
        fitted = cls(Inputs(**values["inputs"]), network, values["network"], (n_chans, n_times))
        try:
            fitted._whole().load_state_dict({name: torch.tensor(x) for name, x in arrays.items()})
        except RuntimeError as error:
            cause = " ".join(str(error).split())[:300]
            raise InputError(f"The saved weights do not fit the saved network: {cause}") from error
        return fitted
