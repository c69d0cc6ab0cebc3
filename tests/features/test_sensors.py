import mne
import numpy as np
import pytest
from sklearn.cluster import AgglomerativeClustering

from bistable_dl import InputError
from bistable_dl.features.sensors import motor_sensors, sensor_groups
from bistable_dl.io.channels import channel_positions
from bistable_dl.simulation.sensors import TEN_TWENTY, vectorview, yokogawa


def cap(*names):
    return mne.create_info(list(names or TEN_TWENTY), 250, "eeg")


def members(info, groups):
    return [[info["ch_names"][k] for k in group] for group in groups.values()]


def test_the_motor_sensors_of_a_cap_are_the_central_ones():
    assert motor_sensors(cap()) == ["C3", "Cz", "C4"]


def test_the_papers_share_of_a_helmet_is_motor():
    assert len(motor_sensors(yokogawa(250))) == 36
    found = motor_sensors(vectorview(250))
    assert {"MEG0441", "MEG0711", "MEG1131"} <= set(found)  # nearest to C3, Cz and C4
    assert not {"MEG0521", "MEG1921", "MEG2341"} & set(found)  # Fp1, O1 and O2
    assert 0.18 < len(found) / 306 < 0.3


@pytest.mark.parametrize(("side", "parity"), [("left", 1), ("right", 0)])
def test_hemispheres_follow_the_10_20_numbers(side, parity):
    expected = [name for name in TEN_TWENTY if name[-1] != "z" and int(name[-1]) % 2 == parity]
    assert members(cap(), sensor_groups(cap(), side)) == [expected]


def test_local_groups_are_wards_clusters_of_the_other_sensors():
    info = mne.pick_info(yokogawa(250), range(160))
    motor = motor_sensors(info)
    kept = np.flatnonzero(~np.isin(info["ch_names"], motor))
    labels = AgglomerativeClustering(10).fit_predict(channel_positions(info)[kept])
    found = sensor_groups(info, "local", 10, motor).values()
    assert sorted(map(list, found)) == sorted(list(kept[labels == k]) for k in range(10))


def test_channels_without_positions_are_groups_of_their_own():
    info = cap("O1", "O2", "x", "y")
    assert members(info, sensor_groups(info, "local", 1)) == [["O1", "O2"], ["x"], ["y"]]
    with pytest.raises(InputError, match="left hemisphere"):
        sensor_groups(cap("x", "y"), "left")


def test_leaving_out_every_channel_names_the_way_out():
    with pytest.raises(InputError, match=r"model\.exclude=null"):
        sensor_groups(cap("C3", "C4"), "global", exclude=["C3", "C4"])
