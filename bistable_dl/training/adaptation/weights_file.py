"""Reading starting weights. Nothing in a file is ever run."""

import json
import pickle
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import torch
from torch import Tensor

from bistable_dl.errors import InputError, suggestion
from bistable_dl.training.adaptation.ensemble import member_arrays
from bistable_dl.training.export.container import read_file

_IN_A_FOLDER = ("model.safetensors", "pytorch_model.bin")
_KINDS = "a saved decoder, a safetensors file or a torch state dict"


@dataclass(frozen=True)
class Weights:
    """A file's tensors, and what it says of their training. ``None`` is what it does not say."""

    tensors: Mapping[str, Tensor]
    ch_names: list[str] | None = None
    classes: list[str] | None = None
    sfreq: float | None = None
    seen: list[str] | None = None


def read_weights(name: str | Path) -> Weights:
    """Read a file, or a folder that braindecode's ``save_pretrained`` wrote."""
    path, described = Path(name).expanduser(), {}
    if path.is_dir():
        described = _described(path / "config.json")
        path = next((path / each for each in _IN_A_FOLDER if (path / each).is_file()), path)
    if not path.is_file():
        hint = suggestion(path.name, (other.name for other in path.parent.glob("*")))
        raise InputError(f"model.weights={name} must be {_KINDS}, on this machine.{hint}")
    with path.open("rb") as stream:
        is_safetensors = stream.read(9)[8:] == b"{"
    if not is_safetensors:
        return Weights(_state_dict(path), **described)
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            if (file.metadata() or {}).get("format", "").startswith("bistable-dl"):
                return _saved_decoder(path)
            return Weights({key: file.get_tensor(key) for key in file.keys()}, **described)  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise InputError(f"model.weights={name} is cut short or garbled ({error}).") from error


def _described(config: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
        values = json.loads(config.read_bytes())
        names = [channel["ch_name"] for channel in values.get("chs_info") or ()]
        return {"ch_names": names or None, "sfreq": values.get("sfreq")}
    return {}


def _state_dict(path: Path) -> dict[str, Tensor]:
    try:
        found = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, ValueError) as error:
        raise InputError(
            f"model.weights={path} is not {_KINDS}, or it holds objects that only running its code "
            "could rebuild. Save the weights alone: torch.save(network.state_dict(), FILE)."
        ) from error
    for key in ("state_dict", "model_state_dict", "model"):
        if isinstance(found, Mapping) and isinstance(found.get(key), Mapping):
            found = found[key]
    items = found.items() if isinstance(found, Mapping) else ()
    if not (tensors := {str(key): x for key, x in items if isinstance(x, Tensor)}):
        raise InputError(f"model.weights={path} holds no named tensors.")
    return tensors


def _saved_decoder(path: Path) -> Weights:
    header, arrays = read_file(path)
    if header["kind"] == "ensemble":
        arrays = member_arrays(arrays, 0)
    tensors = {
        name.removeprefix("network."): torch.tensor(x)
        for name, x in arrays.items()
        if name.startswith("network.")
    }
    if not tensors:
        raise InputError(f"model.weights={path} is a {header['kind']} decoder, not a network.")
    described = {key: header.get(key) for key in ("ch_names", "classes", "sfreq", "seen")}
    return Weights(tensors, **described)
