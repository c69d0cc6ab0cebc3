"""Putting a file's weights into a network for other channels and classes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from bistable_dl.errors import InputError, listing
from bistable_dl.io.channel_names import standard_name
from bistable_dl.training.adaptation.weights_file import Weights
from bistable_dl.training.lightning.isolation import seeded
from bistable_dl.trials import Trials

Build = Callable[[Trials], nn.Module]
Axes = dict[str, dict[int, int]]
"""For some of a network's tensors, the axes that change in size, and by how much."""


def transplant(
    weights: Weights, network: nn.Module, build: Build, trials: Trials
) -> dict[str, Any]:
    """Load what fits into ``network``, which is ``build(trials)``, and list what became of all.

    Which tensors are the head, and which axes are channels, shows in how the network changes when
    it is built for another number of classes or channels.
    """
    state = network.state_dict()
    sources = _sources(list(weights.tensors), list(state))
    head = _axes(state, build, _with_another_class(trials))
    channels, channel_axes = _channels(weights, state, build, trials)
    classes = _positions(trials.classes, weights.classes or trials.classes)
    same_classes = sorted(classes) == list(range(len(weights.classes or classes)))
    loaded = {}
    for name, source in sources.items():
        x: Tensor | None = weights.tensors[source]
        for axis, growth in channel_axes.get(name, {}).items():
            x = _by_channel(x, state[name], axis, channels, weights) if growth == 1 else None
        if name in head:
            x = _by_class(x, head[name], classes) if same_classes else None
        if x is not None and x.shape == state[name].shape:
            loaded[name] = x
    body = [name for name, _ in network.named_parameters() if name not in head]
    _check_enough(body or list(state), loaded, state, sources, weights)
    network.load_state_dict(loaded, strict=False)
    return {
        "loaded": list(loaded),
        "fresh": [name for name in state if name not in loaded],
        "unused": sorted(set(weights.tensors) - {sources[name] for name in loaded}),
        "head_replaced": any(name not in loaded for name in head),
        "new_channels": [
            name for name, at in zip(trials.ch_names, channels, strict=True) if at < 0
        ],
    }


def _sources(stored: list[str], wanted: list[str]) -> dict[str, str]:
    """Pair names, though a wrapper such as ``module.`` or ``network.`` stands before either's."""

    def prefixes(names: list[str]) -> list[str]:
        found = (".".join([*name.split(".")[:n], ""]) for n in (0, 1, 2) for name in names)
        return list(dict.fromkeys(found))

    def stripped(names: list[str], prefix: str) -> dict[str, str]:
        return {name.removeprefix(prefix): name for name in names if name.startswith(prefix)}

    def paired(ours: dict[str, str], theirs: dict[str, str]) -> dict[str, str]:
        return {name: theirs[short] for short, name in ours.items() if short in theirs}

    ours = [stripped(wanted, each) for each in prefixes(wanted)]
    ours = [names for names in ours if len(names) == len(wanted)]
    return max(
        (paired(own, stripped(stored, each)) for each in prefixes(stored) for own in ours),
        key=len,
        default={},
    )


def _with_another_class(trials: Trials) -> Trials:
    few = trials.select(slice(0, 0)).data
    classes = [*trials.classes, "+".join(trials.classes)]
    # The whole table, since a network can be built for its number of subjects.
    blank = torch.zeros(()).expand(len(trials), *few.shape[1:]).numpy()
    return Trials(blank, trials.table, trials.info, classes, trials.tmin)


def _without_last_channel(trials: Trials) -> Trials:
    few = trials.select(slice(0, 0)).pick(trials.ch_names[:-1])
    blank = torch.zeros(()).expand(len(trials), few.n_chans, few.n_times).numpy()
    return trials.with_data(blank, few.info)


def _axes(state: Mapping[str, Tensor], build: Build, trials: Trials) -> Axes:
    try:
        with seeded(0):
            other = build(trials).state_dict()
    except InputError:
        return {}  # the network is made for these very trials
    return {
        name: {
            axis: abs(a - b)
            for axis, (a, b) in enumerate(zip(x.shape, other[name].shape, strict=False))
            if a != b
        }
        for name, x in state.items()
        if name in other and x.shape != other[name].shape
    }


def _positions(names: Sequence[str], among: Sequence[str]) -> list[int]:
    rows = {name: row for row, name in enumerate(among)}
    return [rows.get(name, -1) for name in names]


def _channels(
    weights: Weights, state: Mapping[str, Tensor], build: Build, trials: Trials
) -> tuple[list[int], Axes]:
    """Return each channel's position in the file, and the axes that must be rearranged for it."""
    ours = [standard_name(name) for name in trials.ch_names]
    theirs = [standard_name(name) for name in weights.ch_names or ours]
    positions = _positions(ours, theirs)
    if ours == theirs:
        return positions, {}
    axes = _axes(state, build, _without_last_channel(trials)) if len(ours) > 1 else {}
    fixed = not axes and any(len(ours) in x.shape for x in state.values())
    if max(positions) < 0 or (fixed and len(ours) == len(theirs)):
        raise InputError(
            f"model.weights were trained on the channels {listing(theirs, 70)}, and these trials "
            f"have {listing(ours, 70)}. "
            + ("They share none." if max(positions) < 0 else "The network takes no n_chans.")
            + " Choose and order them with data.channels, or rename them with data.channel_names."
        )
    return positions, axes


def _by_channel(
    x: Tensor | None, fresh: Tensor, axis: int, positions: list[int], weights: Weights
) -> Tensor | None:
    """Rearrange one axis. Entries after the channels, such as ``timed_mlp``'s cosines, stay."""
    stored, others = len(weights.ch_names or ()), fresh.shape[axis] - len(positions)
    if x is None or x.ndim != fresh.ndim or others < 0 or x.shape[axis] != stored + others:
        return None
    rows = torch.tensor([*positions, *range(stored, stored + others)])
    x = x.index_select(axis, rows.clamp_min(0))
    if x.shape == fresh.shape or axis:
        # A new channel starts without any say where channels are mixed, and fresh in its own rows.
        new = (slice(None),) * axis + (rows < 0,)
        x[new] = 0 if axis else fresh[new].to(x)
    return x


def _by_class(x: Tensor | None, axes: Mapping[int, int], positions: list[int]) -> Tensor | None:
    if x is None or positions == sorted(positions):
        return x
    for axis in axes:
        if axis >= x.ndim or x.shape[axis] != len(positions):
            return None
        x = x.index_select(axis, torch.tensor(positions))
    return x


def _check_enough(
    needed: list[str],
    loaded: Mapping[str, Tensor],
    state: Mapping[str, Tensor],
    sources: Mapping[str, str],
    weights: Weights,
) -> None:
    lacking = [name for name in needed if name not in loaded]
    if 2 * len(lacking) <= len(needed):
        return
    if misshapen := [name for name in lacking if name in sources]:
        first = misshapen[0]
        stored = tuple(weights.tensors[sources[first]].shape)
        cause = f"{first} has shape {stored} there and {tuple(state[first].shape)} here"
    else:
        cause = f"it has {listing(weights.tensors, 4)}, and the network {listing(lacking, 4)}"
    raise InputError(
        f"model.weights fits only {len(needed) - len(lacking)} of the network's {len(needed)} "
        f"parameters: {cause}. Use the model and the settings that the file was trained with."
    )
