"""braindecode's models, built by name, with its failures put in the user's terms."""

import importlib
import inspect
import traceback
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from importlib import metadata
from types import ModuleType
from typing import Any

import mne
import numpy as np
import torch
from torch import nn

from bistable_dl.errors import InputError, check_choice

_FROM_THE_DATA = ("n_chans", "n_times", "n_outputs", "sfreq", "chs_info", "input_window_seconds")


@contextmanager
def _old_montage_names() -> Iterator[None]:
    """braindecode asks for ``standard_1020``, which MNE 1.13 renamed and 1.14 is to refuse."""
    make = mne.channels.make_standard_montage

    def renamed(kind: str, *arguments: Any, **keywords: Any) -> Any:
        name = kind.replace("standard_", "colin27_")
        known = name in mne.channels.get_builtin_montages()
        return make(name if known else kind, *arguments, **keywords)

    mne.channels.make_standard_montage = renamed
    try:
        yield
    finally:
        mne.channels.make_standard_montage = make


def import_models() -> ModuleType:
    """Import ``braindecode.models``, or say how to mend the installation."""
    try:
        with warnings.catch_warnings(), _old_montage_names():
            warnings.simplefilter("ignore")
            return importlib.import_module("braindecode.models")
    except (ImportError, OSError, RuntimeError) as error:
        cause = _summary(error)
        if "torchaudio" not in "".join(traceback.format_exception(error)):
            raise InputError(
                f"braindecode did not import ({cause}). Run: pip install --upgrade braindecode"
            ) from error
        raise InputError(
            f"braindecode needs torchaudio, and torchaudio ({_version('torchaudio')}) does not "
            f"load with torch {torch.__version__}: {cause}\n"
            "Both must be builds of one kind. A CPU-only torch with the default torchaudio, which "
            "links to CUDA, is the usual cause. Install them together, from one source:\n"
            "  pip install --force-reinstall torch torchaudio\n"
            "For CPU-only builds, add --index-url with PyTorch's CPU index. model=eegnet_fast "
            "trains without braindecode."
        ) from error


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _summary(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"


def channel_info(channels: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Return plain descriptions of channels in the form of MNE's ``info["chs"]``."""
    return [{**channel, "loc": np.pad(channel["loc"], (0, 9))} for channel in channels]


def _named(names: list[str], _: nn.Module, arguments: Any, keywords: dict[str, Any]) -> Any:
    """Labram finds each channel's embedding by its name, at every call."""
    return arguments, {"ch_names": names, **keywords}


def braindecode_network(
    name: str,
    n_chans: int,
    n_times: int,
    n_classes: int,
    sfreq: float | None,
    options: Mapping[str, Any],
    channels: Sequence[Mapping[str, Any]] | None = None,
) -> nn.Module:
    """Return a model that maps ``(batch, n_chans, n_times)`` to logits, or say why it cannot.

    ``channels`` holds each one's ``ch_name``, ``kind`` and position ``loc``, for the models that
    use the montage. An ``activation`` option may name a layer of ``torch.nn``.
    """
    registry = import_models().util
    models = registry.models_dict | getattr(registry, "interpolated_models_dict", {})
    check_choice("model.name", name, models)
    accepted = inspect.signature(models[name].__init__).parameters
    own = [key for key in accepted if key not in (*_FROM_THE_DATA, "self", "args", "kwargs")]
    # Some models, such as BIOT, take lengths in samples straight from the rate.
    sfreq = int(sfreq) if sfreq is not None and float(sfreq).is_integer() else sfreq
    arguments = {"n_chans": n_chans, "n_times": n_times, "n_outputs": n_classes, "sfreq": sfreq}
    for key, value in options.items():
        check_choice(f"model.options of {name}: key", key, own)
        if key.startswith("activation") and isinstance(value, str):
            check_choice(f"model.options.{key}", value, nn.modules.activation.__all__)
            value = getattr(nn, value)
        arguments[key] = value
    described: dict[str, Any] = dict(arguments)
    if channels is not None and "chs_info" in accepted:
        described["chs_info"] = channel_info(channels)
    try:
        with warnings.catch_warnings(), _old_montage_names(), torch.no_grad():
            warnings.simplefilter("ignore")
            network: nn.Module = models[name](**described)
            if channels and "ch_names" in inspect.signature(network.forward).parameters:
                names = [channel["ch_name"] for channel in channels]
                network.register_forward_pre_hook(partial(_named, names), with_kwargs=True)
            outputs = network.eval()(torch.randn(2, n_chans, n_times))
    except Exception as error:  # each model fails in its own way on sizes that it cannot take
        raise InputError(
            f"braindecode's {name} cannot take {n_chans} channels x {n_times} samples with the "
            f"options {dict(options)} ({_summary(error)}). Change model.options, or the trials "
            "through data.tmax, data.resample or data.channels."
        ) from error
    if not isinstance(outputs, torch.Tensor) or outputs.shape != (2, n_classes):
        found = (
            tuple(outputs.shape) if isinstance(outputs, torch.Tensor) else type(outputs).__name__
        )
        raise InputError(
            f"braindecode's {name} returns {found} for 2 trials, not a score for each of "
            f"{n_classes} classes. Choose a classifier of whole trials with model.name."
        )
    return network.train()
