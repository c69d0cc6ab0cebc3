"""Each kind of study: the papers' simulated ones, public sets, real recordings, and configs."""

import dataclasses
import json

import mne
import numpy as np
import pandas as pd
import pytest
import yaml

from bistable_dl import InputError, studies
from bistable_dl._cache.hashing import plain
from bistable_dl.presets import conf_folder
from bistable_dl.studies import (
    MOABB,
    Alertness,
    Combined,
    MEGImagery,
    MEGSwitch,
    NeckerEEG,
    PhysioNet,
    Recordings,
    Study,
)
from tests.studies.builders import CHANNELS, drops, make_raw, notes, save, study

CONFIGS = sorted(path.stem for path in (conf_folder() / "data").glob("[a-z]*.yaml"))


@pytest.mark.parametrize("name", CONFIGS)
def test_a_config_lists_every_key_of_its_study_with_the_same_default(name):
    folder = conf_folder() / "data"
    config = {}
    for file in ("_base", name):
        config |= yaml.safe_load((folder / f"{file}.yaml").read_text(encoding="utf-8"))
    kind = getattr(studies, config.pop("_target_").removeprefix("bistable_dl.studies."))
    assert config.pop("id") == name
    del config["defaults"]
    assert config.keys() == plain(kind()).keys()
    # A preset of a public study only fills in the keys of data=recordings.
    assert config == plain(kind() if kind.kind == name else kind(**config))


def test_simulated_necker_trials_have_the_papers_shape():
    trials = NeckerEEG(subjects=[2]).load()
    assert trials.data.shape[1:] == (19, 250) and trials.provenance.simulated
    assert trials.subjects == ["02"] and set(trials.table["condition"]) == {"key", "voice"}
    assert set(trials.table["contrast"]) == {0.15, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85}
    assert (trials.table["reaction_time"] > 0).all() and set(drops(trials)) <= {"unanswered"}


def test_simulated_imagery_gives_hands_or_legs_on_the_papers_sensors():
    legs = MEGImagery(
        simulation={"subjects": 1, "runs": 1}, task="legs", channels="ten_twenty"
    ).load()
    assert legs.data.shape[1:] == (19, 625) and legs.ch_names[0] == "MEG0521"
    assert set(legs.table["event"]) == {"left_leg", "right_leg"}


def test_simulated_switches_are_cleaned_by_ica_and_survive_a_recipe():
    settings = MEGSwitch(simulation={"subjects": 1, "sfreq": 250, "block_seconds": 20})
    trials = settings.load()
    assert trials.data.shape[1:] == (160, 300) and trials.provenance.uses_test_signals
    assert "1 for blinks and 1 for heartbeat" in notes(trials)
    assert "necker_continuous" in set(trials.table["condition"])
    rebuilt = Study.from_recipe(json.loads(json.dumps(settings.recipe(trials))))
    again = rebuilt.trials_from(settings.sources()[0], trials.ch_names)
    np.testing.assert_array_equal(again.data, trials.data)


def test_simulated_alertness_has_the_columns_that_its_analysis_needs():
    trials = Alertness(subjects=[1]).load()
    assert trials.ch_names == ["O1", "O2", "P3", "P4", "Pz"] and trials.tmin == -1.5
    assert {"reaction_time", "cohort", "true_type", "distraction"} <= set(trials.table)


def test_the_simulators_settings_change_the_identity_and_need_simulated_data():
    changes = [{}, {"effect": 0}, {"seed": 1}, {"simulation": {"subjects": 3}}]
    assert len({json.dumps(NeckerEEG(**keys).identity()) for keys in changes}) == 4
    with pytest.raises(InputError, match="simulator only"):
        NeckerEEG(path="study", effect=0)


def test_the_simulators_sizes_do_not_touch_a_users_recordings(tmp_path):
    save(tmp_path, make_raw())
    sized = NeckerEEG(path=tmp_path, simulation={"subjects": 3})
    assert sized.identity() == NeckerEEG(path=tmp_path).identity() and not sized.simulated


