import json

import mne
import numpy as np
import pandas as pd
import pytest

from bistable_dl.analysis import association, h2
from bistable_dl.analysis.coupling.means import MeanAssociation


@pytest.fixture
def analyze(cli, tmp_path):
    def run(*arguments):
        status, printed = cli("analyze", *arguments, f"out={tmp_path}/out")
        assert status == 0, printed
        (folder,) = (tmp_path / "out" / "analyses").iterdir()
        return folder, printed

    return run


@pytest.fixture
def eeglab(real_data):
    path = real_data / "eeglab" / "eeglab_data.set"
    return mne.io.read_raw(path), ["data=recordings", f"data.path={path}"]


@pytest.fixture(scope="module")
def delayed(tmp_path_factory):
    """Two recordings without positions, in which B repeats A 30 ms later; one is very short."""
    folder, rng = tmp_path_factory.mktemp("delayed"), np.random.default_rng(0)
    for name, length in [("long", 2000), ("short", 50)]:
        signals = 1e-5 * rng.normal(size=(3, length))
        signals[1] += 2 * np.roll(signals[0], 3)
        raw = mne.io.RawArray(signals, mne.create_info(["A", "B", "C"], 100, "eeg"))
        onsets = np.arange(2, length / 100 - 3)
        raw.set_annotations(mne.Annotations(onsets, 0, np.resize(["x", "y"], len(onsets))))
        raw.save(folder / f"{name}_raw.fif")
    return ["data=recordings", f"data.path={folder}"]


def figures(folder):
    return {path.stem for path in folder.glob("*.png")}


def test_erp_of_the_real_recording_is_mnes(analyze, eeglab):
    raw, data = eeglab
    folder, printed = analyze("erp", *data, "data.classes=[square,rt]", "data.tmax=0.5")
    events, _ = mne.events_from_annotations(raw, {"square": 1})
    expected = mne.Epochs(raw, events, tmin=0, tmax=0.495, baseline=None).get_data("Pz").mean(0)[0]
    table = pd.read_csv(folder / "erp.csv").query("curve == 'square' and channel == 'Pz'")
    np.testing.assert_allclose(table["mean"], expected, atol=1e-10)
    assert figures(folder) == {"erp", "erp_maps"}
    assert "imulated" not in printed + (folder / "erp.svg").read_text(encoding="utf-8")


def test_spectra_of_the_real_recording_peak_in_the_alpha_band(analyze, eeglab):
    folder, _ = analyze("spectra", *eeglab[1], "data.classes=[square,rt]", "--fmin", 5)
    table = pd.read_csv(folder / "spectra_subjects.csv")
    assert 8 < table["frequency"][table["power"].idxmax()] < 12
    assert figures(folder) == {"spectra", "spectra_difference"}


def test_alertness_of_the_real_recording_uses_its_button_presses(analyze, eeglab):
    folder, _ = analyze("alertness", eeglab[1][1], "data.stimulus=square", "data.classes=[rt]")
    table = pd.read_csv(folder / "trials.csv")
    assert table["type"].count() > 70
    assert 0.3 < table["reaction_time"].median() < 0.6
    assert figures(folder) == {"histogram", "coefficients", "course"}


def test_association_of_the_real_recording_is_h2_of_its_channels(analyze, eeglab):
    raw, data = eeglab
    folder, _ = analyze("association", *data, "data.channels=[O2,P4,Fz]", "--max-shift", 0.125)
    table = pd.read_csv(folder / "lag_curves.csv").set_index(["source", "target", "shift"])
    x, y = raw.get_data(["O2", "P4"])[:, 16:-16]
    assert table["h2"]["O2", "P4", 0] == pytest.approx(h2(x, y), abs=1e-4)
    assert figures(folder) == {"lag_curves", "matrix", "graph"}


def test_simulated_results_say_so_in_every_file(analyze):
    sizes = (
        "data.simulation={subjects:4,baseline_seconds:50,distraction_seconds:30,recovery_seconds:0}"
    )
    folder, printed = analyze("alertness", sizes)
    assert "Simulated data" in printed
    assert "type 1 by cohort" in printed
    assert len(figures(folder)) == 4
    assert all("Simulated data" in p.read_text(encoding="utf-8") for p in folder.glob("*.svg"))
    assert [pd.read_csv(path)["simulated"].all() for path in folder.glob("*.csv")] == [True] * 5
    assert json.loads((folder / "analysis.json").read_text())["simulated"]


def test_windows_and_surrogates_find_a_planted_delay_and_a_short_file_is_passed_over(
    analyze, delayed
):
    folder, printed = analyze("association", *delayed, "--window", 4, "--surrogates", 19)
    rows = pd.read_csv(folder / "pairs.csv").query("source == 'A' and target == 'B'")
    assert rows["time"].tolist() == pytest.approx(2.2 + 2 * np.arange(8))
    assert rows[["delay", "p_corrected"]].drop_duplicates().values.tolist() == [[0.03, 0.05]]
    assert "Left out short" in printed
    assert "No scalp graph" in printed
    assert "windows" in figures(folder)


def test_association_per_class(analyze, delayed):
    folder, _ = analyze("association", *delayed, "data.classes=[x,y]", "--per", "class")
    rows = pd.read_csv(folder / "mean_pairs.csv").query("source == 'A' and target == 'B'")
    assert rows[["label", "delay"]].values.tolist() == [["x", 0.03], ["y", 0.03]]


def test_the_mean_matches_channels_by_name_and_shifts_by_time():
    noise, mean = np.random.default_rng(0).normal(size=(3, 500)), MeanAssociation()
    first = association(noise[:2], 50, ch_names=["a", "b"])
    second = association(noise, 100, ch_names=["c", "b", "a"])
    mean.add(first)
    mean.add(second)
    expected = (first.curves[0, 1] + second.curves[2, 1, ::2]) / 2
    np.testing.assert_allclose(mean.mean.curves[0, 1], expected)
    assert mean.table().groupby("source")["n"].sum().to_dict() == {"a": 3, "b": 3, "c": 2}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["erps"], "'erp'"),
        (["erp", "model=eegnet"], "does not apply"),
        (["erp", "data.tmim=0"], "data.tmin"),
        (["spectra", "data.classes=[x,y]", "--fmax", "60"], "120 samples"),
        (["association", "--step", "1"], "--window"),
        (["association", "--pair", "A", "D"], "A, B, C"),
        (["association", "--max-shift", "60"], "smaller max_shift"),
    ],
)
def test_mistakes_are_named(cli, delayed, tmp_path, arguments, words):
    status, printed = cli("analyze", *arguments, *delayed, f"out={tmp_path}")
    assert status == 2
    assert words in printed
