import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bistable_dl.errors import InputError
from bistable_dl.evaluation import LeaveSubjectOut, cross_validate
from bistable_dl.evaluation.protocols.calibration import Calibration
from bistable_dl.training import LDADecoder
from tests.toy import toy_trials


@settings(max_examples=8)
@given(st.integers(0, 99), st.sampled_from([None, 2]), st.integers(0, 2), st.integers(2, 3))
def test_calibration_trials_come_first_and_every_size_is_tested_alike(seed, folds, gap, classes):
    table = toy_trials(3, 60, n_times=4, seed=seed, classes=classes).table
    table = table.sample(frac=1, random_state=seed).reset_index(drop=True)
    made = Calibration(sizes=[3, 0, 1], folds=folds, gap=gap).split(table, seed)
    plain = LeaveSubjectOut(folds=folds).split(table, seed)
    assert [fold.tags["size"] for fold in made] == [0] * 3 + [1] * 3 + [3] * 3
    for fold, largest in zip(made, made[6:] * 3, strict=True):
        (subject,) = set(table["subject"][fold.test])
        own = table[table["subject"] == subject].sort_values("onset")
        first = own.groupby("label").head(fold.tags["size"])
        assert fold.calibration.tolist() == sorted(first.index)
        later = own[own["onset"] > table["onset"][largest.calibration].max()]
        assert fold.test.tolist() == sorted(later.index[gap:])
        assert fold.train.tolist() == plain[fold.base].train.tolist()
        assert fold.validation.tolist() == plain[fold.base].validation.tolist()


def test_sizes_double_up_to_half_a_class():
    folds = Calibration().split(toy_trials(2, 24, n_times=4).table)
    assert sorted({fold.tags["size"] for fold in folds}) == [0, 1, 2, 4]


def test_classes_in_blocks_are_tested_on_each_blocks_rest():
    table = toy_trials(2, 10, n_times=4).table.assign(label=np.tile(np.repeat(["a", "b"], 5), 2))
    fold = Calibration(sizes=[2]).split(table)[0]
    assert (fold.calibration.tolist(), fold.test.tolist()) == ([0, 1, 5, 6], [2, 3, 4, 7, 8, 9])


def test_a_subject_with_too_few_trials_is_left_out_and_named():
    table = toy_trials(3, 24, n_times=4).table.iloc[:56]
    folds, notes = Calibration(sizes=[5]).plan(table)
    assert len(folds) == 2
    assert "subject s3" in notes[0]
    with pytest.raises(InputError, match=r"Lower protocol\.sizes"):
        Calibration(sizes=[12]).plan(table)


def test_a_decoder_without_adapt_trains_on_the_calibration_trials():
    trials = toy_trials(2, 40, effect=2)
    data = trials.data.copy()
    data[40:] = data[40:, ::-1]  # the second subject's effect is on other channels
    rows = cross_validate(trials.with_data(data), LDADecoder(bins=2), Calibration(sizes=[0, 8]))
    right = (rows["label"] == rows["predicted"]).groupby(rows["size"]).mean()
    assert right[0] < 0.75
    assert right[8] > 0.9
