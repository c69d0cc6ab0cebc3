"""Planted saccades and muscle bursts cost their trials, and no others."""

import mne
import numpy as np
import pytest
from scipy.signal import lfilter

from bistable_dl.errors import InputError
from bistable_dl.studies import Recordings

SFREQ, SACCADE, BLINK, BURST = 500, 3, 7, 12


def write(folder, epochs=False, sfreq=SFREQ, eog="eog"):
    rng, time = np.random.default_rng(0), np.arange(62 * SFREQ) / SFREQ
    x = lfilter([1], [1, -0.9], rng.standard_normal((5, len(time)))) * 2e-6 + 1e-3
    x[4] += 60e-6 * (time > 3 * SACCADE + 1.5)
    x[4] += 300e-6 * np.exp(-0.5 * ((time - 3 * BLINK - 1.5) / 0.06) ** 2)
    x[:2] += 15e-6 * rng.standard_normal((2, len(time))) * (abs(time - 3 * BURST - 1.5) < 0.15)
    info = mne.create_info(["T7", "T8", "Cz", "Pz", "Left"], sfreq, ["eeg"] * 4 + [eog])
    raw = mne.io.RawArray(x, info)
    raw.set_annotations(mne.Annotations(1 + 3 * np.arange(20), 0, ["a", "b"] * 10))
    if epochs:
        mne.Epochs(raw, tmin=-0.5, tmax=1.5, baseline=None).save(folder / "sub-1-epo.fif")
    else:
        raw.save(folder / "sub-1_raw.fif")
    return {"path": folder, "classes": ["a", "b"], "tmin": 0, "tmax": 1}


@pytest.mark.parametrize("epochs", [False, True])
def test_only_the_trials_with_a_saccade_or_a_burst_are_dropped(tmp_path, epochs):
    keys = write(tmp_path, epochs) | {"band": [None, 40], "resample": 120}

    def dropped(artifacts):
        origin = Recordings(**keys, artifacts=artifacts).load().provenance
        assert origin.uses_test_signals  # the limits come from the whole recording
        lost = origin.dropped
        return {int(t.split(":")[1]) - 1: why for t, why in lost[["trial", "reason"]].to_numpy()}

    assert dropped(["saccades", "muscle"]) == {
        SACCADE: "bad span (BAD_saccades)",
        BURST: "bad span (BAD_muscle)",
    }
    assert list(dropped({"saccades": 5, "muscle": 1000})) == [SACCADE]


def test_a_recording_that_cannot_show_the_artifact_is_refused(tmp_path):
    keys = write(tmp_path, sfreq=80, eog="eeg")
    with pytest.raises(InputError, match="needs EOG"):
        Recordings(**keys, artifacts="saccades").load()
    with pytest.raises(InputError, match="none above 36 Hz"):
        Recordings(**keys, artifacts="muscle").load()


@pytest.mark.parametrize("epochs", [False, True])
def test_ocular_coefficients_from_the_recording_are_those_of_mne(tmp_path, epochs):
    keys = write(tmp_path, epochs)
    (file,) = tmp_path.iterdir()
    signals = (mne.read_epochs if epochs else mne.io.read_raw)(file, preload=True)
    x = np.moveaxis(signals.get_data(), -2, 0)
    x[:4] += np.array([0.5, 0.2, -0.1, 0]).reshape(-1, *[1] * (x.ndim - 1)) * x[4]
    signals._data = np.moveaxis(x, 0, -2)
    signals.save(file, overwrite=True)
    whole = mne.io.RawArray(x.reshape(5, -1), signals.info).set_eeg_reference([])
    coefficients = mne.preprocessing.EOGRegression().fit(whole).coef_

    plain, eog = (Recordings(**keys, channels=kind).load().data for kind in ("eeg", "eog"))
    corrected = Recordings(**keys, ocular="recording").load()
    expected = plain - coefficients @ (eog - x[4].mean())
    np.testing.assert_allclose(corrected.data, expected, atol=2e-9)
    assert corrected.provenance.uses_test_signals
