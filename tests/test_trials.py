import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bistable_dl import InputError, Trials
from tests.toy import toy_trials

TRIALS = toy_trials(subjects=2, per_subject=6).with_features("row", np.arange(12))


@given(st.permutations(range(12)), st.lists(st.booleans(), min_size=12, max_size=12))
def test_signals_table_and_features_stay_together_through_selections(order, mask):
    rows = np.array(order)[mask]
    part = TRIALS.select(order).select(mask)
    assert np.array_equal(part.data, TRIALS.data[rows])
    assert part.table["trial"].tolist() == [str(row) for row in rows]
    assert np.array_equal(part.features["row"], rows)


def test_other_signals_drop_the_old_features_and_leave_the_original_alone():
    picked = TRIALS.pick(["O2", "Fp1"])
    assert picked.ch_names == ["O2", "Fp1"] and picked.features == {}
    assert np.array_equal(picked.data, TRIALS.data[:, [5, 0]])
    assert TRIALS.n_chans == 6 and "row" in TRIALS.features


def test_epochs_give_their_good_data_channels_event_names_and_metadata():
    info = mne.create_info(["Cz", "Pz", "STI"], 100, ["eeg", "eeg", "stim"])
    info["bads"] = ["Pz"]
    data = np.random.default_rng(0).standard_normal((3, 3, 10))
    events = np.array([[0, 0, 2], [20, 0, 1], [40, 0, 2]])
    metadata = pd.DataFrame({"contrast": [0.3, 0.5, 0.7]})
    epochs = mne.EpochsArray(data, info, events, -0.02, {"a": 1, "b": 2}, metadata=metadata)
    trials = Trials.from_epochs(epochs, classes=["b", "a"], subject="07")
    assert (trials.ch_names, trials.tmin, trials.subjects) == (["Cz"], -0.02, ["07"])
    assert trials.y.tolist() == [0, 1, 0] and trials.table["contrast"].tolist() == [0.3, 0.5, 0.7]
    np.testing.assert_allclose(trials.data, data[:, :1], rtol=1e-6)


@pytest.mark.parametrize(
    ("data", "columns", "words"),
    [
        (np.zeros((2, 5)), {}, "trials, channels, times"),
        (np.full((2, 1, 5), np.nan), {}, "Trials 0, 1 hold NaN"),
        (np.zeros((2, 1, 5)), {"subject": [1, 2, 3]}, "3 values for 2 trials"),
        (np.zeros((2, 1, 5)), {"trial": [1, 1]}, "must be unique"),
        (np.zeros((2, 1, 5)), {"classes": ["a"]}, "Labels b are not among"),
    ],
)
def test_arrays_that_do_not_fit_together_are_refused(data, columns, words):
    with pytest.raises(InputError, match=words):
        Trials.from_arrays(data, ["a", "b"], sfreq=10, **columns)
