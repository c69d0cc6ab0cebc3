"""A trained network with the scaling that it was trained behind."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from bistable_dl._code import Code, blaming, supplying
from bistable_dl.errors import InputError
from bistable_dl.models.catalogue import build_network, class_probabilities
from bistable_dl.models.columns import Columns, keywords_for
from bistable_dl.models.ensemble import RMSEnsemble
from bistable_dl.models.inputs import Inputs
from bistable_dl.models.rms import RMSMLP
from bistable_dl.training.decoder import FittedDecoder
from bistable_dl.training.decoders.labels import check_shape
from bistable_dl.training.lightning.examples import chunks
from bistable_dl.training.lightning.isolation import seeded, torch_threads
from bistable_dl.trials import Trials


class FittedNetwork(FittedDecoder):
    """``network(inputs(signals))`` are the outputs; both are plain torch modules.

    ``code`` is that of a user's own network.
    """

    kind = "network"

    def __init__(
        self,
        inputs: Inputs,
        network: nn.Module,
        blueprint: Mapping[str, Any],
        shape: tuple[int, int],
        threads: int | None = 1,
        code: Code | None = None,
    ) -> None:
        super().__init__()
        self.inputs, self.network, self.code = inputs, network.eval(), code
        self.blueprint, self.shape, self.threads = dict(blueprint), shape, threads

    def to(self, device: torch.device | str) -> Self:
        """Predict on this device from now on."""
        self._whole().to(device)
        return self

    def _whole(self) -> nn.Module:
        return nn.ModuleDict({"inputs": self.inputs, "network": self.network})

    def _batches(self, trials: Trials) -> Iterator[tuple[Tensor, dict[str, Tensor]]]:
        check_shape(trials, *self.shape)
        device, start = self.inputs.scale.device, 0
        taken = Columns(keywords_for(self.network, self.blueprint.get("columns", {})))
        columns = {name: values.to(device) for name, values in taken(trials.table).items()}
        for chunk in chunks(trials):
            for batch in chunk.to(device).split(64):
                rows, start = slice(start, start + len(batch)), start + len(batch)
                yield self.inputs(batch), {name: x[rows] for name, x in columns.items()}

    @torch.no_grad()
    def predict_proba(self, trials: Trials) -> NDArray[np.float64]:
        parts = [np.empty((0, self.blueprint["n_classes"]))]
        # A network that draws random numbers in evaluation too must still repeat its predictions.
        device = self.inputs.scale.device
        with torch_threads(self.threads), seeded(0, device) if self.code else nullcontext():
            for x, columns in self._batches(trials):
                with self._blamed(columns):
                    outputs = self.network(x, **columns).cpu().double()
                parts.append(class_probabilities(self.network, outputs).numpy())
        return np.concatenate(parts)

    def _blamed(self, columns: Mapping[str, Tensor]) -> AbstractContextManager[None]:
        """Training never shows a network the -1 of an unseen value, which ``Embedding`` refuses."""
        texts = [name for name in columns if isinstance(self.blueprint["columns"][name], list)]
        if not (unseen := [name for name in texts if (columns[name] < 0).any()]):
            return nullcontext()
        return blaming(f"{self.code}, given {unseen[0]}=-1 for a value that training did not see")

    @torch.no_grad()
    def trial_details(self, trials: Trials) -> dict[str, Any]:
        """Return an RMS network's mean squared error over time, against each class's target."""
        if not isinstance(network := self.network, RMSEnsemble):
            return {}
        classes = torch.arange(self.blueprint["n_classes"], device=self.inputs.scale.device)
        targets, rows = network.targets(classes).reshape(len(classes), 1, -1), []
        with torch_threads(self.threads):
            for x, _ in self._batches(trials):
                courses = [cast(RMSMLP, member).time_course(x) for member in network.members]
                errors = (torch.stack(courses).mean(0)[:, None] - targets).square().mean((2, 3))
                rows += errors.cpu().double().round(decimals=5).tolist()
        return {"squared_errors": rows}

    def state(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        values = {"inputs": self.inputs.settings, "network": self.blueprint, "shape": [*self.shape]}
        values |= {"code": self.blueprint["code"]} if self.code else {}
        weights = self._whole().state_dict()
        if others := [name for name, x in weights.items() if not isinstance(x, Tensor)]:
            raise InputError(f"The network cannot be saved: {others[0]} is not a tensor.")
        return values, {name: x.cpu().numpy().copy() for name, x in weights.items()}

    @classmethod
    def from_state(cls, values: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Self:
        code = Code.recall(values["code"]) if "code" in values else None
        with seeded(0):
            network = build_network(**values["network"])
        n_chans, n_times = values["shape"]
        inputs = Inputs(**values["inputs"])
        fitted = cls(inputs, network, values["network"], (n_chans, n_times), code=code)
        try:
            fitted._whole().load_state_dict({name: torch.tensor(x) for name, x in arrays.items()})
        except RuntimeError as error:
            cause = " ".join(str(error).split())[:300]
            raise InputError(f"The saved weights do not fit the saved network: {cause}") from error
        return fitted

    def __reduce__(self) -> tuple[Any, ...]:
        # torch refuses to pickle constrained layers such as EEGNet's, so plain state goes instead.
        kept = {"history": self.history, "details": self.details, "threads": self.threads}
        return restore, (*self.state(), self.code), kept


def restore(
    values: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]], code: Code | None
) -> FittedNetwork:
    """Rebuild from ``state()``, with the code of a user's own network at hand."""
    with supplying(*filter(None, [code])):
        return FittedNetwork.from_state(values, arrays)
