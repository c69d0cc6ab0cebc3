"""Networks from plain values, so that a saved decoder names nothing outside this table.

``own`` builds only from code that the user has named; see ``Code.recall``.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from bistable_dl.errors import check_choice
from bistable_dl.models.eegnet_fast.network import FastEEGNet
from bistable_dl.models.ensemble import RMSEnsemble
from bistable_dl.models.own import own_network
from bistable_dl.models.zoo import braindecode_network

ARCHITECTURES: dict[str, Callable[..., nn.Module]] = {
    "rms": RMSEnsemble,
    "eegnet_fast": FastEEGNet,
    "braindecode": braindecode_network,
    "own": own_network,
}


def build_network(architecture: str, **arguments: Any) -> nn.Module:
    """Return an untrained network."""
    check_choice("architecture", architecture, ARCHITECTURES)
    return ARCHITECTURES[architecture](**arguments)


def class_probabilities(network: nn.Module, outputs: Tensor) -> Tensor:
    """Use the network's own ``probabilities`` if it has one; otherwise its outputs are logits."""
    own = getattr(network, "probabilities", None)
    probabilities: Tensor = own(outputs) if own else outputs.softmax(1)
    return probabilities
