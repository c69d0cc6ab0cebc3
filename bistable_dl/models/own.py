"""A user's network, built from the shapes of the data."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import nn
from torch.nn.parameter import is_lazy

from bistable_dl._code import Code
from bistable_dl.errors import InputError
from bistable_dl.models.columns import Columns, keywords_for
from bistable_dl.models.zoo import channel_info


def own_network(
    code: Mapping[str, Any],
    options: Mapping[str, Any],
    n_chans: int,
    n_times: int,
    n_classes: int,
    sfreq: float,
    n_subjects: int,
    channels: Sequence[Mapping[str, Any]] = (),
    columns: Mapping[str, Any] | None = None,
) -> nn.Module:
    """Call the code that has the identity ``code`` with the shapes that its signature names."""
    found = Code.recall(code)
    network = found.call(
        options,
        n_chans=n_chans,
        n_times=n_times,
        n_outputs=n_classes,
        sfreq=sfreq,
        chs_info=channel_info(channels),
        n_subjects=n_subjects,
    )
    if not isinstance(network, nn.Module):
        raise InputError(
            f"model={found} gives a {type(network).__name__}, where a torch.nn.Module is "
            f"needed.{found.where()}"
        )
    if any(map(is_lazy, network.state_dict(keep_vars=True).values())):
        # Lazy layers take their sizes, and draw their weights, from the first input.
        keywords = keywords_for(network, Columns(columns or {}).zeros(2))
        with found.blamed(always=True), torch.no_grad():
            network.eval()(torch.randn(2, n_chans, n_times), **keywords)
    return network.train()
