import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bistable_dl import InputError
from bistable_dl.io import ReadOptions, recording_from_mne
from bistable_dl.io.channels import (
    TEN_TWENTY,
    VECTORVIEW_TEN_TWENTY,
    channel_positions,
    resolve_channels,
    standard_name,
    with_positions,
)
from tests.io.builders import load, make_raw, read, write_fif

SPELLINGS = {
    "EEG Fp1-REF": "Fp1",
    "EEG FP2-LE": "Fp2",
    "C3..": "C3",
    "Fcz.": "FCz",
    " FP1 ": "Fp1",
    "T3": "T7",
    "EEG T6-Ref": "P8",
    "MEG 0111": "MEG0111",
    "MEG0111": "MEG0111",
    "MLC11-2805": "MLC11",
    "EEG FP1-F7": "Fp1-F7",
    "T3-T5": "T7-P7",
    "C3-A2": "C3-A2",
    "EEG 001": "EEG001",
    "vEOG": "VEOG",
    "Left ear": "Left ear",
}


def test_each_channel_has_one_spelling_and_bipolar_names_keep_both_ends():
    assert {name: standard_name(name) for name in SPELLINGS} == SPELLINGS


@given(st.text("EGFPpzC13T-. Rref", min_size=1, max_size=12) | st.sampled_from(list(SPELLINGS)))
def test_a_standard_name_is_its_own_spelling(name):
    assert standard_name(standard_name(name)) == standard_name(name)


def test_files_with_different_spellings_give_the_same_channels(tmp_path):
    events = [(1, "a"), (3, "b")]
    write_fif(tmp_path / "a_raw.fif", events=events, names=["EEG Fp1-REF", "C3..", "T3"])
    write_fif(tmp_path / "b_raw.fif", events=events, names=["FP1", "C3", "T7"])
    trials = load(tmp_path, classes=["a", "b"], channels=["fp1", "T3"])
    assert trials.ch_names == ["Fp1", "T7"]
    np.testing.assert_array_equal(trials.data[:2], trials.data[2:])


def test_two_channels_with_one_name_are_refused_until_one_is_renamed(tmp_path):
    path = write_fif(tmp_path / "a_raw.fif", names=["T3", "T7", "Cz"])
    with pytest.raises(InputError, match=r"a_raw\.fif.*'T3' and 'T7'.*data\.channel_names"):
        read(path)
    assert read(path, channel_names={"T3": "spare"}).signals.ch_names == ["spare", "T7", "Cz"]


def test_types_follow_names_unless_the_user_sets_them():
    raw = make_raw(names=["Cz", "EOG1", "EKG", "EXG1", "Resp", "Trigger"])
    types = recording_from_mne(raw, ReadOptions(events_from="annotations")).signals.info
    assert types.get_channel_types() == ["eeg", "eog", "ecg", "misc", "misc", "stim"]
    options = ReadOptions(channel_types={"exg1": "eog", "EKG": "eeg"}, events_from="annotations")
    assert recording_from_mne(raw, options).signals.get_channel_types()[2:4] == ["eeg", "eog"]


def cap(name):
    return mne.create_info(mne.channels.make_standard_montage(name).ch_names, 100, "eeg")


def test_named_sets_on_a_10_10_cap():
    info = cap("biosemi64")
    assert resolve_channels(info, "ten_twenty") == list(TEN_TWENTY)
    assert len(resolve_channels(info, "sensorimotor")) == 21
    assert {"O1", "POz", "P3"} <= set(resolve_channels(info, "occipital"))
    assert resolve_channels(info, ["cz", "frontal"])[:3] == ["Cz", "Fp1", "AF7"]
    with pytest.raises(InputError, match=r"Czz.*Did you mean 'Cz'"):
        resolve_channels(info, ["Czz"])
    with pytest.raises(InputError, match="ten_twenty needs F7, F8"):
        resolve_channels(cap("biosemi16"), "ten_twenty")
    with pytest.raises(InputError, match="mag selects nothing"):
        resolve_channels(info, "mag")


def test_biosemis_c3_is_not_the_10_20_c3():
    chosen = dict(zip(TEN_TWENTY, resolve_channels(cap("biosemi128"), "ten_twenty"), strict=True))
    # BioSemi's own chart has C3 at D19, in the ring of D18 to D20.
    assert chosen["C3"] in ("D18", "D19", "D20")


def test_geometry_agrees_with_the_frozen_vectorview_sensors():
    info = mne.channels.read_meg_canonical_info("neuromag")
    frozen = resolve_channels(info, "ten_twenty")
    assert [standard_name(name) for name in frozen] == list(VECTORVIEW_TEN_TWENTY.values())
    places = channel_positions(info)
    expected = places[[info["ch_names"].index(name) for name in frozen]]
    mne.rename_channels(info, lambda name: name.replace("MEG ", "S"))
    found = places[[info["ch_names"].index(name) for name in resolve_channels(info, "ten_twenty")]]
    # Neighbouring magnetometers are 34 mm apart.
    assert np.linalg.norm(found - expected, axis=1).max() < 0.05


def test_regions_of_a_ctf_helmet_agree_with_its_sensors_names(real_data):
    info = read(real_data / "formats/ctf/somMDYO-18av.ds").signals.info
    assert {name[2] for name in resolve_channels(info, "occipital")} <= set("OPT")
    left = resolve_channels(info, "ten_twenty")[TEN_TWENTY.index("C3")]
    assert left.startswith("MLC")


def test_electrodes_without_a_position_take_the_templates():
    info = mne.create_info(["Cz", "O1", "mystery"], 100, "eeg")
    expected = info.copy().set_montage("fsaverage_1005", on_missing="ignore")
    for placed in (channel_positions(info), [c["loc"][:3] for c in with_positions(info)["chs"]]):
        np.testing.assert_allclose(placed, [c["loc"][:3] for c in expected["chs"]], atol=1e-6)
    assert np.isnan(info["chs"][0]["loc"][0])
