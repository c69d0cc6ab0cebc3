"""A user's own code in a saved decoder: named there, and supplied by whoever loads it."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bistable_dl._code import Code, CodeError
from bistable_dl._code.libraries import OURS
from bistable_dl.errors import InputError
from bistable_dl.studies import Recordings, Study
from bistable_dl.training.decoder import FittedDecoder
from bistable_dl.training.export.saved_decoder import SavedDecoder
from bistable_dl.trials import Trials

# What these decide either does not concern a new recording, or is written out in the recipe.
_IN_THE_RECIPE = {
    *("sources", "check", "simulated", "generated", "kind", "selection_keys", "default_conditions"),
    *("class_events", "class_names", "trial_window", "_abc_impl"),
}


def recipe(study: Study, trials: Trials) -> dict[str, Any]:
    """Return a study's recipe. That of a user's subclass names its code only if it is needed."""
    values = study.recipe(trials)
    classes = type(study).__mro__
    base: Any = next(kind for kind in classes if kind.__module__.partition(".")[0] in OURS)
    base = Recordings if base is Study else base
    own = [kind for kind in classes if kind not in base.__mro__]
    fields = {field.name for field in dataclasses.fields(base)}
    changed = {name for kind in own for name in vars(kind) if hasattr(base, name)} - fields
    if own and all(name in _IN_THE_RECIPE or name[:2] == "__" for name in changed):
        values = {key: x for key, x in values.items() if key in {*fields, "class_order"}}
        return values | {"kind": base.kind}
    return values


def identities(value: Any) -> list[Mapping[str, Any]]:
    """Return the identity of each piece of a user's code that saved values name."""
    if isinstance(value, Mapping):
        if set(value) == {"name", "digest"}:
            return [value]
        value = list(value.values())
    return [x for part in value for x in identities(part)] if isinstance(value, list) else []


def fitted_class(identity: Mapping[str, Any], model: Code) -> type[FittedDecoder]:
    """Find a user's ``FittedDecoder`` beside the ``Decoder`` that they named."""
    found = model.beside(identity["name"].rpartition(":")[2])
    if not (isinstance(found, type) and issubclass(found, FittedDecoder)):
        raise CodeError(f"{identity['name']}, beside {model}, is not a FittedDecoder.")
    return found


def _on_noise(fitted: FittedDecoder, like: Any, scale: float) -> Any:
    # The older generator, since NumPy promises that its stream never changes.
    noise = np.random.RandomState(0).standard_normal((4, len(like.ch_names), like.n_times))
    trials = Trials.from_arrays(
        scale * noise,
        sfreq=like.sfreq,
        ch_names=like.ch_names,
        ch_types=like.info.get_channel_types(),
        classes=like.classes,
        tmin=like.tmin,
    )
    return np.asarray(fitted.predict_proba(trials))


def probe(fitted: FittedDecoder, trials: Trials) -> dict[str, Any] | None:
    """Return a decoder's answers to fixed noise, by which edited code can be judged."""
    scale = float(trials.select(slice(32)).data.std(axis=2, dtype=float).mean())
    with suppress(Exception):  # it may need columns that noise lacks
        return {"scale": scale, "probabilities": _on_noise(fitted, trials, scale)}
    return None


def check_given(
    file: Path,
    header: Mapping[str, Any],
    saved: SavedDecoder,
    model: Code | None,
    data: Code | None,
) -> None:
    """Refuse code that the file has no use for, or that was edited and behaves differently."""
    if data and "code" not in (header["recipe"] or {}):
        raise InputError(f"{file} prepares recordings without a Study of yours. Leave out {data}.")
    if data and data.identity() != header["recipe"]["code"]:
        warnings.warn(f"{data} is not the code that cut the training trials.", stacklevel=3)
    if model is None:
        return
    if header["kind"] != "own" and f"{model.name}'" not in str(header["state"]):
        raise InputError(f"{file} holds a built-in model. Leave out {model}.")
    if not model.is_own or model.identity() in identities(header["state"]):
        return
    if not (known := header.get("probe")):
        warnings.warn(f"{model} may not be the code that was trained.", stacklevel=3)
        return
    with model.blamed():
        found = _on_noise(saved.fitted, saved, known["scale"])
    if not np.allclose(found, known["probabilities"], atol=2e-3):
        raise InputError(
            f"{model} is not the code that {file} was trained with, and gives other outputs from "
            "the same weights. The results folder has a copy of that code under code/."
        )
