"""Saving a fitted decoder with all that it takes to apply it, and loading it again."""

import importlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mne

from bistable_dl import __version__
from bistable_dl._cache.hashing import plain
from bistable_dl._code import Code, CodeError, CodeNotGivenError, is_code, supplying
from bistable_dl.errors import InputError, listing
from bistable_dl.studies import Study
from bistable_dl.training.decoder import FittedDecoder
from bistable_dl.training.export import own_code
from bistable_dl.training.export.container import Arrays, damaged, read_file, write_file
from bistable_dl.training.export.marks import seen_marks
from bistable_dl.training.export.saved_decoder import SavedDecoder
from bistable_dl.trials import Trials

# A file picks a row of this table, and can name no other code. Rows are never removed.
KINDS = {
    "linear": ("bistable_dl.training.decoders.classical", "FittedLinear"),
    "network": ("bistable_dl.training.decoders.fitted_network", "FittedNetwork"),
    "wavelet": ("bistable_dl.training.decoders.wavelet.fitted", "FittedWavelet"),
    "ensemble": ("bistable_dl.training.adaptation.ensemble", "FittedEnsemble"),
    "estimator": ("bistable_dl.training.decoders.scikit", "FittedEstimator"),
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
    """Write a decoder to one file. Of a user's own code it holds the name and digest, no more.

    Parameters
    ----------
    path
        The file, by custom ``NAME.bdl``.
    fitted
        What a decoder's ``fit`` returned.
    study
        What prepared the trials. Without one, the saved decoder takes prepared trials only.
    trials
        Those it was fitted on. They give its channels, rate, window and classes.
    config
        Its model, optimizer, search and seed are kept as a description.
    """
    kind = getattr(fitted, "kind", None)
    own = Code.of_class(fitted) if isinstance(fitted, FittedDecoder) else None
    if own is None and (kind not in KINDS or not isinstance(fitted, _fitted_class(kind))):
        raise InputError(
            f"A {type(fitted).__name__} cannot be saved. Saving takes what a decoder's fit() "
            "returns."
        )
    values, arrays = fitted.state()
    header = {
        "kind": "own" if own else kind,
        "state": values,
        "classes": trials.classes,
        "ch_names": trials.ch_names,
        "ch_types": trials.info.get_channel_types(),
        "sfreq": trials.sfreq,
        "tmin": trials.tmin,
        "n_times": trials.n_times,
        "recipe": None if study is None else own_code.recipe(study, trials),
        "simulated": trials.provenance.simulated or (study is not None and study.simulated),
        "seen": seen_marks(fitted, study, trials),
        "about": {
            "bistable_dl": __version__,
            "n_trials": len(trials),
            "n_subjects": len(trials.subjects),
            **_without_folders({k: x for k, x in plain(config or {}).items() if k in _DESCRIBED}),
        },
    }
    if own:
        header["fitted_class"] = own.identity()
    if own_code.identities(header):
        header["probe"] = own_code.probe(fitted, trials)
    write_file(Path(path).expanduser(), plain(header), arrays)


def _without_folders(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_folders(item) for key, item in value.items()}
    return Path(value).name if is_code(value) else value


def load_decoder(path: str | Path, model: Any = None, data: Any = None) -> SavedDecoder:
    """Open a saved decoder. Nothing in the file is run, and it causes no import of a user's code.

    Parameters
    ----------
    path
        A file from ``export=``, ``keep_weights=true`` or ``save_decoder``.
    model
        For a decoder of your own code: ``"FILE.py:Name"``, or the class or function itself. If
        it was edited since and no longer gives the same outputs, it is refused.
    data
        Likewise your subclass of ``Study``, if it decided how recordings are cut into trials.

    Returns
    -------
    SavedDecoder
    """
    file = Path(path).expanduser()
    header, arrays = read_file(file)
    codes = [Code.of(given) for given in (model, data) if given is not None]
    try:
        with supplying(*codes):
            saved = _rebuild(header, arrays, None if model is None else codes[0])
    except CodeNotGivenError as error:
        name = header.get("about", {}).get("model", {}).get("id", error.args[0])
        name = name if header["kind"] == "own" else error.args[0]
        if ":" in name:  # a library's
            raise InputError(
                f"{file} was trained with {name}, and a saved file never runs code unasked. Name "
                f'it: --model {name}, or in Python load_decoder(..., model="{name}").'
            ) from None
        raise InputError(
            f"{file} was trained with your own {name}, and a saved file never runs code unasked. "
            f"Name it: --model FILE.py:{name}, or in Python load_decoder(..., model={name}). The "
            "results folder has a copy under code/."
        ) from None
    except CodeError as error:
        raise InputError(f"{file} cannot be loaded: {error}") from error
    except InputError as error:
        advice = f"If a later release than {__version__} wrote it, upgrade bistable-dl."
        advice = f"Has {codes[0]} changed since it was trained?" if codes else advice
        raise InputError(f"{file} cannot be loaded: {error} {advice}") from error
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise damaged(file, f"its header does not describe a decoder ({error!r})") from error
    own_code.check_given(file, header, saved, model and codes[0], data and codes[-1])
    return saved


def _rebuild(header: Mapping[str, Any], arrays: Arrays, model: Code | None) -> SavedDecoder:
    if header["kind"] == "own":
        if model is None:
            raise CodeNotGivenError(header["fitted_class"]["name"])
        kind = own_code.fitted_class(header["fitted_class"], model)
    elif header["kind"] in KINDS:
        kind = _fitted_class(header["kind"])
    else:
        raise InputError(f"its kind {header['kind']!r} is not one of {listing(KINDS)}.")
    try:
        study, lacking = header["recipe"] and Study.from_recipe(header["recipe"]), None
    except CodeNotGivenError as error:
        study, lacking = None, error.args[0]
    return SavedDecoder(
        fitted=kind.from_state(header["state"], arrays),
        study=study,
        lacking_study=lacking,
        info=mne.create_info(
            header["ch_names"], header["sfreq"], header["ch_types"], verbose="error"
        ),
        classes=tuple(header["classes"]),
        tmin=float(header["tmin"]),
        n_times=int(header["n_times"]),
        simulated=bool(header["simulated"]),
        about=dict(header["about"]),
    )
