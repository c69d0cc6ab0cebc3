"""MNE's own files of events and annotations, saved beside a recording."""

from __future__ import annotations

from pathlib import Path

import mne
import pandas as pd

from bistable_dl.errors import InputError
from bistable_dl.io.identifiers import bare_stem, stem_of
from bistable_dl.io.opened import while_unchanged

_ENDINGS = ("eve.fif", "eve.fif.gz", "eve.txt", "eve.lst", "annot.fif")


def beside(path: Path) -> Path | None:
    """Return the ``NAME-eve.fif``, or the like, of the recording ``NAME_raw.fif``."""
    endings = [".eve", *(mark + ending for ending in _ENDINGS for mark in "-_")]
    names = (stem + ending for stem in (stem_of(path), bare_stem(path)) for ending in endings)
    return next(filter(Path.is_file, map(path.with_name, names)), None)


def is_event_file(path: Path) -> bool:
    return path.name.lower().endswith((".eve", *_ENDINGS))


@while_unchanged(4096)
def has_own_events(path: Path) -> bool:
    """Tell whether a file may have epochs, triggers, or annotations other than bad spans."""
    if not path.name.lower().endswith((".fif", ".fif.gz")):
        return True
    try:
        raw = mne.io.read_raw_fif(path, allow_maxshield="yes", verbose="error")
    except ValueError:
        return True
    if any(not name.lower().startswith(("bad", "edge")) for name in raw.annotations.description):
        return True
    return "stim" in raw.get_channel_types() and bool(raw.get_data("stim").any())


def read_events(path: Path, raw: mne.io.BaseRaw, sfreq: float) -> pd.DataFrame:
    """Return events from the first stored sample; the file counts from the acquisition's start.

    ``sfreq`` is the rate of the recording's samples, which ``data.sfreq`` may have corrected.
    """
    try:
        if path.name.endswith("annot.fif"):
            marks = mne.read_annotations(path)
            since = marks.onset - (raw.first_time if marks.orig_time else 0)
            stretch = raw.info["sfreq"] / sfreq
            table = {"onset": since * stretch, "duration": marks.duration * stretch}
            return pd.DataFrame(table).assign(event=list(map(str, marks.description)))
        events = mne.read_events(path)
    except Exception as error:
        raise InputError(f"{path} cannot be read as MNE's events ({error}).") from error
    samples = events[:, 0] - raw.first_samp
    if 2 * ((samples < 0) | (samples >= raw.n_times)).sum() > len(samples):
        raise InputError(
            f"{path} has events from sample {events[0, 0]} to {events[-1, 0]}, and the recording "
            f"runs from {raw.first_samp} to {raw.last_samp}. Was it resampled or cropped since?"
        )
    return pd.DataFrame(
        {"onset": samples / sfreq, "duration": 0.0, "event": events[:, 2].astype(str)}
    )
