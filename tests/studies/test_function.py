import mne
import numpy as np
import pandas as pd
import pytest

from bistable_dl import InputError
from bistable_dl.studies.datasets.function import FunctionStudy
from tests.toy import toy_trials

TRIALS = toy_trials(subjects=3, per_subject=8)


def study(value, **keys):
    return FunctionStudy(code=lambda: value, **keys)


def epochs(trials=TRIALS, **metadata):
    events = np.c_[200 * np.arange(len(trials)), np.zeros(len(trials), int), trials.y + 1]
    table = pd.DataFrame(metadata) if metadata else None
    names = {"left": 1, "right": 2}
    return mne.EpochsArray(trials.data, trials.info, events, event_id=names, metadata=table)


def raw(trials):
    made = mne.io.RawArray(np.concatenate(list(trials.data), axis=1), trials.info)
    return made.set_annotations(mne.Annotations(np.arange(len(trials)), 1, trials.table["label"]))


def by_subject(make):
    return {s: make(TRIALS.select(TRIALS.table["subject"] == s)) for s in TRIALS.subjects}


def braindecode(windows):
    from braindecode.datasets import BaseConcatDataset, RawDataset
    from braindecode.preprocessing import create_windows_from_events

    whole = BaseConcatDataset([RawDataset(x, {"subject": s}) for s, x in by_subject(raw).items()])
    if not windows:
        return whole
    return create_windows_from_events(whole, mapping={"left": 0, "right": 1})


FORMS = {
    "trials": lambda: TRIALS,
    "epochs": lambda: epochs(subject=TRIALS.table["subject"]),
    "epochs by subject": lambda: by_subject(epochs),
    "raw by subject": lambda: by_subject(raw),
    "lists of runs": lambda: by_subject(lambda trials: [raw(trials)]),
    "braindecode recordings": lambda: braindecode(windows=False),
    "braindecode windows": lambda: braindecode(windows=True),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_trials(form):
    trials = study(FORMS[form]()).load()
    assert trials.classes == ("left", "right") and trials.ch_names == TRIALS.ch_names
    for column in ("subject", "label"):
        assert trials.table[column].tolist() == TRIALS.table[column].tolist()
    np.testing.assert_allclose(trials.data, TRIALS.data, atol=1e-11)


def test_the_other_keys_apply():
    given = TRIALS.with_columns(speed=np.arange(24) % 4)
    keys = {"subjects": ["s2"], "channels": ["O2", "C3"], "tmin": 0.5, "where": {"speed": [0, 1]}}
    trials = study(given, classes={"b": "right", "a": "left"}, **keys).load()
    rows = [8, 9, 12, 13]
    assert trials.classes == ("b", "a") and trials.y.tolist() == (1 - TRIALS.y[rows]).tolist()
    np.testing.assert_allclose(trials.data, TRIALS.pick(trials.ch_names).data[rows, :, 32:])
    assert set(trials.ch_names) == {"O2", "C3"}


def test_groups_onsets_and_marks_of_trials_survive():
    given = TRIALS.with_columns(group=np.arange(24) // 2)
    given.provenance = type(given.provenance)(simulated=True, uses_test_signals=True)
    trials = study(given).load()
    assert pd.factorize(trials.table["group"])[0].tolist() == (np.arange(24) // 2).tolist()
    assert trials.table["onset"].tolist() == TRIALS.table["onset"].tolist()
    assert trials.provenance.simulated and trials.provenance.uses_test_signals


def test_the_identity_follows_what_the_function_reads(tmp_path):
    def identity():
        return FunctionStudy(code=read, path=tmp_path / "x.npy").identity()

    def read(path):
        return toy_trials(subjects=3, per_subject=8).with_data(np.load(path))

    np.save(tmp_path / "x.npy", TRIALS.data)
    before = identity()
    assert identity() == before
    np.save(tmp_path / "x.npy", TRIALS.data[::-1])
    assert identity() != before


@pytest.mark.parametrize(
    ("value", "keys", "message"),
    [
        (TRIALS.data, {}, "returned a ndarray. Return Trials"),
        (epochs(), {}, "does not say whose"),
        ({}, {}, "no recordings"),
        (TRIALS, {"path": "."}, "has no argument 'path'"),
        (TRIALS, {"subjects": ["s9"]}, "Choose from: s1, s2, s3"),
        (TRIALS, {"subject_pattern": "(x)"}, "about files"),
        (TRIALS.with_columns(group="one"), {}, "span several recordings"),
    ],
)
def test_mistakes_are_named(value, keys, message):
    with pytest.raises(InputError, match=message):
        study(value, **keys).load()
