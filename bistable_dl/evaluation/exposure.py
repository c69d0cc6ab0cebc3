"""What a result has seen of the subjects that it is tested on."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bistable_dl.errors import InputError, listing
from bistable_dl.evaluation.protocols.base import Fold
from bistable_dl.evaluation.protocols.rows import NO_ROWS, Rows, joined
from bistable_dl.training.adaptation.settings import Adaptation
from bistable_dl.training.decoder import Decoder
from bistable_dl.training.export.marks import subject_marks
from bistable_dl.trials import Trials


def inner_decoder(decoder: Decoder) -> Any:
    """Return the decoder that a search is around, or else the decoder itself."""
    return getattr(decoder, "decoder", decoder) if hasattr(decoder, "search") else decoder


def adaptation_of(decoder: Decoder) -> Adaptation | None:
    """Return a network's ``adapt``. Other decoders have none, and train on calibration trials."""
    found = getattr(inner_decoder(decoder), "adapt", None)
    return found if isinstance(found, Adaptation) else None


def adapted_rows(decoder: Decoder, fold: Fold) -> Rows:
    """Return the test subjects' rows that the decoder's ``adapt`` is given."""
    adapt = adaptation_of(decoder)
    if adapt is None or adapt.sees == "nothing":
        return NO_ROWS
    calibrates = adapt.sees == "labelled" or fold.base is not None or len(fold.calibration)
    return fold.calibration if calibrates else fold.test


def trained_rows(decoder: Decoder, fold: Fold) -> Rows:
    """Return the rows that the decoder trains on, but for validation trials."""
    return joined([fold.train, fold.calibration]) if adaptation_of(decoder) is None else fold.train


def seen_rows(decoder: Decoder, fold: Fold) -> Rows:
    """Return every row whose signal has a say in the fold's weights."""
    return joined([trained_rows(decoder, fold), fold.validation, adapted_rows(decoder, fold)])


def _starting_weights(decoder: Decoder) -> Any:
    if adaptation_of(decoder) is None or inner_decoder(decoder).weights is None:
        return None
    from bistable_dl.training.adaptation.weights_file import read_weights

    return read_weights(inner_decoder(decoder).weights)


def exposure(
    decoder: Decoder, data: Any, trials: Trials, folds: Sequence[Fold], cache: Path | None = None
) -> dict[str, Any]:
    """Return ``test_subject_seen`` and ``uses_test_signals``, refusing what cannot be evaluated.

    ``data`` is the study of ``trials``, or the trials themselves.
    """
    adapt = adaptation_of(decoder) or Adaptation()
    if adapt.sees == "labelled" and all(f.base is None and not len(f.calibration) for f in folds):
        raise InputError(
            f"adapt={adapt.name} learns from a test subject's calibration trials, and this "
            "protocol gives none. Use protocol=calibration."
        )
    subjects = trials.table["subject"].to_numpy()
    if (weights := _starting_weights(decoder)) and weights.seen:
        marks = subject_marks(None if isinstance(data, Trials) else data, trials, cache)
        tested = dict.fromkeys(subjects[joined([fold.test for fold in folds])])
        if known := [name for name in tested if not marks[name].isdisjoint(weights.seen)]:
            raise InputError(
                f"model.weights={inner_decoder(decoder).weights} has seen recordings of the test "
                f"subjects {listing(known)}, so their scores would be too high. Leave them out "
                "with data.subjects, here or when you train the weights."
            )
    adapts = any(len(adapted_rows(decoder, fold)) for fold in folds)
    signals = trials.provenance.uses_test_signals or (adapts and adapt.sees == "unlabelled")
    labelled = (adapts and adapt.sees == "labelled") or any(
        np.isin(subjects[joined([trained_rows(decoder, fold), fold.validation])], own).any()
        for fold in folds
        for own in [np.unique(subjects[fold.test])]
    )
    seen = "labelled" if labelled else "unlabelled" if signals else "nothing"
    return {"test_subject_seen": seen, "uses_test_signals": bool(signals)}


def exposure_notes(
    decoder: Decoder, folds: Sequence[Fold], trials: Trials | None = None
) -> list[str]:
    """Say how the test subjects' trials and the starting weights are used."""
    adapt, notes = adaptation_of(decoder), []
    calibrates = any(len(fold.calibration) for fold in folds)
    if adapt is None:
        notes += ["Calibration trials joined the training trials."] * calibrates
    elif adapt.sees == "unlabelled":
        which = "calibration" if calibrates else "test"
        notes.append(f"adapt={adapt.name} used the signals of the {which} trials, without labels.")
    elif adapt.sees == "nothing" and calibrates:
        notes.append(
            "adapt=none uses no calibration trial, so every size scores the same. "
            "adapt=finetune learns from them."
        )
    if weights := _starting_weights(decoder):
        notes += _weights_notes(inner_decoder(decoder), weights, trials)
    return notes


def _weights_notes(decoder: Any, weights: Any, trials: Trials | None) -> list[str]:
    from bistable_dl.training.adaptation.start import apply_start

    notes = []
    if trials is not None:
        done = apply_start(decoder, decoder.build(trials), trials)["weights"]
        parts = {"Not loaded": "fresh", "Unused": "unused", "New channels": "new_channels"}
        notes.append(
            f"model.weights gave {len(done['loaded'])} tensors, and the head was "
            f"{'replaced' if done['head_replaced'] else 'kept'}."
            + "".join(
                f" {say}: {listing(done[key], 6)}." for say, key in parts.items() if done[key]
            )
        )
        if weights.sfreq and not np.isclose(weights.sfreq, trials.sfreq, rtol=1e-3):
            notes.append(
                f"model.weights learned at {weights.sfreq:g} Hz and these trials have "
                f"{trials.sfreq:g}, which moves its filters. Set data.resample={weights.sfreq:g}."
            )
    if weights.ch_names is None:
        notes.append("model.weights names no channels, so they were taken in the trials' order.")
    if weights.seen is None:
        notes.append(
            "model.weights does not say whose recordings it learned from. If the test subjects "
            "were among them, the scores are too high."
        )
    return notes