def test_the_necker_reports_hold_6179_switches_of_which_1183_are_kept(real_data, tmp_path):
    reports = pd.read_csv(real_data / "necker_reports" / "reports.csv", sep=";", decimal=",")
    blocks = reports.groupby(["Participant", "Block"], sort=False).ngroup()
    starts = 70.0 * np.arange(blocks.max() + 1)
    events = list(zip(reports["Time"] + starts[blocks], reports["Percept"], strict=True))
    events += [(start, "block") for start in starts]
    raw = make_raw([], channels=["Cz"], sfreq=10, seconds=starts[-1] + 70)
    save(tmp_path, raw)
    log = pd.DataFrame(sorted(events), columns=["onset", "trial_type"]).assign(duration=0)
    log.to_csv(tmp_path / "sub-01_raw_events.tsv", sep="\t", index=False)
    untouched = dict.fromkeys(["channels", "band", "notch", "resample", "ica"])
    trials = MEGSwitch(path=tmp_path, block_end="end of the block", **untouched).load()
    assert len(trials) == 2 * 1183
    assert len(trials) + len(trials.provenance.dropped) == 2 * 6179


def test_eeglab_stimuli_pair_with_presses_and_end_up_orthogonal_to_the_eog(real_data):
    settings = NeckerEEG(
        path=real_data / "eeglab",
        stimulus="square",
        classes={"pressed": "rt"},
        channels="eeg",
        eog=["EOG1", "EOG2"],
    )
    trials, eog = settings.load(), dataclasses.replace(settings, channels="eog").load()
    assert (len(trials), trials.n_chans, drops(trials)) == (74, 30, ["unanswered"] * 6)
    marks = mne.io.read_raw(real_data / "eeglab" / "eeglab_data.set").annotations
    presses = trials.table["onset"] + trials.table["reaction_time"]
    np.testing.assert_allclose(presses, marks.onset[marks.description == "rt"], atol=0.004)
    x, eyes = (t.data / np.linalg.norm(t.data, axis=-1, keepdims=True) for t in (trials, eog))
    assert eog.n_chans == 2 and np.abs(x @ eyes.swapaxes(1, 2)).max() < 1e-5


def test_ica_removes_real_blinks_and_leaves_the_back_of_the_head_alone(real_data):
    def signals(ica):
        keys = {"band": [1, 40], "channels": ["Fpz", "Oz"], "ica": ica}
        return next(Recordings(path=real_data / "eeglab", **keys).continuous())[
            1
        ].signals.get_data()

    before, after = signals(None), signals("blinks")
    assert np.abs(before[0]).max() > 400e-6 and np.abs(after[0]).max() < 120e-6
    assert np.corrcoef(before[1], after[1])[0, 1] > 0.98


def test_visual_erp_keeps_all_its_trials_though_a_few_have_a_flat_channel(real_data):
    trials = Recordings(path=real_data / "visual_erp", channels="ten_twenty", resample=128).load()
    assert trials.data.shape == (400, 19, 128) and np.isfinite(trials.data).all()
    assert trials.classes == ("match", "nomatch") and "A channel is flat" in notes(trials)


def test_physionet_trials_equal_mnes(real_data):
    trials = PhysioNet(path=real_data / "physionet", subjects=[2], resample=None).load()
    assert trials.data.shape == (45, 64, 480) and trials.classes == ("left", "right")
    raw = mne.io.read_raw(real_data / "physionet/S002/S002R04.edf", preload=True).filter(0.5, 40)
    events, names = mne.events_from_annotations(raw, {"T1": 0, "T2": 1})
    epochs = mne.Epochs(raw, events, names, 0, 3 - 1 / 160, baseline=None, preload=True)
    np.testing.assert_allclose(trials.data[:14], epochs.get_data()[:14], atol=1e-9)
    assert trials.y[:15].tolist() == events[:, 2].tolist()


