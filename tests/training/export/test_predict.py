import mne
import numpy as np
import pandas as pd
import pytest

from bistable_dl import InputError
from bistable_dl.studies import MEGSwitch
from bistable_dl.training import load_decoder, make_decoder, save_decoder
from tests.simulation.small import SIZES
from tests.training.export.builders import recording


@pytest.fixture
def decoder(saved_lda):
    return load_decoder(saved_lda)


def test_files_raw_trials_and_arrays_all_give_the_training_probabilities(decoder, saved_study):
    trials = saved_study.load()
    expected = make_decoder("lda", bins=4).fit(trials).predict_proba(trials)
    raw = recording(0).reorder_channels(decoder.ch_names[::-1])
    for signals in (saved_study.path, trials, trials.pick(raw.ch_names), trials.data):
        np.testing.assert_allclose(decoder.predict_proba(signals), expected, atol=1e-9)
    np.testing.assert_allclose(decoder.predict_proba(raw), expected[:20], atol=1e-4)
    at_onsets = decoder.predict(raw, onsets=[2, 6])
    np.testing.assert_allclose(at_onsets[["p_right", "p_left"]], expected[[0, 2]], atol=1e-4)
    assert at_onsets["label"].tolist() == ["", ""]


def test_a_new_recording_is_decoded_at_another_rate_and_as_epochs(decoder):
    raw = recording(7, sfreq=200)
    truth = ["left" if name == "T1" else "right" for name in raw.annotations.description]
    for signals in (raw, mne.Epochs(raw, tmin=-1, tmax=1.5, baseline=None)):
        table = decoder.predict(signals)
        assert table["label"].tolist() == table["predicted"].tolist() == truth


def test_lost_trials_are_warned_of(decoder):
    with pytest.warns(UserWarning, match="1 trials got no prediction"):
        assert len(decoder.predict(recording(7).crop(tmax=40.5))) == 19


def test_wrong_signals_are_named(decoder, saved_study):
    trials = saved_study.load()
    cases = [
        (recording(7).drop_channels("O2"), {}, "O2"),
        (trials.pick(decoder.ch_names[1:]), {}, "Fp1"),
        (trials.with_data(trials.data, tmin=0), {}, "tmin=-0.25"),
        (trials.data[:, :, :9], {}, "6 channels, 80 samples"),
        (trials.data * np.nan, {}, "NaN"),
        (trials, {"step": 1}, "apply to recordings"),
        (recording(7), {"onsets": [np.nan]}, "onsets"),
    ]
    for signals, options, message in cases:
        with pytest.raises(InputError, match=message):
            decoder.predict(signals, **options)


def test_a_simulated_switch_decoder_keeps_its_windows_and_its_mark(tmp_path):
    study = MEGSwitch(simulation=SIZES["meg_switch"], resample=100, band=[1, 40], ica=None)
    trials = study.load()
    fitted = make_decoder("lda", bins=1).fit(trials)
    save_decoder(tmp_path / "switch.bdl", fitted, study, trials)
    decoder, source = load_decoder(tmp_path / "switch.bdl"), study.sources()[0]
    table = decoder.predict(decoder.trials(source))
    assert table["simulated"].all() and table["label"].tolist() == trials.table["label"].tolist()
    np.testing.assert_allclose(table["p_transition"], fitted.predict_proba(trials)[:, 0], atol=1e-9)
    again = decoder.predict(source, onsets=table["onset"])
    np.testing.assert_allclose(again["p_transition"], table["p_transition"], atol=1e-9)


def predict(cli, saved_lda, folder, *arguments):
    status, printed = cli("predict", saved_lda, *arguments, "--out", folder / "out.csv")
    written = (folder / "out.csv").exists()
    return status, printed, pd.read_csv(folder / "out.csv") if written else None


def test_command_writes_a_row_per_trial_of_each_file_once(cli, saved_lda, tmp_path):
    for day in ("monday", "tuesday"):
        (tmp_path / day).mkdir()
        recording(len(day)).save(tmp_path / day / "a_raw.fif")
    inputs = tmp_path / "monday", tmp_path / "tuesday/a_raw.fif", tmp_path / "*/a_raw.fif"
    status, printed, table = predict(cli, saved_lda, tmp_path, *inputs)
    assert status == 0 and "100.0 %" in printed and "simulated" not in printed
    assert table["recording"].value_counts().tolist() == [20, 20]
    assert table["label"].equals(table["predicted"]) and table["trial"].is_unique
    np.testing.assert_allclose(table["p_left"] + table["p_right"], 1)


def test_command_slides_or_takes_other_events(cli, saved_lda, tmp_path):
    raw, file = recording(7, names=("11", "12")), tmp_path / "new_raw.fif"
    raw.save(file)
    truth = ["left" if name == "11" else "right" for name in raw.annotations.description]
    status, printed, table = predict(cli, saved_lda, tmp_path, file)
    assert status == 2 and table is None and "11" in printed and "step" in printed

    table = predict(cli, saved_lda, tmp_path, file, "data.classes={left:11,right:12}")[2]
    assert table["label"].tolist() == table["predicted"].tolist() == truth
    table = predict(cli, saved_lda, tmp_path, file, "data.stimulus=[11,12]")[2]
    assert table["label"].isna().all() and table["predicted"].tolist() == truth
    table = predict(cli, saved_lda, tmp_path, file, "--step", 0.25)[2]
    np.testing.assert_allclose(table["onset"], np.arange(0.25, 43.01, 0.25))
    assert table.set_index("onset")["predicted"][raw.annotations.onset].tolist() == truth


def test_a_missing_channel_is_named_and_costs_only_its_file(cli, saved_lda, tmp_path):
    recording(7).save(tmp_path / "good_raw.fif")
    recording(8).drop_channels("O1").save(tmp_path / "short_raw.fif")
    status, printed, table = predict(cli, saved_lda, tmp_path, tmp_path / "*.fif")
    assert (
        status == 2
        and "short_raw" in printed
        and "decoder needs O1" in printed
        and len(table) == 20
    )


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("data.band=[1,2]", "cannot be changed"),
        ("data.classes={up:T1}", "right, left"),
        ("data.classes={up", "Cannot read"),
        ("absent.edf", "absent.edf does not exist"),
    ],
)
def test_command_names_mistakes(cli, saved_lda, saved_study, tmp_path, argument, message):
    status, printed, table = predict(cli, saved_lda, tmp_path, saved_study.path, argument)
    assert status == 2 and message in printed and table is None


def test_twelve_real_subjects_decode_the_other_four(cli, real_data, tmp_path):
    folders = sorted(path for path in (real_data / "physionet").iterdir() if path.is_dir())
    status, printed = cli(
        *("train", "data=recordings", f"data.path={real_data / 'physionet'}", "model=lda"),
        f"data.subjects=[{','.join(folder.name for folder in folders[:12])}]",
        *("data.classes={left:T1,right:T2}", "data.tmin=0", "data.tmax=3", "data.band=[0.5,40]"),
        *("data.resample=80", "data.channels=ten_twenty", "protocol.folds=2", "logger=none"),
        *(f"out={tmp_path}/runs", f"export={tmp_path}/real.bdl"),
    )
    assert status == 0, printed
    files = [file for folder in folders[12:] for file in folder.glob("*.edf")]
    status, printed, table = predict(cli, tmp_path / "real.bdl", tmp_path, *files)
    assert (status, len(table)) == (0, 180), printed
    # Guessing passes 56 % once in twenty tries.
    assert (table["label"] == table["predicted"]).mean() > 0.68
