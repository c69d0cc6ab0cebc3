import numpy as np
import pandas as pd
import pytest

from bistable_dl import InputError
from bistable_dl.io.channel_names import electrode_names, other_by_name
from tests.io.builders import NAMES, SFREQ, load, write_edf
from tests.io.cued import (
    CLASSES,
    LABELS,
    ONSETS,
    ROWS,
    SIGNAL,
    assert_cued,
    electrodes,
    line,
    noise,
    notes,
    table,
)

EVENTS = list(zip(ONSETS, LABELS, strict=True))
OTHERS = {
    "Zaehler": (ROWS % 256.0, "a counter"),
    "Uhr": (ROWS / 7, "a counter"),
    "Klasse": (line(width=80), "a few levels"),
    "Licht": (300 * line(width=30) + noise(2), "a few levels"),
    "Lage": (noise(9)[ROWS // 10], "a slow sensor"),
    "Leer": (0.0 * ROWS + 4, "constant"),
    "Ton": (np.convolve(line(1), 90 * np.hanning(40))[: len(ROWS)] + noise(9), "a copy of the"),
}


def test_channels_with_unknown_names_are_left_out_by_their_look(tmp_path):
    signals = electrodes() | {name: x for name, (x, _) in OTHERS.items()}
    write_edf(tmp_path / "a.edf", signals, events=EVENTS)
    trials = load(tmp_path, classes=list(CLASSES))
    assert_cued(trials)
    for name, (_, look) in OTHERS.items():
        assert f"{name} ({look}" in notes(trials)


@pytest.mark.parametrize(
    "name",
    ["CQ_C3", "POW.C3.Theta", "Alpha_TP9", "GYROX", "AccX", "LeftPupil", "Right AUX", "PhotoCell"],
)
def test_names_give_other_sensors_away(name):
    assert other_by_name(name)


def test_no_electrode_has_such_a_name():
    names = [*electrode_names().values(), "EXG Channel 3", "RAW_TP9", "EEG001", "E17", "column_2"]
    assert not [name for name in names if other_by_name(name)]


def test_a_channel_that_the_user_names_is_signal(tmp_path):
    write_edf(tmp_path / "a.edf", electrodes() | {"Gaze": noise(20)}, events=EVENTS)
    assert load(tmp_path, classes=list(CLASSES)).ch_names == NAMES
    for keys in ({"channels": [*NAMES, "Gaze"]}, {"channel_types": {"Gaze": "eeg"}}):
        trials = load(tmp_path, classes=list(CLASSES), **keys)
        assert trials.info.get_channel_types() == ["eeg"] * 4


def test_a_column_in_doubt_is_a_question(tmp_path):
    table(marker=line(), foo=noise(20)).to_csv(tmp_path / "a.csv", index=False)
    keys = {"classes": CLASSES, "unit": "uV"}
    with pytest.raises(InputError, match=r"foo .*data\.channels.*data\.channel_types"):
        load(tmp_path, **keys)
    assert_cued(load(tmp_path, **keys, channels=NAMES))
    assert_cued(load(tmp_path, **keys, channel_types={"foo": "misc"}))


def test_an_unknown_voltage_is_kept_only_if_it_is_like_the_electrodes(tmp_path):
    write_edf(tmp_path / "a.edf", electrodes() | {"X9": noise(20)}, events=EVENTS)
    assert "not named like electrodes: X9" in notes(load(tmp_path, classes=list(CLASSES)))
    write_edf(tmp_path / "a.edf", electrodes() | {"X9": noise(400)}, events=EVENTS)
    with pytest.raises(InputError, match="X9"):
        load(tmp_path, classes=list(CLASSES))


def test_numbered_columns_are_judged_by_look_and_by_size(tmp_path):
    keys = {"classes": CLASSES, "unit": "uV", "sfreq": SFREQ, "event_channel": "column_6"}
    columns = [*SIGNAL, line(width=90), ROWS % 50, line()]
    pd.DataFrame(columns).T.to_csv(tmp_path / "a.csv", header=False, index=False)
    assert_cued(load(tmp_path, **keys))
    pd.DataFrame([*columns, noise(0.01)]).T.to_csv(tmp_path / "a.csv", header=False, index=False)
    with pytest.raises(InputError, match="column_7 differs"):
        load(tmp_path, **keys)


def test_a_dead_channel_of_a_numbered_cap_stays_a_bad_channel(tmp_path):
    write_edf(tmp_path / "a.edf", electrodes(["E1", "E2", "E3"]) | {"E4": 0 * ROWS}, events=EVENTS)
    assert load(tmp_path, classes=list(CLASSES), bad_channels="keep").n_chans == 4


def test_any_other_type_in_channels_tsv_is_no_signal(tmp_path):
    signals = electrodes() | {"Fp1": noise(20), "Fp2": noise(20, 2)}
    write_edf(tmp_path / "sub-1_task-a_eeg.edf", signals, events=EVENTS)
    listed = pd.DataFrame({"name": list(signals), "type": ["EEG", "eeg", "n/a", "ADC", "PUPIL"]})
    listed.to_csv(tmp_path / "sub-1_task-a_channels.tsv", sep="\t", index=False)
    assert_cued(load(tmp_path, classes=list(CLASSES)))


def test_a_steep_drift_does_not_decide_the_unit(tmp_path):
    drifting = table(marker=line())
    drifting[NAMES] += 20_000 * drifting[["time"]].to_numpy()
    drifting.to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match=r"data\.unit=uV fits best"):
        load(tmp_path, classes=CLASSES)


def test_a_trigger_line_in_an_electrodes_input_is_pointed_out(tmp_path):
    table(Oz=40 * line(width=50), marker=line()).to_csv(tmp_path / "a.csv", index=False)
    assert "give the class away: Oz." in notes(load(tmp_path, classes=CLASSES, unit="uV"))