@pytest.fixture
def physionet_files(tmp_path):
    paths = []
    for subject, sfreq in ((1, 160), (88, 128)):
        for run in (3, 4, 6):
            paths.append(tmp_path / f"S{subject:03}R{run:02}.edf")
            make_raw([(1, "T0"), (5, "T1"), (10, "T2")], sfreq=sfreq).export(paths[-1])
    return paths


def test_physionet_runs_decide_what_t1_and_t2_mean(physionet_files, tmp_path):
    trials = PhysioNet(path=tmp_path, runs=[3, 6]).load()
    assert trials.subjects == ["S001", "S088"] and trials.n_times == 240
    assert trials.table["label"].tolist() == ["left", "right", "fists", "feet"] * 2
    assert trials.table["condition"].tolist()[:4] == ["executed"] * 2 + ["imagined"] * 2
    assert len(PhysioNet(path=tmp_path, runs=4, classes={"l": "T1", "no": "rest"}).load()) == 4
    with pytest.raises(InputError, match="different movements"):
        PhysioNet(runs=[4, 6], classes={"a": "T1", "b": "T2"})
    with pytest.raises(InputError, match="no file for run 8, run 12"):
        PhysioNet(path=tmp_path).load()


def test_physionet_without_a_path_asks_mnes_downloader(physionet_files, monkeypatch):
    asked = []
    monkeypatch.setattr(
        "mne.datasets.eegbci.load_data", lambda *a, **k: asked.append(a) or physionet_files[4:5]
    )
    assert len(PhysioNet(subjects=["S088"], runs=4).load()) == 2 and asked == [([88], [4])]

    def offline(*arguments, **keywords):
        raise ConnectionError("no route")

    monkeypatch.setattr("mne.datasets.eegbci.load_data", offline)
    with pytest.raises(InputError, match=r"(?s)no route.*data\.path"):
        PhysioNet().load()


def test_moabb_gives_the_fake_data_sets_own_signals_and_labels():
    fake = pytest.importorskip("moabb.datasets.fake")
    options = {"n_subjects": 3, "n_events": 6, "duration": 30, "seed": 4}
    trials = MOABB(options=options, subjects=[2]).load()
    assert trials.data.shape == (24, 3, 384) and trials.provenance.simulated
    raw = fake.FakeDataset(**options).get_data([2])[2]["0"]["0"]
    events = mne.find_events(raw)
    epochs = mne.Epochs(raw, events, None, 0, 3 - 1 / 128, baseline=None, picks="eeg")
    np.testing.assert_allclose(trials.data[:6], epochs.get_data(), rtol=1e-6)
    assert trials.y[:6].tolist() == (events[:, 2] - 1).tolist()
    with pytest.raises(InputError, match="Did you mean 'BNCI2014_001'"):
        MOABB(name="BNCI2014001x").check()


def test_combined_studies_share_channels_and_keep_their_subjects_apart(tmp_path):
    save(tmp_path / "a", make_raw())
    save(tmp_path / "b", make_raw([(2, "1"), (5, "2")], channels=CHANNELS[:1:-1], sfreq=200))
    other = {"path": tmp_path / "b", "classes": {"right": 2, "left": 1}}
    both = Combined(studies={"a": study(tmp_path / "a"), "b": other}, resample=100)
    trials = both.load()
    assert trials.ch_names == CHANNELS[2:] and trials.subjects == ["a/01", "b/01"]
    assert trials.table["condition"].tolist() == [*"aaaaabb"] and trials.y[5:].tolist() == [0, 1]
    assert dataclasses.replace(both, same_subjects=True).load().subjects == ["01"]
    assert list(both.identity()["inputs"]) == ["a/sub-01_raw.fif", "b/sub-01_raw.fif"]
    with pytest.raises(InputError, match="same names"):
        Combined(studies={"a": other, "b": {**other, "classes": [1, 2]}}).check()
    with pytest.raises(InputError, match=r"data\.studies\.b.*Did you mean 'band'"):
        Combined(studies={"a": other, "b": {"bands": [1, 2]}})
