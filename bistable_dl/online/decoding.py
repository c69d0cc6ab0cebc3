"""A saved decoder applied to the latest stretch of a stream."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl.errors import InputError, listing
from bistable_dl.io.calibration import AMPLITUDES
from bistable_dl.io.recording import Recording
from bistable_dl.online.layout import Layout
from bistable_dl.preprocessing.alignment import RunningAlignment
from bistable_dl.studies.pipeline.cutting import cut_recording
from bistable_dl.trials import Trials

if TYPE_CHECKING:
    from bistable_dl.training.export.saved_decoder import SavedDecoder

# Seconds of past that the filters run over; a causal 0.5 Hz high-pass has forgotten by then.
CONTEXT = 20.0
_TYPES = ("eeg", "eog", "ecg", "emg", "mag", "grad", "seeg", "ecog", "dbs")


class LiveDecoder:
    """Prepares each trial with the decoder's own recipe, from what has arrived by its end.

    ``lookahead`` waits for that many more seconds. ``differences`` says where the result can
    differ from that of the whole recording.
    """

    def __init__(self, saved: SavedDecoder, lookahead: float = 0.0) -> None:
        if saved.study is None:
            raise InputError(
                "This decoder was saved without a study, so it cannot prepare a stream's signal. "
                "Save it with `bistable-dl train ... export=FILE`."
            )
        self._saved, self._trained, self._lookahead = saved, saved.study, lookahead
        self.classes = tuple(saved.classes)
        self.study = dataclasses.replace(
            saved.study, channels=saved.ch_names, ica=None, artifacts=None
        )
        self.extent = (0, 0, 0)
        """Samples needed before the stimulus and from it on, and those wanted before that."""
        self._aligned = RunningAlignment()
        # One trial whose signal is replaced, since a new table takes as long as the filters.
        self._slot = np.zeros((1, len(saved.ch_names), saved.n_times), dtype=np.float32)
        table = pd.DataFrame({"label": [""]})
        self._trial = Trials(self._slot, table, saved.info, saved.classes, saved.tmin)
        self._only_eeg = set(saved.info.get_channel_types()) == {"eeg"}

    def differences(self) -> list[str]:
        study, notes = self._trained, []
        if study.phase != "causal" and (study.band or study.notch or study.resample):
            notes.append(
                "The decoder was trained with zero-phase filters, which look ahead. Live they see "
                f"{self._lookahead:g} s past the trial and then its mirror image, so predictions "
                "can differ from offline ones. Train with data.phase=causal, or raise --lookahead."
            )
        if study.ica:
            notes.append("ICA needs a whole recording, so live trials keep their artifacts.")
        if study.artifacts:
            notes.append("data.artifacts needs a whole recording, so no live trial is dropped.")
        if study.ocular == "recording":
            notes.append(f"Ocular coefficients come from the last {CONTEXT:g} s, not a recording.")
        if study.align not in (None, "causal"):
            notes.append(
                "Live, alignment uses the trials so far, so early ones differ from offline ones. "
                "Train with data.align=causal."
            )
        if self._saved.simulated:
            notes.append("The decoder was trained on simulated data.")
        return notes

    def attach(self, layout: Layout) -> None:
        """Check that the signal has what the decoder needs."""
        saved = self._saved
        if missing := [name for name in saved.ch_names if name not in layout.ch_names]:
            raise InputError(
                f"The decoder needs the channels {listing(missing)}; the signal has "
                f"{listing(layout.ch_names, 70)}."
            )
        scales = dict(zip(layout.ch_names, layout.scales, strict=True))
        if unknown := [name for name in saved.ch_names if math.isnan(scales[name])]:
            raise InputError(
                f"The stream states no unit for {listing(unknown, 5)}, and the decoder needs "
                "one. Give it with --unit, such as --unit uV."
            )
        self._scales = np.nan_to_num(layout.scales, nan=scales[saved.ch_names[0]])[:, None]
        known = dict(zip(saved.ch_names, saved.info.get_channel_types(), strict=True))
        types = [
            known.get(name, "eog" if "eog" in name.lower() else kind if kind in _TYPES else "misc")
            for name, kind in zip(layout.ch_names, layout.ch_types, strict=True)
        ]
        self._info = mne.create_info(list(layout.ch_names), layout.sfreq, types, verbose="error")
        end = saved.tmin + saved.n_times / saved.sfreq + self._lookahead
        # One sample of the slower rate to spare at each end, for rounding in the resampling.
        spare = math.ceil(layout.sfreq / saved.sfreq) if layout.sfreq != saved.sfreq else 0
        before, after = (math.ceil(max(x, 0) * layout.sfreq) + spare for x in (-saved.tmin, end))
        self.extent = (before, max(after, 1), round(CONTEXT * layout.sfreq))
        # A trial of faint noise loads the libraries, builds the filters and finds any mismatch.
        noise = np.random.default_rng(0).normal(size=(len(types), sum(self.extent)))
        saved.predict_proba(self._trials(self._cut(1e-15 * noise)))

    def _cut(self, signals: NDArray[np.float64]) -> NDArray[np.float32]:
        """The study's preprocessing. ``trials_from`` would spend longer on events and tables."""
        saved = self._saved
        onset = (signals.shape[1] - self.extent[1]) / self._info["sfreq"]
        plan = pd.DataFrame({"onset": [onset], "reason": [""]})
        recording = Recording(mne.io.RawArray(signals, self._info, verbose="error"), plan)
        window = (saved.tmin, saved.tmin + saved.n_times / saved.sfreq)
        cut = cut_recording(self.study, recording, plan, window)
        if reason := cut.plan["reason"].iloc[0]:
            raise InputError(reason)
        if cut.data.shape[1] < len(saved.ch_names):
            raise InputError(f"channels that the decoder needs are unusable. {' '.join(cut.notes)}")
        return cut.data

    def _trials(self, data: NDArray[np.float32]) -> Trials:
        self._slot[:] = data
        return self._trial

    def predict(self, window: NDArray[np.float64]) -> dict[str, Any]:
        """Return the fields of a ``prediction`` entry, for a window that ``extent`` describes."""
        try:
            data = self._cut(window * self._scales)
        except InputError as error:
            return {"status": "unusable", "message": str(error)}
        trials = self._trials(self._aligned(data) if self.study.align else data)
        probabilities = self._saved.predict_proba(trials)[0]
        return {
            "status": "ok",
            "message": self._doubt(data),
            "predicted": self.classes[int(probabilities.argmax())],
            "probabilities": dict(zip(self.classes, probabilities.tolist(), strict=True)),
        }

    def _doubt(self, data: NDArray[np.float32]) -> str:
        """Streams often state the wrong unit, and the prediction is then worthless."""
        size = float(np.median(data.std(axis=2)))
        least, usual, most = AMPLITUDES["eeg"]
        if self._only_eeg and not least <= size <= most:
            return f"amplitudes are about {size:.2g} V, where {usual:g} is usual; check the unit"
        return ""
