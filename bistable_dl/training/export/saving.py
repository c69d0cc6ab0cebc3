"""Saving a fitted decoder with all that it takes to apply it, and loading it again."""

import importlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mne

from bistable_dl import __version__
from bistable_dl._cache.hashing import plain
from bistable_dl.errors import InputError, listing
from bistable_dl.studies import Study
from bistable_dl.training.decoder import FittedDecoder
from bistable_dl.training.export.container import Arrays, damaged, read_file, write_file
from bistable_dl.training.export.saved_decoder import SavedDecoder
from bistable_dl.trials import Trials

# A file picks a row of this table, and can name no other code. Rows are never removed.
KINDS = {
    "linear": ("bistable_dl.training.decoders.classical", "FittedLinear"),
    "network": ("bistable_dl.training.decoders.fitted_network", "FittedNetwork"),
    "wavelet": ("bistable_dl.training.decoders.wavelet.fitted", "FittedWavelet"),
}
# The rest of a configuration holds folders and accounts, which a shared file should not give away.
_DESCRIBED = ("model", "optimizer", "search", "seed")


def _fitted_class(kind: str) -> type[FittedDecoder]:
    module, name = KINDS[kind]
    found: type[FittedDecoder] = getattr(importlib.import_module(module), name)
    return found


def save_decoder(
    path: str | Path,
    fitted: FittedDecoder,
    study: Study | None,
    trials: Trials,
    config: Mapping[str, Any] | None = None,
) -> None:
    """Write a decoder to one file.

    ``trials`` are those it was fitted on, and give its channels, rate, window and classes.
    ``study`` prepared them; without one, the saved decoder takes prepared trials only. Of
    ``config``, the model, optimizer, search and seed are kept as a description.
    """
    kind = getattr(fitted, "kind", None)
    if kind not in KINDS or not isinstance(fitted, _fitted_class(kind)):
        raise InputError(
            f"A {type(fitted).__name__} cannot be saved. Saving takes what a built-in decoder's "
            f"fit() returns, of the kinds {listing(KINDS)}."
        )
    values, arrays = fitted.state()
    header = {
        "kind": kind,
        "state": values,
        "classes": trials.classes,
        "ch_names": trials.ch_names,
        "ch_types": trials.info.get_channel_types(),
        "sfreq": trials.sfreq,
        "tmin": trials.tmin,
        "n_times": trials.n_times,
        "recipe": None if study is None else study.recipe(trials),
        "simulated": trials.provenance.simulated or (study is not None and study.simulated),
        "about": {
            "bistable_dl": __version__,
            "n_trials": len(trials),
            "n_subjects": len(trials.subjects),
            **{key: value for key, value in (config or {}).items() if key in _DESCRIBED},
        },
    }
    write_file(Path(path).expanduser(), plain(header), arrays)


def load_decoder(path: str | Path) -> SavedDecoder:
    """Open a file from ``export=`` or ``save_decoder``. Nothing in the file is run."""
    file = Path(path).expanduser()
    header, arrays = read_file(file)
    try:
        return _rebuild(header, arrays)
    except InputError as error:
        raise InputError(
            f"{file} cannot be loaded: {error} If a later release than {__version__} wrote it, "
            "upgrade bistable-dl."
        ) from error
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise damaged(file, f"its header does not describe a decoder ({error!r})") from error


def _rebuild(header: Mapping[str, Any], arrays: Arrays) -> SavedDecoder:
    if header["kind"] not in KINDS:
        raise InputError(f"its kind {header['kind']!r} is not one of {listing(KINDS)}.")
    return SavedDecoder(
        fitted=_fitted_class(header["kind"]).from_state(header["state"], arrays),
        study=None if header["recipe"] is None else Study.from_recipe(header["recipe"]),
        info=mne.create_info(
            header["ch_names"], header["sfreq"], header["ch_types"], verbose="error"
        ),
        classes=tuple(header["classes"]),
        tmin=float(header["tmin"]),
        n_times=int(header["n_times"]),
        simulated=bool(header["simulated"]),
        about=dict(header["about"]),
    )
